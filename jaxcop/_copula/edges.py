"""A copula's hooks, extended from the open cube to any `(n, d)` points.

Edges, NaN, rounding and inadmissible parameters are settled here, once for every kind of copula.
A *series* is finite on the edges and may be signed, so it is evaluated on them, and only what
rounding explains is taken off its results.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce, wraps

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop._copula.hooks import Hooks
from jaxcop._util.arrays import clamp, columns, eps
from jaxcop._util.derivatives import with_value
from jaxcop._util.search import clamp_bits

# A result that misses its range by fewer roundings than this is taken to lie on its end.
_ROUNDINGS = 256
# Past this many columns one reduction compiles sooner than an operation for each.
_MOST_UNROLLED = 8


def inside(u: Array) -> Array:
    """`u` clamped, with 0 and 1 moved into the open interval but their derivatives kept."""
    u = clamp(u)
    low = u < jnp.finfo(u.dtype).tiny
    return with_value(u, jnp.where(low, eps(u) ** 2, jnp.minimum(u, 1 - eps(u) / 2)))


def off_the_edges(u: Array) -> Array:
    """Draws kept off 0 and 1, where the quantile functions of unbounded margins are infinite."""
    return clamp(u, float(jnp.finfo(u.dtype).tiny), 1 - eps(u) / 2)


def safe_log(density: Array, log: Callable[[Array], Array] = jnp.log) -> Array:
    """−∞, with zero gradient, where `density` is zero up to rounding; NaN where it is negative."""
    zero = (density <= 0) & (density > -_ROUNDINGS * eps(density))
    return jnp.where(zero, -jnp.inf, log(jnp.where(zero, 1, density)))


def settle(level: Array, value: Array) -> Array:
    """`value` within [0, 1], and exactly on an end where `level` is, with its derivatives kept."""
    return with_value(value, clamp(jnp.where((level <= 0) | (level >= 1), level, value)))


def snap(x: Array, high: float = 1.0) -> Array:
    """Undo a step outside `[0, high]` that rounding explains. A signed series stays signed."""
    nearest = jnp.clip(x, 0, high)
    return with_value(x, jnp.where(jnp.abs(x - nearest) < _ROUNDINGS * eps(x), nearest, x))


@jax.custom_jvp
def _onto_cube(u: Array) -> Array:
    """`clamp`, in a form that fuses with look-ups. A NaN lands on an edge."""
    return clamp_bits(u)


_onto_cube.defjvps(lambda tangent, _, u: jnp.where((u >= 0) & (u <= 1), tangent, 0))


def _enter(copula: Hooks, u: Array) -> Array:
    """The nearest points at which the hooks may be called."""
    return _onto_cube(u) if copula._is_series else inside(u)


def _leave(copula: Hooks, level: Array, value: Array) -> Array:
    """A conditional cdf or quantile, as the user gets it."""
    return snap(value) if copula._is_series else settle(level, value)


def _in_any_column(test: Callable[[Array], Array], *points: Array) -> Array:
    if points[0].shape[1] > _MOST_UNROLLED:
        return reduce(operator.or_, map(test, points)).any(axis=1)
    # Column by column, since a reduction would split a fused kernel in two.
    return reduce(operator.or_, (test(x) for u in points for x in columns(u)))


def _kernel(fn: Callable[..., Array]) -> Callable[..., Array]:
    """Keep NaN away from `fn` and its gradient, and put it back in the rows that it spoils."""

    @wraps(fn)
    def kernel(copula: Hooks, *points: Array, **options: int) -> Array:
        ok = jnp.logical_and(~_in_any_column(jnp.isnan, *points), copula._admissible())
        if not copula._is_series:
            points = tuple(jnp.where(jnp.isnan(u), 0.5, u) for u in points)
        value = fn(copula, *points, **options)
        return jnp.where(ok if value.ndim == 1 else ok[:, None], value, jnp.nan)

    return kernel


def density_kernel(formula: Callable[..., Array], beyond: float) -> Callable[..., Array]:
    """The kernel that is `formula(copula, *points)` on the cube, and `beyond` outside it."""

    def density(copula: Hooks, *points: Array) -> Array:
        outside = _in_any_column(lambda x: (x < 0) | (x > 1), points[0])
        if not copula._is_series:  # On the nearest edge, the gradient might be infinite.
            points = tuple(jnp.where(outside[:, None], 0.5, u) for u in points)
        value = formula(copula, *(_enter(copula, u) for u in points))
        if jnp.shape(value) != outside.shape:
            raise ValueError(
                f"_logpdf must map points of shape {points[0].shape} to {outside.shape}, one value "
                f"for each row, but gave {jnp.shape(value)}."
            )
        return jnp.where(outside, beyond, value)

    return _kernel(density)


pdf = density_kernel(lambda copula, u: jnp.exp(copula._logpdf(u)), 0.0)
logpdf = density_kernel(lambda copula, u: copula._logpdf(u), -jnp.inf)
logpdf_two_sided = density_kernel(lambda copula, *u: copula._logpdf_two_sided(*u), -jnp.inf)


@_kernel
def cdf(copula: Hooks, u: Array) -> Array:
    value = copula._cdf(_enter(copula, u))
    if copula._is_series:
        return snap(value)
    # Rounding must not break Fréchet's upper bound, which a margin attains.
    bound = clamp(reduce(jnp.minimum, columns(u)))
    margin = sum((x < 1).astype(jnp.int32) for x in columns(u)) <= 1
    return with_value(value, jnp.where(margin, bound, jnp.clip(value, 0, bound)))


def _box(lower: Array, upper: Array) -> tuple[Array, Array]:
    lower = _onto_cube(lower)
    return lower, clamp(_onto_cube(upper), lower)


@_kernel
def probability(copula: Hooks, lower: Array, upper: Array) -> Array:
    lower, upper = _box(lower, upper)
    value = copula._probability(lower, upper)
    if copula._is_series:
        return snap(value)
    return with_value(value, jnp.clip(value, 0, reduce(jnp.minimum, columns(upper - lower))))


@_kernel
def log_mean_density(copula: Hooks, lower: Array, upper: Array) -> Array:
    return copula._log_mean_density(*_box(lower, upper))


@_kernel
def hfunc(copula: Hooks, u: Array, *, given: int) -> Array:
    return _leave(copula, u[:, 1 - given], copula._hfunc_given(given, _enter(copula, u)))


@_kernel
def hinv(copula: Hooks, u: Array, *, given: int) -> Array:
    return _leave(copula, u[:, 1 - given], copula._hinv_given(given, _enter(copula, u)))


hfunc1, hfunc2 = partial(hfunc, given=0), partial(hfunc, given=1)
hinv1, hinv2 = partial(hinv, given=0), partial(hinv, given=1)


@_kernel
def rosenblatt(copula: Hooks, u: Array) -> Array:
    return _leave(copula, u, checked_rosenblatt(copula, _enter(copula, u)))


def checked_rosenblatt(copula: Hooks, u: Array) -> Array:
    """The hook's result, or a `ValueError` if it has the wrong shape."""
    w = copula._rosenblatt(u)
    if jnp.shape(w) != u.shape:
        raise ValueError(
            f"_rosenblatt must map points of shape {u.shape} to the same shape, with the first "
            f"column unchanged, but gave {jnp.shape(w)}."
        )
    return w


@_kernel
def inverse_rosenblatt(copula: Hooks, w: Array) -> Array:
    return _leave(copula, w, copula._inverse_rosenblatt(_enter(copula, w)))
