"""Each basis against its published definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, stats

import jaxcop as jc
from tests.support import density, gauss, legendre_values, random_copula, skewed, tolerance

U = np.r_[0, np.random.default_rng(0).random(200), 1]
ROOT2 = np.sqrt(2)


def fourier(size):
    angles = 2 * np.pi * U[:, None] * ((np.arange(1, size) + 1) // 2)
    return np.c_[U**0, ROOT2 * np.where(np.arange(1, size) % 2, np.sin(angles), np.cos(angles))]


def bsplines(inner, degree):
    knots = np.r_[[0] * (degree + 1), inner, [1] * (degree + 1)]
    return interpolate.BSpline.design_matrix(U, knots, degree).toarray()


CLUSTER = [1e-6, 2e-6, 3e-6, 5e-6, 0.4, 0.999]
DEFINITIONS = [
    (jc.Legendre(12), legendre_values(U, 12)),
    (jc.Cosine(12), np.c_[U**0, ROOT2 * np.cos(np.pi * U[:, None] * np.arange(1, 12))]),
    (jc.Trigonometric(8), fourier(8)),
    (jc.Bernstein(50), stats.binom.pmf(np.arange(50), 49, U[:, None])),
    (jc.Bernstein(150), stats.binom.pmf(np.arange(150), 149, U[:, None])),
    (jc.Spline(CLUSTER), bsplines(CLUSTER, 1)),
    (jc.Spline([0.1, 0.1, 0.6], 3), bsplines([0.1, 0.1, 0.6], 3)),
]


@pytest.mark.parametrize(("basis", "expected"), DEFINITIONS, ids=lambda x: type(x).__name__)
def test_values(basis, expected, dtype):
    assert_allclose(basis.values(U), expected, atol=1e-12)
    assert_allclose(jax.jit(basis.values)(U.astype(dtype)), expected, atol=tolerance(dtype))


def test_legendre_means_keep_their_digits_on_any_interval(dtype):
    lower = np.array([0, 0.3, 0.3, 0.3, 0.3, 0.999, 0, 1], dtype)
    upper = np.array([1, 0.9, 0.302, 0.300001, 0.3, 1, 1e-4, 1], dtype)
    nodes, weights = gauss()
    u = lower[:, None] + (upper.astype(float) - lower)[:, None] * nodes
    expected = np.einsum("k,nkm->nm", weights, legendre_values(u, 12))
    means = jax.jit(jc.Legendre(12).means)(lower, upper)
    assert_allclose(means, expected, atol=200 * np.finfo(dtype).eps)


def test_legendre_theta_is_the_reference_value():
    a, b = 0.28867513459, 0.12909944487
    assert_allclose(jc.Legendre(3).theta, [[0.5, a, 0], [-a, 0, b], [0, -b, 0]], atol=1e-11)


def test_checkerboard_frame_is_equation_10():
    p = 7
    gamma = (p - 2 + p**-0.5) / (p - 1)
    omega = np.full((p, p), gamma - 1) + np.eye(p)
    omega[:, 0], omega[0] = -(p**-0.5), p**-0.5
    assert_allclose(jc.Checkerboard(p)((np.arange(p) + 0.5) / p).T, omega * p**0.5, atol=1e-13)


def test_haar_wavelets():
    expected = [[1, 1, 1, 1], [1, 1, -1, -1], [ROOT2, -ROOT2, 0, 0], [0, 0, ROOT2, -ROOT2]]
    assert_allclose(jc.Haar(4)(np.array([0.1, 0.3, 0.6, 1.0])).T, expected, atol=1e-15)


@pytest.mark.parametrize(("scale", "count"), [(0, 1), (1, 4), (2, 11), (3, 26), (4, 57)])
def test_multiscale_antiderivatives_span_the_sine_bumps(scale, count):
    basis = jc.bases.MultiscaleSine(scale)
    assert basis.size == count + 1
    for s in range(scale + 1):
        x = 2.0 ** (s + 1) * U[:, None] - np.arange(2 ** (s + 1) - 1)
        bumps = np.where((x >= 0) & (x <= 2), np.sin(np.pi / 2 * x), 0)
        span = basis.integrals(U)[:, : basis.orders[s + 1] + 1]
        assert_allclose(span @ np.linalg.lstsq(span, bumps)[0], bumps, atol=1e-10)


def test_custom_follows_lemma_1_on_example_2():
    functions = [lambda t: 1 - 4 * t + 3 * t**2, lambda t: 2 * t - 3 * t**2]
    basis = jc.bases.Custom(functions)
    gram = [[1, 0, 0], [0, 2 / 15, 1 / 30], [0, 1 / 30, 2 / 15]]
    assert_allclose(basis.gram_root @ basis.gram_root, gram, atol=1e-14)
    psi = np.stack([U**0, *(f(U) for f in functions)], axis=1)
    assert_allclose(basis.values(U) @ basis.gram_root, psi, atol=1e-13)


def test_custom_finds_jumps_and_singular_slopes_by_itself(dtype):
    basis = jc.bases.Custom([lambda u: jnp.sqrt(u), lambda u: u > 1 / 3])
    expected = np.c_[U**0, np.sqrt(U) - 2 / 3, (U > 1 / 3) - 2 / 3][1:]
    atol = 1e-9 if dtype is np.float64 else 1e-3
    assert_allclose(basis.values(U[1:]) @ basis.gram_root, expected, atol=atol)
    got = jax.jit(basis.values)(U.astype(dtype))
    assert np.isfinite(got).all()
    assert_allclose(got[1:], basis.values(U[1:]), atol=tolerance(dtype))


def test_bernstein_is_stable_at_fifty(dtype):
    basis = jc.Bernstein(50)
    shuffle = np.eye(50)[np.random.default_rng(0).permutation(50)]
    cop = jc.Copula(jnp.asarray(50 * shuffle, dtype), (basis, basis))
    u = np.c_[U, U[::-1]]
    again = jc.from_matrix(cop.A, basis)
    assert_allclose(cop.pdf(u.astype(dtype)), density(cop, u), atol=10 * tolerance(dtype))
    assert_allclose(density(again, u), density(cop, u), atol=10 * tolerance(dtype))
    assert jc.density_lower_bound(cop) >= 0


def test_series_on_bernstein_is_series_on_legendre():
    a, b = (jc.fit(skewed(100), jc.Series(k(50), valid=False)) for k in (jc.Bernstein, jc.Legendre))
    assert_allclose(a.copula.A, b.copula.A, atol=1e-13)


def test_large_bernstein_has_the_right_slope_at_the_edges():
    cop = random_copula(jc.Bernstein(120), jc.Legendre(2))
    B, right = np.asarray(cop.coefficients), legendre_values(0.2, 2)[0]
    slope = jax.jit(jax.grad(cop.pdf))(jnp.array([0.0, 0.2]))[0]
    assert_allclose(slope, 119 * (B[1] - B[0]) @ right, rtol=1e-10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jc.Legendre(0), "from 1 to 4096"),
        (lambda: jc.Checkerboard(10**9), "from 1 to 4096"),
        (lambda: jc.Cosine(2.5), "whole number"),
        (lambda: jc.Haar(6), r"power of two.*Haar\(8\)"),
        (lambda: jc.Spline(5, degree=4), "degree 1, 2 or 3"),
        (lambda: jc.Spline([0.5, 0.2]), "sorted"),
        (lambda: jc.Spline([0.5, 1.2]), "within"),
        (lambda: jc.Spline([0.5, 0.5]), "at most 1"),
        (lambda: jc.bases.MultiscaleSine(9), "0 to 5"),
        (lambda: jc.bases.Custom(np.sin), "list of functions"),
        (lambda: jc.bases.Custom([np.sin, np.exp, lambda u: 2 - np.sin(u)]), "2 is linearly dep"),
        (lambda: jc.bases.Custom([lambda u: 3.0]), "0 is linearly dependent"),
        (lambda: jc.bases.Custom([lambda u: np.where(u < 0.5, np.nan, u)]), "not finite"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
