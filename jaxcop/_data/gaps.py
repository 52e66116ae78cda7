"""Let the recorded values of a column stand in for its gaps.

If y goes missing more often where x is high, and the two are dependent, the y that remain are too
low: their ranks are not those of the population. So each gap hands its weight to the rows that
resemble it in the other columns. Resemblance is nearness in the *index*, the linear prediction of
y's normal score from theirs. Where few rows have a gap's index, a normal regression takes over.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcop._data.censoring import Spans
from jaxcop._util.arrays import clamp, divide, eps, matmul
from jaxcop._util.blocks import dot_rows, sum_blocks
from jaxcop._util.krylov import solve_symmetric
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


def normal_scores(spans: Spans, weights: Array, slots: int) -> Array:
    """Those of one column's ranks among its recorded values, and zero for its gaps."""
    # Counting a censored value where it was recorded is rough, but these scores only set weights.
    recorded = jnp.where(spans.stop == slots, spans.start - 1, spans.home)
    masses = tally(recorded, jnp.where(spans.known, weights, 0), slots)
    cdf = jnp.cumulative_sum(masses, include_initial=True)
    middle = (lookup(cdf, spans.start) + lookup(cdf, spans.stop)) / 2
    return jnp.where(spans.known, _score(middle, cdf[-1]), 0)


def stand_in_weights(scores: Array, k: Array, known: Array, weights: Array) -> Array:
    """The weights of column k's recorded values, with the weight of its gaps shared among them.

    Args:
        scores: `(n, d)`, from `normal_scores`.
        k: The column.
        known: `(n,)` flags for its recorded values.
        weights: `(n,)`.
    """
    rows = _Rows(
        _index(scores, k, known, weights), scores[:, k], weights * known.astype(weights.dtype)
    )

    def tables(block: tuple[_Rows, Array]) -> tuple[Array, Array]:
        rows, weights = block
        hats = _hats(rows.predicted).T
        seen = matmul(hats * rows.weights[None], _hats(rows.score))
        return seen, matmul(hats, weights - rows.weights)

    seen, gaps = sum_blocks(tables, (rows, weights), 2 * len(_NODES))
    by_index = gaps / (seen.sum(axis=1) + _MODEL_ROWS)
    by_score = _modelled(seen, matmul(1 + by_index, seen), _MODEL_ROWS * by_index)
    nodes = jnp.asarray(_NODES, weights.dtype)
    gains = jnp.interp(rows.predicted, nodes, by_index) + jnp.interp(rows.score, nodes, by_score)
    return rows.weights * (1 + gains)


class _Rows(NamedTuple):
    predicted: Array  # The index.
    score: Array
    weights: Array


def _score(rank: Array, n: Array) -> Array:
    return ndtri(clamp((rank + 0.5) / (n + 1), eps(n), 1 - eps(n)))


def _hats(x: Array) -> Array:
    nodes = jnp.asarray(_NODES, x.dtype)
    distance = jnp.abs(clamp(x, nodes[0], nodes[-1])[:, None] - nodes[None])
    return jnp.maximum(1 - distance / (nodes[1] - nodes[0]), 0)


def _index(scores: Array, k: Array, known: Array, weights: Array) -> Array:
    """The ridge regression of column k on the others, standardised over all rows."""
    dim, seen = scores.shape[1], jnp.where(known, weights, 0)
    others = jnp.where((jnp.arange(dim, dtype=k.dtype) == k)[None], 0, scores)
    others = others - dot_rows(seen, others)[None] / seen.sum()

    def gram(slopes: Array) -> Array:
        return dot_rows(seen * matmul(others, slopes), others) + dim * slopes

    index = matmul(others, solve_symmetric(gram, dot_rows(seen * scores[:, k], others)))
    index = index - jnp.sum(weights * index) / weights.sum()
    return index * lax.rsqrt(jnp.sum(weights * index**2) / weights.sum() + 1e-12)


def _modelled(seen: Array, settled: Array, left_over: Array) -> Array:
    """What each unit of weight gains from the regression, by its score.

    Args:
        seen: The table of the recorded rows, by index and score.
        settled: The weight at each score, with what has been handed over by index.
        left_over: The weight at each index that is still to be handed over.
    """
    nodes = jnp.asarray(_NODES, seen.dtype)
    by_index, by_score = seen.sum(axis=1), seen.sum(axis=0)
    offsets = nodes[None] - nodes[:, None]
    kernel = jnp.exp(-((offsets / _BANDWIDTH) ** 2) / 2)
    kernel = kernel / matmul(kernel, by_index)[:, None]
    centre = matmul(kernel * offsets, by_index)
    offsets = offsets - centre[:, None]
    spread = matmul(kernel * offsets**2, by_index)
    centred = nodes - matmul(nodes, by_index) / by_index.sum()
    overall = centred / (matmul(centred**2 + _LEAST_VARIANCE, by_index))
    # Where the index hardly varies among the rows nearby, the slope is that of all rows.
    to_slope = (kernel * offsets + _LEAST_VARIANCE * overall[None]) / (spread + _LEAST_VARIANCE)[
        :, None
    ]

    def one_round(_: Array, gains: Array) -> Array:
        masses = settled + by_score * gains
        z = _score(jnp.cumsum(masses) - masses / 2, masses.sum())
        level, square = (matmul(kernel, matmul(seen, power)) for power in (z, z**2))
        slope = matmul(to_slope, matmul(seen, z))
        variance = jnp.maximum(square - level**2 - slope**2 * spread, _LEAST_VARIANCE)[:, None]
        distance = (z[None] - (level - slope * centre)[:, None]) ** 2 / variance
        # The floor keeps the ratio finite, and flat, far from every recorded row.
        density = jnp.exp(-distance / 2) * lax.rsqrt(variance) + 1e-9
        ratio = density / matmul(by_index, density)[None]
        return matmul(divide(left_over, matmul(ratio, by_score)), ratio)

    return lax.fori_loop(0, _ROUNDS, one_round, jnp.zeros_like(by_score))
