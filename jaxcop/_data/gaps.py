"""Let the recorded values of a column stand in for its gaps.

If y goes missing more often where x is high, and the two are dependent, the y that remain are too
low: their ranks are not those of the population. So each gap hands its weight to the rows that
resemble it in the other columns. Resemblance is nearness in the *index*, the linear prediction of
y's normal score from theirs. Where few rows have a gap's index, a normal regression takes over.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcop._data.spans import Spans
from jaxcop._util.arrays import Numbers, clamp, divide, eps, namespace
from jaxcop._util.blocks import dot_rows
from jaxcop._util.host import dot, ndtri
from jaxcop._util.krylov import solve_symmetric
from jaxcop._util.stages import fold
from jaxcop._util.stencil import lookup
from jaxcop._util.tally import tally

# Normal scores and indices are binned on these nodes, an eighth of a standard deviation apart.
_NODES = np.linspace(-3.5, 3.5, 57)
# At each node the regression counts for this many rows, which also bounds the weight of any one.
_MODEL_ROWS = 10.0
# The regression is local, on this scale of the index, so that it follows lopsided dependence.
_BANDWIDTH = 0.7
# The scores depend on the weights that they help to find. This many rounds settle both.
_ROUNDS = 30
# About the square of the nodes' spacing, below which no variance can be seen.
_LEAST_VARIANCE = 0.01
# This keeps a ratio of densities finite, and flat, far from every recorded row.
_LEAST_DENSITY = 1e-9


def normal_scores(spans: Spans, weights: Numbers, slots: int) -> Numbers:
    """Those of one column's ranks among its recorded values, and zero for its gaps."""
    xp = namespace(weights)
    # Counting a censored value where it was recorded is rough, but these scores only set weights.
    recorded = xp.where(spans.stop == slots, xp.maximum(spans.start - 1, 0), spans.home)
    masses = tally(recorded, xp.where(spans.known, weights, 0), slots)
    cdf = xp.cumulative_sum(masses, include_initial=True)
    middle = (lookup(cdf, spans.start) + lookup(cdf, spans.stop)) / 2
    return xp.where(spans.known, _score(middle, cdf[-1]), 0)


def stand_in_weights(scores: Numbers, own: Numbers, known: Numbers, weights: Numbers) -> Numbers:
    """The weights of one column's recorded values, with the weight of its gaps shared among them.

    Args:
        scores: `(n, d)`, from `normal_scores`.
        own: `(d,)` flags, of which that column's alone is set.
        known: `(n,)` flags for its recorded values.
        weights: `(n,)`.
    """
    xp, size = namespace(weights), len(_NODES)
    recorded, y = xp.where(known, weights, 0), scores[:, own.argmax()]
    index = _Hats.at(_index(xp.where(own[None], 0, scores), y, recorded, weights))
    score = _Hats.at(y)
    cells = index.nodes[:, None] * size + score.nodes[None]
    shares = index.shares[:, None] * (score.shares * recorded[None])[None]
    seen = tally(cells.ravel(), shares.ravel(), size**2).reshape(size, size)
    gaps = tally(index.nodes.ravel(), (index.shares * (weights - recorded)[None]).ravel(), size)
    by_index = gaps / (seen.sum(axis=1) + _MODEL_ROWS)
    by_score = _modelled(seen, dot(1 + by_index, seen), _MODEL_ROWS * by_index)
    return recorded * (1 + index.interpolate(by_index) + score.interpolate(by_score))


class _Hats(NamedTuple):
    """The two nodes on either side of each value, and its shares in them, both `(2, n)`."""

    nodes: Numbers
    shares: Numbers

    @staticmethod
    def at(x: Numbers) -> "_Hats":
        xp, last = namespace(x), len(_NODES) - 1
        place = clamp((x - float(_NODES[0])) / float(_NODES[1] - _NODES[0]), 0, last)
        left = xp.clip(place.astype(np.int32), 0, last - 1)
        share = place - left.astype(x.dtype)
        return _Hats(xp.stack([left, left + 1]), xp.stack([1 - share, share]))

    def interpolate(self, heights: Numbers) -> Numbers:
        return (self.shares * lookup(heights, self.nodes)).sum(axis=0)


def _score(rank: Numbers, n: Numbers) -> Numbers:
    return ndtri(clamp((rank + 0.5) / (n + 1), eps(n), 1 - eps(n)))


def _index(others: Numbers, y: Numbers, recorded: Numbers, weights: Numbers) -> Numbers:
    """The ridge regression of y on the `others`, standardised over all rows."""
    others = others - dot_rows(recorded, others)[None] / recorded.sum()

    def gram(slopes: Numbers) -> Array:
        return dot_rows(recorded * dot(others, slopes), others) + len(slopes) * slopes

    index = dot(others, solve_symmetric(gram, dot_rows(recorded * y, others)))
    index = index - (weights * index).sum() / weights.sum()
    return index * ((weights * index**2).sum() / weights.sum() + 1e-12) ** -0.5


def _modelled(seen: Numbers, settled: Numbers, left_over: Numbers) -> Numbers:
    """What each unit of weight gains from the regression, by its score.

    Args:
        seen: The table of the recorded rows, by index and score.
        settled: The weight at each score, with what has been handed over by index.
        left_over: The weight at each index that is still to be handed over.
    """
    xp, nodes = namespace(seen), _NODES.astype(seen.dtype)
    by_index, by_score = seen.sum(axis=1), seen.sum(axis=0)
    offsets = nodes[None] - nodes[:, None]
    kernel = np.exp(-((offsets / _BANDWIDTH) ** 2) / 2)
    kernel = kernel / dot(kernel, by_index)[:, None]
    centre = dot(kernel * offsets, by_index)
    offsets = offsets - centre[:, None]
    spread = dot(kernel * offsets**2, by_index)
    centred = nodes - dot(nodes, by_index) / by_index.sum()
    overall = centred / dot(centred**2 + _LEAST_VARIANCE, by_index)
    # Where the index hardly varies among the rows nearby, the slope is that of all rows.
    leverage = kernel * offsets + _LEAST_VARIANCE * overall[None]
    to_mean, to_slope = dot(kernel, seen), dot(leverage / (spread + _LEAST_VARIANCE)[:, None], seen)

    def one_round(gains: Numbers, _: Numbers) -> Numbers:
        masses = settled + by_score * gains
        z = _score(xp.cumsum(masses) - masses / 2, masses.sum())
        mean, square, slope = dot(to_mean, z), dot(to_mean, z**2), dot(to_slope, z)
        variance = xp.maximum(square - mean**2 - slope**2 * spread, _LEAST_VARIANCE)[:, None]
        distance = (z[None] - (mean - slope * centre)[:, None]) ** 2 / variance
        density = xp.exp(-distance / 2) / xp.sqrt(variance) + _LEAST_DENSITY
        ratio = density / dot(by_index, density)[None]
        return dot(divide(left_over, dot(ratio, by_score)), ratio)

    return fold(one_round, xp.zeros_like(by_score), xp.arange(_ROUNDS))
