"""Quantiles of densities that are linear, or constant, on each cell between some knots.

A search finds the cell, and a quadratic the point in it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import along, stored
from jaxcop._util.search import TailBuckets, last_true, within
from jaxcop._util.stencil import Stencil, contract, lookup

# The levels of a guide, and how many cells are tried from each of its entries. On the default fit
# of Clayton's copula, these miss one point in 70,000.
_LEVELS, _TRIED = TailBuckets(depth=14, digits=4), 3
# A guide costs a search for each entry, so it pays only with several times as many points.
_POINTS_PER_ENTRY = 8
# Beyond this, the indices of the points would come close to the end of int32.
_MOST_POINTS = 2**30
# Finer cells outrun the guide's levels, and coarser ones are found in as few steps without it.
_GUIDED_CELLS = range(9, 257)
# Missed points are searched for with their neighbours in groups of this many, so many at a time.
_GROUP, _GROUPS_AT_ONCE = 16, 256


class Polygons(NamedTuple):
    """A table of densities: on its last axis, their heights and their integrals at the knots."""

    knots: tuple[float, ...]
    heights: Array
    integrals: Array

    @classmethod
    def of(cls, knots: tuple[float, ...], heights: Array) -> "Polygons":
        """From one height for each knot, or for steps one for each cell."""
        cells = len(knots) - 1
        means = (heights[..., :cells] + heights[..., -cells:]) / 2
        areas = means * along(np.diff(knots).astype(heights.dtype), -1, heights.ndim)
        return cls(knots, heights, jnp.cumulative_sum(areas, axis=-1, include_initial=True))

    @property
    def cells(self) -> int:
        """The number of cells."""
        return len(self.knots) - 1

    def target(self, given: Sequence[Stencil], q: Array) -> Array:
        """The integral at the quantile."""
        return q * _at(self.integrals, given, jnp.full(q.shape, self.cells, np.int32))

    def search(self, given: Sequence[Stencil], target: Array) -> Array:
        """The last cell that starts below `target`."""
        first = jnp.zeros(target.shape, np.int32)
        return last_true(lambda i: _at(self.integrals, given, i) < target, first, self.cells)

    def solve(self, given: Sequence[Stencil], target: Array, cell: Array) -> tuple[Array, Array]:
        """The quantile if it lies in `cell`, and whether it clearly does."""
        cell, knots = within(cell, self.cells), np.array(self.knots, target.dtype)
        start, width = lookup(knots, cell), lookup(np.diff(knots), cell)
        # With the cell scaled to unit width.
        left = width * _at(self.heights, given, cell)
        right = width * _at(self.heights, given, cell + (self.heights.shape[-1] - self.cells))
        rest = target - _at(self.integrals, given, cell)
        root = jnp.sqrt(jnp.maximum(left**2 + 2 * (right - left) * rest, 0))
        share = 2 * rest / jnp.maximum(left + root, jnp.finfo(rest.dtype).tiny)
        return start + width * jnp.clip(share, 0, 1), (rest > 0) & (2 * rest < left + right)

    def quantile(self, given: Sequence[Stencil], q: Array) -> Array:
        """By a binary search."""
        target = self.target(given, q)
        return self.solve(given, target, self.search(given, target))[0]


def _at(table: Array, given: Sequence[Stencil], index: Array) -> Array:
    return contract(table, [*given, Stencil([jnp.ones(index.shape, table.dtype)], index)])


class Splines(Protocol):
    """What a guide needs of the `BSplines` of the first variable."""

    knots: tuple[float, ...]
    degree: int

    def stencil(self, u: Array, *, unroll: bool) -> Stencil: ...
    def _weights(self, cell: Array, u: Array, degree: int) -> list[Array]: ...


def guide_pays(first: Splines, cells: int, n: int) -> bool:
    """Whether `guided_quantile` beats a binary search on a CPU."""
    rows = len(first.knots) - 1
    return (
        cells in _GUIDED_CELLS
        and rows <= _GUIDED_CELLS[-1]
        and _POINTS_PER_ENTRY * (rows + first.degree) * _LEVELS.size <= n <= _MOST_POINTS
    )


def guided_quantile(polygons: Polygons, first: Splines, x: Array, q: Array) -> Array:
    """`polygons.quantile` given the value x of a first variable, for many points on a CPU.

    A binary search passes over the points once for each step. Here a *guide* (Chen & Asau 1974)
    holds the answer for each cell of x and each bucket of levels, and only the cells next to that
    one are tried. The few points that lie in none of them are searched for afterwards.
    """
    guide, cells, rows = _guide(polygons, first), polygons.cells, len(first.knots) - 1
    levels = polygons.integrals / polygons.integrals[:, -1:]
    usable = ~jnp.isnan(polygons.integrals).any()

    def unpack(place: Array) -> tuple[list[Stencil], Array]:
        """Two bytes hold the cells of both variables, and all else is cheaper found again."""
        row, cell = within((place >> 8).astype(np.int32), rows), (place & 255).astype(np.int32)
        return [Stencil(first._weights(row, x, first.degree), row)], cell

    def look_up() -> Array:
        row = first.stencil(x, unroll=True).start
        cell = lookup(guide, row * _LEVELS.size + _LEVELS(q)).astype(np.int32)
        return ((row << 8) + cell).astype(np.uint16)

    def advance() -> Array:
        given, cell = unpack(guess)
        ahead = (within(cell, cells - _TRIED + 1) + k for k in range(1, _TRIED))
        return sum(((_at(levels, given, i) < q).astype(np.uint16) for i in ahead), guess)

    guess = stored(usable, look_up)
    given, cell = unpack(stored(usable, advance))
    quantile, found = polygons.solve(given, polygons.target(given, q), cell)
    return _mend(
        jnp.where(found, quantile, -1),
        lambda i: polygons.quantile([first.stencil(lookup(x, i), unroll=True)], lookup(q, i)),
    )


def _guide(polygons: Polygons, first: Splines) -> Array:
    """The first cell to try, for the middle of each cell of `first` and of each bucket."""
    rows, dtype = len(first.knots) - 1, polygons.heights.dtype
    row = jnp.repeat(jnp.arange(rows, dtype=np.int32), _LEVELS.size)
    support = first.degree + 1
    given = [Stencil([jnp.full(row.shape, 1 / support, dtype)] * support, row)]
    target = polygons.target(given, jnp.tile(_LEVELS.centres().astype(dtype), rows))
    middle = polygons.search(given, target)
    return within(middle - _TRIED // 2, polygons.cells - _TRIED + 1).astype(np.uint8)


def _mend(values: Array, solve: Callable[[Array], Array]) -> Array:
    """`values` with each negative one replaced by `solve` at its index."""
    n, groups = len(values), len(values) // _GROUP
    missed = values[: groups * _GROUP].reshape(groups, _GROUP).min(axis=1) < 0
    # The last group, which is short, always counts as missed.
    running = jnp.cumsum(jnp.append(missed, True), dtype=np.int32)

    def some_groups(turn: Array, values: Array) -> Array:
        ranks = turn * _GROUPS_AT_ONCE + jnp.arange(1, _GROUPS_AT_ONCE + 1, dtype=np.int32)
        starts = _GROUP * jnp.searchsorted(running, ranks).astype(np.int32)
        index = jnp.minimum(
            starts[:, None] + np.arange(_GROUP, dtype=np.int32)[None], n - 1
        ).ravel()
        return values.at[index].set(solve(index))

    return lax.fori_loop(np.int32(0), -(-running[-1] // _GROUPS_AT_ONCE), some_groups, values)
