import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.estimation import OneFactor
from jaxcop.models import FactorCopula
from tests.support import (
    assert_derivative,
    factor_copula,
    factor_density,
    gauss,
    random_copula,
    tolerance,
)

KEY = jax.random.key(0)
POINTS = np.random.default_rng(0).random((6, 3))


def as_tensor(copula):
    """The same law as a tensor, which exists because the variables' basis is finite."""
    factor, basis = copula.bases
    v, weights = gauss(factor.breaks)
    tables = factor.values(v) @ np.asarray(copula.coefficients, float)
    B = np.einsum("v,va,vb,vc->abc", weights, *tables).astype(copula.coefficients.dtype)
    return jc.Copula(jnp.asarray(B), (basis,) * 3)


@jax.jit
def functions(copula, u):
    names = "pdf", "logpdf", "cdf", "rosenblatt", "inverse_rosenblatt"
    return {name: getattr(copula, name)(u) for name in names} | {
        "probability": copula.probability(u / 3, u),
        "rho": jc.spearman_rho(copula),
        "tau": jc.kendall_tau(copula),
        "pair": copula.margin(2, 0).coefficients,
        "reordered": copula.margin(2, 0, 1).cdf(u),
    }


@pytest.mark.slow
def test_every_function_is_that_of_the_equivalent_tensor():
    copula = factor_copula(3)
    u = np.r_[POINTS, [[0, 1, 0.3], [1, 1, 1], [-0.1, 0.5, 1.2], [np.nan, 0.5, 0.5]]]
    expected = functions(as_tensor(copula), u)
    for name, found in functions(copula, u).items():
        np.testing.assert_allclose(found, expected[name], atol=1e-11, err_msg=name)


@pytest.mark.slow
def test_the_log_density_of_many_variables_does_not_overflow(dtype):
    link = random_copula(jc.Spline([0.4]), jc.Legendre(3), dtype=dtype)
    copula = FactorCopula(jax.tree.map(lambda B: jnp.broadcast_to(B, (600, 3, 3)), link))
    u = np.repeat([[0.01], [0.99]], 600, axis=1)
    v, weights = gauss(np.linspace(0, 1, 11), 100)
    logs = 600 * np.log(
        link.bases[0].values(v) @ np.asarray(link.coefficients) @ link.bases[1].values(u[:, 0]).T
    )
    expected = np.log(weights @ np.exp(logs))
    found = copula.logpdf(u.astype(dtype))
    assert found.dtype == dtype and expected.max() > np.log(np.finfo(np.float32).max)
    np.testing.assert_allclose(found, expected, rtol=100 * tolerance(dtype))


def test_draws_follow_the_cdf():
    copula = factor_copula(3)
    u = np.asarray(copula.sample(KEY, 50_000))
    found = np.all(u[:, None] <= POINTS, axis=-1).mean(axis=0)
    np.testing.assert_allclose(found, copula.cdf(POINTS), atol=4 * 0.5 / len(u) ** 0.5)
    np.testing.assert_allclose(stats.spearmanr(u).statistic, jc.spearman_rho(copula), atol=0.018)


def test_batches_broadcast_and_vmap():
    copula = factor_copula(3)
    members = copula, copula.margin(1, 2, 0)
    batch = jax.tree.map(lambda *x: jnp.stack(x), *members)
    expected = np.stack([factor_density(member, POINTS) for member in members], axis=1)
    np.testing.assert_allclose(batch.pdf(POINTS[:, None]), expected)
    np.testing.assert_allclose(jax.vmap(lambda c: c.pdf(POINTS), out_axes=1)(batch), expected)
    assert jax.eval_shape(jc.kendall_tau, batch).shape == (2, 3, 3)
    assert jax.eval_shape(lambda: batch.sample(KEY, 5)).shape == (5, 2, 3)


def test_the_log_density_has_the_right_derivative():
    copula = factor_copula(3)

    def total(x):
        moved = jax.tree.map(lambda B: B + x[3:].reshape(B.shape), copula)
        return moved.logpdf(x[:3])

    x = np.r_[POINTS[0], np.zeros(27)]
    assert_derivative(total, x, np.random.default_rng(1).normal(size=30))


def test_bad_links_and_options_are_named():
    link = random_copula(jc.Legendre(2), jc.Legendre(2))
    with pytest.raises(ValueError, match="share their bases"):
        FactorCopula([link, random_copula(jc.Cosine(2), jc.Legendre(2))])
    for links in (link, [link], []):
        with pytest.raises(ValueError, match="two or more bivariate"):
            FactorCopula(links)
    with pytest.raises(ValueError, match="takes a copula or a Fit, not int"):
        FactorCopula([link, 3])
    with pytest.raises(ValueError, match="size must be a whole number"):
        OneFactor(size=2)
    with pytest.raises(ValueError, match=r"jaxcop\.Vine\(\).*jaxcop\.estimation\.OneFactor"):
        jc.fit(np.random.default_rng(0).random((60, 50)), jc.Series(jc.Legendre(4)))


@pytest.mark.slow
def test_the_estimator_finds_loadings_of_both_signs_a_bend_and_ties():
    rng, loadings = np.random.default_rng(0), np.array([0.9, -0.8, 0.7, -0.6, 0.8, 0.0])
    factor, noise = rng.normal(size=(600, 1)), rng.normal(size=(600, 6))
    x = factor * loadings + noise * np.sqrt(1 - loadings**2)
    x[:, 4], x[:, 5] = x[:, 4] > 0, np.abs(factor[:, 0]) + 0.5 * noise[:, 5]
    faulty = np.where(x == x[0, 0], np.nan, x)
    with jax.enable_x64(False):
        fit = jax.jit(jax.vmap(lambda x: jc.fit(x, OneFactor(size=12, order=3))))
        result = jax.tree.map(np.asarray, fit(np.stack([x, faulty]).astype(np.float32)))
    np.testing.assert_array_equal(result.converged, [True, False])
    assert np.isnan(result.copula.coefficients[1]).all()
    copula = jax.tree.map(lambda B: B[0].astype(float), result.copula)
    truth = 6 / np.pi * np.arcsin(np.outer(loadings, loadings)[:4, :4] / 2)
    errors = (np.asarray(jc.spearman_rho(copula))[:4, :4] - truth)[np.triu_indices(4, 1)]
    assert np.abs(errors).max() < 0.06
    B, (basis, _) = copula.coefficients, copula.bases
    assert B.min() > 0
    np.testing.assert_allclose([B @ basis.mass, basis.mass @ B], 1, atol=1e-5)
    # The last variable is high when the factor is at either end.
    ends, middle = np.split(basis.values(np.array([0.03, 0.97, 0.5])) @ B[5] @ basis.mu, [2])
    assert ends.min() > 0.7 and middle < 0.4


@pytest.mark.slow
def test_the_estimate_is_differentiable_in_the_weights():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 1)) + rng.normal(size=(100, 3))
    u = stats.norm.cdf(x, scale=2**0.5)
    direction = np.sign(x[:, 0] * x[:, 1])

    @jax.jit
    @jax.value_and_grad
    def rho(t):
        fit = jc.fit(u, OneFactor(size=5, order=1), weights=1 + t * direction, margins="uniform")
        return jc.spearman_rho(fit.copula.margin(0, 1))

    np.testing.assert_allclose(rho(0.0)[1], (rho(0.05)[0] - rho(-0.05)[0]) / 0.1, rtol=0.02)
