"""A copula's hooks, extended from the open cube to any `(n, d)` points.

Edges, NaN, rounding and inadmissible parameters are settled here, once for every kind of copula.
"""

import operator
from collections.abc import Callable
from functools import reduce, wraps
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from jaxcop._util.arrays import clamp, columns, eps
from jaxcop._util.derivatives import with_value

if TYPE_CHECKING:
    from jaxcop._copula.interface import AbstractCopula


def inside(u: Array) -> Array:
    """`u` clamped, with 0 and 1 moved into the open interval but their derivatives kept."""
    u = clamp(u)
    low = u < jnp.finfo(u.dtype).tiny
    return with_value(u, jnp.where(low, eps(u) ** 2, jnp.minimum(u, 1 - eps(u) / 2)))


def off_the_edges(u: Array) -> Array:
    """Draws kept off 0 and 1, where the quantile functions of unbounded margins are infinite."""
    return clamp(u, float(jnp.finfo(u.dtype).tiny), 1 - eps(u) / 2)


def safe_log(density: Array) -> Array:
    """−∞, with zero gradient, where `density` is zero up to rounding; NaN where it is negative."""
    zero = (density <= 0) & (density > -256 * eps(density))
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, density)))


def settle(level: Array, value: Array) -> Array:
    """`value` within [0, 1], and exactly on an end where `level` is, with its derivatives kept."""
    return with_value(value, clamp(jnp.where((level <= 0) | (level >= 1), level, value)))


def _any(flags: Array) -> Array:
    # Column by column, since a reduction would split a fused kernel in two.
    return reduce(operator.or_, columns(flags))


def _kernel(fn: Callable[..., Array]) -> Callable[..., Array]:
    """Keep NaN away from `fn` and its gradient, and put it back in the rows that it spoils."""

    @wraps(fn)
    def kernel(copula: "AbstractCopula", *points: Array) -> Array:
        if copula._handles_edges:
            return getattr(copula, f"_{fn.__name__}")(*points)
        missing = reduce(operator.or_, (_any(jnp.isnan(u)) for u in points))
        value = fn(copula, *(jnp.where(jnp.isnan(u), 0.5, u) for u in points))
        ok = jnp.logical_and(~missing, copula._admissible())
        return jnp.where(ok if value.ndim == 1 else ok[:, None], value, jnp.nan)

    return kernel


def _density(hook: Callable[..., Array], beyond: float, *points: Array) -> Array:
    outside = _any((points[0] < 0) | (points[0] > 1))
    value = hook(*(inside(jnp.where(outside[:, None], 0.5, u)) for u in points))
    if jnp.shape(value) != outside.shape:
        raise ValueError(
            f"_logpdf must map points of shape {points[0].shape} to {outside.shape}, one value for "
            f"each row, but gave {jnp.shape(value)}."
        )
    return jnp.where(outside, beyond, value)


@_kernel
def pdf(copula: "AbstractCopula", u: Array) -> Array:
    return _density(copula._pdf, 0.0, u)


@_kernel
def logpdf(copula: "AbstractCopula", u: Array) -> Array:
    return _density(copula._logpdf, -jnp.inf, u)


@_kernel
def logpdf_two_sided(copula: "AbstractCopula", u: Array, complement: Array) -> Array:
    return _density(copula._logpdf_two_sided, -jnp.inf, u, complement)


@_kernel
def cdf(copula: "AbstractCopula", u: Array) -> Array:
    value = copula._cdf(inside(u))
    # Rounding must not break Fréchet's upper bound, which a margin attains.
    bound = clamp(reduce(jnp.minimum, columns(u)))
    margin = sum((x < 1).astype(jnp.int32) for x in columns(u)) <= 1
    return with_value(value, jnp.where(margin, bound, jnp.clip(value, 0, bound)))


@_kernel
def probability(copula: "AbstractCopula", lower: Array, upper: Array) -> Array:
    lower = clamp(lower)
    upper = clamp(upper, lower)
    value = copula._probability(lower, upper)
    return with_value(value, jnp.clip(value, 0, reduce(jnp.minimum, columns(upper - lower))))


@_kernel
def log_mean_density(copula: "AbstractCopula", lower: Array, upper: Array) -> Array:
    lower = clamp(lower)
    return copula._log_mean_density(lower, clamp(upper, lower))


@_kernel
def hfunc1(copula: "AbstractCopula", u: Array) -> Array:
    return settle(u[:, 1], copula._hfunc1(inside(u)))


@_kernel
def hfunc2(copula: "AbstractCopula", u: Array) -> Array:
    return settle(u[:, 0], copula._hfunc2(inside(u)))


@_kernel
def hinv1(copula: "AbstractCopula", u: Array) -> Array:
    return settle(u[:, 1], copula._hinv1(inside(u)))


@_kernel
def hinv2(copula: "AbstractCopula", u: Array) -> Array:
    return settle(u[:, 0], copula._hinv2(inside(u)))


@_kernel
def rosenblatt(copula: "AbstractCopula", u: Array) -> Array:
    return settle(u, checked_rosenblatt(copula, inside(u)))


def checked_rosenblatt(copula: "AbstractCopula", u: Array) -> Array:
    """The hook's result, or a `ValueError` if it has the wrong shape."""
    w = copula._rosenblatt(u)
    if jnp.shape(w) != u.shape:
        raise ValueError(
            f"_rosenblatt must map points of shape {u.shape} to the same shape, with the first "
            f"column unchanged, but gave {jnp.shape(w)}."
        )
    return w


@_kernel
def inverse_rosenblatt(copula: "AbstractCopula", w: Array) -> Array:
    return settle(w, copula._inverse_rosenblatt(inside(w)))
