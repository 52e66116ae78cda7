"""The papers' parametric families. Each function returns a `Copula`.

Parameters are scalars that may be traced, so the families work under `jit`, `vmap` and `grad`;
sizes and functions are static. An inadmissible parameter raises a `ValueError` that states the
admissible interval, and under a trace gives NaN. `check=False` admits a signed density.
"""

from jaxcop.families._auxiliary import first_extension, power, rank_one, second_extension
from jaxcop.families._diagonal import (
    cosine,
    diagonal,
    dirichlet,
    fejer,
    haar,
    independence,
    trigonometric,
)
from jaxcop.families._generator import from_generator, norm_generator
from jaxcop.families._partition import partition
from jaxcop.families._polynomial import cubic_sections, fgm, iterated_fgm, polynomial

__all__ = [
    "cosine",
    "cubic_sections",
    "diagonal",
    "dirichlet",
    "fejer",
    "fgm",
    "first_extension",
    "from_generator",
    "haar",
    "independence",
    "iterated_fgm",
    "norm_generator",
    "partition",
    "polynomial",
    "power",
    "rank_one",
    "second_extension",
    "trigonometric",
]
