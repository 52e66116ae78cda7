"""Ranks, with ties and weights."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import Numbers, clamp, namespace
from jaxcop._util.host import by_column
from jaxcop._util.search import last_true
from jaxcop._util.stencil import lookup
from jaxcop._util.tally import scatter


class Counts(NamedTuple):
    """For each entry of a table, how many entries of its column are `below` it and `up_to` it."""

    below: Array
    up_to: Array


def count_on_host(columns: Sequence[Numbers]) -> Counts:
    """Sort with NumPy, in each column's own dtype."""
    counts = np.empty((2, len(columns), len(columns[0])), np.int32).mT
    for k, column in enumerate(columns):
        column = np.ascontiguousarray(column)
        order = np.argsort(column)
        ordered = column[order]
        edges = np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]).nonzero()[0]
        edges = edges.astype(np.int32)
        for count, ends in zip(counts, (edges[:-1], edges[1:]), strict=True):
            count[order, k] = ends if len(ends) == len(order) else np.repeat(ends, np.diff(edges))
    return Counts(*counts)


@jax.jit
def count_traced(x: Array) -> Counts:
    """The same counts from JAX's sort."""

    def column(keys: Array) -> Counts:
        ordered, first = lax.sort(keys, is_stable=False), jnp.zeros((2, len(keys)), jnp.int32)
        with_ties = np.array([[False], [True]])

        def counted(count: Array) -> Array:
            last = lookup(ordered, count - 1)
            return (last < keys[None]) | (with_ties & (last == keys[None]))

        # One search finds both counts, and so is compiled once.
        return Counts(*last_true(counted, first, len(keys) + 1))

    return jax.vmap(column, 1, 1)(_sort_keys(lax.stop_gradient(x)))


def _sort_keys(x: Array) -> Array:
    """Integers in the order of `x`, which XLA sorts several times faster than floats."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x.astype(jnp.int32) if x.dtype == bool else x
    bits = lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))
    return jnp.where(bits < 0, -(bits & jnp.iinfo(bits.dtype).max), bits)


def intervals(counts: Counts, weights: Numbers) -> tuple[Array, Array]:
    """`F(x−)` and `F(x)` for the weighted empirical distribution function F of each column."""
    xp, n = namespace(weights, *counts), len(weights)

    def column(below: Numbers, up_to: Numbers) -> tuple[Array, Array]:
        # A tie's weights are dealt over all the slots that it fills, so no slot adds up more than
        # √n of them. In one slot, a float32 sum would drift and then stall.
        slot = below + xp.fmod(xp.arange(n, dtype=below.dtype), xp.maximum(up_to - below, 1))
        return levels(scatter(slot, weights, n), below, up_to)

    return by_column(column, *counts)


def levels(masses: Numbers, start: Numbers, stop: Numbers) -> tuple[Array, Array]:
    """The shares of the `masses` that lie before the slots `start` and `stop`."""
    cdf = namespace(masses).cumulative_sum(masses, include_initial=True)
    lower = clamp(lookup(cdf, start) / cdf[-1])
    return lower, clamp(lookup(cdf, stop) / cdf[-1], lower)
