"""Condition by importance sampling: a pool of weighted rows for each box `(..., d)`.

Each function also returns the pools' effective sizes, `(Σw)² / Σw²` (Kish 1965).
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop._copula.batches import apply_kernel
from jaxcop._copula.hooks import Hooks
from jaxcop._copula.numerical import even_points
from jaxcop._util.blocks import map_blocks
from jaxcop._util.random import open_uniform

# With even weights, this many rows for each draw leave 3% of the draws repeats.
_ROWS_PER_DRAW = 16
# A few conditions get the largest pool. Many share a total, down to the smallest pool.
_SMALLEST, _LARGEST, _TOTAL = 2**9, 2**14, 2**20


def sample(
    copula: Hooks, lower: Array, upper: Array, key: Array, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """Draws `(*shape, ..., d)`, resampled from random pools."""
    n, (pool_key, pick_key) = math.prod(shape), jax.random.split(key)
    _require_static(n)
    count = max(_size(lower), min(_ROWS_PER_DRAW * n, max(_TOTAL, 2 * n)))
    u, weights = _pool(
        copula, lower, upper, open_uniform(pool_key, (count, *lower.shape), lower.dtype)
    )

    def pick(u: Array, weights: Array, levels: Array) -> Array:
        running = jnp.cumsum(weights)
        rows = u[jnp.minimum(jnp.searchsorted(running, levels * running[-1]), count - 1)]
        return jnp.where(jnp.isnan(running[-1]), jnp.nan, rows)

    levels = open_uniform(pick_key, (n, weights[0].size), lower.dtype)
    flat = u.reshape(count, -1, copula.dim), weights.reshape(count, -1)
    drawn = jax.vmap(pick, 1, 1)(*flat, levels)
    return drawn.reshape(shape + lower.shape), _effective(weights)


def quantile(copula: Hooks, lower: Array, upper: Array, levels: Array) -> tuple[Array, Array]:
    """Each column's weighted quantiles in fixed pools. `levels` broadcasts with the boxes."""
    points = even_points(_size(lower), copula.dim, lower.dtype)
    u, weights = _pool(copula, lower, upper, jnp.expand_dims(points, range(1, lower.ndim)))
    u = jnp.moveaxis(u, 0, -1)
    order = jnp.argsort(u)
    shares = jnp.take_along_axis(jnp.moveaxis(weights, 0, -1)[..., None, :], order, axis=-1)
    # The graph of the cdf runs from the box's lower end to its upper, through each step's middle.
    steps = [jnp.zeros_like(shares[..., :1]), jnp.cumsum(shares, axis=-1) - shares / 2]
    heights = jnp.concatenate([*steps, shares.sum(axis=-1, keepdims=True)], axis=-1)
    values = [lower[..., None], jnp.take_along_axis(u, order, axis=-1), upper[..., None]]
    knots = jnp.concatenate(values, axis=-1)

    def read(level: Array, heights: Array, knots: Array) -> Array:
        inner = jnp.interp(level * heights[-1], heights, knots)
        value = jnp.where(level == 0, knots[0], jnp.where(level == 1, knots[-1], inner))
        return jnp.where(jnp.isnan(heights[-1]), jnp.nan, value)

    with jax.numpy_rank_promotion("allow"):
        found = jnp.vectorize(read, signature="(),(m),(m)->()")(levels, heights, knots)
    return found, _effective(weights)


def _require_static(count: int) -> None:
    if jax.export.is_symbolic_dim(count):
        raise ValueError(
            "This condition needs a weighted pool, whose size follows the numbers of conditions "
            "and draws, so they cannot be symbolic. Export it with fixed shapes, or export a "
            "jax.vmap over single conditions."
        )


def _size(lower: Array) -> int:
    _require_static(math.prod(lower.shape))
    share = _TOTAL // max(math.prod(lower.shape[:-1]), 1)
    return min(max(1 << share.bit_length() >> 1, _SMALLEST), _LARGEST)


def _pool(copula: Hooks, lower: Array, upper: Array, levels: Array) -> tuple[Array, Array]:
    """The rows and their weights, which sum to one, or are NaN if the box is impossible."""
    u, log_weights = apply_kernel(_propose, copula, lower, upper, levels)
    return u, jax.nn.softmax(log_weights, axis=0)


def _propose(copula: Hooks, *parts: Array) -> tuple[Array, Array]:
    u, log_weights = map_blocks(lambda rows: copula._propose(*rows), parts, copula.dim)
    return u, jnp.where(copula._admissible(), log_weights, jnp.nan)


def _effective(weights: Array) -> Array:
    return jax.lax.stop_gradient(1 / jnp.sum(weights**2, axis=0))
