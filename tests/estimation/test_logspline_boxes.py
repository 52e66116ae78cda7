"""LogSpline on ties, censored values and gaps."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcop as jc
from jaxcop._data.sample import Sample, has_boxes
from jaxcop.estimation._logspline.binning import bin_sample, resolution
from tests.support import assert_derivative

N = 2000
RNG = np.random.default_rng(0)
LATENT = RNG.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], N)
TAU = stats.kendalltau(*LATENT.T).statistic
HATS = jc.LogSpline().basis


def cell_scores(x, weight=1):
    """Each cell's count less its fitted count, in standard errors."""
    counts = weight * stats.contingency.crosstab(*x.T).count
    result = jc.fit(x, weights=np.full(len(x), weight))
    assert result.converged
    edges = [np.r_[0, counts.sum(axis).cumsum()] / counts.sum() for axis in (1, 0)]
    first, second = (np.diff(HATS.integrals(edge), axis=0) for edge in edges)
    fitted = counts.sum() * first @ np.asarray(result.copula.coefficients, float) @ second.T
    return (counts - fitted) / np.sqrt(np.maximum(counts, fitted))


@pytest.mark.parametrize(("share", "weight"), [(0.1, 1), (0.02, 50), (0.1, 500)])
def test_two_flags_keep_their_dependence(share, weight, dtype):
    assert np.abs(cell_scores(stats.norm.isf(share) < LATENT, weight)).max() < 0.5


def test_a_table_that_jumps_from_cell_to_cell_is_followed(dtype):
    chances = np.exp(0.7 * np.random.default_rng(1).normal(size=25))
    cells = np.random.default_rng(2).choice(25, N, p=chances / chances.sum())
    assert np.mean(cell_scores(np.c_[cells // 5, cells % 5], 10) ** 2) < 1


def coarsened():
    limit = RNG.normal(size=(N, 2)) + 0.74
    gaps = (RNG.random(N) < 0.6 * stats.norm.cdf(LATENT[:, 0]))[:, None] & [False, True]
    return {
        "five levels": (np.digitize(LATENT, [-0.8, 0, 0.5, 1.3]), {}),
        "a flag": (np.c_[LATENT[:, 0], LATENT[:, 1] > 0.3], {}),
        "censored": (np.minimum(LATENT, limit), {"censored": limit < LATENT}),
        "missing at random": (np.where(gaps, np.nan, LATENT), {"nan_policy": "keep"}),
    }


@pytest.mark.parametrize(("x", "options"), (cases := coarsened()).values(), ids=cases)
def test_the_latent_tau_is_recovered(x, options):
    result = jc.fit(x, **options)
    assert result.converged
    assert abs(jc.kendall_tau(result.copula) - TAU) < 0.02


def test_boxes_that_all_differ_give_the_latent_tau():
    # Each value is known up to a cell of its own random partition.
    u, cuts = stats.norm.cdf(LATENT)[..., None], np.random.default_rng(3).random((N, 2, 3))
    lower, upper = np.where(cuts < u, cuts, 0).max(-1), np.where(cuts >= u, cuts, 1).min(-1)
    result = jc.LogSpline().estimate(Sample(lower, upper, np.ones(N)))
    assert result.converged
    assert abs(jc.kendall_tau(result.copula) - TAU) < 0.02


def test_the_e_step_is_the_sum_over_the_rows():
    x = np.c_[LATENT[:, 0].round(), np.maximum(LATENT[:, 1], 0)].clip(-2, 4)
    lower, upper = ((stats.rankdata(x, how, axis=0) - (how == "min")) / N for how in ("min", "max"))
    upper = np.where(upper - lower > 0.01, upper, lower)
    weights, density = RNG.uniform(1, 2, N), RNG.uniform(0.1, 3, (56, 56))
    binned = bin_sample(Sample(lower, upper, weights), HATS, True)

    expected, wide = 0, upper > lower
    means = np.asarray(HATS.means(jax.device_put(lower), jax.device_put(upper)))
    for (a, b), axes, weight in zip(means, wide, weights / weights.sum(), strict=True):
        # A point's share of each hat is known. Along a wide axis it follows the density.
        tilted, axes = np.outer(a, b) * density, tuple(np.flatnonzero(axes))
        total = tilted.sum(axes, keepdims=True)
        known = np.outer(a, b).sum(axes, keepdims=True)
        expected += weight * tilted * known / np.where(total > 0, total, 1)
    assert_allclose(binned.boxes.expected(density), expected, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(("n", "weight"), [(2, 1), (20, 1), (500, 1), (500, 1000)])
def test_data_without_ties_have_no_boxes(n, weight):
    ranks = np.c_[np.arange(n), np.arange(n)]
    assert not has_boxes(Sample(ranks / n, (ranks + 1) / n, np.full(n, weight)), resolution(HATS))


@pytest.mark.slow
def test_the_gradient_in_the_weights_of_tied_rows():
    x = np.c_[LATENT[:200, 0].round().clip(-1, 1), np.abs(LATENT[:200, 1]) > 0.7]

    def summary(weights):
        result = jc.fit(x, jc.LogSpline(size=16, frequencies=3), weights=weights)
        return result.copula.logpdf(np.array([0.2, 0.7]))

    rng = np.random.default_rng(0)
    assert_derivative(summary, rng.uniform(0.5, 3, 200), rng.normal(size=200), rtol=1e-3)
