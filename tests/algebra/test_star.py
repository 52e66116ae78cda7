import numpy as np
from numpy.testing import assert_allclose

import jaxcop as jc
from tests.support import gauss, random_copula, tolerance


def test_star_across_bases_is_the_integral(dtype):
    a = random_copula(jc.Legendre(3), jc.Checkerboard(4), dtype=dtype)
    b = random_copula(jc.Cosine(5), jc.Spline([0.3]), seed=1, dtype=dtype)
    u, (s, w) = np.linspace(0, 1, 6, dtype=dtype), gauss(np.linspace(0, 1, 5))
    s = s.astype(dtype)
    expected = (np.asarray(a.pdf_grid(u, s)) * w) @ np.asarray(b.pdf_grid(s, u))
    assert_allclose(jc.star(a, b).pdf_grid(u, u), expected, atol=tolerance(dtype))


def test_star_multiplies_the_matrices():
    a, b = (random_copula(jc.Bernstein(4), jc.Bernstein(4), seed=seed) for seed in (0, 1))
    assert_allclose(jc.star(a, b).A, np.asarray(a.A) @ np.asarray(b.A), atol=1e-14)


def test_powers_and_the_scalar_product():
    a, b = (random_copula(jc.Cosine(4), jc.Cosine(4), seed=seed) for seed in (0, 1))
    assert_allclose(jc.algebra.star_power(a, 5).A, np.linalg.matrix_power(a.A, 5), atol=1e-15)
    assert_allclose(jc.algebra.scalar_product(a, b), np.trace(np.asarray(a.A) @ np.asarray(b.A)))


def test_the_kernel_is_the_identity_and_projects():
    basis, cop = jc.Haar(4), random_copula(jc.Legendre(3), jc.Cosine(4))
    q = jc.algebra.kernel(basis)
    projected = jc.algebra.change_basis(cop, basis, valid=False)
    assert_allclose(jc.star(q, jc.star(cop, q)).coefficients, projected.coefficients, atol=1e-13)
    assert jc.algebra.identity_is_admissible(basis)
    assert not jc.algebra.identity_is_admissible(jc.Spline(4))
