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
# A list of more numbers than this is no set of codes, so one more is always to be expected.
_MOST_CODES = 16
# Enough probability for a finite score, and too little ever to be drawn.
TRACE = 2.0**-36


class Tally(NamedTuple):
    """The distinct values of a column in rising order. The last is repeated up to the length n.

    Attributes:
        values: The values, or the middles of Turnbull's intervals.
        starts: Where the mass of each begins.
        ends: Where it ends.
        counts: How often each was seen. What lies beyond a censored extreme counts as seen there.
        bounded: How often each was seen without being left- or right-censored; 0 for the repeats.
        below: The estimate of `P(X < value)`.
        up_to: The estimate of `P(X ≤ value)`.
        size: The number of distinct values.
    """

    values: Numbers
    starts: Numbers
    ends: Numbers
    counts: Numbers
    bounded: Numbers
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
    x = xp.where(column.masses > 0, column.start + (column.end - column.start) / 2, np.inf)
    order = xp.argsort(x)
    x = x[order]
    first, stop = (xp.searchsorted(x, x, side=side) for side in ("left", "right"))
    beyond = column.right | (column.left & (column.start == column.end))
    counts, bounded, masses = (
        xp.cumulative_sum(weights[order], include_initial=True)
        for weights in (
            xp.where(beyond, column.masses, column.counts),
            xp.where(column.left | column.right, 0, column.counts),
            column.masses,
        )
    )
    rank = xp.arange(len(x), dtype=np.int32)
    new = (first.astype(np.int32) == rank) & (masses[stop] > masses[first])
    seen = xp.cumsum(new, dtype=np.int32)
    rows = xp.searchsorted(seen, xp.minimum(rank + 1, seen[-1]))
    first, stop = first[rows], stop[rows]
    below, up_to = masses[first] / masses[-1], masses[stop] / masses[-1]
    counts, bounded = (total[stop] - total[first] for total in (counts, bounded))
    places = x[rows], column.start[order[rows]], column.end[order[rows]]
    return Tally(*places, counts, xp.where(rank < seen[-1], bounded, 0), below, up_to, seen[-1])


def looks_discrete(tally: Tally) -> Numbers:
    """Whether a new observation is very likely one of the values already seen."""
    xp, counts = namespace(tally.values), tally.once_each
    rare = (counts > 0) & (counts < 2)
    # Many zeros must not make the few amounts among them look discrete.
    strays = rare.sum(dtype=np.int32) > xp.maximum(_MOST_STRAYS, tally.size // 2)
    return (xp.where(rare, counts, 0).sum() <= _MOST_UNSEEN * counts.sum()) & ~strays


def corners(
    tally: Tally, discrete: Numbers | bool, size: int, spacing: float
) -> tuple[Numbers, Numbers]:
    """The knots and levels: two corners for each of `size` values, the last maybe repeated.

    Between two atoms that lie more than `spacing` apart, other values stay possible.
    """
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
    lower, upper = (xp.where(atom, level, middle) for level in (lower, upper))

    starts, ends = tally.starts[kept], tally.ends[kept]
    point = xp.where(kept == 0, starts, xp.where(kept == last, ends, tally.values[kept]))
    starts, ends = (xp.where(atom, x, point) for x in (starts, ends))
    starts = xp.where(xp.diff(kept, prepend=kept[:1] - 1) > 0, starts, ends)

    # By Good's rule again. The stretch below an atom takes its share from that atom.
    gaps = starts - xp.concatenate([starts[:1], ends[:-1]])
    empty = (gaps > spacing) & (lower <= xp.roll(upper, 1))
    roomy = empty & (gaps > 1.5 * xp.where(gaps > 0, gaps, np.inf).min())
    once = xp.where(discrete & (tally.counts < 2), tally.once_each, 0).sum()
    unseen = xp.maximum(once, (tally.size > _MOST_CODES).astype(n.dtype)) / n
    share = xp.where(roomy, unseen / xp.maximum(roomy.sum(dtype=n.dtype), 1), 0) + TRACE
    lower = lower + xp.where(empty, xp.minimum(share, (upper - lower) / 2), 0)
    knots, levels = (xp.stack(pair, axis=1).ravel() for pair in ((starts, ends), (lower, upper)))
    return knots, xp.maximum.accumulate(levels)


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
