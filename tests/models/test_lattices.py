"""Draws stay on a lattice that all the data lie on, and numbers are never mere labels."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcop as jc
from jaxcop.models import EmpiricalMargin
from tests.models.test_tables import fit

LEVELS = (np.arange(4000) + 0.5) / 4000
AMOUNTS = np.random.default_rng(0).lognormal(3, 1, 1000)


@pytest.mark.parametrize("tails", [None, "pareto"])
@pytest.mark.parametrize(
    ("parts", "step", "dtype"), [(100, 1, float), (100, 5, float), (10, 1, "f4"), (60, 1, float)]
)
def test_fractions_keep_their_grid(parts, step, dtype, tails):
    x = (step * np.round(AMOUNTS * parts / step) / parts).astype(dtype)
    margin = EmpiricalMargin.fit(x, tails=tails)
    drawn = margin.quantile(LEVELS)
    ticks = step * np.round(drawn.astype(float) * parts / step)
    assert_array_equal(drawn, (ticks / parts).astype(dtype))
    assert len(set(drawn) - set(x)) > 50
    # The distribution function is that of the draws.
    assert_allclose(margin.cdf(drawn), np.searchsorted(drawn, drawn, "right") / 4000, atol=3e-4)


def test_one_value_off_the_grid_ends_it():
    assert EmpiricalMargin.fit(np.r_[AMOUNTS.round(2), np.pi]).units.grid is None
    assert EmpiricalMargin.fit(AMOUNTS.astype(np.float32)).units.grid is None


def test_a_grid_holds_under_jit_and_stops_no_gradient():
    margin = EmpiricalMargin.fit(AMOUNTS.round(1))
    assert_allclose(jax.jit(margin.quantile)(LEVELS), margin.quantile(LEVELS), atol=1e-12)
    assert_allclose(jax.grad(margin.quantile)(0.5), np.exp(3) * np.sqrt(2 * np.pi), rtol=0.4)


CALENDARS = {
    "weekdays": pd.date_range("1965-01-01", periods=3000, freq="B"),
    "month starts": pd.date_range("1950-01-01", periods=900, freq="MS"),
    "month ends": pd.date_range("1950-01-01", periods=900, freq="ME"),
    "quarters": pd.date_range("1800-01-01", periods=900, freq="QE"),
    "last weekdays": pd.date_range("1950-01-01", periods=900, freq="BME"),
    "office hours": pd.date_range("2020-01-01", periods=3000, freq="bh"),
    "local weekdays": pd.date_range("2015-01-01", periods=3000, freq="B", tz="Europe/Paris"),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_times_keep_their_calendar(name, tmp_path):
    calendar = CALENDARS[name]
    seen = calendar[np.random.default_rng(1).integers(len(calendar), size=1000)]
    jc.save(tmp_path / "margin", EmpiricalMargin.fit(pd.Series(seen)))
    margin = jc.load(tmp_path / "margin")
    drawn = pd.DatetimeIndex(margin.quantile(LEVELS), tz=calendar.tz and "UTC")
    assert drawn.isin(calendar).all() and not drawn.isin(seen).all()
    assert_allclose(np.exp(margin.logpdf(pd.Series(calendar))).sum(), 1)


def test_a_few_dates_make_no_calendar():
    assert EmpiricalMargin.fit(CALENDARS["weekdays"].to_series()[:12]).units.calendar is None


@pytest.mark.parametrize("tails", [None, "pareto"])
@pytest.mark.parametrize("dtype", [int, float])
def test_an_unseen_amount_among_round_ones_keeps_its_share(dtype, tails):
    rng = np.random.default_rng(0)
    step = rng.choice([1, 10, 50], 6000, p=[0.01, 0.12, 0.87])
    train, test = np.split(step * np.ceil(rng.lognormal(6.8, 0.45, 6000) / step).astype(dtype), 2)
    margin = EmpiricalMargin.fit(train, tails=tails)
    assert np.isfinite(margin.logpdf(np.arange(train.min(), train.max()))).all()
    if tails is None:
        drawn, held_out = (np.isin(x, train, invert=True) for x in (margin.quantile(LEVELS), test))
        assert_allclose(drawn.mean(), held_out.mean(), rtol=0.5)


def test_a_few_codes_are_all_that_is_drawn_but_not_all_that_is_possible():
    x = np.repeat([1, 2, 9], 20)
    margin = EmpiricalMargin.fit(x)
    assert set(margin.quantile(LEVELS)) == {1, 2, 9} and margin.cdf(2) == 2 / 3
    assert -30 < margin.logpdf(5) < -20
    assert EmpiricalMargin.fit(x, discrete=True).logpdf(5) == -np.inf


def test_periods_of_another_frequency_are_refused():
    months = pd.period_range("2001-01", periods=300, freq="M")
    joint = fit(pd.DataFrame({"a": months, "b": AMOUNTS[:300]}))
    assert_allclose(joint.margins[0].cdf(pd.Period("2013-06", "M")), 0.5, atol=0.01)
    with pytest.raises(ValueError, match="periods of frequency M"):
        joint.margins[0].cdf(pd.Period("2013-06-01", "D"))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("spread", [0.2, 20], ids=["atoms", "polygon"])
def test_differences_of_decimals_are_the_decimals_that_they_stand_for(dtype, spread):
    levels = np.random.default_rng(0).normal(50, spread, 400).round(1).astype(dtype)
    noisy = np.diff(levels)
    clean = noisy.astype(float).round(1).astype(dtype)
    assert len(set(noisy)) > len(set(clean))
    expected = EmpiricalMargin.fit(clean)
    for margin in (EmpiricalMargin.fit(noisy), expected):
        for method in (EmpiricalMargin.logpdf, EmpiricalMargin.cdf):
            for found in (method(margin, noisy), jax.jit(method)(margin, noisy)):
                assert_allclose(found, method(expected, clean), atol=1e-3)
        drawn = margin.quantile(np.linspace(0, 1, 99))
        assert_allclose(drawn, drawn.round(1), atol=1e-4)


def test_tiny_numbers_are_not_taken_for_noise_around_zero():
    x = 1e-12 * np.random.default_rng(0).lognormal(size=200)
    assert EmpiricalMargin.fit(x).units.grid is None
