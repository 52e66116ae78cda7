"""Invert increasing functions on the unit interval, elementwise."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import eps

_BISECTIONS = 5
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

    def bisect(x: Array, width: Array) -> tuple[Array, None]:
        return x + jnp.where(fn(x)[0] < y, width, -width), None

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

    if start is None:
        widths = 0.25 / 2 ** np.arange(_BISECTIONS)
        start = lax.scan(bisect, jnp.full_like(y, 0.5), jnp.asarray(widths, y.dtype))[0]
        # A root next to zero keeps its digits only if the search starts at its own scale.
        start = jnp.where(y < 1e-6, jnp.minimum(start, y), start)
    state: tuple[Array, ...] = (jnp.int32(0), start, jnp.zeros_like(y), jnp.ones_like(y))
    return jnp.minimum(lax.while_loop(unfinished, step, state)[1], 1)
