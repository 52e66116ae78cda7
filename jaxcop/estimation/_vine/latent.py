"""Place a point in each wide box: a large tie, a censored value or a gap.

Passing boxes up the trees would fit each later pair given a *range* of its conditioning variables,
whereas the vine is sampled given their *values*. The dependence that runs through such a variable
would then count twice. So the vine is fitted to points drawn inside the boxes.

For a tie any point will do, since the ties cut the axis into cells and the points are in the right
ones. Drawing it from a Gaussian copula, given the rest of its row, only makes the density smoother.
A *hidden* value, one that is censored or missing, is then drawn again from the fitted vine, and the
vine is fitted again: the stochastic EM algorithm of Celeux & Diebolt (1985).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxcop._copula.interface import AbstractCopula
from jaxcop._data.sample import Sample, has_boxes, wide_sides
from jaxcop._util.arrays import Numbers, Scalar, clamp, divide, eps, is_concrete, namespace
from jaxcop._util.host import by_column, detach, dot, inverse, put, special
from jaxcop._util.random import uniforms
from jaxcop._util.search import last_true
from jaxcop._util.stages import fold, when

# A box stands for its midpoint if it is no longer than this in logits: 0.01 at the median.
_RESOLUTION = 0.04
# Rows with wide boxes are copied into this many spare rows, up to this many copies for each
# observation. A table of counts has few rows, and one point could not stand for a whole cell.
_SPARE_ROWS, _MOST_COPIES = 2048, 4
# A sweep of the Gaussian sampler costs d² a row, so many variables get fewer.
_FEWEST_SWEEPS, _MOST_SWEEPS, _SWEEP_BUDGET = 3, 60, 60 * 50**2
# Rounds go on until about this share of the first guess is left in the fit.
_LEFTOVER, _MOST_ROUNDS = 0.03, 8
# The half-widths, as shares of a box, of the successive moves of the Metropolis sampler.
_MOVES = (0.5,) * 32 + (0.05,) * 16
# The streams of random numbers.
_GIBBS, _SHIFTS, _LEVELS = range(3)


class Latent(NamedTuple):
    """Rows with a point in each box.

    Attributes:
        source: `(N,)`, the row of the original sample.
        share: `(N,)`, the part of that row's weight that this one carries.
        place: `(N, d)`, how far each point is from its box's lower end to its upper.
        hidden: `(N, d)`, or `None` if the sample is known to be complete.
    """

    source: Numbers
    share: Numbers
    place: Numbers
    hidden: Numbers | None


def points(sample: Sample, latent: Latent | None) -> tuple[Numbers, Numbers]:
    """The points and their weights, which follow the boxes under a derivative."""
    if latent is None:
        return _inside(sample.midpoints), sample.weights
    lower, upper = sample.lower[latent.source], sample.upper[latent.source]
    u = _inside(lower + latent.place * (upper - lower))
    return u, sample.weights[latent.source] * latent.share


def first_guess(sample: Sample) -> Latent | None:
    """Copy the rows with wide boxes, if there can be any, and draw from a Gaussian copula."""
    boxes, xp = has_boxes(sample, _RESOLUTION), namespace(sample.lower)
    if is_concrete(boxes) and not boxes:
        return None
    wide = wide_sides(sample, _RESOLUTION) & boxes
    source, share = _copies(sample.weights, wide.any(axis=1))

    def draw() -> Numbers:
        rows = Sample(sample.lower[source], sample.upper[source], sample.weights[source] * share)
        return _gaussian_places(rows, wide[source])

    place = when(boxes, draw, xp.full((len(source), sample.dim), 0.5, share.dtype))
    hidden = None if sample._complete else when(boxes, lambda: wide & _overlaps(sample), wide)
    return Latent(source, share, place, None if hidden is None else hidden[source])


def count_rounds(sample: Sample, latent: Latent | None) -> Scalar:
    """How many times the vine should be fitted."""
    if latent is None or latent.hidden is None:
        return np.int32(1)
    xp, weights = namespace(latent.share), sample.weights[latent.source] * latent.share
    # A round leaves of the last guess about the share of a pair's rows that are incomplete.
    worst = xp.where(latent.hidden, weights[:, None], 0).sum(axis=0).max() / weights.sum()
    left = xp.clip(worst * (2 - worst), _LEFTOVER / 2, 0.9)
    rounds = xp.ceil(float(np.log(_LEFTOVER)) / xp.log(left))
    return xp.clip(rounds.astype(np.int32), 1, _MOST_ROUNDS)


def _inside(u: Numbers) -> Numbers:
    return clamp(u, eps(u) ** 2, 1 - eps(u) / 2)


def _copies(weights: Numbers, wide: Numbers) -> tuple[Numbers, Numbers]:
    xp = namespace(weights)
    heavy = xp.where(wide, weights, 0)
    more = xp.floor(_SPARE_ROWS * divide(heavy, heavy.sum()) * (1 - 8 * eps(weights)))
    copies = xp.minimum(1 + more, _MOST_COPIES * xp.ceil(weights))
    starts = xp.cumulative_sum(copies.astype(np.int32), dtype=np.int32, include_initial=True)
    slots = xp.arange(len(weights) + _SPARE_ROWS, dtype=np.int32)
    source = last_true(lambda row: starts[row] <= slots, 0 * slots, len(weights))
    # Where one random point stands for several observations, it is still worth only one.
    excess = xp.sum(weights * xp.maximum(divide(heavy, copies), 1)) / weights.sum()
    share = divide(xp.ones_like(copies), copies * excess)
    return source, xp.where(slots < starts[-1], share[source], 0)


def _overlaps(sample: Sample) -> Numbers:
    """Whether another interval of its column starts inside each, as none does inside a tie."""
    xp, rounding = namespace(sample.lower), 64 * eps(sample.lower)

    def column(lower: Numbers, upper: Numbers) -> Numbers:
        starts = xp.append(xp.sort(xp.where(sample.weights > 0, lower, 1)), 1)
        return starts[xp.searchsorted(starts[:-1], lower + rounding)] < upper - rounding

    return by_column(column, sample.lower, sample.upper)


@jax.jit(static_argnums=(2, 3))
def _uniforms(stream: int, number: Numbers, size: int, dtype: np.dtype) -> Array:
    """Fixed random numbers. Rows added at the end leave those of the others as they are."""
    return uniforms(jnp.stack([jnp.uint32(stream), jnp.uint32(number)]), 0, 1, size, dtype)


def _gaussian_places(rows: Sample, wide: Numbers) -> Numbers:
    """Gibbs sweeps over the normal scores, each after estimating their correlations (Hoff 2007)."""
    xp, dim, nobs, dtype = namespace(wide), rows.dim, rows.nobs, rows.lower.dtype
    ends = xp.where(wide[None], xp.stack([rows.lower, rows.upper]), rows.midpoints[None])
    low, high = special(ends).ndtri(xp.stack([_inside(end.T) for end in ends]))
    free, eye = xp.any(wide, axis=0), np.eye(dim, dtype=dtype)

    def sweep(z: Numbers, number: Numbers) -> Numbers:
        # The ridge, as of a few independent rows, keeps duplicate columns and n < d invertible.
        scatter = dot(z * rows.weights[None], z.T) / nobs + (1e-3 + dim / 2 / nobs) * eye
        precision = inverse(xp.where(number > 0, scatter, eye))

        def draw(z: Numbers, k: Numbers) -> Numbers:
            level = _uniforms(_GIBBS, number * dim + k, z.shape[1], dtype)
            mean = z[k] - dot(precision[k], z) / precision[k, k]
            return put(z, k, _truncated(mean, precision[k, k] ** -0.5, low[k], high[k], level))

        return fold(lambda z, k: when(free[k], lambda: draw(z, k), z), z, _count(dim))

    sweeps = np.clip(_SWEEP_BUDGET // dim**2, _FEWEST_SWEEPS, _MOST_SWEEPS)
    u = special(ends).ndtr(fold(sweep, (low + high) / 2, _count(sweeps)).T)
    return xp.where(wide, xp.clip(divide(u - rows.lower, rows.upper - rows.lower), 0, 1), 0.5)


def _count(n: int) -> np.ndarray:
    return np.arange(n, dtype=np.int32)


@jax.jit
def _truncated(mean: Array, scale: Array, low: Array, high: Array, level: Array) -> Array:
    """A quantile of a normal law on `[low, high]`, worked in the lower tail."""
    scale = jnp.where(low + high > 2 * mean, -scale, scale)
    a, b = ndtr((jnp.stack([low, high]) - mean[None]) / scale[None])
    return jnp.clip(mean + scale * ndtri(a + level * (b - a)), low, high)


class _Chain(NamedTuple):
    place: Numbers
    log_density: Numbers


def redraw(sample: Sample, latent: Latent, number: Scalar, vine: AbstractCopula) -> Latent:
    """Move the hidden points towards their law under `vine`, one in each row at a time."""
    xp, dtype = namespace(latent.place), latent.place.dtype
    turn = xp.cumsum(latent.hidden, axis=1, dtype=np.int32)
    count = xp.maximum(turn[:, -1:], 1)
    # The first move is no move, and finds the density at the start.
    reaches = xp.array([0, *_MOVES], dtype)

    def move(chain: _Chain, index: Numbers) -> _Chain:
        shift, level = (
            detach(_uniforms(stream, number * len(reaches) + index, len(turn), dtype))
            for stream in (_SHIFTS, _LEVELS)
        )
        moving = latent.hidden & (turn - 1 == index % count)
        moved = chain.place + (reaches[index] * (2 * shift - 1))[:, None]
        place = xp.where(moving, moved - xp.floor(moved), chain.place)
        new = detach(vine.logpdf(points(sample, latent._replace(place=place))[0]))
        taken = xp.log(level) + chain.log_density < new
        return _Chain(
            xp.where(taken[:, None], place, chain.place), xp.where(taken, new, chain.log_density)
        )

    start = _Chain(latent.place, xp.full_like(latent.share, -np.inf))
    return latent._replace(place=fold(move, start, _count(len(reaches))).place)
