"""The examples of experiments/examples, at small sizes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from experiments.examples import bayesian_copula, conditional_copula, expected_shortfall, vine_head
from tests.support import gauss, legendre_values


@pytest.fixture(autouse=True)
def _promotion_that_other_libraries_rely_on():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize("library", [pytest.param("flax", marks=pytest.mark.slow), "equinox"])
@pytest.mark.slow
def test_a_network_recovers_tau_and_beats_the_constant_copula(library):
    with jax.enable_x64(False):
        result = jax.device_get(conditional_copula.run(library, n=2000, steps=300))
    assert result["tau_error"] < 0.08
    assert result["network"] - result["constant"] > 0.7 * (result["truth"] - result["constant"]) > 0


@pytest.mark.slow
def test_the_posterior_covers_the_truth():
    truth, intervals, divergences = jax.device_get(bayesian_copula.run(n=400, draws=150))
    assert divergences == 0
    for name in ("tau", "rate"):
        low, high = intervals[name]
        assert 0 < low < truth[name] < high < 3 * low


@pytest.mark.slow
def test_the_gradient_of_the_expected_shortfall_agrees_with_quadrature():
    # The shortfall is min over t of t + E[(L − t)₊] / α, and the expectation is linear in A.
    example, (z, weights) = expected_shortfall, gauss(np.linspace(-7, 7, 101), 4)
    phi = legendre_values(special.ndtr(z), 3) * (weights * np.exp(-(z**2) / 2))[:, None]
    first, second = (-example.HOLDINGS * np.expm1(example.VOLATILITIES * z[:, None])).T

    def slopes(t):
        excess = np.maximum(first[:, None] + second[None] - t, 0)
        return phi.T @ excess @ phi / (2 * np.pi * example.TAIL)

    best = optimize.minimize_scalar(lambda t: t + np.sum(example.A * slopes(t)), (10, 30))
    result = example.run(n=2048, repeats=16)
    assert_allclose(result.mean["shortfall"], best.fun, rtol=1e-3)
    assert_allclose(result.mean["gradient"], slopes(best.x)[1:, 1:], rtol=0.02)


@pytest.mark.slow
def test_a_head_reaches_the_likelihood_and_the_tail():
    with jax.enable_x64(False):
        result = vine_head.run("clayton+matrix", 2, rows=2**15, steps=300)
    assert 0.95 < result["share"] < 1.01
    assert result["worst_error"] < 0.1
