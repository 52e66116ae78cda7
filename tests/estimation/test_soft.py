"""Soft margins stay close to ranks, and have the population's gradient."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcop as jc
from experiments.examples import independent_outputs
from jaxcop._data.margins import to_sample
from jaxcop._data.reading import read
from jaxcop._util.arrays import is_concrete
from tests.support import assert_derivative, skewed

N = 1000
Z = np.random.default_rng(0).normal(size=(N, 2))
SERIES = jc.Series(jc.Legendre(3), order=None, valid=False)


def soft(x, weights=None, nan_policy="raise"):
    sample = to_sample(read(x, weights, nan_policy, boxes=True), "soft")[0]
    return (jax.device_get(sample) if is_concrete(sample) else sample).midpoints[: len(x)]


@pytest.mark.parametrize(
    ("shape", "atol"),
    [
        (lambda z: z, 0.015),
        (lambda z: np.exp(3 * z), 0.015),
        (lambda z: stats.cauchy.ppf(stats.norm.cdf(z)), 0.015),
        (lambda z: np.maximum(z, 0), 0.015),
        (lambda z: np.digitize(z, [-1, 0, 0.5]).astype(float), 1e-6),
        (lambda z: z + 1000 * (z > 0), 0.1),  # the two windows that straddle the gap
    ],
    ids=["normal", "lognormal", "cauchy", "rectified", "levels", "two modes"],
)
def test_soft_ranks_are_close_to_hard_ones(shape, atol, dtype):
    x = shape(Z)
    assert_allclose(soft(x), (stats.rankdata(x, axis=0) - 0.5) / N, atol=atol)


def test_location_and_scale_do_not_matter(dtype):
    expected, units = soft(Z), np.array([[1e-25, 1e25]])
    assert_allclose(
        soft(1e9 + Z * np.array([[1, -50]])),
        abs(np.array([[0, 1]]) - np.asarray(expected)),
        atol=1e-4,
    )
    assert_allclose(jax.jit(soft)((Z * units).astype(dtype)), expected, atol=1e-4)


@pytest.mark.slow
def test_weights_are_frequencies_and_gaps_are_left_alone():
    counts = np.arange(N) % 3
    rows = np.repeat(np.arange(N), counts)
    assert_allclose(soft(Z, counts)[rows], soft(Z[rows]), atol=1e-10)
    x = np.where((counts == 0)[:, None] & np.array([False, True]), np.nan, Z)
    run = jax.jit(jax.value_and_grad(lambda x: soft(x, None, "keep").prod(axis=1).sum()))
    slopes, step = np.asarray(run(x)[1]), 1e-7 * Z[::-1]
    assert (slopes[np.isnan(x)] == 0).all() and (np.abs(slopes[~np.isnan(x)]) > 0).mean() > 0.99
    assert_allclose(np.sum(slopes * step), (run(x + step)[0] - run(x - step)[0]) / 2, rtol=1e-4)


@pytest.mark.slow
def test_the_gradient_is_that_of_the_value_and_ignores_the_margins():
    def rho(x):
        return jc.spearman_rho(jc.fit(x, SERIES, margins="soft").copula)

    x = skewed(N, seed=1)
    slopes = assert_derivative(rho, x, Z, step=1e-8, rtol=1e-4)
    assert_allclose([slopes.sum(axis=0), (slopes * x).sum(axis=0)], 0, atol=1e-12)
    assert abs(np.sum(slopes * np.tanh(x))) < 0.002


@pytest.mark.parametrize("wrap", [jax.grad, lambda f: jax.grad(jax.jit(f)), jax.jacfwd])
def test_differentiating_hard_ranks_warns(wrap):
    with pytest.warns(UserWarning, match='exactly zero.*margins="soft"'):
        assert not wrap(lambda x: jc.pseudo_obs(x)[0, 0])(jnp.asarray(Z[:20])).any()


def test_other_derivatives_do_not_warn():
    def rank(x, weights):
        return jc.pseudo_obs(x, weights=weights)[0, 0]

    x, weights = jnp.asarray(Z[:20]), jnp.ones(20)
    with warnings.catch_warnings(action="error"):
        slopes = jax.grad(jax.jit(rank), 1)(x, weights)
        assert not jax.grad(lambda x: rank(jax.lax.stop_gradient(x), weights))(x).any()
    # A row's weight raises the share of the rows below another if it is one of them.
    below = Z[:20, 0] < Z[0, 0]
    assert_allclose(slopes[1:], (below[1:] - float(rank(x, weights))) / 21)


@pytest.fixture
def as_a_user():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.mark.slow
def test_the_slope_of_mutual_information_is_the_closed_form(as_a_user):
    fitted, exact = independent_outputs.mixing_slopes((0.5, 1.0, -2.0), jax.random.key(0))
    assert_allclose(fitted, exact, rtol=0.2)


@pytest.mark.slow
def test_a_penalty_makes_the_outputs_of_a_network_nearly_independent(as_a_user):
    (_, free), (error, held) = independent_outputs.train((0.0, 1.0), jax.random.key(0), steps=120)
    tables = (np.histogram2d(*stats.rankdata(x, axis=0).T, bins=4)[0] for x in (free, held))
    before, after = (stats.chi2_contingency(table).statistic / table.sum() for table in tables)
    assert after < before / 4 and abs(stats.spearmanr(held)[0]) < 0.1 and error < 0.05
