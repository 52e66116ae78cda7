"""Sort a sample's rows into points, which are cheap, and distinct boxes, which are not."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._data.sample import Sample
from jaxcop._util.arrays import columns, matmul
from jaxcop._util.blocks import RUN, split, sum_blocks
from jaxcop.reference._laws import Normal
from jaxcop.reference._unit import Unit

# A side's length in logits is taken this far in from 0 and 1, so as to be finite.
_EDGE = 1e-6
# Odd multipliers for two rounds of hashing: 2³² times the fractional parts of φ and √2.
_MULTIPLIERS = np.array([0x9E3779B9, 0x6A09E667], np.uint32)


def lengths(sample: Sample, rows: float, least: float) -> Array:
    """The length of each side in logits, `(n, d)`, and zero for one that counts as a point.

    That is a side that holds no more than `rows` observations, as the rank of an untied value does,
    or one shorter than `least`, over which no density of interest bends.
    """
    lower, upper = lax.stop_gradient((sample.lower, sample.upper))
    low, high = (jnp.clip(end, _EDGE, 1 - _EDGE) for end in (lower, upper))
    length = jnp.log(high * (1 - low) / (low * (1 - high)))
    point = (upper - lower <= rows / sample.nobs) | (length <= least)
    return jnp.where(point, 0, length)


def narrowed(sample: Sample, length: Array) -> Sample:
    """The sample with its sides of length zero shrunk to their midpoints."""
    ends = (jnp.where(length > 0, end, sample.midpoints) for end in (sample.lower, sample.upper))
    return Sample(*ends, sample.weights)


def leaders(sample: Sample) -> Array:
    """For each row, one with the same box, which will carry its weight.

    Boxes meet through a hash table. A few stay apart, which costs only time. So do those of
    different runs, so that no float32 weight is a long sum.
    """

    def within(run: Sample) -> Array:
        corners, size = jnp.hstack([run.lower, run.upper]), len(run.weights)
        own = jnp.arange(size, dtype=np.int32)
        bits = lax.bitcast_convert_type(corners.astype(np.float32), np.uint32)

        def attempt(found: Array, multiplier: Array) -> tuple[Array, None]:
            code = jnp.zeros(size, np.uint32)
            for column in columns(bits):
                code = (code ^ column) * multiplier
                code ^= code >> 15
            slot, waiting = (code % (2 * size)).astype(np.int32), (found < 0) & (run.weights > 0)
            table = jnp.full(2 * size, size - 1, np.int32)
            leader = table.at[slot].min(jnp.where(waiting, own, size - 1))[slot]
            return jnp.where(
                waiting & (corners[leader] == corners).all(axis=1), leader, found
            ), None

        found = lax.scan(attempt, jnp.full(size, -1, np.int32), _MULTIPLIERS)[0]
        return jnp.where(found < 0, own, found)

    local = jax.vmap(within)(split(sample, RUN, "constant"))
    starts = np.arange(0, local.size, local.shape[1], dtype=np.int32)
    return (local + starts[:, None]).ravel()[: len(sample.weights)]


def distinct(sample: Sample, tiers: Array, count: int) -> tuple[Array, Array, Array]:
    """The boxes of positive weight, merged and sorted by their `tiers`, from 0 to `count − 1`.

    Returns:
        The order of the rows, the merged weights of the rows as they stand, and the number of
        distinct boxes in each tier.
    """
    own = jnp.arange(len(tiers), dtype=np.int32)
    fixed = lax.stop_gradient(sample)

    def arrange(_: Array, __: tuple[Array, ...]) -> tuple[Array, ...]:
        leader = leaders(fixed)
        tier = jnp.where((leader == own) & (fixed.weights > 0), tiers, count)
        counts = jnp.sum(
            tier[None] == np.arange(count, dtype=np.int32)[:, None], axis=1, dtype=np.int32
        )
        # One array of keys sorts several times faster than `argsort`'s two.
        return leader, lax.sort(tier * len(own) + own, is_stable=False) % len(own), counts

    # A loop of at most one pass, unlike `cond`, is skipped under `vmap` if no member needs it.
    passes = (fixed.weights > 0).any().astype(np.int32)
    leader, order, counts = lax.fori_loop(
        np.int32(0), passes, arrange, (own, own, jnp.zeros(count, np.int32))
    )
    return order, jnp.zeros_like(sample.weights).at[leader].add(sample.weights), counts


def rough_correlations(sample: Sample) -> Array:
    """Correlations from which to start a search: of the midpoints' normal scores, or near them."""

    def block(rows: Sample) -> Array:
        if sample.dim == 2:  # A pair's search is quicker than these quantiles.
            scores = rows.midpoints - 0.5
        else:
            scores = Normal().quantile(Unit(jnp.clip(rows.midpoints, _EDGE, 1 - _EDGE)))
        return matmul(scores.T * rows.weights[None], scores)

    moments = sum_blocks(block, lax.stop_gradient(sample), sample.dim)
    scale = lax.rsqrt(jnp.diag(moments) + _EDGE)
    plain = moments * jnp.outer(scale, scale)
    normal = 2 * jnp.sin(math.pi / 6 * plain) if sample.dim == 2 else plain
    return jnp.where(np.eye(sample.dim, dtype=bool), 1, normal)
