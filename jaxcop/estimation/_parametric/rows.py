"""Sort a sample's rows into points, which are cheap, and distinct boxes, which are not."""

from typing import NamedTuple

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


class Points(NamedTuple):
    """The rows that are points, `(n, d)`. The others have weight zero."""

    u: Array
    weights: Array

    @staticmethod
    def of(sample: Sample, keep: Array) -> "Points":
        return Points(sample.midpoints, jnp.where(keep, sample.weights, 0))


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


def merged_weights(sample: Sample) -> Array:
    """The weights, with those of equal boxes moved onto one of them.

    Boxes meet through a hash table, run by run. A few stay apart, which costs only time.
    """

    def merge(run: Sample) -> Array:
        corners, size = lax.stop_gradient(jnp.hstack([run.lower, run.upper])), len(run.weights)
        own = jnp.arange(size, dtype=np.int32)
        bits = lax.bitcast_convert_type(corners.astype(np.float32), np.uint32)

        def attempt(target: Array, multiplier: Array) -> tuple[Array, None]:
            code = jnp.zeros(size, np.uint32)
            for column in columns(bits):
                code = (code ^ column) * multiplier
                code ^= code >> 15
            slot, waiting = (code % (2 * size)).astype(np.int32), (target < 0) & (run.weights > 0)
            table = jnp.full(2 * size, size - 1, np.int32)
            leader = table.at[slot].min(jnp.where(waiting, own, size - 1))[slot]
            return jnp.where(
                waiting & (corners[leader] == corners).all(axis=1), leader, target
            ), None

        target = lax.scan(attempt, jnp.full(size, -1, np.int32), _MULTIPLIERS)[0]
        return jnp.zeros_like(run.weights).at[jnp.where(target < 0, own, target)].add(run.weights)

    return jax.vmap(merge)(split(sample, RUN, "constant")).ravel()[: len(sample.weights)]


def stable_order(classes: Array) -> Array:
    """`argsort` of a few small integers, by a sort of one array, which is the faster."""
    n = len(classes)
    return lax.sort(classes * n + jnp.arange(n, dtype=np.int32), is_stable=False) % n


def score_correlations(sample: Sample) -> Array:
    """The correlations of the normal scores of the midpoints, from which searches start."""

    def block(rows: Sample) -> Array:
        scores = Normal().quantile(Unit(jnp.clip(rows.midpoints, _EDGE, 1 - _EDGE)))
        return matmul(scores.T * rows.weights[None], scores)

    moments = sum_blocks(block, lax.stop_gradient(sample), sample.dim)
    scale = lax.rsqrt(jnp.diag(moments) + _EDGE)
    return jnp.where(np.eye(sample.dim, dtype=bool), 1, moments * jnp.outer(scale, scale))
