"""Reduce a sample of two variables to tables whose size does not depend on the number of rows.

Along one axis a row is either *narrow*, and then stands for its midpoint, or *wide*: a large tie,
a censored value or a gap. A midpoint is shared between the two hat functions that cover it. A wide
interval is listed in a dictionary, and all that the row says is that its value lies in there.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._data.sample import Sample
from jaxcop._util.arrays import columns, divide, matmul, namespace, tensordot
from jaxcop._util.batching import any_in_batch
from jaxcop._util.blocks import sum_blocks
from jaxcop._util.search import locate
from jaxcop._util.stages import when
from jaxcop.bases import Spline

T = TypeVar("T")

# Near u the knots of m hat functions are about `_SPACING · u(1 − u) / m` apart.
_SPACING = 11.0
# A tie of up to this many observations is narrow, even in a tail where it spans several knots.
# The copies that a bootstrap makes are then no ties.
_SMALL_TIE = 6
# Unless some interval is wider than this, all are narrow. Heavy weights then make no ties.
_LEAST_WIDTH = 0.0075
# On a grid of nine cells there are 45 intervals, so a dictionary of 48 can always be made.
_COARSEST_GRID, _LEAST_ENTRIES = 9, 48
# Numbers held for each row while it is binned.
_WIDTH = 16
# Added to the density in the E step, since a derivative squares its reciprocal.
_LEAST_DENSITY = 1e-9


class Boxes(NamedTuple):
    """The rows that are wide on some axis, as shares of the total weight.

    Attributes:
        means: `(2, e, m)`: for each axis, the means of the hats over its dictionary's intervals.
        first: `(e, m)`, the rows that are wide on the first axis alone.
        second: `(m, e)`, those that are wide on the second alone.
        both: `(e, e)`.
        widths: `(2, e)`, those of the intervals.
        present: Whether there is any such row.
    """

    means: Array
    first: Array
    second: Array
    both: Array
    widths: Array
    present: Array

    def spread(self) -> Array:
        """`(2, e, m)`: on each axis, the share that each interval gives to each hat."""
        shares = [self.first.sum(1) + self.both.sum(1), self.second.sum(0) + self.both.sum(0)]
        return jnp.stack(shares)[:, :, None] * self.means


class Binned(NamedTuple):
    """The `(m, m)` shares of the narrow rows, and the other rows unless none can exist."""

    points: Array
    boxes: Boxes | None
    nobs: Array

    def if_boxes(self, compute: Callable[[], T], otherwise: T) -> T:
        """`compute()` if there are boxes. It is not compiled if there can be none."""
        return otherwise if self.boxes is None else when(self.boxes.present, compute, otherwise)

    def blended(self, blends: np.ndarray) -> "Binned":
        """The same rows on a coarser grid, whose functions are the columns of `blends`."""
        blends, boxes = blends.astype(self.nobs.dtype), self.boxes
        if boxes is not None:
            means, first = tensordot(boxes.means, blends, 1), matmul(boxes.first, blends)
            boxes = boxes._replace(means=means, first=first, second=matmul(blends.T, boxes.second))
        return Binned(matmul(blends.T, matmul(self.points, blends)), boxes, self.nobs)

    def expected(self, density: Array) -> Array:
        """The E step: the table in which each box is spread in proportion to `density`."""
        assert self.boxes is not None
        (left, right), first, second, both, *_ = self.boxes
        density += _LEAST_DENSITY
        rows = matmul(left, density)
        first = first / rows + matmul(both / matmul(rows, right.T), right)
        second = second / matmul(density, right.T)
        return self.points + density * (matmul(left.T, first) + matmul(second, right))


def _wide(sample: Sample, size: int) -> Array:
    """`(n, d)`: which intervals are too wide to be taken for points, on a grid of `size` hats.

    A sample of NumPy arrays is tested by NumPy.
    """
    xp, n = namespace(sample.lower), sample.nobs
    width, middle = sample.upper - sample.lower, sample.midpoints
    # In a tiny sample even a few rows are a large tie.
    small_tie = xp.minimum(xp.floor(n / 16) + 1, _SMALL_TIE) + 0.5
    return (width * n > small_tie) & (width * size > _SPACING * middle * (1 - middle))


def has_boxes(sample: Sample, size: int) -> Array:
    """Whether to use the box likelihood: a row that counts is wide, and not just for a tail."""
    large = sample.upper - sample.lower > _LEAST_WIDTH
    if isinstance(large, np.ndarray) and not large.any():
        return np.False_  # type: ignore[return-value]
    return (large & _wide(sample, size) & (sample.weights > 0)[:, None]).any()


@partial(jax.jit, static_argnums=(1, 2))
def bin_sample(sample: Sample, basis: Spline, boxes: bool | None) -> Binned:
    """Bin in O(n). `boxes` says whether there are wide rows, or is `None` if that is not known."""
    if boxes is not None:
        return _with_boxes(sample, basis, jnp.bool(True)) if boxes else _as_points(sample, basis)

    def without() -> Binned:
        m, e = basis.size, _entries(basis)
        zeros = partial(jnp.zeros, dtype=sample.lower.dtype)
        tables = zeros((e, m)), zeros((m, e)), zeros((e, e))
        none = Boxes(zeros((2, e, m)) + 1 / m, *tables, zeros((2, e)), present)
        return _as_points(sample, basis)._replace(boxes=none)

    present = has_boxes(sample, basis.size)
    return lax.cond(any_in_batch(present), lambda: _with_boxes(sample, basis, present), without)


def _as_points(sample: Sample, basis: Spline) -> Binned:
    def block(rows: Sample) -> Array:
        return _tabulate(*_hats(rows, basis), rows.weights, basis.size)

    return Binned(sum_blocks(block, sample, _WIDTH) / sample.nobs, None, sample.nobs)


def _with_boxes(sample: Sample, basis: Spline, present: Array) -> Binned:
    m, e = basis.size, _entries(basis)

    def block(rows: tuple[Sample, Array]) -> tuple[Array, Array]:
        sample, entry = rows
        index, share = _hats(sample, basis)
        listed = entry < e
        index, share = jnp.where(listed, m + entry, index), jnp.where(listed, 0, share)
        weights = jnp.broadcast_to(sample.weights[:, None], entry.shape)
        ends = jnp.stack([weights, weights * sample.lower, weights * sample.upper], axis=-1)
        axis = np.arange(2, dtype=np.int32)[None]
        totals = jnp.zeros((2, e + 1, 3), ends.dtype).at[axis, entry].add(ends)
        return _tabulate(index, share, sample.weights, m + e + 1), totals[:, :e]

    ends = jnp.stack([locate(basis.knots, end) for end in (sample.lower, sample.upper)])
    look_up = jax.vmap(partial(_look_up, basis), (2, 1, None), 1)
    entry = look_up(ends, _wide(sample, m) & present, sample.weights > 0)
    table, totals = sum_blocks(block, (sample, entry), _WIDTH)
    weight, lower, upper = columns(totals)
    table, hats, entries = table / sample.nobs, slice(m), slice(m, m + e)
    lower, upper = divide(lower, weight), divide(upper, weight, 1.0)
    means = basis.means(lower, upper)
    parts = table[entries, hats], table[hats, entries], table[entries, entries]
    return Binned(table[hats, hats], Boxes(means, *parts, upper - lower, present), sample.nobs)


def _hats(rows: Sample, basis: Spline) -> tuple[Array, Array]:
    """For each midpoint, the first of its two hats and the value of the second."""
    (_, share), index = basis.stencil(rows.midpoints, unroll=True)
    return index, share


def _tabulate(index: Array, share: Array, weights: Array, size: int) -> Array:
    """Add each row's weight to the four cells that start at `index`."""
    step = np.array([[0, 0, 1, 1], [0, 1, 0, 1]], np.int32)[:, None]
    u, v = (jnp.where(step[k], share[:, k, None], 1 - share[:, k, None]) for k in (0, 1))
    cell = (index[:, :1] + step[0]) * size + index[:, 1:] + step[1]
    table = jnp.zeros(size * size, weights.dtype).at[cell]
    return table.add(weights[:, None] * u * v, mode="promise_in_bounds").reshape(size, size)


def _look_up(basis: Spline, ends: Array, is_wide: Array, counts: Array) -> Array:
    """Each row's entry in one axis's dictionary, or the dictionary's length if it has none.

    Intervals whose `ends` lie in the same two cells share an entry, which is their mean. So each
    tie has its own. Where arbitrary intervals would need too many, the cells are made coarser.
    """
    cells, entries = basis.size - 1, _entries(basis)
    grids = jnp.asarray(_grids(cells))
    seen = jnp.zeros((cells, cells), bool).at[*ends].max(is_wide & counts)

    def coarsen(level: Array) -> Array:
        groups = grids[level]
        return jnp.zeros_like(seen).at[groups[:, None], groups[None]].max(seen)

    def next_level(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] + 1, coarsen(state[0] + 1)

    level, used = lax.while_loop(lambda s: s[1].sum() > entries, next_level, (jnp.int32(0), seen))
    numbers = jnp.where(used, jnp.cumsum(used, dtype=jnp.int32).reshape(used.shape) - 1, entries)
    return jnp.where(is_wide, numbers[*grids[level][ends]], entries)


def _entries(basis: Spline) -> int:
    return max(basis.size, _LEAST_ENTRIES)


@cache
def _grids(cells: int) -> np.ndarray:
    """For ever coarser grids, the group of each cell. An odd count keeps a grid symmetric."""
    counts = [cells]
    while counts[-1] > _COARSEST_GRID:
        counts.append(max(int(counts[-1] / 2**0.5) - 1 | 1, _COARSEST_GRID))
    return np.outer(counts, (np.arange(cells) + 0.5) / cells).astype(np.int32)


def with_margins(shares: Array, mass: np.ndarray) -> Array:
    """Move the shares, in order, until both margins are `mass`: the ranks of binned data.

    This spreads the midpoint of a rank's interval over that interval again.
    """
    wanted = np.r_[0, mass.cumsum()].astype(shares.dtype)[None, :, None]
    margins = jnp.stack([shares.sum(1), shares.sum(0)])
    before = matmul(margins, np.tri(len(mass), k=-1, dtype=shares.dtype).T)[:, None]
    # Of each row or column, the part that falls between two wanted levels.
    part = jnp.clip(divide(wanted - before, margins[:, None]), 0, 1)
    first, second = part[:, 1:] - part[:, :-1]
    return matmul(matmul(first, shares), second.T)
