"""Elementary functions and steps that keep their digits and their derivatives."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop._util.roots import invert

# Stands for the logarithm of zero, whose sums would have NaN as their derivative.
LOG_ZERO = -1e30

Function = Callable[[Array], Array]


def least(x: Array) -> float:
    """A floor for probabilities, far enough above underflow that a reciprocal has room."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.75


def horner(coefficients: Any, x: Array) -> Array:
    """`Σ coefficients[k] xᵏ`."""
    *lower, total = coefficients
    for coefficient in reversed(lower):
        total = total * x + coefficient
    return total + jnp.zeros_like(x)


def _over_x(fn: Function, slope: Function, series: Sequence[float]) -> Function:
    """`fn(x)/x`, for an `fn` that vanishes at 0, given its slope and the quotient's series."""

    def patched(coefficients: Sequence[float], numerator: Function, x: Array) -> Array:
        # The quotient is accurate near zero, but its derivative is not.
        near = jnp.abs(x) < 0.02
        small, large = jnp.where(near, x, 0), jnp.where(near, 1, x)
        return jnp.where(near, horner(coefficients, small), numerator(large) / large)

    def derivative(change: Array, value: Array, x: Array) -> Array:
        terms = [k * coefficient for k, coefficient in enumerate(series)][1:]
        return change * patched(terms, lambda x: slope(x) - value, x)

    # A rule of its own shares only the value with the derivative, which compiles to fewer kernels.
    quotient = jax.custom_jvp(lambda x: patched(series, fn, x))
    quotient.defjvp(lambda x, dx: (value := quotient(*x), derivative(dx[0], value, x[0])))
    return jax.jit(quotient)


# (eˣ − 1)/x and log(1 + x)/x, which are 1 at 0.
exprel = _over_x(jnp.expm1, jnp.exp, [1 / math.factorial(k + 1) for k in range(7)])
logrel = _over_x(jnp.log1p, lambda x: 1 / (1 + x), [(-1) ** k / (k + 1) for k in range(9)])


def log_exprel(x: Array) -> Array:
    """`log((eˣ − 1)/x)`, without overflow."""
    return jnp.where(x > 0, x, 0) + jnp.log(exprel(jnp.where(x > 0, -x, x)))


def log_expm1(x: Array) -> Array:
    """`log(eˣ − 1)` for x > 0, without overflow: the inverse of `softplus`."""
    return x + jnp.log(-jnp.expm1(-x))


def solve_below(fn: Function, y: Array, most: Array) -> Array:
    """Solve `fn(x) = y` for an increasing `fn`, by Newton's steps down from a bound on x."""
    # The bound can be the solution itself, which rounding must not leave outside the bracket.
    return 2 * most * invert(lambda share: fn(2 * most * share), y, jnp.full_like(y, 0.5))


def in_order(x: Array, y: Array) -> tuple[Array, Array]:
    """The lesser and the greater. Unlike `minimum` and `maximum`, they stay apart where x = y."""
    return jnp.where(x < y, x, y), jnp.where(x < y, y, x)


def sign(x: Array) -> Array:
    """±1 and never 0, so that a function unfolded about 0 keeps its slope there."""
    return jnp.where(x < 0, -1, jnp.ones_like(x))


def integrate(fn: Function, nodes: Array, weights: Array) -> Array:
    """`Σ weights[k] fn(nodes[k])`, a node at a time, so that memory does not grow with the rule."""

    def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        node, weight = row
        return total + weight * fn(node), None

    zero = jnp.zeros_like(jax.eval_shape(fn, nodes[0]))
    return lax.scan(jax.checkpoint(add, prevent_cse=False), zero, (nodes, weights))[0]
