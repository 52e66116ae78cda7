import re
import sys
from types import SimpleNamespace

import matplotlib
import pytest

from experiments import exchange_rates


@pytest.mark.slow
def test_the_dollar_against_the_pound(tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    picture = tmp_path / "fit.png"
    options = ["--replications", "8", "--currencies", "0", "--picture", str(picture)]
    monkeypatch.setattr(sys, "argv", ["", *options])
    exchange_rates.main()
    printed, progress = capsys.readouterr()
    assert "[Compiling the bootstrap, and refitting 8 times...]" in progress.splitlines()

    def numbers(label):
        return [float(x) for x in re.findall(r"-?\d\.\d+", re.search(f".*{label}.*", printed)[0])]

    for label in ("Spearman's rho", "Kendall's tau"):
        default, series, sample = numbers(label)
        assert [default, series] == pytest.approx([sample, sample], abs=0.02)
    assert min(numbers("density is at least")) >= 0
    assert numbers("draws") == pytest.approx(numbers("closed form"), abs=1e-3)
    assert picture.stat().st_size > 10_000


@pytest.mark.slow
def test_many_currencies_in_one_vine(monkeypatch, capsys):
    monkeypatch.setattr(exchange_rates, "DRAWS", 50_000)
    exchange_rates.many_currencies(SimpleNamespace(currencies=14, simulated=False))
    figures = re.findall(r"^  ([\d.]+)%? (?:under|from|in) ", capsys.readouterr().out, re.M)
    vine, student, drawn, observed = map(float, figures)
    assert vine > student
    assert drawn == pytest.approx(observed, rel=0.3)
