"""Pictures of copulas. They need matplotlib, the extra `jaxcop[plot]`.

Each function draws on the axes `ax`, or on a new figure, and returns the axes. One that takes a
copula takes every kind, a `Fit` or a `Joint`, whose column names then label the axes. The first
variable, U, runs to the right and the second, V, upwards.
"""

from jaxcop.plot._densities import contours, density, pairs, regions, surface
from jaxcop.plot._structure import admissible_region, canonical_functions, coefficients, selection
from jaxcop.plot._vine import trees

__all__ = [
    "admissible_region",
    "canonical_functions",
    "coefficients",
    "contours",
    "density",
    "pairs",
    "regions",
    "selection",
    "surface",
    "trees",
]
