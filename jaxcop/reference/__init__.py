"""The classical parametric families.

Each is an `AbstractCopula` whose parameters are leaves, with `tau` and the constructor `from_tau`.
The class itself is an estimator: `jaxcop.fit(x, jaxcop.reference.Student)`.
"""

from jaxcop.reference._bivariate import (
    AliMikhailHaq,
    CelebiogluCuadras,
    GumbelBarnett,
    Nelsen12,
    SineExponential,
)
from jaxcop.reference._clayton import Clayton
from jaxcop.reference._elliptical import Gaussian, Student
from jaxcop.reference._frank import Frank
from jaxcop.reference._gumbel import Gumbel
from jaxcop.reference._joe import Joe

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
