"""Tables 1, 2, 3 and 5 of Cuadras, Diaz & Salvo-Garrido (2020), recomputed by quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcop as jc
from jaxcop.algebra import from_cdf
from jaxcop.reference import (
    AliMikhailHaq,
    CelebiogluCuadras,
    GumbelBarnett,
    Nelsen12,
    SineExponential,
)

CUBIC = jc.bases.Custom([lambda u: u**2, lambda u: u**3 - u])


@pytest.mark.parametrize(
    ("truth", "correlations", "percent"),
    [
        (AliMikhailHaq(0.5), [0.195495, 0.0202113, 0.00159569], [98.9359, 99.9934]),
        (GumbelBarnett(1.0), [0.528389, 0.193085, 0.0696326], [86.6881, 98.2639]),
        (GumbelBarnett(0.5), [0.320534, 0.0910449, 0.0266766], [91.8857, 99.299]),
        (CelebiogluCuadras(1.0), [0.385165, 0.0310207, 0.00120184], [99.3546, 99.999]),
        (CelebiogluCuadras(0.5), [0.178213, 0.00695012, 0.000133627], [99.8481, 99.9999]),
        (SineExponential(1.0), [0.375223, 0.0172522, 0.00342783], [99.7807, 99.9917]),
        (SineExponential(0.5), [0.177326, 0.00555665, 0.000149296], [99.9018, 99.9999]),
    ],
)
def test_table_1(truth, correlations, percent):
    # The canonical functions of Gumbel–Barnett grow like log u, which needs knots close to zero.
    basis = jc.Spline(np.r_[3.0 ** np.arange(-14, 0), 0.55, 0.8], degree=3)
    cop = from_cdf(truth.cdf, basis, valid=False)
    assert_allclose(jc.canonical.correlations(cop)[:3], correlations, atol=1e-4)
    assert_allclose(100 * jc.canonical.explained_share(cop)[:2], percent, atol=0.01)


@pytest.mark.parametrize(
    ("family", "basis", "rows"),
    [
        (
            GumbelBarnett,
            jc.Cosine(3),
            [
                (0.25, -0.158911, 0.002536, 0.00816),
                (0.5, -0.29335, 0.038644, 0.01089),
                (0.75, -0.40906, 0.088197, 0.01073),
                (1.0, -0.509984, 0.141121, 0.00955),
            ],
        ),
        (
            GumbelBarnett,
            jc.Legendre(3),
            [
                (0.25, -0.167611, 0.00598, 0.00677),
                (0.5, -0.305289, 0.052558, 0.00874),
                (0.75, -0.422249, 0.110898, 0.00811),
                (1.0, -0.523852, 0.170132, 0.00599),
            ],
        ),
        (
            AliMikhailHaq,
            jc.Legendre(3),
            [
                (1.0, 0.478418, 0.233848, 0.02609),
                (0.5, 0.192383, 0.022273, 0.00319),
                (-0.5, -0.148917, 0.007954, 0.00171),
                (-1.0, -0.271065, 0.021646, 0.00551),
            ],
        ),
        (
            SineExponential,
            CUBIC,
            [
                (0.25, 0.079685, 0.007589, 0.00376),
                (0.5, 0.162465, 0.019949, 0.00819),
                (1.0, 0.336885, 0.054726, 0.01892),
            ],
        ),
        (
            Nelsen12,
            CUBIC,
            [
                (1.0, 0.382198, 0.273857, 0.03513),
                (1.5, 0.700696, 0.567394, 0.03081),
                (2.0, 0.825783, 0.720032, 0.0318),
                (4.0, 0.955181, 0.916792, 0.03703),
            ],
        ),
    ],
)
def test_tables_2_3_and_5(family, basis, rows):
    for theta, r1, r2, eta in rows:
        truth = family(theta)
        fit = jc.canonical.diagonal_fit(from_cdf(truth.cdf, basis, valid=False), basis, valid=False)
        assert_allclose(np.diag(fit.A), [1, r1, r2], atol=1e-6)
        assert_allclose(jc.measures.sup_distance(fit, truth), eta, atol=1e-4)
