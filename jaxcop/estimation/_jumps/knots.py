"""Where the density of a column can jump, and a basis that lets it."""

from typing import NamedTuple

import numpy as np

from jaxcop.bases import Basis, Spline
from jaxcop.bases._steps import Steps

# An ordered column with more values than this is smooth enough as it is.
_MOST_LEVELS = 32
# Of a continuous column, the heaps and empty stretches that get knots.
_MOST_JUMPS = 8
# A stretch is empty if its density is this far below that on both sides of it.
_EMPTY_DEPTH = 10.0
# A jump needs this many observations on each side, and a heap this many in it.
_LEAST_ROWS = 10


class Staircase(NamedTuple):
    """A column's distribution function, which is linear between its `values`.

    Attributes:
        values: Some of the column's values, rising.
        below: `P(X < value)`.
        up_to: `P(X ≤ value)`.
        ordered: False for labels that have no order of their own.
    """

    values: np.ndarray
    below: np.ndarray
    up_to: np.ndarray
    ordered: bool = True

    @property
    def discrete(self) -> bool:
        """Whether no mass lies between the values."""
        return np.array_equal(self.below[1:], self.up_to[:-1])

    @property
    def has_atoms(self) -> bool:
        """Whether any value has mass of its own."""
        return bool(np.any(self.below < self.up_to))


class Finer(NamedTuple):
    """A basis, and the levels at which it can jump."""

    basis: Basis
    jumps: np.ndarray = np.zeros(0)


def finer_basis(smooth: Basis, stairs: Staircase, nobs: float, thrifty: bool = False) -> Finer:
    """Step functions for a discrete column, and otherwise hats with two close knots at a jump.

    A `thrifty` basis of an ordered column jumps at most twice, as around its heaviest heap.
    """
    x, starts, ends, ordered = stairs
    most, levels = (2, smooth.size) if thrifty else (_MOST_JUMPS, _MOST_LEVELS)
    if stairs.discrete and (len(x) <= levels or not ordered):
        basis = Steps(np.unique(np.r_[0, ends[:-1], 1]))
        return Finer(basis, basis.breaks[1:-1])

    heaps = np.flatnonzero(ends - starts >= max(_LEAST_ROWS / nobs, 1 / _MOST_LEVELS))
    heaps = heaps[np.argsort((starts - ends)[heaps])[: most // 2]]
    density = (starts[1:] - ends[:-1]) / np.diff(x)
    around = np.minimum(np.r_[0, density[:-1]], np.r_[density[1:], 0])
    empty = np.flatnonzero(around > _EMPTY_DEPTH * density)
    empty = empty[np.argsort(density[empty] / around[empty])]
    jumps = np.r_[starts[heaps], ends[heaps], (ends[empty] + starts[empty + 1]) / 2]
    jumps = jumps[np.minimum(jumps, 1 - jumps) * nobs >= _LEAST_ROWS][:most]
    if not len(jumps):
        return Finer(smooth)
    ramp = half_ramp(nobs)
    knots = smooth.breaks[np.abs(smooth.breaks[:, None] - jumps).min(axis=1) > 4 * ramp]
    within = (knots[:, None] > starts[heaps]) & (knots[:, None] < ends[heaps])
    knots = np.unique(np.r_[knots[~within.any(axis=1)], jumps - ramp, jumps + ramp].clip(0, 1))
    return Finer(Spline(knots[np.r_[True, np.diff(knots) > ramp / 2]]), np.unique(jumps))


def half_ramp(nobs: float) -> float:
    """How far a jump's two knots lie from it: a twentieth of a row, if float32 can hold that."""
    return max(0.05 / nobs, 1e-6)
