"""Invert increasing functions on the unit interval, elementwise."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import divide, eps

_BISECTIONS = 6
_QUICK_STEPS = 4
_NEWTON_STEPS = 16
_MAX_STEPS = _NEWTON_STEPS + 2 * 64


def solve_increasing(
    fn: Callable[[Array], tuple[Array, Array]], y: Array, start: Array | None = None
) -> Array:
    """Solve `f(x) = y` on [0, 1], where `fn(x)` gives `f(x)` and its slope.

    Newton's method runs inside a shrinking bracket and bisects whenever it would leave it, so a
    slope of zero costs steps but no accuracy. Each element stops on its own, which makes it
    independent of its neighbours. There is no derivative: callers define theirs implicitly.
    """
    # A Newton step this small leaves an error near its square, which is below rounding.
    tolerance = eps(y) ** 0.5 / 32
    tiny = float(jnp.finfo(y.dtype).tiny)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        i, x, low, high = state
        value, slope = fn(x)
        open_ = (jnp.abs(value - y) > 2 * eps(y) * y) & (high - low > eps(y) * high)
        move = jnp.where(open_, y - value, 0) / jnp.maximum(jnp.abs(slope), tiny)
        newton, last = x + move, ~(jnp.abs(move) > tolerance * x)
        low = jnp.where(last, newton, jnp.where(move > 0, x, low))
        high = jnp.where(last, newton, jnp.where(move < 0, x, high))
        # Late steps alternate with bisection, which bounds their number.
        trusted = (newton >= low) & (newton <= high) & ((i < _NEWTON_STEPS) | (i % 2 == 0))
        return i + 1, jnp.where(trusted, newton, (low + high) / 2), low, high

    def unfinished(state: tuple[Array, ...]) -> Array:
        i, _, low, high = state
        return (i < _MAX_STEPS) & jnp.any(low < high)

    bracket = jnp.zeros_like(y), jnp.ones_like(y)
    first = _approach(fn, y) if start is None else (start, *bracket)
    state: tuple[Array, ...] = (jnp.int32(0), *first)
    return jnp.minimum(lax.while_loop(unfinished, step, state)[1], 1)


def _approach(fn: Callable[[Array], tuple[Array, Array]], y: Array) -> tuple[Array, Array, Array]:
    """A point near the root, and a bracket. Each step carries one array, and so is one kernel."""

    def bisect(low: Array, width: Array) -> tuple[Array, None]:
        return low + jnp.where(fn(low + width)[0] < y, width, 0), None

    def newton(x: Array, _: None) -> tuple[Array, None]:
        value, slope = fn(x)
        move = (y - value) / jnp.maximum(jnp.abs(slope), jnp.finfo(y.dtype).tiny)
        return lax.clamp(low, x + move, high), None

    widths = 0.5 ** np.arange(1, _BISECTIONS + 1)
    low = lax.scan(bisect, jnp.zeros_like(y), jnp.asarray(widths, y.dtype))[0]
    high = low + 0.5**_BISECTIONS
    # A root next to zero keeps its digits only if the search starts at its own scale.
    start = jnp.where((low == 0) & (y < 1e-6), y, (low + high) / 2)
    return lax.scan(newton, start, length=_QUICK_STEPS)[0], low, high


def invert(fn: Callable[[Array], Array], y: Array, start: Array) -> Array:
    """Solve `fn(x) = y` on [0, 1] for an increasing elementwise `fn`, with implicit derivatives."""

    def with_slope(fn: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        return jax.jvp(fn, (x,), (jnp.ones_like(x),))

    def solve(residual: Callable[[Array], Array], start: Array) -> Array:
        # The solver measures its tolerance against `y`, so it needs the two sides apart.
        target = lax.stop_gradient(y)
        return solve_increasing(
            lambda x: with_slope(lambda x: residual(x) + target, x), target, start
        )

    def solve_tangent(linear: Callable[[Array], Array], b: Array) -> Array:
        return divide(b, linear(jnp.ones_like(b)))

    return lax.custom_root(lambda x: fn(x) - y, start, solve, solve_tangent)
