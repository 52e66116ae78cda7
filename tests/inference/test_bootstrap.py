"""Intervals from random halves of the data."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcop as jc
from jaxcop.inference import bootstrap
from tests.montecarlo.test_replicate import compilations
from tests.support import clayton, skewed
from tests.test_accelerators import lower_for_cuda

KEY = jax.random.key(0)
LINEAR = jc.Series(jc.Legendre(2), order=None, valid=False)


def rho(result):
    return jc.spearman_rho(result.copula)


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
@pytest.mark.slow
def test_intervals_for_rho_cover_and_a_faulty_sample_fails_alone(dtype):
    xs = np.stack([clayton(0.5, 80, seed) for seed in range(401)]).astype(dtype)
    xs[0, 5, 1] = np.nan
    batch = jax.jit(jax.vmap(partial(bootstrap, rho, estimator=LINEAR, resamples=39, level=0.8)))
    result = jax.device_get(batch(xs, jax.random.split(KEY, len(xs))))
    assert result.lower.dtype == dtype and np.isnan(result.lower[0]) and not result.converged[0]
    result = jax.tree.map(lambda leaf: leaf[1:], result)
    truth = stats.spearmanr(clayton(0.5, 200_000)).statistic
    assert result.converged.all()
    assert_allclose(result.estimate, [stats.spearmanr(x).statistic for x in xs[1:]], atol=1e-3)
    assert_allclose(result.standard_error.mean(), result.estimate.std(), rtol=0.12)
    assert abs(np.mean((result.lower < truth) & (truth < result.upper)) - 0.8) < 0.06


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.slow
def test_a_mean_gets_the_textbook_interval(weighted):
    """With known margins each coefficient is a mean. The function may return any pytree."""
    x = np.c_[clayton(0.5, 150), np.random.default_rng(1).random(150)]
    counts = np.arange(150) % 4 if weighted else np.ones(150, int)

    def coefficients(result):
        return {"pairs": result.copula.A[1, np.array([1, 0]), np.array([0, 1])]}

    options = {"resamples": 3999, "margins": "uniform", "weights": counts if weighted else None}
    result = bootstrap(coefficients, x, KEY, LINEAR, **options)
    rows = np.repeat(x, counts, axis=0) - 0.5
    terms = 12 * rows[:, :1] * rows[:, 1:]
    mean, error = terms.mean(axis=0), stats.sem(terms)
    assert_allclose(result.estimate["pairs"], mean)
    assert_allclose(result.standard_error["pairs"], error, rtol=0.04)
    ends = (np.array([result.lower["pairs"], result.upper["pairs"]]) - mean) / error
    assert_allclose(ends, [[-1.96] * 2, [1.96] * 2], atol=0.15)


def test_the_interval_reaches_past_a_bias_that_falls_like_one_over_n():
    def biased(result):
        return 0.4 + 30 / result.nobs, 0.4 - 30 / result.nobs

    result = jax.jit(partial(bootstrap, biased, estimator=LINEAR))(skewed(100), KEY)
    assert_allclose([result.lower, result.upper], [[0.4, 0.1], [0.7, 0.4]], atol=1e-7)


@pytest.mark.slow
def test_the_default_estimator_s_interval_is_not_shrunk_with_its_estimate():
    """Under weak dependence the sample's own ρ is unbiased, with a standard error near 1/√n."""
    interval = jax.jit(partial(bootstrap, rho, resamples=99))
    xs = np.asarray(jc.reference.Frank.from_tau(0.1).sample(KEY, (8, 200)))
    results = jax.tree.map(lambda *x: np.array(x), *(interval(x, KEY) for x in xs))
    sample = np.array([stats.spearmanr(x).statistic for x in xs])
    assert results.converged.all() and np.mean(sample - results.estimate) > 0.025
    assert abs(np.mean(sample - (results.lower + results.upper) / 2)) < 0.012
    assert_allclose(results.standard_error.mean(), 200**-0.5, rtol=0.1)


@pytest.mark.slow
def test_a_family_with_censored_values_and_gaps():
    x, limit = clayton(0.5, 300), np.random.default_rng(1).uniform(0.3, 1.5, (300, 2))
    censored, x = x > limit, np.minimum(x, limit)
    x[:30, 0], censored[:30, 0] = np.nan, False
    options = {"censored": censored, "nan_policy": "keep"}
    family = jc.reference.Clayton
    result = bootstrap(lambda fit: fit.copula.tau, x, KEY, family, resamples=39, **options)
    assert result.converged and result.lower < 0.5 < result.upper
    assert_allclose(result.estimate, jc.fit(x, family, **options).copula.tau)
    # With nothing lost, τ of 300 such rows has a standard error of about 0.03.
    assert 0.02 < result.standard_error < 0.05


def test_a_second_call_sees_new_data_and_new_values_without_compiling():
    def scaled(result):
        return scale * rho(result)

    errors = []
    for scale, seed in [(1.0, 0), (3.0, 0), (1.0, 1)]:  # noqa: B007
        with compilations() as events:
            result = bootstrap(scaled, skewed(50, seed), KEY, LINEAR, resamples=39)
        assert not (errors and events)
        errors.append(float(result.standard_error))
    assert errors[1] == pytest.approx(3 * errors[0]) and errors[2] != pytest.approx(errors[0])


def test_it_lowers_for_cuda():
    with jax.enable_x64(False):
        lower_for_cuda(lambda x: bootstrap(rho, x, KEY, LINEAR), np.zeros((40, 2), np.float32))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fn": skewed(20)}, "function of a fit"),
        ({"level": 1}, "between 0 and 1"),
        ({"resamples": 38}, "at least 39"),
        ({"x": skewed(9)}, "at least 10"),
        ({"x": skewed(20) * [1, np.inf]}, "[Cc]olumn 1"),
        ({"weights": np.full(20, 1.5)}, "whole numbers"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        bootstrap(**{"fn": rho, "x": skewed(20), "key": KEY, "estimator": LINEAR, **change})
