"""The grids on which LogSpline solves."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from jaxcop._util.quadrature import normal_cdf
from jaxcop.bases import Spline

# The normal score of the outermost knots, before they are moved to 0 and 1.
_LARGEST_SCORE = 3.3
# Nodes for means under the normal law.
_NODES = np.linspace(-7, 7, 2801)


@cache
def hats(size: int) -> Spline:
    """LogSpline's hat functions."""
    return Spline.for_tails(size, _LARGEST_SCORE)


@dataclass(frozen=True, eq=False)
class Grid:
    """m functions that sum to one: the hats on which data are binned, or blends of those.

    Attributes:
        scores: `(m,)`, the normal scores at which the model's terms are read.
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
    # The outer functions reach to 0 and 1, so their mass lies farther out than their knots' scores.
    weights = basis.values(normal_cdf(_NODES)).T * np.exp(-(_NODES**2) / 2)
    means = (weights @ _NODES) @ blends / (weights.sum(axis=1) @ blends)
    means = (means - means[::-1]) / 2
    outer = np.r_[:2, -2:0]
    scores[outer] = np.where(abs(means) > abs(scores), means, scores)[outer]
    return Grid(scores, blends, mass, blends.T @ basis.gram @ blends / mass[:, None])
