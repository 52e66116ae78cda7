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
