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
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jaxcop._copula import edges
from jaxcop._copula.interface import AbstractCopula
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import divide, eps, matmul, namespace
from jaxcop._util.random import open_uniform

# A box stands for its midpoint if it holds only this many observations, as the copies that a
# bootstrap makes do, or if it is this narrow.
_SMALL_TIE, _NARROW = 6, 0.01
# Rows with wide boxes are copied into this many spare rows, up to this many copies for each
# observation. A table of counts has few rows, and one point could not stand for a whole cell.
_SPARE_ROWS, _MOST_COPIES = 2048, 4
# A sweep of the Gaussian sampler costs d² a row, so many variables get fewer.
_FEWEST_SWEEPS, _MOST_SWEEPS, _SWEEP_BUDGET = 3, 60, 60 * 50**2
# Rounds go on until about this share of the first guess is left in the fit.
_LEFTOVER, MOST_ROUNDS = 0.03, 8
# The half-widths, as shares of a box, of the successive moves of the Metropolis sampler.
_MOVES = (0.5,) * 32 + (0.05,) * 16


class Latent(NamedTuple):
    """Rows with a point in each box.

    Attributes:
        source: `(N,)`, the row of the original sample.
        share: `(N,)`, the part of that row's weight that this one carries.
        place: `(N, d)`, how far each point is from its box's lower end to its upper.
        hidden: `(N, d)`.
        rounds: How many times the vine should be fitted.
    """

    source: Array
    share: Array
    place: Array
    hidden: Array
    rounds: Array

    def points(self, sample: Sample) -> tuple[Array, Array]:
        """The points and their weights, which follow the boxes under a derivative."""
        lower, upper = sample.lower[self.source], sample.upper[self.source]
        u = edges.inside(lower + self.place * (upper - lower))
        return u, sample.weights[self.source] * self.share


def wide(sample: Sample) -> Array:
    """`(n, d)` flags for the wide boxes of the rows that count. NumPy input stays on the host."""
    xp, n, width = namespace(sample.lower), sample.nobs, sample.upper - sample.lower
    # In a tiny sample even a few rows are a large tie.
    small_tie = xp.minimum(xp.floor(n / 16) + 1, _SMALL_TIE) + 0.5
    return (width * n > small_tie) & (width > _NARROW) & (sample.weights > 0)[:, None]


@jax.jit
def first_guess(sample: Sample) -> Latent:
    """Copy the rows with wide boxes, and draw their points from a Gaussian copula."""
    is_wide = wide(sample)
    source, share = _copies(sample.weights, is_wide.any(axis=1))
    rows = Sample(sample.lower[source], sample.upper[source], sample.weights[source] * share)

    def drawn() -> tuple[Array, Array]:
        hidden = is_wide & jax.vmap(_overlaps, (1, 1, None), 1)(*jax.tree.leaves(sample))
        return _gaussian_places(rows, is_wide[source]), hidden[source]

    middle = jnp.full_like(rows.lower, 0.5), jnp.zeros(rows.lower.shape, bool)
    place, hidden = lax.cond(is_wide.any(), drawn, lambda: middle)
    # A round leaves of the last guess about the share of a pair's rows that are incomplete.
    worst = matmul(rows.weights, hidden.astype(share.dtype)).max() / rows.nobs
    rounds = float(np.log(_LEFTOVER)) / jnp.log(jnp.minimum(worst * (2 - worst), 0.9))
    rounds = jnp.clip(jnp.ceil(rounds).astype(np.int32), 1, MOST_ROUNDS)
    return Latent(source, share, place, hidden, rounds)


def _copies(weights: Array, is_wide: Array) -> tuple[Array, Array]:
    heavy = jnp.where(is_wide, weights, 0)
    more = jnp.floor(_SPARE_ROWS * divide(heavy, heavy.sum()) * (1 - 8 * eps(weights)))
    copies = jnp.where(weights > 0, jnp.minimum(1 + more, _MOST_COPIES * jnp.ceil(weights)), 0)
    ends = jnp.cumsum(copies.astype(np.int32), dtype=np.int32)
    slots = jnp.arange(len(weights) + _SPARE_ROWS, dtype=np.int32)
    source = jnp.minimum(jnp.searchsorted(ends, slots, side="right"), len(weights) - 1)
    # Where one random point stands for several observations, it is still worth only one.
    excess = jnp.sum(weights * jnp.maximum(divide(heavy, copies), 1)) / weights.sum()
    share = divide(jnp.ones_like(copies), copies * excess)
    return source, jnp.where(slots < ends[-1], share[source], 0)


def _overlaps(lower: Array, upper: Array, weights: Array) -> Array:
    """Whether another interval of the column starts inside each, as none does inside a tie."""
    slack = 64 * eps(lower)
    starts = jnp.sort(jnp.where(weights > 0, lower, 1))
    following = jnp.append(starts, 1)[jnp.searchsorted(starts, lower + slack)]
    return following < upper - slack


def _uniforms(stream: int, number: Array, like: Array) -> Array:
    """Fixed random numbers. Rows added at the end leave those of the others as they are."""
    key = jax.random.fold_in(jax.random.key(stream, impl="threefry2x32"), number)
    return open_uniform(key, like.shape, like.dtype)


def _gaussian_places(rows: Sample, is_wide: Array) -> Array:
    """Gibbs sweeps over the normal scores, each after estimating their correlations (Hoff 2007)."""
    dim, nobs = rows.dim, rows.nobs
    low, high, free = *(ndtri(edges.inside(x.T)) for x in (rows.lower, rows.upper)), is_wide.T

    def sweep(number: Array, z: Array) -> Array:
        # The ridge, as of a few independent rows, keeps duplicate columns and n < d invertible.
        scatter = matmul(z * rows.weights[None], z.T) / nobs
        precision = jnp.linalg.inv(scatter + (1e-3 + dim / 2 / nobs) * jnp.eye(dim, dtype=z.dtype))

        def column(k: Array, z: Array) -> Array:
            def drawn() -> Array:
                scale = lax.rsqrt(precision[k, k])
                mean = z[k] - matmul(precision[k], z) * scale**2
                level = _uniforms(0, number * dim + k, mean)
                return mean + scale * _truncated(
                    (low[k] - mean) / scale, (high[k] - mean) / scale, level
                )

            return z.at[k].set(
                jnp.where(free[k], lax.cond(free[k].any(), drawn, lambda: z[k]), z[k])
            )

        return lax.fori_loop(np.int32(0), np.int32(dim), column, z)

    width = rows.upper - rows.lower
    start = rows.lower + width * jnp.where(is_wide, _uniforms(1, jnp.int32(0), width), 0.5)
    sweeps = np.int32(np.clip(_SWEEP_BUDGET // dim**2, _FEWEST_SWEEPS, _MOST_SWEEPS))
    z = lax.fori_loop(np.int32(0), sweeps, sweep, ndtri(edges.inside(start.T)))
    return jnp.where(is_wide, jnp.clip(divide(ndtr(z.T) - rows.lower, width), 0, 1), 0.5)


def _truncated(low: Array, high: Array, level: Array) -> Array:
    """A quantile of the standard normal law on `[low, high]`, worked in the lower tail."""
    sign = jnp.where(low + high > 0, -1, jnp.ones_like(low))
    a, b = ndtr(jnp.stack([sign * low, sign * high]))
    return jnp.clip(sign * ndtri(a + level * (b - a)), low, high)


@jax.jit
def redraw(vine: AbstractCopula, sample: Sample, latent: Latent, number: Array) -> Latent:
    """Move the hidden points towards their law under `vine`, one in each row at a time."""
    turn = jnp.cumsum(latent.hidden, axis=1, dtype=np.int32)
    count = jnp.maximum(turn[:, -1:], 1)

    def move(
        state: tuple[Array, Array], step: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        (place, log_density), (index, reach) = state, step
        shift, level = _uniforms(2, number * (len(_MOVES) + 1) + index, place[:, :2]).T
        moving = latent.hidden & (turn - 1 == index % count)
        proposal = jnp.where(moving, (place + reach * (2 * shift[:, None] - 1)) % 1, place)
        new = vine._logpdf(latent._replace(place=proposal).points(sample)[0])
        taken = jnp.log(level) < new - log_density
        return (
            jnp.where(taken[:, None], proposal, place),
            jnp.where(taken, new, log_density),
        ), None

    # The first move is no move, and finds the density at the start.
    reaches = jnp.array([0, *_MOVES], latent.place.dtype)
    start = latent.place, jnp.full_like(latent.share, -jnp.inf)
    place, _ = lax.scan(move, start, (jnp.arange(len(reaches), dtype=np.int32), reaches))[0]
    return latent._replace(place=place)
