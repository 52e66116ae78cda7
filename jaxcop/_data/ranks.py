"""Ranks, with ties and weights."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import clamp
from jaxcop._util.search import last_true
from jaxcop._util.stencil import lookup


class Counts(NamedTuple):
    """For each entry of a table, how many entries of its column are `below` it and `up_to` it."""

    below: Any
    up_to: Any


def count_on_host(columns: list[np.ndarray], rows: int) -> Counts:
    """Sort with NumPy, in each column's own dtype. The result is padded with zeros to `rows`."""
    counts = np.zeros((2, rows, len(columns)), np.int32)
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
        ordered, first = lax.sort(keys, is_stable=False), jnp.zeros(keys.shape, jnp.int32)
        return Counts(
            last_true(lambda i: lookup(ordered, i - 1) < keys, first, len(keys)),
            last_true(lambda i: lookup(ordered, i) <= keys, first, len(keys)) + 1,
        )

    return jax.vmap(column, 1, 1)(_sort_keys(lax.stop_gradient(x)))


def _sort_keys(x: Array) -> Array:
    """Integers in the order of `x`, which XLA sorts several times faster than floats."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x.astype(jnp.int32) if x.dtype == bool else x
    bits = lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))
    return jnp.where(bits < 0, -(bits & jnp.iinfo(bits.dtype).max), bits)


def intervals(counts: Counts, weights: Array) -> tuple[Array, Array]:
    """`F(x−)` and `F(x)` for the weighted empirical distribution function F of each column."""

    def column(counts: Counts) -> tuple[Array, Array]:
        # A tie's weights are dealt over all the places that it fills, so no place adds up more
        # than √n of them. In one place, a float32 sum would drift and then stall.
        row = lax.iota(counts.below.dtype, len(weights))
        place = counts.below + lax.rem(row, jnp.maximum(counts.up_to - counts.below, 1))
        tied = jnp.zeros_like(weights).at[place].add(weights, mode="promise_in_bounds")
        cdf = jnp.cumulative_sum(tied, include_initial=True)
        lower = clamp(lookup(cdf, counts.below) / cdf[-1])
        return lower, clamp(lookup(cdf, counts.up_to) / cdf[-1], lower)

    return jax.vmap(column, 1, 1)(counts)
