"""Quadrature rules on the unit interval, built on the host in float64."""

from collections.abc import Sequence
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np


class Rule(NamedTuple):
    """`∫f ≈ weights @ f(nodes)`."""

    nodes: np.ndarray
    weights: np.ndarray


normal_cdf = np.vectorize(NormalDist().cdf, otypes=[float])
_leggauss = cache(np.polynomial.legendre.leggauss)


def gauss(breaks: np.ndarray, points: int) -> Rule:
    """Gauss–Legendre on each piece between `breaks`: exact up to degree `2 * points - 1`."""
    x, w = _leggauss(points)
    half = np.diff(breaks)[:, None] / 2
    return Rule((breaks[:-1, None] + half * (x + 1)).ravel(), (half * w).ravel())


def subdivide(breaks: np.ndarray, parts: int) -> np.ndarray:
    """`breaks` with every piece cut into equal `parts`."""
    inner = breaks[:-1, None] + np.diff(breaks)[:, None] * np.arange(parts) / parts
    return np.append(inner.ravel(), breaks[-1])


def chebyshev(count: int) -> np.ndarray:
    """`count` Chebyshev–Lobatto points on [0, 1], both ends included."""
    return np.sin(np.linspace(0, np.pi / 2, count)) ** 2


def grid_points(axes: Sequence[np.ndarray]) -> np.ndarray:
    """The product of d vectors, as `(len(axes[0]), len(axes[1]), …, d)`."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
