"""The grids on which LogSpline solves."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from jaxcop.bases import Spline

# The normal score of the outermost knots, before they are moved to 0 and 1.
_LARGEST_SCORE = 3.3


def hats(size: int) -> Spline:
    """LogSpline's hat functions."""
    return Spline.for_tails(size, _LARGEST_SCORE)


@dataclass(frozen=True, eq=False)
class Grid:
    """m functions that sum to one: the hats on which data are binned, or blends of those.

    Attributes:
        scores: `(m,)`, the normal scores of their peaks.
        blends: `(size, m)`, their coefficients on the hats.
        mass: `(m,)`, their integrals.
        average: `(m, m)`. It takes a density's coefficients to its mean under each function.
    """

    scores: np.ndarray
    blends: np.ndarray
    mass: np.ndarray
    average: np.ndarray


@cache
def make_grid(size: int, m: int) -> Grid:
    """`hats(m)`, as nearly as `hats(size)` can express them."""
    basis = hats(size)
    blends = hats(m).values(np.array(basis.knots))
    mass, scores = basis.mass @ blends, np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, m)
    return Grid(scores, blends, mass, blends.T @ basis.gram @ blends / mass[:, None])
