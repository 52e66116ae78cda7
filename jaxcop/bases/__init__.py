"""Sets of functions on [0, 1] from which copula densities are built."""

from jaxcop._util.stencil import Stencil
from jaxcop.bases._basis import Basis
from jaxcop.bases._bernstein import Bernstein
from jaxcop.bases._custom import Custom
from jaxcop.bases._enclosure import Enclosure
from jaxcop.bases._fourier import Cosine, Trigonometric
from jaxcop.bases._legendre import Legendre
from jaxcop.bases._local import Checkerboard, Haar, Spline
from jaxcop.bases._multiscale import MultiscaleSine

__all__ = [
    "Basis",
    "Bernstein",
    "Checkerboard",
    "Cosine",
    "Custom",
    "Enclosure",
    "Haar",
    "Legendre",
    "MultiscaleSine",
    "Spline",
    "Stencil",
    "Trigonometric",
]
