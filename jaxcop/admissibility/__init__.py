"""Whether a matrix gives a copula, and the nearest one that does."""

from jaxcop.admissibility._bound import density_lower_bound
from jaxcop.admissibility._matrix import from_matrix
from jaxcop.admissibility._project import Projection, project
from jaxcop.admissibility._range import Region, admissible_interval, admissible_region

__all__ = [
    "Projection",
    "Region",
    "admissible_interval",
    "admissible_region",
    "density_lower_bound",
    "from_matrix",
    "project",
]
