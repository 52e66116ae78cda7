"""The graph of an empirical distribution function, as a polygon with a bounded number of corners.

Every function here takes NumPy arrays or JAX's, and keeps to shapes that are known in advance.
"""

from typing import NamedTuple

import numpy as np

from jaxcop._util.arrays import Numbers, eps, namespace
from jaxcop._util.derivatives import with_value
from jaxcop.models._observed import Observed

# The most distinct values that a margin keeps, unless it has more categories than this.
MAX_VALUES = 256
# A value seen this often is no coincidence of rounding.
LEAST_TIES = 5
# The rest of the values are held back for the two ends of 16 gaps.
_MOST_BINS = MAX_VALUES - 1 - 2 * 16
# By Good's rule, the share of values seen once is the chance that the next one is new.
_MOST_UNSEEN = 0.05
# The sparse tail of a count has a few values seen once. More, and they are amounts.
_MOST_STRAYS = 8
# A smooth law shows a gap in about one sample out of e⁴, and a false gap costs two corners.
_GAP_EVIDENCE = 4.0


class Tally(NamedTuple):
    """The distinct values of a column in rising order. The last is repeated up to the length n.

    Attributes:
        values: The values.
        counts: How often each was seen.
        below: The estimate of `P(X < value)`.
        up_to: The estimate of `P(X ≤ value)`.
        size: The number of distinct values.
    """

    values: Numbers
    counts: Numbers
    below: Numbers
    up_to: Numbers
    size: Numbers

    @property
    def once_each(self) -> Numbers:
        """`counts`, with zeros for the repeats of the last value."""
        xp = namespace(self.values)
        return xp.where(xp.arange(len(self.values), dtype=np.int32) < self.size, self.counts, 0)


def tally(column: Observed) -> Tally:
    """Merge the ties of a column. A value that carries no mass is left out."""
    xp = namespace(column.values)
    order = xp.argsort(column.values)
    x = column.values[order]
    first, stop = (xp.searchsorted(x, x, side=side) for side in ("left", "right"))
    counts, masses = (
        xp.cumulative_sum(xp.where(column.masses > 0, weights, 0)[order], include_initial=True)
        for weights in (column.counts, column.masses)
    )
    rank = xp.arange(len(x), dtype=np.int32)
    new = (first.astype(np.int32) == rank) & (masses[stop] > masses[first])
    seen = xp.cumsum(new, dtype=np.int32)
    rows = xp.searchsorted(seen, xp.minimum(rank + 1, seen[-1]))
    first, stop = first[rows], stop[rows]
    below, up_to = masses[first] / masses[-1], masses[stop] / masses[-1]
    return Tally(x[rows], counts[stop] - counts[first], below, up_to, seen[-1])


def looks_discrete(tally: Tally) -> Numbers:
    """Whether a new observation is very likely one of the values already seen."""
    xp, counts = namespace(tally.values), tally.once_each
    rare = (counts > 0) & (counts < 2)
    # Many zeros must not make the few amounts among them look discrete.
    strays = rare.sum(dtype=np.int32) > xp.maximum(_MOST_STRAYS, tally.size // 2)
    return (xp.where(rare, counts, 0).sum() <= _MOST_UNSEEN * counts.sum()) & ~strays


def corners(
    tally: Tally, discrete: Numbers | bool, size: int = MAX_VALUES
) -> tuple[Numbers, Numbers]:
    """The knots and levels: two corners for each of `size` values, the last maybe repeated."""
    xp, n, last = namespace(tally.values), tally.once_each.sum(), tally.size - 1
    discrete = discrete & (tally.size <= size)
    bins = xp.clip(xp.ceil(2 * xp.sqrt(n)), 8, _MOST_BINS)
    spread = _with_gaps(tally, _order_statistics(tally, bins, size), bins.astype(np.int32))
    kept = xp.where(discrete, xp.minimum(np.arange(size, dtype=np.int32), last), spread)

    lower, upper, ties = tally.below[kept], tally.up_to[kept], tally.counts[kept]
    # The targets are at most 3 / bins apart, so they miss no value that weighs this much. Nor do
    # they miss an extreme, where a far lighter heap already marks a floor or a cap.
    heap = LEAST_TIES / tally.size.astype(n.dtype)
    least = xp.where((kept == 0) | (kept == last), xp.minimum(heap, 3 / bins), 3 / bins)
    atom = discrete | ((ties >= LEAST_TIES) & (upper - lower >= least))
    middle = xp.where(kept == 0, 0, xp.where(kept == last, 1, (lower + upper) / 2))
    levels = xp.stack([xp.where(atom, end, middle) for end in (lower, upper)], axis=1)
    return xp.repeat(tally.values[kept], 2), xp.maximum.accumulate(levels.ravel())


def _order_statistics(tally: Tally, bins: Numbers, size: int) -> Numbers:
    """The places of `bins + 1` values that crowd towards the tails, then the last again."""
    xp, index = namespace(tally.values), np.arange(size, dtype=tally.values.dtype)
    t = xp.where(index < bins, index / bins, 1)
    # A target that falls on a step must not be carried past it by rounding.
    targets = t**3 / (t**3 + (1 - t) ** 3) * (1 - 16 * eps(t))
    places = xp.searchsorted(tally.up_to, targets).astype(np.int32)
    return xp.where(t == 1, tally.size - 1, places)


def _with_gaps(tally: Tally, kept: Numbers, bins: Numbers) -> Numbers:
    """Give the spare places of `kept` to the two ends of the least likely empty stretches.

    If the m spacings of a bin are those of uniform values, one of them takes a share s of its width
    with probability `(1 − s)ᵐ⁻¹`.
    """
    xp, x = namespace(tally.values), tally.values
    rank = xp.arange(len(x), dtype=np.int32)
    after = xp.searchsorted(kept, rank, side="right")
    start, end = kept[after - 1], kept[xp.minimum(after, len(kept) - 1)]
    share = xp.diff(x, append=x[-1:]) / xp.where(end > start, x[end] - x[start], 1)
    others = xp.maximum(end - start - 1, 0).astype(x.dtype)
    surprise = -others * xp.log1p(-xp.minimum(share, 1 - eps(x)))

    spare = np.arange(len(kept), dtype=np.int32) - bins - 1
    gap = xp.argsort(-surprise)[xp.clip(spare // 2, 0, len(x) - 1)].astype(np.int32)
    real = (spare >= 0) & (surprise[gap] > xp.log(tally.size.astype(x.dtype)) + _GAP_EVIDENCE)
    return xp.sort(xp.where(real, gap + spare % 2, kept))


def follow(xs: Numbers, ys: Numbers, x: Numbers, side: str) -> tuple[Numbers, Numbers]:
    """The value and the slope of a rising polygon as x is approached from one side."""
    xp = namespace(xs)
    after = xp.searchsorted(xs, x, side=side)
    i, j = xp.maximum(after - 1, 0), xp.minimum(after, len(xs) - 1)
    slope = (ys[j] - ys[i]) / xp.where(i == j, 1, xs[j] - xs[i])
    y = xp.where(i == j, ys[i], ys[i] + slope * xp.where(i == j, 0, x - xs[i]))
    # Rounding must not turn a corner into a small atom.
    exact = xp.where(x == xs[j], ys[j], xp.minimum(y, ys[j]))
    y = exact if xp is np else with_value(y, exact)
    return xp.where(xp.isnan(x), np.nan, y), slope


def jump(xs: Numbers, ys: Numbers, x: Numbers) -> Numbers:
    """The height of the polygon's vertical side at x, if it has one there, and otherwise zero."""
    xp = namespace(xs)
    i, j = (xp.searchsorted(xs, x, side=side) for side in ("left", "right"))
    return xp.where(j > i, ys[j - 1] - ys[xp.minimum(i, len(xs) - 1)], 0)
