import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcop as jc
from tests.support import gauss, random_copula, tolerance


def test_reference_values(dtype):
    A = np.array([[1, 0, 0], [0, 0.2, 0.05], [0, -0.03, 0.1]], dtype)
    cop = jc.from_matrix(A, jc.Legendre(3))
    assert_allclose(jc.spearman_rho(cop), 0.2, atol=tolerance(dtype))
    assert_allclose(jc.kendall_tau(cop), 0.1362, atol=tolerance(dtype))


@pytest.mark.parametrize(
    "bases", [(jc.Cosine(4), jc.Checkerboard(3)), (jc.Spline([0.2], 2), jc.Bernstein(5))], ids=repr
)
def test_against_quadrature(bases):
    cop = random_copula(*bases)
    (u, wu), (v, wv) = (gauss(basis.breaks) for basis in bases)
    C, c = np.asarray(cop.cdf_grid(u, v)), np.asarray(cop.pdf_grid(u, v))
    assert_allclose(jc.spearman_rho(cop), 12 * wu @ C @ wv - 3, atol=1e-13)
    assert_allclose(jc.kendall_tau(cop), 4 * wu @ (C * c) @ wv - 1, atol=1e-13)
