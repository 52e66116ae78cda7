"""Proposition 11 of Amblard, Girard & Menneteau (2014)."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcop as jc
from jaxcop.inference import density_band, density_variance
from tests.support import (
    assert_derivative,
    clayton,
    density,
    gauss,
    legendre_values,
    orthonormal,
    random_copula,
    tolerance,
)

A = [[1, 0, 0], [0, 0.2, 0.05], [0, -0.03, 0.1]]
BASES = jc.Legendre(3), jc.Legendre(4)
POINTS = np.array([[0.3, 0.8], [0.0, 0.55], [0.9, 1.0]])


def test_variances_match_values_found_by_quadrature(dtype):
    cop = jc.Copula(np.array(A, dtype), (jc.Legendre(3),) * 2)
    found = [density_variance(cop, [0.3, 0.8], uniform_margins=known) for known in (False, True)]
    assert found[0].dtype == dtype
    assert_allclose(found, [2.684824637, 0.99037090834], max(tolerance(dtype), 1e-9))


def test_the_variance_is_that_of_one_term_of_the_estimate():
    cop = random_copula(jc.Spline([0.3]), jc.Cosine(4))
    x, w = gauss([0, 0.3, 1])
    grid = np.stack(np.meshgrid(x, x, indexing="ij"), axis=-1).reshape(-1, 2)
    mass = np.outer(w, w).ravel() * density(cop, grid)
    left, right = (
        orthonormal(basis, s) @ orthonormal(basis, t).T - 1
        for basis, s, t in zip(cop.bases, grid.T, POINTS.T, strict=True)
    )
    expected = mass @ (left * right) ** 2 - (mass @ (left * right)) ** 2
    found = density_variance(cop, np.r_[POINTS, [[1.5, 0.5], [np.nan, 0.5]]])
    assert_allclose(found, [*expected, 0, np.nan], 1e-9)


@pytest.mark.parametrize("centred", [True, False])
def test_the_band_is_the_normal_interval_for_a_mean(centred, dtype):
    x, counts = clayton(0.4, 60), np.arange(60) % 3
    rows = np.repeat(x, counts, axis=0)
    left, right = (
        legendre_values(s, basis.size) @ legendre_values(t, basis.size).T - centred
        for basis, s, t in zip(BASES, rows.T, POINTS.T, strict=True)
    )
    mean, error = np.mean(left * right, axis=0) + centred, stats.sem(left * right)
    band = density_band(x, BASES, POINTS, level=0.9, weights=counts, uniform_margins=centred)
    assert band.converged and band.lower.dtype == dtype
    assert_allclose(
        [band.estimate, band.standard_error, band.lower, band.upper],
        [mean, error, *stats.norm.interval(0.9, mean, error)],
        atol=tolerance(dtype),
    )


def test_a_batch_agrees_with_the_fit_and_loses_only_its_faulty_member():
    xs = np.stack([clayton(0.4, 60, seed) for seed in range(2)])
    xs[1, 7, 0] = np.nan
    series = jc.Series(BASES, order=None, valid=False)

    def both(x):
        fitted = jc.fit(x, series, margins="uniform").copula
        return density_band(x, BASES, POINTS), fitted.pdf(POINTS)

    band, fitted = jax.device_get(jax.jit(jax.vmap(both))(xs))
    assert_allclose(band.estimate[0], fitted[0])
    assert band.converged.tolist() == [True, False] and np.isnan(band.upper[1]).all()


def test_the_band_is_differentiable():
    x = 0.01 + 0.98 * clayton(0.4, 60)
    direction = np.random.default_rng(1).normal(size=x.shape)
    assert_derivative(lambda x: density_band(x, BASES, POINTS).upper.sum(), x, direction)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"margins": "interval"}, "known margins"),
        ({"level": 95}, "between 0 and 1"),
        ({"x": np.random.default_rng(0).random((20, 3))}, "two variables"),
        ({"x": 3 * clayton(0.4, 60)}, "[Cc]olumn 0"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        density_band(**{"x": clayton(0.4, 60), "basis": BASES, "u": POINTS, **change})
