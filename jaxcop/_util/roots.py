"""Invert increasing functions on the unit interval, elementwise."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcop._util.arrays import eps

_NEWTON_STEPS = 16
_MAX_STEPS = _NEWTON_STEPS + 2 * 64


def solve_increasing(fn: Callable[[Array], tuple[Array, Array]], y: Array, start: Array) -> Array:
    """Solve `f(x) = y` on [0, 1], where `fn(x)` gives `f(x)` and its slope.

    Newton's method runs inside a shrinking bracket and bisects whenever it would leave it, so a
    slope of zero costs steps but no accuracy. Each element stops on its own, which makes it
    independent of its neighbours. There is no derivative: callers define theirs implicitly.
    """
    # A Newton step this small leaves an error of its square, which is below rounding.
    tolerance = eps(y) ** 0.5 / 64

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        i, x, low, high = state
        value, slope = fn(x)
        residual = value - y
        newton = x - residual / slope
        below, above = jnp.where(residual < 0, x, low), jnp.where(residual < 0, high, x)
        inside = (newton >= below) & (newton <= above)
        solved = ~(jnp.abs(residual) > 2 * eps(y) * y)
        last = inside & (jnp.abs(newton - x) <= tolerance * x)
        # Late steps alternate with bisection, which bounds their number.
        trusted = last | (inside & ((i < _NEWTON_STEPS) | (i % 2 == 0)))
        new = jnp.where(trusted, newton, (below + above) / 2)
        frozen = solved | (low == high)
        new = jnp.where(frozen, x, new)
        done = frozen | last | (above - below <= eps(y) * above)
        return i + 1, new, jnp.where(done, new, below), jnp.where(done, new, above)

    def unfinished(state: tuple[Array, ...]) -> Array:
        i, _, low, high = state
        return (i < _MAX_STEPS) & jnp.any(low < high)

    state: tuple[Array, ...] = (jnp.int32(0), start, jnp.zeros_like(start), jnp.ones_like(start))
    return lax.while_loop(unfinished, step, state)[1]
