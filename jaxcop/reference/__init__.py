"""Classical parametric copulas, to approximate with a matrix and to simulate from.

Each is a frozen pytree whose parameters are leaves, with `dim`, `tau`, `pdf`, `logpdf`, `cdf`,
`hfunc1`, `hfunc2`, `sample` and the constructor `from_tau`.
"""

from jaxcop.reference._archimedean import Clayton, Frank, Gumbel, Joe
from jaxcop.reference._bivariate import (
    AliMikhailHaq,
    CelebiogluCuadras,
    GumbelBarnett,
    Nelsen12,
    SineExponential,
)
from jaxcop.reference._elliptical import Gaussian, Student

__all__ = [
    "AliMikhailHaq",
    "CelebiogluCuadras",
    "Clayton",
    "Frank",
    "Gaussian",
    "Gumbel",
    "GumbelBarnett",
    "Joe",
    "Nelsen12",
    "SineExponential",
    "Student",
]
