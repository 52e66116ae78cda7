"""Reduce a sample of two variables to tables whose size does not depend on the number of rows.

Along one axis a row is either *narrow*, and then stands for its midpoint, or *wide*: a large tie,
a censored value or a gap. A midpoint is shared between the two hat functions that cover it. A wide
interval is an *entry* of that axis's dictionary, and all that the row says is that it lies there.
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from jaxcop._data.sample import Sample, wide_sides
from jaxcop._util.arrays import divide, matmul
from jaxcop._util.blocks import sum_blocks
from jaxcop._util.linalg import FIRST_ROW, both_margins
from jaxcop._util.search import locate
from jaxcop._util.stages import when
from jaxcop._util.stencil import lookup
from jaxcop.bases import Spline

T = TypeVar("T")

# The knots of m hat functions are about this over m apart, in logits.
_SPACING = 11.0
# On a grid of nine cells there are 45 intervals, so a dictionary of 48 can always be made.
_COARSEST_GRID, _LEAST_ENTRIES = 9, 48
# Numbers held for each row while it is binned.
_WIDTH = 16
# Added to the density in the E step, since a derivative squares its reciprocal.
_LEAST_DENSITY = 1e-9


class Boxes(NamedTuple):
    """All the rows, by their *classes* on both axes: the m hats, and then the e entries.

    Attributes:
        shares: `(m + e, m + e)`, of the total weight.
        means: For each axis `(m + e, m)`: the identity, and then the hats' means over each entry.
        widths: `(2, m + e)`, those of the entries, and zero for the hats.
        present: Whether any row is wide.
    """

    shares: Array
    means: tuple[Array, Array]
    widths: Array
    present: Array

    @property
    def margins(self) -> Array:
        """`(2, m + e)`, the share of each class."""
        return both_margins(self.shares)

    def on_hats(self, values: Array) -> Array:
        """Spread `(2, m + e)` values evenly over their classes, which gives `(2, m)`."""
        first, second = self.means
        return jnp.where(FIRST_ROW, matmul(values, first), matmul(values, second))

    def expected(self, density: Array) -> Array:
        """The E step: the `(m, m)` shares once each box is spread in proportion to `density`."""
        (left, right), density = self.means, density + _LEAST_DENSITY
        claims = self.shares / matmul(matmul(left, density), right.T)
        return density * matmul(left.T, matmul(claims, right))


class Binned(NamedTuple):
    """The `(m, m)` shares of the narrow rows, and the `Boxes` unless there can be none."""

    points: Array
    boxes: Boxes | None
    nobs: Array

    def if_boxes(self, compute: Callable[[Boxes], T], otherwise: T) -> T:
        """`compute(boxes)` if a row is wide. It is not traced if none can be."""
        if (boxes := self.boxes) is None:
            return otherwise
        return when(boxes.present, lambda: compute(boxes), otherwise)

    def completed(self, density: Array) -> Array:
        """The shares of all the rows, with the wide ones spread by `density`."""
        return self.if_boxes(lambda boxes: boxes.expected(density), self.points)

    def blended(self, blends: np.ndarray) -> "Binned":
        """The same rows on a coarser grid, whose functions are the columns of `blends`."""
        blends, boxes, (size, m) = blends.astype(self.nobs.dtype), self.boxes, blends.shape
        if boxes is not None:
            classes = block_diag(blends, np.eye(len(boxes.shares) - size, dtype=blends.dtype))
            shares = matmul(classes.T, matmul(boxes.shares, classes))
            means = _after_the_hats(matmul(means[size:], blends) for means in boxes.means)
            boxes = Boxes(shares, means, boxes.widths[:, size - m :], boxes.present)
        return Binned(matmul(blends.T, matmul(self.points, blends)), boxes, self.nobs)


def resolution(basis: Spline) -> float:
    """The length in logits from which an interval spans more than a cell."""
    return _SPACING / basis.size


@jax.jit(static_argnums=1)
def bin_sample(sample: Sample, basis: Spline, boxes: Array | None) -> Binned:
    """Bin in O(n). `boxes` flags whether there are any, and is `None` if there can be none."""
    m, n, entries = basis.size, sample.nobs, _entries(basis)
    listed = None
    if boxes is not None:
        unlisted = jnp.full(sample.lower.shape, entries, np.int32)
        means = jnp.full((2, entries, m), 1 / m, n.dtype)
        empty = _Dictionary(unlisted, means, jnp.zeros_like(means[..., 0]))
        listed = when(boxes, lambda: _dictionary(sample, basis), empty)

    def block(rows: tuple[Sample, Array | None]) -> Array:
        sample, entry = rows
        (_, share), index = basis.stencil(sample.midpoints, unroll=True)
        if entry is None:
            return _tabulate(index, share, sample.weights, m)
        wide = entry < entries
        index, share = jnp.where(wide, m + entry, index), jnp.where(wide, 0, share)
        return _tabulate(index, share, sample.weights, m + entries + 1)[:-1, :-1]

    shares = sum_blocks(block, (sample, listed and listed.entry), _WIDTH) / n
    if boxes is None or listed is None:
        return Binned(shares, None, n)
    widths = jnp.pad(listed.widths, [(0, 0), (m, 0)])
    return Binned(shares[:m, :m], Boxes(shares, _after_the_hats(listed.means), widths, boxes), n)


def _tabulate(index: Array, share: Array, weights: Array, size: int) -> Array:
    """Add each row's weight to the four cells that start at `index`."""
    step = np.array([[0, 0, 1, 1], [0, 1, 0, 1]], np.int32)[:, None]
    u, v = (jnp.where(step[k], share[:, k, None], 1 - share[:, k, None]) for k in (0, 1))
    cell = (index[:, :1] + step[0]) * size + index[:, 1:] + step[1]
    table = jnp.zeros(size * size, weights.dtype).at[cell]
    return table.add(weights[:, None] * u * v, mode="promise_in_bounds").reshape(size, size)


def _after_the_hats(means: Iterable[Array]) -> tuple[Array, Array]:
    first, second = (jnp.vstack([np.eye(x.shape[1], dtype=x.dtype), x]) for x in means)
    return first, second


class _Dictionary(NamedTuple):
    entry: Array  # `(n, 2)`: each side's entry, or the number of entries if it is narrow.
    means: Array  # `(2, e, m)`: the hats' means over each entry.
    widths: Array  # `(2, e)`.


def _dictionary(sample: Sample, basis: Spline) -> _Dictionary:
    """Intervals whose ends lie in the same two cells share an entry, which is their mean.

    So each tie has its own. Where arbitrary intervals would need too many, cells are grouped.
    """
    cells, entries, dtype = basis.size - 1, _entries(basis), sample.weights.dtype
    wide, axis = wide_sides(sample, resolution(basis)), np.arange(2, dtype=np.int32)[None]
    first, last = locate(basis.knots, jnp.stack([sample.lower, sample.upper]))
    place = (axis * cells + first) * cells + last
    seen = jnp.zeros(2 * cells**2, dtype)
    seen = seen.at[place].max(wide.astype(dtype), mode="promise_in_bounds")
    numbers = _number(seen.reshape(2, cells, cells), entries)
    entry = jnp.where(wide, lookup(numbers.ravel(), place).astype(np.int32), entries)

    def block(rows: tuple[Sample, Array]) -> Array:
        sample, entry = rows
        ends = jnp.stack([jnp.ones_like(sample.lower), sample.lower, sample.upper], axis=-1)
        totals = jnp.zeros((2 * (entries + 1), 3), dtype).at[axis * (entries + 1) + entry]
        return totals.add(sample.weights[:, None, None] * ends, mode="promise_in_bounds")

    totals = sum_blocks(block, (sample, entry), _WIDTH).reshape(2, -1, 3)[:, :entries]
    lower, upper = divide(totals[..., 1], totals[..., 0]), divide(totals[..., 2], totals[..., 0], 1)
    return _Dictionary(entry, basis.means(lower, upper), upper - lower)


def _number(seen: Array, entries: int) -> Array:
    """Number the pairs of cells that are `seen`, in the finest grouping that has few enough."""
    cells = seen.shape[-1]
    groupings = _groupings(cells).astype(seen.dtype)
    both = np.stack([groupings] * 2)
    copies = jnp.broadcast_to(seen[:, None], both.shape)
    used = jnp.minimum(matmul(both.mT, matmul(copies, both)), 1)
    # Running counts along each row, and of the rows above. Small whole numbers are exact as floats.
    along = matmul(used, np.tri(cells, dtype=seen.dtype).T)
    above = matmul(along[..., -1], np.tri(cells + 1, cells, -1, dtype=seen.dtype).T)
    numbers = matmul(both, matmul(along + above[..., :-1, None] - 1, both.mT))
    finest = jnp.argmax(above[..., -1] <= entries, axis=1)
    return jnp.take_along_axis(numbers, finest[:, None, None, None], 1, mode="promise_in_bounds")


def _entries(basis: Spline) -> int:
    return max(basis.size, _LEAST_ENTRIES)


@cache
def _groupings(cells: int) -> np.ndarray:
    """`(grids, cells, cells)`: for ever coarser grids, a one at each cell's group."""
    counts = [cells]
    while counts[-1] > _COARSEST_GRID:
        # Each grid has about half as many intervals as the last. An odd count keeps it symmetric.
        fewer = int(counts[-1] / 2**0.5) - 1
        counts.append(max(fewer if fewer % 2 else fewer + 1, _COARSEST_GRID))
    return np.eye(cells)[np.outer(counts, (np.arange(cells) + 0.5) / cells).astype(int)]
