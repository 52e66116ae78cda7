"""The estimators that count a row by the mass of its box recover what ties and censoring hide."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxcop as jc
from jaxcop._data.distinct import Distinct
from jaxcop._util.tally import tally
from jaxcop.estimation import MaximumLikelihood, OneFactor, Sample, TensorSpline

N = 2000
RNG = np.random.default_rng(0)
CORRELATION = np.array([[1, 0.7, -0.5], [0.7, 1, -0.35], [-0.5, -0.35, 1]])
Z = RNG.multivariate_normal(np.zeros(3), CORRELATION, N)
LIMITS = 0.75 + RNG.normal(size=Z.shape)
GONE = (2 * Z[:, :1] - 1.35 > RNG.logistic(size=(N, 1))) & np.array([False, True, False])
CASES = {
    "levels": (np.digitize(Z, [-0.6, 0.7]), {}),
    "censored": (np.minimum(Z, LIMITS), {"censored": Z > LIMITS}),
    "gaps": (np.where(GONE, np.nan, Z), {"nan_policy": "keep"}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "estimator",
    [TensorSpline(size=10), pytest.param(OneFactor(size=12, order=2), marks=pytest.mark.slow)],
    ids=["tensor", "factor"],
)
def test_the_latent_dependence_is_recovered(estimator, case):
    x, options = CASES[case]
    result = jc.fit(x, estimator, **options)
    assert result.converged and result.diagnostics["misfit"] < 1
    assert_allclose(jc.spearman_rho(result.copula), stats.spearmanr(Z)[0], atol=0.04)


def test_a_tensor_finds_an_interaction_of_three_flags():
    x = RNG.random((N, 3)) < [0.5, 0.5, 0.1]
    x[:, 2] ^= x[:, 0] ^ x[:, 1]
    cuts = 1 - x.mean(axis=0)
    corner = jc.fit(x, TensorSpline(size=10)).copula.probability(np.zeros(3), cuts)
    # Independence gives 0.125, and the hats cannot make a sharp step.
    assert 0.185 < corner < (~x).all(axis=1).mean() + 0.02


@pytest.mark.slow
def test_maximum_likelihood_maximises_the_mass_of_the_boxes():
    u = np.asarray(jc.families.fgm(0.7).sample(jax.random.key(0), 300))
    lost, gone = u > 0.6, np.eye(300, 2, dtype=bool)
    lower, upper = np.where(gone, 0, np.minimum(u, 0.6)), np.where(gone | lost, 1, u)
    # The density is 1 + θ(1 − 2u)(1 − 2v), whose mean over a box is its value at the centre.
    products = (1 - lower - upper).prod(axis=1)
    theta = optimize.brentq(lambda theta: np.sum(products / (1 + theta * products)), 0, 1)
    options = {"margins": "uniform", "censored": lost, "nan_policy": "keep"}
    estimator = MaximumLikelihood(jc.Legendre(2), penalty=0)
    result = jc.fit(np.where(gone, np.nan, lower), estimator, **options)
    assert_allclose(3 * result.copula.A[1, 1], theta, atol=1e-6)


def test_equal_boxes_are_merged_and_their_derivatives_are_not():
    corners = jnp.asarray(RNG.integers(0, 3, (300, 2)) / 3)
    sample = Sample(corners, corners + 1 / 3, jnp.arange(300.0) % 3)

    def plain(power, rows):
        return jnp.sum(rows.weights * rows.upper.prod(axis=1) ** power)

    def merged(power, rows):
        return Distinct.of(rows).total(plain, power, 2)

    assert jax.jit(Distinct.of)(sample).size == 9
    found, expected = (jax.jit(jax.value_and_grad(f, (0, 1)))(2.0, sample) for f in (merged, plain))
    jax.tree.map(assert_allclose, found, expected)


def test_concrete_boxes_are_merged_on_the_host_as_traced_ones_are(dtype):
    corners = (RNG.integers(0, 12, (5000, 2)) / 12).astype(dtype)
    weights = RNG.integers(0, 3, 5000).astype(dtype)
    sample = Sample(corners, corners + dtype(1 / 12), weights)
    _, merged, size = Distinct.of(sample)
    assert isinstance(merged.weights, np.ndarray) and merged.weights.dtype == dtype
    cells, cell = np.unique(corners, axis=0, return_inverse=True)
    order = np.lexsort(merged.lower[:size].T[::-1])
    assert np.array_equal(merged.lower[order], cells) and not merged.weights[size:].any()
    assert np.array_equal(merged.weights[order], np.bincount(cell.ravel(), weights))
    jax.tree.map(assert_allclose, jax.jit(Distinct.of)(sample).merged, merged)


def test_a_long_tally_does_not_drift_in_float32():
    slot, weights = np.arange(2_000_000, dtype="i") % 100 // 99, np.full(2_000_000, 1.1, "f")
    assert_allclose(jax.jit(tally, static_argnums=2)(slot, weights, 2), [2178e3, 22e3], rtol=1e-6)
