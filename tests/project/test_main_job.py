import re
import sys

import matplotlib
import pytest

from experiments import exchange_rates


def test_the_dollar_against_the_pound(tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    picture = tmp_path / "fit.png"
    monkeypatch.setattr(sys, "argv", ["", "--replications", "8", "--picture", str(picture)])
    exchange_rates.main()
    printed = capsys.readouterr().out

    def numbers(label):
        return [float(x) for x in re.findall(r"-?\d\.\d+", re.search(f".*{label}.*", printed)[0])]

    for label in ("Spearman's rho", "Kendall's tau"):
        default, series, sample = numbers(label)
        assert [default, series] == pytest.approx([sample, sample], abs=0.02)
    assert min(numbers("density is at least")) >= 0
    assert numbers("draws") == pytest.approx(numbers("closed form"), abs=1e-3)
    assert picture.stat().st_size > 10_000
