import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcop as jc
from jaxcop import algebra
from jaxcop.reference import Clayton, Gaussian
from tests.support import density, gauss, orthonormal, random_copula


def test_the_three_routes_agree_with_quadrature(dtype):
    cop = random_copula(jc.Legendre(4), jc.Cosine(3), dtype=dtype)
    bases = jc.Spline([0.15, 0.7], 2), jc.Checkerboard(3)
    (u, wu), (v, wv) = (gauss(basis.breaks) for basis in bases)
    c = cop.bases[0].values(u) @ np.asarray(cop.coefficients) @ cop.bases[1].values(v).T
    expected = (orthonormal(bases[0], u).T * wu) @ c @ (orthonormal(bases[1], v).T * wv).T

    @jax.jit
    def routes(cop):
        pairs = [(algebra.change_basis, cop), (algebra.from_cdf, cop.cdf)]
        pairs.append((algebra.from_pdf, cop.pdf))
        return [route(source, bases, valid=False).A for route, source in pairs]

    for A in routes(cop):
        assert A.dtype == dtype
        assert_allclose(A, expected, atol=1e-11 if dtype is np.float64 else 2e-6)


@pytest.mark.slow
def test_an_unbounded_density_and_the_derivative_in_its_parameter():
    def coefficients(r):
        return algebra.from_cdf(Gaussian(r).cdf, jc.Legendre(4), valid=False).A

    r = np.sin(0.4 * np.pi)
    A, slope = jax.jit(lambda r: jax.jvp(coefficients, (r,), (1.0,)))(r)
    assert_allclose(A[1, 1], 6 / np.pi * np.arcsin(r / 2), atol=1e-8)
    assert_allclose(slope[1, 1], 6 / np.pi / np.sqrt(4 - r**2), atol=1e-6)
    z, w = np.polynomial.hermite_e.hermegauss(150)
    first = orthonormal(jc.Legendre(4), stats.norm.cdf(z))
    second = orthonormal(jc.Legendre(4), stats.norm.cdf(r * z[:, None] + (1 - r**2) ** 0.5 * z))
    expected = np.einsum("a,ai,b,abj->ij", w, first, w, second) / (2 * np.pi)
    assert_allclose(A, expected, atol=1e-7)


def test_three_variables():
    cop = random_copula(jc.Legendre(3), jc.Legendre(2), jc.Legendre(3))
    assert_allclose(algebra.from_cdf(cop.cdf, cop.bases, valid=False).A, cop.A, atol=1e-12)


def test_the_projection_is_made_valid_by_default():
    def comonotone(u):
        return np.min(np.asarray(u), axis=-1)

    cop = algebra.from_cdf(comonotone, jc.Legendre(2))
    assert jc.density_lower_bound(cop) >= 0
    assert_allclose(cop.A[1, 1], 1 / 3, atol=1e-6)


def test_discretize_is_the_bernstein_copula():
    def cdf(u):
        x, y = u[..., 0], u[..., 1]
        return jnp.minimum(x**0.7 * y, x * y**0.2)

    cop = algebra.discretize(cdf, (jc.Bernstein(5), jc.Bernstein(3)))
    grid = np.stack(np.meshgrid(np.arange(6) / 5, np.arange(4) / 3, indexing="ij"), axis=-1)
    expected = stats.binom.pmf(range(6), 5, 0.3) @ cdf(grid) @ stats.binom.pmf(range(4), 3, 0.8)
    assert_allclose(cop.cdf([0.3, 0.8]), expected)
    hats = algebra.discretize(cdf, jc.Spline([0.1, 0.5]))
    assert_allclose(hats.A[0], [1, 0, 0, 0], atol=1e-14)
    assert density(hats, np.random.default_rng(0).random((100, 2))).min() >= 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: algebra.from_cdf(Clayton(1.0), jc.Legendre(2)), r"such as copula\.cdf"),
        (lambda: algebra.from_cdf(lambda u: u, jc.Legendre(2)), "must map points"),
        (lambda: algebra.from_pdf(lambda u: u[:, 0] * np.nan, jc.Legendre(2)), "not finite at"),
        (lambda: algebra.from_cdf(lambda u: u[:, 0], jc.Legendre(2), dim=7), "the limit is"),
        (lambda: algebra.discretize(lambda u: u[:, 0], jc.Checkerboard(2)), "not a copula's cdf"),
        (lambda: algebra.discretize(lambda u: u[:, 0], jc.Cosine(2)), "from_cdf"),
        (lambda: algebra.change_basis(Clayton(1.0), jc.Cosine(2)), "from_cdf"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
