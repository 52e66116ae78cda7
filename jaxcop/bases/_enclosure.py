"""Control points that enclose the curve u ↦ ψ(u), and with it every function of a basis."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcop._util.quadrature import gauss


class Enclosure(NamedTuple):
    """For every u, ψ(u) is within `slack` of a convex combination of the rows of `points`.

    Attributes:
        points: `(count, size)`.
        slack: `(size,)`, a bound on the remainder of each function.
    """

    points: np.ndarray
    slack: np.ndarray

    @classmethod
    def exact(cls, points: np.ndarray) -> "Enclosure":
        """Control points with no remainder."""
        return cls(points, np.zeros(points.shape[1]))


def bezier_points(
    values: Callable[[np.ndarray], np.ndarray], breaks: np.ndarray, degree: int
) -> np.ndarray:
    """Bézier coefficients `(cells, degree + 1, size)` of functions that are polynomial on cells."""
    # Interior nodes, because a function may jump at a break.
    t, k = gauss(np.array([0.0, 1.0]), degree + 1).nodes[:, None], np.arange(degree + 1)
    bernstein = np.array([math.comb(degree, j) for j in k], float) * t**k * (1 - t) ** (degree - k)
    samples = values(gauss(breaks, degree + 1).nodes).reshape(len(breaks) - 1, degree + 1, -1)
    return np.linalg.solve(bernstein, samples)


def join(points: np.ndarray) -> np.ndarray:
    """The Bézier coefficients of continuous pieces as rows, each shared end listed once."""
    return np.concatenate([points[:, :-1].reshape(-1, points.shape[-1]), points[-1, -1:]])


def hermite(values: np.ndarray, slopes: np.ndarray, step: float, fourth: np.ndarray) -> Enclosure:
    """Enclose smooth functions by their cubic Hermite interpolants on an even grid.

    The interpolant's Bézier coefficients are the values and their neighbours a third of a step
    along each tangent. An inner value lies between its two neighbours and can be left out. The
    remainder is at most `step⁴ / 384` times the bound `fourth` on the fourth derivative.
    """
    ahead, behind = values + slopes * step / 3, values - slopes * step / 3
    points = np.concatenate([values[[0, -1]], ahead[:-1], behind[1:]])
    return Enclosure(points, fourth * step**4 / 384)
