"""Each paper's quick run, against the printed tables and on stand-ins for the real data."""

import csv
import re

import jax
import numpy as np
import pytest
from scipy import stats

from experiments.papers import amblard_girard_2005, amblard_girard_menneteau_2014
from experiments.papers.cuadras_2020 import __main__ as cuadras_2020
from experiments.papers.ngounou_bakam_2023 import __main__ as ngounou_bakam_2023


@pytest.fixture(autouse=True)
def _as_from_the_command_line():
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def normals(n, dim=2):
    """Columns with correlation 1/2, so that τ is 1/3."""
    return np.random.default_rng(0).multivariate_normal(np.zeros(dim), (1 + np.eye(dim)) / 2, n)


def write(path, **columns):
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])


def run(paper, folder):
    """The cells that were compared, and the names of the figures."""
    study = paper.main(["--quick", "--data", str(folder), "--output", str(folder)])
    with open(study.folder / "cells.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file)), {path.stem for path in study.folder.glob("*.png")}


def agreement(cells, status="trusted"):
    return [cell["agrees"] == "True" for cell in cells if cell["status"] == status]


def numbers_after(label, text):
    line = re.search(rf"^{re.escape(label)}  +(.*)", text, re.MULTILINE)[1]
    return [float(word) for word in re.findall(r"-?\d+\.?\d*", line)]


@pytest.mark.slow
def test_2005(tmp_path, capsys):
    total, gap = normals(101).T
    write(
        tmp_path / "life_expectancy_2002.csv",
        total=["", *total[1:]],
        female=70 + 100 * gap,
        male=[70] * 101,
    )
    cells, figures = run(amblard_girard_2005, tmp_path)
    assert agreement(cells) == [True] * 6
    assert figures == {"figure_1", "figure_2", "figure_3", "figures_6_and_7"}
    tau = stats.kendalltau(total[1:], gap[1:]).statistic
    assert numbers_after("ρ_NP", capsys.readouterr().out)[1] == pytest.approx(1.5 * tau, abs=1e-3)


@pytest.mark.slow
def test_2014(tmp_path):
    cells, figures = run(amblard_girard_menneteau_2014, tmp_path)
    assert agreement(cells) == [True] * 12
    assert figures == {"figure_1"}


@pytest.mark.slow
def test_2020(tmp_path, capsys):
    x = np.exp(normals(100))
    write(tmp_path / "prostate.csv", PSA=[1, *x[:, 0]], VOL=[0, *x[:, 1]])
    cells, figures = run(cuadras_2020, tmp_path)
    trusted = [cell for cell in cells if cell["status"] == "trusted"]
    assert len(trusted) == 8
    for cell in trusted:  # The paper sometimes cuts digits off rather than rounding.
        last_digit = 10.0 ** -len(cell["published"].partition(".")[2])
        assert float(cell["value"]) == pytest.approx(float(cell["published"]), abs=last_digit)
    assert agreement(cells, "unchecked") == [True] * 3
    assert figures == {"figures_1_to_4", "figure_5", "figure_6"}
    r1 = np.corrcoef(np.cos(np.pi * stats.rankdata(x, axis=0).T / 101))[0, 1]
    assert numbers_after("ranks", capsys.readouterr().out)[0] == pytest.approx(r1, abs=1e-4)


@pytest.mark.slow
def test_2023(tmp_path, capsys):
    x = normals(500, 6)
    write(tmp_path / "loss_alae.csv", loss=x[:, 0], alae=x[:, 1], censored=[1] + [0] * 499)
    rates = dict(
        zip(
            ["EUR", "GBP", "JPY", "CAD", "CHF", "AUD"],
            np.exp(x.cumsum(axis=0).T / 100),
            strict=True,
        )
    )
    write(tmp_path / "fx_usd_fed_1994_2017.csv", **rates)
    cells, figures = run(ngounou_bakam_2023, tmp_path)
    assert agreement(cells) == [True] * 32
    assert agreement([cell for cell in cells if cell["table"] == "4"], "unchecked") == [True] * 12
    assert {cell["table"] for cell in cells} == set("12346789")
    assert figures == {"figures_1_to_3", "figures_4_to_6", "figures_7_and_8"}
    text = capsys.readouterr().out
    assert "499 uncensored claims" in text
    tau = stats.kendalltau(*x[1:, :2].T).statistic
    assert numbers_after("EUR/GBP", text)[1:] == pytest.approx([tau, tau], abs=0.02)
