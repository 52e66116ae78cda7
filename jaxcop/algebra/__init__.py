"""Operations that turn copulas into copulas."""

from jaxcop.algebra._approximation import change_basis, discretize, from_cdf, from_pdf
from jaxcop.algebra._mixture import cesaro_mean, mixture
from jaxcop.algebra._star import identity_is_admissible, kernel, scalar_product, star, star_power
from jaxcop.algebra._symmetries import reflect, survival, transpose

__all__ = [
    "cesaro_mean",
    "change_basis",
    "discretize",
    "from_cdf",
    "from_pdf",
    "identity_is_admissible",
    "kernel",
    "mixture",
    "reflect",
    "scalar_product",
    "star",
    "star_power",
    "survival",
    "transpose",
]
