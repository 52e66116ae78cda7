import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcop as jc
from jaxcop.admissibility._grids import constraint_rows
from jaxcop.estimation import MaximumLikelihood
from tests.support import assert_derivative, density, legendre_values, skewed

U = stats.rankdata(skewed(100), axis=0) / 101
SMALL = MaximumLikelihood([jc.Legendre(3), jc.Legendre(4)], penalty=0.5)


def test_it_finds_the_constrained_optimum(dtype):
    a, b = legendre_values(U[:, 0], 3)[:, 1:], legendre_values(U[:, 1], 4)[:, 1:]
    rows = np.kron(*(matrix[:, 1:] for matrix in constraint_rows(SMALL.basis)))
    roughness = np.add.outer([2, 6], [2, 6, 12]).ravel()

    def loss(x):
        c = 1 + np.einsum("ni,ij,nj->n", a, x.reshape(2, 3), b)
        return (0.25 * roughness @ x**2 - np.log(np.maximum(c, 1e-9)).sum()) / 100

    floor = optimize.LinearConstraint(rows, 1 / 101 - 1)
    best = optimize.minimize(loss, np.zeros(6), method="SLSQP", constraints=floor, tol=1e-12)
    result = jc.fit(U.astype(dtype), SMALL, margins="uniform")
    assert result.converged and result.copula.coefficients.dtype == dtype
    np.testing.assert_allclose(np.asarray(result.copula.A)[1:, 1:].ravel(), best.x, atol=1e-3)
    assert jc.density_lower_bound(result.copula) >= 0
    found = np.log(density(result.copula, U)).sum()
    assert result.diagnostics["log_likelihood"] == pytest.approx(found, rel=1e-5)


def test_without_a_penalty_a_checkerboard_is_the_histogram():
    x = skewed(90) + np.random.default_rng(5).normal(size=(90, 2))
    counts = np.histogram2d(*stats.rankdata(x, axis=0).T, bins=[0, 30.5, 60.5, 91])[0]
    result = jc.fit(x, MaximumLikelihood(jc.Checkerboard(3), penalty=0))
    np.testing.assert_allclose(result.copula.coefficients, counts / 10, atol=1e-6)
    best = np.sum(counts * np.log(counts / 10))
    found = [result.diagnostics[name] for name in ("edf", "aic", "bic")]
    np.testing.assert_allclose(found, [4, 8 - 2 * best, 4 * np.log(90) - 2 * best], atol=1e-5)


@pytest.mark.slow
def test_derivative_in_weights_and_uniform_inputs():
    def rho(z):
        return jc.fit(z[:, :2], SMALL, weights=z[:, 2], margins="uniform").copula.A[1, 2]

    direction = np.random.default_rng(0).normal(size=(100, 3))
    assert_derivative(rho, np.c_[U, np.ones(100)], direction, step=1e-5, rtol=1e-3)


@pytest.mark.slow
def test_a_batch_that_stops_early_is_valid_in_three_dimensions():
    x = np.c_[U, U[:, 0] - U[:, 1] ** 2]
    estimator = MaximumLikelihood([jc.Spline(4), jc.Bernstein(3), jc.Cosine(3)], max_steps=1)
    batch = jax.jit(jax.vmap(lambda x: jc.fit(x, estimator)))(np.stack([x, x * np.nan]))
    bounds = np.asarray(jc.density_lower_bound(batch.copula))
    assert not np.any(batch.converged) and bounds[0] >= 0 and np.isnan(bounds[1])
    assert batch.diagnostics["log_likelihood"][0] > 10


def test_bad_options_are_refused():
    with pytest.raises(ValueError, match="penalty"):
        MaximumLikelihood(jc.Legendre(3), penalty=-1)
    with pytest.raises(ValueError, match="max_steps"):
        MaximumLikelihood(jc.Legendre(3), max_steps=0)
    with pytest.raises(ValueError, match="at most 4,096"):
        jc.fit(U, MaximumLikelihood(jc.Checkerboard(65)))
