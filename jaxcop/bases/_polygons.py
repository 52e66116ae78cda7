"""Densities that are linear, or constant, on each cell between some knots: *polygons*.

These are the conditional laws of a copula on hat functions or steps, and what the draws of a fitted
model spend their time on. To invert one, a search finds the cell and a quadratic the point in it.

XLA checks the bounds of every look-up unless it can tell that there is no need. So tables are
padded to a power of two and indices are masked, which takes a third off a search.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import Numbers, along, clamp, divide, matmul, namespace
from jaxcop._util.blocks import pad_rows
from jaxcop._util.pytree import pytree, static
from jaxcop._util.search import last_true, locate
from jaxcop._util.stencil import Between, Stencil, corner_of, lookup, written_out

Knots = tuple[float, ...]

# Up to this many knots a matrix product is as quick as a running sum, and has nothing to compile.
_MOST_MULTIPLIED = 128


class Place(NamedTuple):
    """Where points lie among some knots: in which cell, and what share of the way across it."""

    cell: Array
    share: Array

    @classmethod
    def of(cls, knots: Knots, u: Array) -> "Place":
        """The places of points in [0, 1]."""
        cell, points = stored_cell(knots, u), np.array(knots, u.dtype)
        return cls(cell, (u - _of_cell(points, cell)) / _of_cell(np.diff(points), cell))

    def point(self, knots: Knots) -> Array:
        """The inverse of `of`."""
        points = np.array(knots, self.share.dtype)
        return _of_cell(points, self.cell) + self.share * _of_cell(np.diff(points), self.cell)

    @property
    def hats(self) -> Stencil:
        """The two hat functions that are not zero there."""
        return Between([1 - self.share, self.share], self.cell)


@pytree
class Polygons:
    """A table of polygons. Each point has its own blend of them, by the unrolled stencils `given`.

    Attributes:
        heights: On its last axis, one for each knot, or for steps one for each cell.
        integrals: On its last axis, the integral up to each knot.
        knots: From 0 to 1.
        rows: The length of the first axis, without any padding.
    """

    heights: Numbers
    integrals: Numbers
    knots: Knots = static()
    rows: int = static()

    @classmethod
    def of(cls, knots: Knots, heights: Numbers) -> "Polygons":
        """The polygons with these heights. NumPy input stays on the host."""
        return cls(heights, _integrate(knots, heights), knots, len(heights))

    @classmethod
    def padded(cls, knots: Knots, heights: Numbers) -> "Polygons":
        """The same polygons, quicker to look up. That pays if many points share them."""
        strides = (math.prod(heights.shape[1:-1]) * k for k in (heights.shape[-1], len(knots)))
        # A masked index can reach the end of its span, and a stencil two rows beyond it.
        rows = max(-(-_power_of_two(len(heights) * stride) // stride) + 2 for stride in strides)
        table = pad_rows(heights, rows, 0)
        return cls(table, _integrate(knots, table), knots, len(heights))

    def density(self, given: Sequence[Stencil], at: Place) -> Array:
        """The height at a place."""
        left, right = self._ends(given, at.cell)
        return (1 - at.share) * left + at.share * right

    def cdf(self, given: Sequence[Stencil], at: Place) -> Array:
        """The integral up to a place."""
        left, right = self._ends(given, at.cell)
        within = self._width(at.cell) * at.share * (left + at.share / 2 * (right - left))
        return self.below(given, at.cell) + within

    def total(self, given: Sequence[Stencil], like: Array) -> Array:
        """The whole integral."""
        return self.below(given, jnp.full(like.shape, len(self.knots) - 1, np.int32))

    def quantile(self, given: Sequence[Stencil], q: Array) -> Array:
        """The point below which the share q of the integral lies, or q where there is none."""
        area = q * self.total(given, q)
        return jnp.where(area == 0, q, self.reach(given, area).point(self.knots))

    def reach(self, given: Sequence[Stencil], area: Array) -> Place:
        """The first place at which the integral is `area`."""
        # The loop is bound by memory, so it carries the flat index and reads few other arrays.
        first = _flat(self.integrals, given, jnp.zeros(area.shape, np.int32))

        def is_below(index: Array) -> Array:
            return self._blend(self.integrals, given, index) < area

        cell = last_true(is_below, first, len(self.knots) - 1) - first
        return self.reach_in(given, area, cell)[0]

    def reach_in(self, given: Sequence[Stencil], area: Array, cell: Array) -> tuple[Place, Array]:
        """`reach`, if that lies in `cell`, and whether it clearly does."""
        left, right = (self._width(cell) * height for height in self._ends(given, cell))
        rest = area - self.below(given, cell)
        return Place(cell, _share_for(rest, left, right)), (rest > 0) & (2 * rest < left + right)

    def below(self, given: Sequence[Stencil], knot: Array) -> Array:
        """The integral up to a knot."""
        return self._at(self.integrals, given, knot)

    def normalised(self) -> "Polygons":
        """Each polygon over its whole integral, unless that is zero."""
        whole = self.integrals[..., -1:] + jnp.finfo(self.integrals.dtype).tiny
        return Polygons(self.heights / whole, self.integrals / whole, self.knots, self.rows)

    def _ends(self, given: Sequence[Stencil], cell: Array) -> tuple[Array, Array]:
        """The heights at both ends of a cell."""
        degree = self.heights.shape[-1] - (len(self.knots) - 1)
        return self._at(self.heights, given, cell), self._at(self.heights, given, cell, degree)

    def _width(self, cell: Array) -> Array:
        return _of_cell(np.diff(np.array(self.knots, self.heights.dtype)), cell)

    def _at(self, table: Numbers, given: Sequence[Stencil], column: Array, ahead: int = 0) -> Array:
        return self._blend(table, given, _flat(table, given, column), ahead)

    def _blend(
        self, table: Numbers, given: Sequence[Stencil], index: Array, ahead: int = 0
    ) -> Array:
        span = _power_of_two(self.rows * math.prod(table.shape[1:]))
        return written_out(jnp.asarray(table), given, (index & (span - 1)) + ahead)


def _flat(table: Numbers, given: Sequence[Stencil], column: Array) -> Array:
    corner = corner_of(table.shape, given)
    return column if corner is None else corner + column


def hat_means(knots: Knots, lower: Array, upper: Array) -> Array:
    """`(..., m)`: the mean of each hat function over each interval, or its value at a point."""
    points = along(np.array([-1, *knots, 2], lower.dtype), -1, lower.ndim + 1)
    lower, upper = lower[..., None], upper[..., None]

    def part(start: np.ndarray, end: np.ndarray, foot: np.ndarray, sign: int) -> Array:
        """What the hats' sides from `start` to `end` add. They are zero at the `foot`."""
        a, b = clamp(lower, start, end), clamp(upper, start, end)
        within = (lower >= start) & (lower < end) & (upper <= end)
        share = jnp.where(within, 1, divide(b - a, jnp.where(within | (a == b), 0, upper - lower)))
        return (
            share * ((a - foot) + (b - foot)) * (sign / 2 / np.where(end > start, end - start, 1))
        )

    before, peaks, after = points[..., :-2], points[..., 1:-1], points[..., 2:]
    return part(before, peaks, before, 1) + part(peaks, after, after, -1)


def _integrate(knots: Knots, heights: Numbers) -> Numbers:
    """From polygons' heights, on the last axis, to their integrals up to each knot."""
    xp, cells = namespace(heights), len(knots) - 1
    if xp is not np and len(knots) <= _MOST_MULTIPLIED:
        return matmul(heights, _integrate(knots, np.eye(heights.shape[-1], dtype=heights.dtype)))
    means = (heights[..., :cells] + heights[..., -cells:]) / 2
    areas = means * along(np.diff(knots).astype(heights.dtype), -1, heights.ndim)
    return xp.cumsum(xp.concatenate([xp.zeros_like(areas[..., :1]), areas], axis=-1), axis=-1)


def _share_for(area: Array, left: Array, right: Array) -> Array:
    """How far across a cell of unit width, with these heights at its ends, `area` is reached."""
    root = jnp.sqrt(jnp.maximum(left**2 + 2 * (right - left) * area, 0))
    return jnp.clip(2 * area / jnp.maximum(left + root, jnp.finfo(area.dtype).tiny), 0, 1)


def stored_cell(knots: Knots, u: Array) -> Array:
    """`locate`, once for all the kernels that use it: XLA copies no look-up into another."""
    return lookup(np.arange(len(knots) - 1, dtype=np.int32), locate(knots, u))


def _of_cell(constants: np.ndarray, cell: Array) -> Array:
    size = _power_of_two(len(constants))
    return lookup(np.resize(constants, size), cell & (size - 1))


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()
