"""Invert increasing functions on the unit interval, elementwise."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import divide, eps
from jaxcop._util.blocks import at_most, by_platform
from jaxcop._util.derivatives import diagonal, with_slope
from jaxcop._util.search import last_true

WithSlope = Callable[[Array], tuple[Array, Array]]

# Up to this many equations, a step is over before the host could be asked about it.
_MOST_BISECTED = 2**14
# Without a start, these leave most smooth functions solved before the first test of convergence.
_BISECTIONS = 6
_QUICK_STEPS = 4
# After this many steps, every other one halves the bracket, of which a float needs 64 at most.
_NEWTON_STEPS = 16
_MAX_STEPS = _NEWTON_STEPS + 2 * 64


def solve_increasing(fn: WithSlope, y: Array, start: Array | None = None) -> Array:
    """Solve `f(x) = y` on [0, 1], where `fn(x)` gives `f(x)` and its slope.

    Each element's result is independent of its neighbours'. There is no derivative: callers define
    theirs implicitly.

    An accelerator waits for the host whenever a loop asks whether it has finished, which in a chain
    of small steps costs more than the arithmetic. So there the number of steps is fixed, unless
    the equations are many and a `start` promises few.
    """
    fn = jax.jit(fn)  # Every loop below then shares one trace of it.
    if start is not None and not at_most(y.ravel(), _MOST_BISECTED):
        return _newton(fn, y, start)
    return by_platform(y, cpu=lambda y: _newton(fn, y, start), accelerator=partial(_bisect, fn))


def _bisect(fn: WithSlope, y: Array) -> Array:
    """The least float at which f reaches y, found one binary digit at a time."""
    # Positive floats are ordered as their bits, so a root near zero keeps its digits too.
    one = np.ones((), y.dtype).view(f"i{y.dtype.itemsize}")

    def number(bits: Array) -> Array:
        return lax.bitcast_convert_type(bits, y.dtype)

    # A formula that overflows to NaN does so far below its root.
    below = last_true(
        lambda bits: ~(fn(number(bits))[0] >= y), jnp.zeros_like(y, one.dtype), int(one)
    )
    return jnp.where(y > 0, number(below + 1), y * 0)


class _Bracket(NamedTuple):
    """The current point of each equation, and the ends between which its root lies."""

    steps: Array
    x: Array
    low: Array
    high: Array


def _newton(fn: WithSlope, y: Array, start: Array | None) -> Array:
    """Newton's method inside a shrinking bracket, which it bisects whenever it would leave it.

    A slope of zero thus costs steps but no accuracy.
    """
    # A Newton step this small leaves an error near its square, which is below rounding.
    tolerance = eps(y) ** 0.5 / 32
    tiny = float(jnp.finfo(y.dtype).tiny)

    def step(state: _Bracket) -> _Bracket:
        i, x, low, high = state
        value, slope = fn(x)
        open_ = (jnp.abs(value - y) > 2 * eps(y) * y) & (high - low > eps(y) * high)
        move = jnp.where(open_, y - value, 0) / jnp.maximum(jnp.abs(slope), tiny)
        newton, last = x + move, ~(jnp.abs(move) > tolerance * x)
        low = jnp.where(last, newton, jnp.where(move > 0, x, low))
        high = jnp.where(last, newton, jnp.where(move < 0, x, high))
        # Late steps alternate with bisection, which bounds their number.
        trusted = (newton >= low) & (newton <= high) & ((i < _NEWTON_STEPS) | (i % 2 == 0))
        return _Bracket(i + 1, jnp.where(trusted, newton, (low + high) / 2), low, high)

    def unfinished(state: _Bracket) -> Array:
        return (state.steps < _MAX_STEPS) & jnp.any(state.low < state.high)

    bracket = jnp.zeros_like(y), jnp.ones_like(y)
    first = _approach(fn, y) if start is None else (start, *bracket)
    return jnp.minimum(lax.while_loop(unfinished, step, _Bracket(jnp.int32(0), *first)).x, 1)


def _approach(fn: WithSlope, y: Array) -> tuple[Array, Array, Array]:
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

    def solve(residual: Callable[[Array], Array], start: Array) -> Array:
        # The solver measures its tolerance against `y`, so it needs the two sides apart.
        target = lax.stop_gradient(y)
        return solve_increasing(
            lambda x: with_slope(lambda x: residual(x) + target, x), target, start
        )

    def solve_tangent(linear: Callable[[Array], Array], b: Array) -> Array:
        return divide(b, diagonal(linear, b))

    return lax.custom_root(lambda x: fn(x) - y, start, solve, solve_tangent)
