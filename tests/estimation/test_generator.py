import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcop as jc
from jaxcop.estimation import Generator
from tests.support import assert_derivative, clayton, gauss, tolerance

GRID = np.linspace(0, 1, 2001)


@pytest.mark.slow
def test_it_recovers_the_papers_generator(dtype):
    # ψ₄ of the paper's equation (5.1), sampled by rejection; its ρ is 0.6647.
    u, v, level = np.random.default_rng(0).random((3, 4000))
    slope = lambda t: ((1 - t) ** 3 - t**3) / (t**4 + (1 - t) ** 4) ** 0.75  # noqa: E731
    x = np.c_[u, v][2 * level < 1 + slope(u) * slope(v)].astype(dtype)
    result = jc.fit(x, Generator())
    psi = np.asarray(Generator.psi(result, GRID.astype(dtype)))
    assert result.converged and result.diagnostics["pqd"] and psi.dtype == dtype
    assert np.abs(psi - 1 + (GRID**4 + (1 - GRID) ** 4) ** 0.25).max() < 0.025
    assert np.abs(np.diff(psi[::10])).max() <= 0.005 + tolerance(dtype)
    assert jc.density_lower_bound(result.copula) >= 0
    cdf = result.copula.cdf(np.array([0.2, 0.7], dtype))
    assert cdf == pytest.approx(0.14 + psi[400] * psi[1400], abs=tolerance(dtype))
    assert result.diagnostics["rho_sp"] == pytest.approx(12 * np.trapezoid(psi, GRID) ** 2, 1e-4)
    assert result.diagnostics["rho_sp"] == pytest.approx(0.6647, abs=0.04)
    assert result.diagnostics["rho_np"] == pytest.approx(1.5 * stats.kendalltau(*x.T)[0], 1e-5)


def test_it_solves_the_constrained_least_squares_problem():
    x, k = clayton(0.4, 100), np.pi * np.arange(1, 5)
    w = np.sort(stats.rankdata(x, axis=0).max(axis=1)) / 101
    b = np.sqrt(np.maximum(stats.rankdata(w) / 101 - w**2, 0))
    M, slopes = 2**0.5 * np.sin(np.outer(w, k)) / k, 2**0.5 * np.cos(np.outer(GRID[::10], k))
    best = optimize.minimize(
        lambda a: np.sum((M @ a - b) ** 2),
        np.zeros(4),
        method="SLSQP",
        constraints=optimize.LinearConstraint(slopes, -1, 1),
        tol=1e-12,
    )
    assert np.abs(slopes @ best.x).max() == pytest.approx(1)
    result = jc.fit(x, Generator(jc.Cosine(5)))
    np.testing.assert_allclose(result.diagnostics["coefficients"][1:], best.x, atol=5e-3)


def test_kendalls_tau_with_ties_and_weights():
    x, weights = clayton(0.4, 100).round(1), np.arange(100) % 3
    rows = np.repeat(x, weights, axis=0)
    tau = np.sign(rows[:, None] - rows).prod(axis=-1).sum() / (len(rows) * (len(rows) - 1))
    result = jc.fit(x, Generator(jc.Cosine(5)), weights=weights)
    assert result.diagnostics["rho_np"] == pytest.approx(1.5 * tau)


def test_it_says_when_the_data_are_not_positively_quadrant_dependent():
    x, estimator = clayton(0.4, 100), Generator(jc.Cosine(5))
    with pytest.warns(UserWarning, match="not positively quadrant dependent"):
        jc.fit(x * [1, -1], estimator)
    batch = jax.jit(jax.vmap(lambda x: jc.fit(x, estimator)))(np.stack([x, x * [1, -1]]))
    np.testing.assert_array_equal(batch.diagnostics["pqd"], [True, False])
    assert np.all(batch.converged) and np.min(Generator.psi(batch, gauss()[0])) > -1e-4


def test_derivative_in_uniform_inputs():
    def rho(u):
        return jc.fit(u, Generator(jc.Cosine(5)), margins="uniform").diagnostics["rho_sp"]

    direction = np.random.default_rng(0).normal(size=(100, 2))
    assert_derivative(rho, clayton(0.4, 100), direction, rtol=1e-3)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="two variables"):
        jc.fit(np.random.default_rng(0).random((20, 3)), Generator())
    with pytest.raises(ValueError, match="one basis"):
        Generator(3)
