"""Tell a sample's points, which are cheap, from its boxes, which are not."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.unit import Unit
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import matmul
from jaxcop._util.blocks import sum_blocks
from jaxcop.reference._laws import Normal

# A side's length in logits is taken this far in from 0 and 1, so as to be finite.
_EDGE = 1e-6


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


def centres(sample: Sample) -> Array:
    """The midpoints, but half an observation inside where they are 0 or 1, as n/n is.

    On the edge itself one row would outweigh a hundred others.
    """
    u, half = sample.midpoints, 0.5 / sample.nobs
    return jnp.where(u <= 0, half, jnp.where(u >= 1, 1 - half, u))


def narrowed(sample: Sample, length: Array) -> Sample:
    """The sample with its sides of length zero shrunk to points, and only its boxes weighted."""
    lower, upper = (jnp.where(length > 0, x, centres(sample)) for x in (sample.lower, sample.upper))
    return Sample(lower, upper, jnp.where((length > 0).any(axis=1), sample.weights, 0))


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
