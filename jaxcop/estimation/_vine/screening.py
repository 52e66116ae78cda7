"""Measure the dependence of every pair that may become an edge, and test it.

The measure is the matrix `A = E[φ(U) φ(V)ᵀ]` on the Legendre polynomials of degrees one to four,
which sees curved and X-shaped dependence as well as monotone.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from jaxcop._util.arrays import matmul
from jaxcop._util.blocks import sum_blocks
from jaxcop.bases import Legendre

_BASIS = Legendre(5)
# Columns are compared in tiles of this many, each pair of tiles by one matrix product.
TILE = 16
# The tests of the first 1, 2² and 4² entries of A share the level in these parts.
_SHARES = 0.6, 0.25, 0.15
# Past this χ² every p-value is as good as zero, and its series would overflow in float32.
_LARGEST_STATISTIC = 400.0
# The threshold of Benjamini and Hochberg is a fixed point, and is reached in a few steps.
_THRESHOLD_STEPS = 16


class Screen(NamedTuple):
    """Arrays with one entry for each pair of nodes.

    Attributes:
        column: The column that the first node brings to their edge, or −1 if they cannot have one.
        rho: `A₁₁`, which is Spearman's ρ.
        quadratic: The sum of the squares of A up to degree two.
        strength: The sum of all its squares.
    """

    column: Array
    rho: Array
    quadratic: Array
    strength: Array


def screen(values: Array, weights: Array, node: Array, hub: Array, dim: int, on: Array) -> Screen:
    """Compare the columns that share a hub, and no others.

    Args:
        values: `(H, n)`, a multiple of `TILE` columns.
        weights: `(n,)`.
        node: `(H,)`, the node to which each column belongs.
        hub: `(H,)`, a label of what each column is conditioned on; `dim` for one that is unused.
        dim: The most nodes that there can be.
        on: If False, nothing is measured: only `column` is filled in.
    """
    tiles = jnp.argsort(hub).astype(np.int32).reshape(-1, TILE)
    hubs, zeros = hub[tiles], jnp.zeros((dim, dim), values.dtype)

    def compare(i: Array, j: Array, found: Screen) -> Screen:
        left, right = tiles[i][:, None], tiles[j][None]
        measures = lax.cond(
            on,
            lambda: _measures(values[tiles[i]], values[tiles[j]], weights),
            lambda: (jnp.zeros((TILE, TILE), values.dtype),) * 3,
        )
        joinable = (hub[left] == hub[right]) & (hub[left] < dim) & (left != right)
        a, b = (jnp.where(joinable, node[side], dim) for side in (left, right))

        def put(table: Array, forth: Array, back: Array) -> Array:
            ends = jnp.stack([a, b]), jnp.stack([b, a])
            return table.at[ends].set(jnp.stack(jnp.broadcast_arrays(forth, back)), mode="drop")

        return Screen(put(found.column, left, right), *map(put, found[1:], measures, measures))

    def row(i: Array, found: Screen) -> Screen:
        reach = jnp.sum(hubs[:, 0] <= jnp.minimum(hubs[i, -1], dim - 1), dtype=np.int32)
        return lax.fori_loop(i, reach, lambda j, found: compare(i, j, found), found)

    start = Screen(jnp.full((dim, dim), -1, np.int32), zeros, zeros, zeros)
    return lax.fori_loop(np.int32(0), np.int32(len(tiles)), row, start)


def _measures(left: Array, right: Array, weights: Array) -> tuple[Array, Array, Array]:
    def block(rows: tuple[Array, Array, Array]) -> Array:
        first, second = (jnp.stack(_BASIS.stencil(x.T, unroll=True).weights) for x in rows[:2])
        first, n = first * rows[2][None, None], len(rows[2])
        return matmul(first.reshape(-1, n), second.reshape(-1, n).T)

    moments = sum_blocks(block, (left.T, right.T, weights), 2 * TILE) / weights.sum()
    moments = moments.reshape(_BASIS.size, TILE, _BASIS.size, TILE)
    # Covariances, since a column that has passed through fitted pairs is only nearly uniform.
    A = moments[1:, :, 1:] - moments[1:, :, :1] * moments[:1, :, 1:]
    return A[0, :, 0], jnp.sum(A[:2, :, :2] ** 2, axis=(0, 2)), jnp.sum(A**2, axis=(0, 2))


def p_values(found: Screen, nobs: Array) -> Array:
    """Three nested score tests of independence, joined by Bonferroni's bound."""
    sums = found.rho**2, found.quadratic, found.strength
    linear, quadratic, quartic = (jnp.minimum(nobs * x, _LARGEST_STATISTIC) / 2 for x in sums)
    tails = erfc(jnp.sqrt(linear)), _gamma_tail(2, quadratic), _gamma_tail(8, quartic)
    bounds = jnp.stack([tail / share for tail, share in zip(tails, _SHARES, strict=True)])
    return jnp.minimum(bounds.min(axis=0), 1)


def _gamma_tail(shape: int, x: Array) -> Array:
    series = jnp.ones_like(x)
    for k in range(shape - 1, 0, -1):
        series = 1 + series * x / k
    return series * jnp.exp(-x)


def discoveries(p: Array, tested: Array, level: Array) -> Array:
    """Which of the `tested` hypotheses Benjamini & Hochberg (1995) reject at this level."""

    def count(threshold: Array) -> Array:
        return jnp.sum(tested & (p <= threshold), dtype=p.dtype)

    total = count(jnp.ones_like(level))
    return p <= lax.fori_loop(0, _THRESHOLD_STEPS, lambda _, x: level * count(x) / total, level)
