"""Measure the dependence of every pair that may become an edge, and test it.

The measure is the matrix `A = E[φ(U) φ(V)ᵀ]` on the Legendre polynomials of degrees one to four,
which sees curved and X-shaped dependence as well as monotone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import Numbers, Scalar, matmul, namespace
from jaxcop._util.blocks import pad_rows, sum_blocks
from jaxcop._util.host import detach, put, special
from jaxcop._util.stages import repeat, when
from jaxcop.bases import Legendre

_BASIS = Legendre(5)
# Columns are compared in tiles of this many, each pair of tiles by one matrix product.
_TILE = 16
# The tests of the first 1, 2² and 4² entries of A share the level in these parts.
_SHARES = 0.6, 0.25, 0.15
# Past this χ² every p-value is as good as zero, and its series would overflow in float32.
_LARGEST_STATISTIC = 400.0


class Screen(NamedTuple):
    """Arrays with one entry for each pair of nodes.

    Attributes:
        rho: `A₁₁`, which is Spearman's ρ.
        quadratic: The sum of the squares of A up to degree two.
        strength: The sum of all its squares.
    """

    rho: Numbers
    quadratic: Numbers
    strength: Numbers


class _Sweep(NamedTuple):
    table: Numbers  # The measures so far, with a last row and column for what is thrown away.
    i: Scalar  # The next two tiles.
    j: Scalar


def screen(values: Numbers, weights: Numbers, hub: Numbers, on: Scalar) -> Screen:
    """Compare the columns that share a hub, and no others.

    Args:
        values: `(2d, n)`, two columns for each node.
        weights: `(n,)`.
        hub: `(2d,)`, a label of what each column is conditioned on, or d for one that is unused.
        on: If False, nothing is measured.
    """
    xp, dim = namespace(values), len(hub) // 2

    def compare(table: Numbers, left: Numbers, right: Numbers, apart: Scalar) -> Numbers:
        """Enter each pair of nodes once. The tiles are `apart` unless they are the same."""
        measures = _measures(values[left], values[right], weights)
        left, right = left[:, None], right[None]
        wanted = (hub[left] == hub[right]) & (hub[left] < dim) & (apart | (left < right))
        return put(table, tuple(xp.where(wanted, x // 2, dim) for x in (left, right)), measures)

    table = xp.zeros((dim + 1, dim + 1, len(Screen._fields)), values.dtype)
    if xp is not np and len(hub) <= _TILE:
        columns = np.arange(len(hub), dtype=np.int32)
        table = when(on, lambda: compare(table, columns, columns, np.False_), table)
    else:
        # Sorted by hub, a tile meets only the next few. The last column is unused, so it pads.
        order = xp.argsort(hub, stable=True).astype(np.int32)
        tiles = pad_rows(order, (len(hub) // _TILE + 2) * _TILE, len(hub) - 1).reshape(-1, _TILE)
        lowest, highest = hub[tiles[:, 0]], xp.minimum(hub[tiles[:, -1]], dim - 1)

        def step(sweep: _Sweep) -> _Sweep:
            table, i, j = sweep
            meets = lowest[j + 1] <= highest[i]
            table = compare(table, tiles[i], tiles[j], i < j)
            return _Sweep(table, xp.where(meets, i, i + 1), xp.where(meets, j, i) + 1)

        start = _Sweep(table, np.int32(0), np.int32(0))
        table = repeat(lambda sweep: on & (lowest[sweep.i] < dim), step, start).table
    table = table[:dim, :dim]
    return Screen(*xp.moveaxis(table + table.swapaxes(0, 1), 2, 0))


def _measures(left: Numbers, right: Numbers, weights: Numbers) -> Numbers:
    """`(tile, tile, 3)`, in the order of `Screen`."""
    moments = detach(_moments(left, right, weights))
    # Covariances, since a column that has passed through fitted pairs is only nearly uniform.
    A = moments[1:, :, 1:] - moments[1:, :, :1] * moments[:1, :, 1:]
    sums = ((A[:degree, :, :degree] ** 2).sum(axis=(0, 2)) for degree in (2, 4))
    return namespace(A).stack([A[0, :, 0], *sums], axis=2)


@jax.jit
def _moments(left: Array, right: Array, weights: Array) -> Array:
    def block(rows: tuple[Array, Array, Array]) -> Array:
        first, second = (jnp.stack(_BASIS.stencil(x.T, unroll=True).weights) for x in rows[:2])
        first, n = first * rows[2][None, None], len(rows[2])
        return matmul(first.reshape(-1, n), second.reshape(-1, n).T)

    sums = sum_blocks(block, (left.T, right.T, weights), 2 * _TILE)
    # The first polynomial is one.
    return (sums / sums[0, 0]).reshape(_BASIS.size, len(left), _BASIS.size, len(right))


def p_values(found: Screen, nobs: Numbers) -> Numbers:
    """Three nested score tests of independence, joined by Bonferroni's bound."""
    xp, sums = namespace(found.rho), (found.rho**2, found.quadratic, found.strength)
    linear, quadratic, quartic = (xp.minimum(nobs * x, _LARGEST_STATISTIC) / 2 for x in sums)
    tails = special(linear).erfc(linear**0.5), _gamma_tail(2, quadratic), _gamma_tail(8, quartic)
    first, second, third = (tail / share for tail, share in zip(tails, _SHARES, strict=True))
    return xp.minimum(xp.minimum(first, second), xp.minimum(third, 1))


def _gamma_tail(shape: int, x: Numbers) -> Numbers:
    series = 1 + x / (shape - 1)
    for k in range(shape - 2, 0, -1):
        series = 1 + series * x / k
    return series * namespace(x).exp(-x)


def discoveries(p: Numbers, tested: Numbers, level: Scalar) -> Numbers:
    """Which of the `tested` hypotheses Benjamini & Hochberg (1995) reject at this level."""
    total = namespace(p).maximum(tested.sum(dtype=p.dtype), 1)

    # Their threshold is a fixed point. Each step but the last drops at least one hypothesis.
    def lower(counts: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        return (tested & (p <= level * counts[0] / total)).sum(dtype=p.dtype), counts[0]

    count, _ = repeat(lambda counts: counts[0] < counts[1], lower, (total, 2 * total))
    return p <= level * count / total
