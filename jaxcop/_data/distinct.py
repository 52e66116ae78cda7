"""Sum over the distinct boxes of a sample: a table of a few categories has few, however long."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._data.sample import Sample
from jaxcop._util.arrays import Numbers, namespace
from jaxcop._util.blocks import RUN, Tree, by_platform, sum_blocks
from jaxcop._util.derivatives import sparse_jvp
from jaxcop._util.host import detach, host_or_jit
from jaxcop._util.pytree import with_fields
from jaxcop._util.stages import fold
from jaxcop._util.tally import tally

# A function of something that all rows share and of some rows, to which weight zero adds nothing.
Summand = Callable[[Tree, Sample], Array]

# Enough rows for a matrix product to run at speed.
_CPU_ROWS = 128
# Odd multipliers for two rounds of hashing: 2³² times the fractional parts of φ and √2.
_MULTIPLIERS = np.array([0x9E3779B9, 0x6A09E667], np.uint32)


class Distinct(NamedTuple):
    """A sample, and a copy with equal boxes merged. `Distinct.of(sample)` makes one.

    Attributes:
        sample: As it was given.
        merged: Of the same shape and dtype. Its first `size` rows carry all the weight, in the
            order of their first appearance. Each is one row of `sample` with the weight of all its
            equals, so its derivatives are right only while equal boxes move together.
        size: An int32 scalar.
    """

    sample: Sample
    merged: Sample
    size: Array

    @staticmethod
    @host_or_jit()
    def of(sample: Sample) -> "Distinct":
        """Merge the rows of positive weight. A concrete sample gives NumPy's arrays, uncompiled.

        Boxes meet through a hash table. A few equal ones may stay apart, which costs only time.
        """
        xp, n = namespace(sample.weights), len(sample.weights)
        own, leaders, used = xp.arange(n, dtype=np.int32), _leaders(sample), sample.weights > 0
        count = xp.cumsum(used & (leaders == own), dtype=np.int32)
        group = xp.where(used, count[leaders] - 1, n)
        first = _first_rows(group, n)
        weights = tally(group, sample.weights, n).astype(sample.weights.dtype)
        lower, upper = sample.lower[first], sample.upper[first]
        merged = with_fields(sample, lower=lower, upper=upper, weights=weights)
        return Distinct(sample, merged, count[-1])

    def total(self, fn: Summand, shared: Tree, width: int) -> Array:
        """`fn(shared, sample)`, for an `fn` that holds `width` numbers for each row.

        The value costs `size` rows. Derivatives go through `sample`, so they are always right.
        """
        return _total(fn, width, shared, self)


def _leaders(sample: Sample) -> Array:
    """For each row of positive weight the first with the same box, or else the row itself."""
    xp, n = namespace(sample.weights), len(sample.weights)
    corners = xp.hstack([sample.lower, sample.upper])
    bits = detach(corners).astype(np.float32).view(np.uint32)
    salts = np.arange(1, 2 * bits.shape[1], 2, dtype=np.uint32) * _MULTIPLIERS[0]
    code = _scramble(_scramble(bits, salts[None]), _MULTIPLIERS[1]).sum(axis=1, dtype=np.uint32)

    def attempt(found: Array, multiplier: Numbers) -> Array:
        cell = (_scramble(code, multiplier) % np.uint32(2 * n)).astype(np.int32)
        waiting = (found < 0) & (sample.weights > 0)
        leader = _first_rows(xp.where(waiting, cell, 2 * n), 2 * n)[cell]
        return xp.where(waiting & (corners[leader] == corners).all(axis=1), leader, found)

    found = fold(attempt, xp.full(n, -1, np.int32), _MULTIPLIERS)
    return xp.where(found < 0, xp.arange(n, dtype=np.int32), found)


def _scramble(code: Array, multiplier: Numbers) -> Array:
    product = code * multiplier
    return product ^ (product >> 15)


def _first_rows(place: Array, places: int) -> Array:
    """The first row in each place below `places`, or the last row of all if it has none."""
    xp, n = namespace(place), len(place)
    table, own = xp.full(places + 1, n - 1, np.int32), xp.arange(n, dtype=np.int32)
    if xp is not np:
        return table.at[place].min(own)[:-1]
    np.minimum.at(table, place, own)
    return table[:-1]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _total(fn: Summand, width: int, shared: Tree, rows: Distinct) -> Array:
    def loop(size: int, shared: Tree, merged: Sample, count: Array) -> Array:
        size = min(size, len(merged.weights))

        def block(i: Array) -> Array:
            index = i * size + jnp.arange(size, dtype=np.int32)
            take = partial(jnp.take, indices=index, axis=0, mode="fill", fill_value=0)
            return fn(shared, jax.tree.map(take, merged))

        zero = jnp.zeros_like(jax.eval_shape(block, count))
        return lax.fori_loop(np.int32(0), -(-count // size), lambda i, x: x + block(i), zero)

    cpu, accelerator = partial(loop, _CPU_ROWS), partial(loop, RUN)
    return by_platform(shared, rows.merged, rows.size, cpu=cpu, accelerator=accelerator)


def _total_jvp(
    fn: Summand, width: int, primals: tuple[Tree, Distinct], tangents: tuple[Tree, Distinct]
) -> tuple[Array, Array]:
    # A loop of unknown length has no reverse mode, and equal boxes may move apart.
    def plain(shared: Tree, rows: Distinct) -> Array:
        return sum_blocks(partial(fn, shared), rows.sample, width)

    return _total(fn, width, *primals), sparse_jvp(plain, primals, tangents)


_total.defjvp(_total_jvp, symbolic_zeros=True)
