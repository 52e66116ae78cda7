"""Sum over the distinct boxes of a sample: a table of a few categories has few, however long."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._data.sample import Sample
from jaxcop._util.blocks import RUN, Tree, by_platform, sum_blocks
from jaxcop._util.derivatives import sparse_jvp
from jaxcop._util.tally import tally

# A function of something that all rows share and of some rows, to which weight zero adds nothing.
Summand = Callable[[Tree, Sample], Array]

# Enough rows for a matrix product to run at speed.
_CPU_ROWS = 128
# Odd, and 2³² over the golden ratio: Knuth's multiplier for hashing.
_MIX = np.uint32(2654435761)


class Distinct(NamedTuple):
    """A sample, and a copy with equal boxes merged.

    Attributes:
        sample: As it was given. Derivatives are taken through it.
        merged: Its first `size` rows carry all the weight.
        size: A traced integer.
    """

    sample: Sample
    merged: Sample
    size: Array

    @staticmethod
    def of(sample: Sample) -> "Distinct":
        """Sort the rows by a hash, and merge equal neighbours. A collision only costs a row."""
        lower, upper, weights = jax.tree.leaves(lax.stop_gradient(sample))
        corners, n = jnp.concatenate([lower, upper], axis=1), len(weights)
        key = jnp.zeros(n, np.uint32)
        for bits in lax.bitcast_convert_type(corners.astype(np.float32), np.uint32).T:
            key = (key ^ (key >> 15) ^ bits) * _MIX
        order = jnp.argsort(jnp.where(weights > 0, key >> 1, ~np.uint32(0)), stable=False)
        corners, weights = corners[order], weights[order]
        new = jnp.any(corners != jnp.roll(corners, 1, axis=0), axis=1).at[0].set(True)
        group = jnp.cumsum(new, dtype=np.int32) - 1
        corners = jnp.zeros_like(corners).at[jnp.where(new, group, n)].set(corners, mode="drop")
        lower, upper = jnp.split(corners, 2, axis=1)
        merged = Sample(lower, upper, tally(group, weights, n))
        return Distinct(sample, merged, jnp.where(weights > 0, group + 1, 0).max())

    def total(self, fn: Summand, shared: Tree, width: int) -> Array:
        """`fn(shared, sample)`, for an `fn` that holds `width` numbers for each row."""
        return _total(fn, width, shared, self)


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
