"""In float32, a `Joint` is as accurate in its upper tails as in its lower ones."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcop as jc
from jaxcop.models import Joint
from jaxcop.models._margins import as_law
from jaxcop.reference import Gaussian, Gumbel

KEY = jax.random.key(0)
NORMALS = [stats.norm(), stats.norm()]


@pytest.fixture(autouse=True)
def _float32():
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda: dist.Normal(1.0, 2.0), stats.norm(1, 2)),
        (lambda: dist.Logistic(1.0, 2.0), stats.logistic(1, 2)),
        (lambda: dist.Laplace(1.0, 2.0), stats.laplace(1, 2)),
        (lambda: dist.SoftLaplace(1.0, 2.0), stats.hypsecant(1, 2)),
        (lambda: dist.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
        (lambda: dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
        (lambda: dist.Exponential(2.0).expand([3]), stats.expon(scale=0.5)),
        (lambda: dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
        (lambda: dist.Gompertz(0.5, 2.0), stats.gompertz(0.5, scale=0.5)),
        (lambda: dist.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
        (lambda: dist.HalfNormal(2.0), stats.halfnorm(scale=2)),
        (lambda: dist.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
        (lambda: dist.Levy(0.0, 2.0), stats.levy(scale=2)),
        (lambda: dist.Chi2(5.0), stats.chi2(5)),
        (lambda: dist.Beta(2.0, 7.0), stats.beta(2, 7)),
        (lambda: dist.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
        (lambda: dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
        (lambda: dist.Poisson(30.0), stats.poisson(30)),
        (lambda: dist.TruncatedNormal(0.0, 1.0, low=-9.0), stats.truncnorm(-9, np.inf)),
        (
            lambda: dist.Mixture(
                dist.Categorical(np.array([0.3, 0.7])), dist.Normal(np.array([0.0, 3.0]))
            ),
            stats.Mixture([stats.Normal(), stats.Normal(mu=3)], weights=[0.3, 0.7]),
        ),
    ],
)
def test_numpyro_margins_keep_both_tails(ours, theirs):
    inverse = getattr(theirs, "ppf", None) or theirs.icdf
    x = np.float32(inverse(np.array([1e-10, 0.4, 1 - 1e-10])))
    found = jax.jit(lambda x: as_law(ours()).ends(x)[1])(x)
    above = getattr(theirs, "sf", None) or theirs.ccdf
    assert_allclose(found, [theirs.cdf(np.float64(x)), above(np.float64(x))], rtol=2e-4)


def test_the_density_in_every_corner():
    x = np.float32([[-6, -6], [6, 6], [9, 8], [7, -7]])
    exact = stats.multivariate_normal(cov=[[1, 0.8], [0.8, 1]]).logpdf(x)
    law = jc.layers.to_numpyro(Gaussian(0.8), margins=[dist.Normal()] * 2)
    assert_allclose(Joint(Gaussian(0.8), NORMALS).logpdf(x), exact, rtol=1e-4)
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(law.log_prob)))(x)
    assert_allclose(value, exact, rtol=1e-4)
    assert_allclose(slope, -np.linalg.solve([[1, 0.8], [0.8, 1]], x.T).T, rtol=2e-3)


@pytest.mark.slow
def test_the_probability_of_a_large_count():
    joint, counts = Joint(Gaussian(0.6), [stats.poisson(2.0), stats.norm()]), np.array([3, 17])
    edges = stats.norm.isf(stats.poisson(2.0).sf([counts - 1, counts]))
    exact = -np.diff(stats.norm(0.6 * 3, 0.8).sf(edges), axis=0)[0] * stats.norm.pdf(3)
    assert_allclose(joint.pdf(np.c_[counts, [3, 3]]), exact, rtol=2e-3)


@pytest.mark.parametrize("rho", [0.8, -0.8])
def test_quantiles_given_extreme_values(rho):
    x, q = np.array([-8, -6, 0, 6, 8.0]), np.array([[1e-9], [0.3], [1 - 1e-9]])
    found = Joint(Gaussian(rho), NORMALS).conditional_quantile(q, {0: x})[..., 1]
    assert_allclose(found, rho * x + 0.6 * stats.norm.ppf(q), atol=2e-3)


@pytest.mark.slow
def test_draws_given_an_extreme_value_are_the_same_draws_moved():
    joint = Joint(Gaussian(0.8), [dist.Normal()] * 2)

    def residuals(x):
        return joint.conditional_sample(KEY, {0: x}, 100)[:, 1] - 0.8 * x

    expected = residuals(0.0)
    for found in residuals(7.0), jax.jit(residuals)(7.0), residuals(-7.0):
        assert_allclose(found, expected, atol=2e-3)


@pytest.mark.slow
def test_draws_in_an_extreme_range():
    x, y = Joint(jc.families.fgm(0.9), NORMALS).conditional_sample(KEY, {0: slice(7, None)}, 2000).T
    assert stats.kstest(x, stats.truncnorm(7, np.inf).cdf).pvalue > 0.01
    # At u = 1 this copula's conditional law is v − 0.9 v (1 − v).
    assert stats.kstest(stats.norm.cdf(y), lambda v: v - 0.9 * v * (1 - v)).pvalue > 0.01


@pytest.mark.slow
def test_upper_tail_dependence_is_followed_to_the_end():
    x = np.array([3.0, 6.0, 8.0])
    found = Joint(Gumbel(2.0), NORMALS).conditional_quantile(0.5, {0: x})[:, 1]
    # Far out, P(V > v | U = u) is 1 − (1 + ((1 − v) / (1 − u))²)^(−1/2).
    assert_allclose(found, stats.norm.isf(3**0.5 * stats.norm.sf(x)), atol=5e-3)


def test_a_searched_quantile_has_derivatives_of_every_order():
    def draw(shape):
        margins = [dist.Normal(), dist.Weibull(2.0, shape)]
        return Joint(jc.families.fgm(0.5), margins).sample(KEY, 3)[:, 1].sum()

    def formula(shape):
        return jnp.sum(2 * (-jnp.log1p(-jc.families.fgm(0.5).sample(KEY, 3)[:, 1])) ** (1 / shape))

    found, expected = (jax.jit(jax.grad(jax.jacfwd(jax.grad(f))))(1.5) for f in (draw, formula))
    assert_allclose(found, expected, rtol=1e-3)
