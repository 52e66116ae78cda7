"""What follows numerically from a Rosenblatt transform, for any number of variables."""

import itertools
from collections.abc import Callable
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula import edges
from jaxcop._copula.hooks import Hooks
from jaxcop._util.arrays import as_float, clamp, divide, eps, matmul
from jaxcop._util.blocks import map_blocks
from jaxcop._util.derivatives import with_slope
from jaxcop._util.quadrature import gauss, grid_points
from jaxcop._util.random import open_uniform
from jaxcop._util.roots import invert

# A box has 2ᵈ corners. Beyond this many variables their sum is slow, and cancels.
MOST_CORNERED = 8
# Points of an expectation under the copula, of a box's mass, and of a box's mean density.
_RULE_POINTS, _MASS_POINTS, _DENSITY_POINTS = 2**14, 2**11, 2**9
# Gauss points on each axis of a pair's expectation: three for each polynomial of `expansion`.
_PAIR_NODES = 192
# Beyond this many variables Sobol' points gain little, and their table would be large.
_MOST_SOBOL = 64

# From a traced k and points `(n, d)` to column k of their Rosenblatt transform.
ColumnCdf = Callable[[Array, Array], Array]


def with_column(u: Array, k: Array | int, values: Array) -> Array:
    """`u` with column k, which may be traced, replaced."""
    return jnp.where((jnp.arange(u.shape[1], dtype=np.int32) == k)[None], values[:, None], u)


def column_cdf(copula: Hooks) -> ColumnCdf:
    """The one that takes its column from the whole transform."""
    return lambda k, u: edges.checked_rosenblatt(copula, u)[:, k]


def _column_quantile(cdf: ColumnCdf, k: Array, u: Array, level: Array) -> Array:
    return invert(lambda v: cdf(k, with_column(u, k, edges.inside(v))), level, level)


def inverse_rosenblatt(cdf: ColumnCdf, w: Array) -> Array:
    """Invert one variable at a time."""

    def step(u: Array, k: Array) -> tuple[Array, None]:
        return with_column(u, k, edges.inside(_column_quantile(cdf, k, u, w[:, k]))), None

    return lax.scan(step, w, jnp.arange(1, w.shape[1], dtype=np.int32))[0]


def is_point(lower: Array, upper: Array) -> Array:
    """Whether an interval is so narrow that a difference loses more digits than its midpoint."""
    return upper - lower <= eps(upper) ** (1 / 3) * jnp.minimum(upper, 1 - lower)


def is_rounding(low: Array, high: Array) -> Array:
    """Whether the difference of two probabilities is mostly their rounding errors."""
    return high - low <= 256 * eps(high) * high


def propose(cdf: ColumnCdf, lower: Array, upper: Array, levels: Array) -> tuple[Array, Array]:
    """Draw each variable within its side given those before it, as in Genz (1992).

    The weight is the product of the conditional densities, each averaged over its side.
    """

    def step(u: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        def below(v: Array) -> Array:
            return edges.settle(v, cdf(k, with_column(u, k, edges.inside(v))))

        low, high, level = lower[:, k], upper[:, k], levels[:, k]
        ends = jnp.stack([low, high, (low + high) / 2])
        (a, b, _), slopes = with_slope(jax.vmap(below), ends)
        point = is_point(low, high) | is_rounding(a, b)
        mean = jnp.where(point, slopes[2], divide(b - a, jnp.where(point, 0, high - low)))
        found = _column_quantile(cdf, k, u, edges.inside(a + level * (b - a)))
        v = jnp.where(point, low + level * (high - low), clamp(found, low, high))
        return with_column(u, k, edges.inside(v)), (v, edges.safe_log(mean))

    axes = jnp.arange(lower.shape[1], dtype=np.int32)
    values, logs = lax.scan(step, jnp.full_like(lower, 0.5), axes)[1]
    return values.T, logs.sum(axis=0)


def mass(copula: Hooks, lower: Array, upper: Array) -> Array:
    """The probability of boxes, by quasi-Monte Carlo."""
    log_mean = _log_mean_weight(copula, _MASS_POINTS, lower, upper)
    return jnp.exp(log_mean + edges.safe_log(upper - lower).sum(axis=1))


def log_mean_density(copula: Hooks, lower: Array, upper: Array) -> Array:
    """The log of the mean density over boxes: exact for points, else by quasi-Monte Carlo."""
    point = is_point(lower, upper).all(axis=1)
    at_centre = edges.logpdf(copula, (lower + upper) / 2)

    def averaged() -> Array:
        return jnp.where(point, at_centre, _log_mean_weight(copula, _DENSITY_POINTS, lower, upper))

    return lax.cond(point.all(), lambda: at_centre, averaged)


def _log_mean_weight(copula: Hooks, count: int, lower: Array, upper: Array) -> Array:
    """The log of the mean of `_propose`'s weights over `count` even points, for each box."""
    levels = even_points(count, copula.dim, lower.dtype)

    def block(box: tuple[Array, Array]) -> Array:
        rows = len(box[0])
        low, high = (jnp.repeat(corner, count, axis=0) for corner in box)
        log_weights = copula._propose(low, high, jnp.tile(levels, (rows, 1)))[1]
        return log_sum_exp(log_weights.reshape(rows, count), axis=1) - float(np.log(count))

    return map_blocks(block, (lower, upper), 16 * count * copula.dim)


def rule(dim: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Levels `(m, d)` and weights `(m,)` for a mean over the cube."""
    if dim > 2:
        weights = np.full(_RULE_POINTS, 1 / _RULE_POINTS, dtype)
        return even_points(_RULE_POINTS, dim, dtype), as_float(weights)
    nodes, weights = gauss(np.array([0.0, 1.0]), _PAIR_NODES)
    levels, shares = grid_points([nodes, nodes]).reshape(-1, 2), np.outer(weights, weights).ravel()
    return as_float(levels.astype(dtype)), as_float(shares.astype(dtype))


def log_sum_exp(logs: Array, axis: int) -> Array:
    """`logsumexp`, with a zero gradient where every term is −∞."""
    empty = jnp.isneginf(logs).all(axis, keepdims=True)
    total = jax.nn.logsumexp(jnp.where(empty, 0, logs), axis)
    return jnp.where(empty.squeeze(axis), -jnp.inf, total)


def mass_by_corners(copula: Hooks, lower: Array, upper: Array) -> Array:
    """The probability of boxes, by inclusion and exclusion of the cdf at their corners."""
    low = np.array(list(itertools.product((False, True), repeat=copula.dim)))
    signs = jnp.asarray((-1.0) ** low.sum(axis=1), lower.dtype)

    def block(box: tuple[Array, Array]) -> Array:
        corners = jnp.where(low[:, None], box[0][None], box[1][None])
        return matmul(signs, at_all(partial(edges.cdf, copula), corners))

    return map_blocks(block, (lower, upper), low.size)


def at_all(kernel: Callable[[Array], Array], points: Array) -> Array:
    """A kernel of `(n, d)` points on `(..., d)`, traced once."""
    return kernel(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])


def even_points(count: int, dim: int, dtype: np.dtype) -> Array:
    """`count` fixed points, a power of two, that cover the cube evenly."""
    if dim > _MOST_SOBOL:
        return open_uniform(jax.random.key(0, impl="threefry2x32"), (count, dim), dtype)
    return as_float(_sobol(count, dim).astype(dtype))


@lru_cache(maxsize=16)
def _sobol(count: int, dim: int) -> np.ndarray:
    from scipy.stats import qmc  # Here, because it is slow to import.

    cells = (qmc.Sobol(dim, scramble=False).random(count) * count).astype(np.int64)
    # A digital shift keeps the net, and takes its first points off the diagonal.
    return ((cells ^ np.random.RandomState(0).randint(count, size=dim)) + 0.5) / count
