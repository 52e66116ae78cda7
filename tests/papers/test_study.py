"""The comparison with print, and the shortcuts that the 2023 tables take."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from experiments.papers.ngounou_bakam_2023 import estimators
from experiments.papers.study import Study, Value, agrees, deviation_of


def test_agreement_allows_three_errors_of_the_difference_and_the_printed_rounding():
    assert agrees("1.2", Value(1.249))
    assert not agrees("1.20", Value(1.249))
    assert agrees("1.20", Value(1.354, 0.03, 0.04))
    assert not agrees("1.20", Value(1.356, 0.03, 0.04))


def test_the_error_of_a_deviation_is_that_of_normal_theory():
    draws = 3 * np.random.default_rng(0).normal(size=20_000)
    assert_allclose(deviation_of(draws, 50), [3, 3 / 200, 3 / 10], rtol=0.03)


def test_only_reuse_loads_a_saved_simulation(tmp_path):
    for flags, computed, expected in [([], 1, 1), (["--reuse"], 2, 1), ([], 3, 3)]:
        study = Study(2014, "", ["--output", str(tmp_path), *flags])
        assert study.saved("run", {"x": computed}.copy)["x"] == expected


def test_a_missing_data_set_is_skipped_and_a_missing_folder_refused(tmp_path, capsys):
    assert Study(2020, "", ["--output", str(tmp_path)]).dataset("prostate.csv") is None
    assert "pass --data" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        Study(2020, "", ["--data", str(tmp_path / "nowhere")])


def test_the_tabulated_kernels_follow_their_definitions():
    n, axis = 50, np.array([0.13, 0.5, 0.91])
    ranks = np.arange(1, n + 1)[:, None]
    kernels, cell = estimators.cdf_kernels(n, axis), np.ceil(ranks / 5)
    assert_allclose(kernels["Beta"], stats.beta.cdf(axis, ranks, n + 1 - ranks), atol=1e-8)
    assert_allclose(kernels["Check"], np.clip(n * axis - ranks + 1, 0, 1), atol=1e-8)
    assert_allclose(kernels["Berns10"], stats.beta.cdf(axis, cell, 11 - cell), atol=1e-8)
    density = estimators.pdf_kernels(n, axis)["Berns10"]
    assert_allclose(density, stats.beta.pdf(axis, cell, 11 - cell), atol=1e-8)
