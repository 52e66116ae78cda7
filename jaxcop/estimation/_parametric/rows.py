"""What a family's likelihood needs of a sample's rows. Concrete rows stay on the host."""

import math

import numpy as np
from jax import Array

from jaxcop._data.sample import Sample, has_boxes, wide_sides
from jaxcop._util.arrays import namespace
from jaxcop._util.blocks import dot_rows
from jaxcop._util.host import detach, ndtri

# A side is a point up to so many logits or observations. More variables have costlier boxes.
_PAIR_POINT, _JOINT_POINT = (0.02, 1.5), (0.1, 2.5)
# Logits and scores are taken this far in from 0 and 1, so as to be finite.
_EDGE = 1e-6


def may_be_tied(sample: Sample) -> bool:
    """False if every row is known to be a point, which halves the code to compile."""
    found = has_boxes(sample, *_point(sample), least=0)
    return not isinstance(found, np.bool_) or bool(found)


def centres(sample: Sample) -> Array:
    """The midpoints, but half an observation inside where they are 0 or 1, as n/n is.

    On the edge itself one row would outweigh a hundred others.
    """
    xp, u, half = namespace(sample.lower), sample.midpoints, 0.5 / sample.nobs
    return xp.where(u <= 0, half, xp.where(u >= 1, 1 - half, u))


def narrowed(sample: Sample) -> Sample:
    """The sample with its narrow sides shrunk to points, and only its boxes weighted."""
    xp, wide, u = namespace(sample.lower), wide_sides(sample, *_point(sample)), centres(sample)
    lower, upper = (xp.where(wide, end, u) for end in (sample.lower, sample.upper))
    return Sample(lower, upper, xp.where(wide.any(axis=1), sample.weights, 0))


def lengths(sample: Sample) -> Array:
    """The length of each side in logits, `(n, d)`."""
    xp = namespace(sample.lower)
    low, high = (xp.clip(end, _EDGE, 1 - _EDGE) for end in (sample.lower, sample.upper))
    return xp.log(high * (1 - low) / (low * (1 - high)))


def rough_correlations(sample: Sample) -> Array:
    """Correlations from which to start a search: of the midpoints' normal scores, or near them."""
    xp, pair = namespace(sample.lower), sample.dim == 2
    sample = detach(sample)
    # A pair's search is quicker than these quantiles.
    scores = sample.midpoints - 0.5 if pair else ndtri(xp.clip(sample.midpoints, _EDGE, 1 - _EDGE))
    moments = dot_rows(scores * sample.weights[:, None], scores)
    scale = (xp.diag(moments) + _EDGE) ** -0.5
    plain = moments * xp.outer(scale, scale)
    normal = 2 * xp.sin(math.pi / 6 * plain) if pair else plain
    return xp.where(np.eye(sample.dim, dtype=bool), 1, normal)


def _point(sample: Sample) -> tuple[float, float]:
    return _PAIR_POINT if sample.dim == 2 else _JOINT_POINT
