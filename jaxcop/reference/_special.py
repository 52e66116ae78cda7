"""Elementary functions and steps that keep their digits and their derivatives."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop._util.roots import invert


def horner(coefficients: Any, x: Array) -> Array:
    """`Σ coefficients[k] xᵏ`."""
    *lower, total = coefficients
    for coefficient in reversed(lower):
        total = total * x + coefficient
    return total + jnp.zeros_like(x)


def _over_x(fn: Callable[[Array], Array], series: Sequence[float], x: Array) -> Array:
    # The quotient is accurate near zero, but its derivative is not.
    near = jnp.abs(x) < 0.02
    small, large = jnp.where(near, x, 0), jnp.where(near, 1, x)
    return jnp.where(near, horner(series, small), fn(large) / large)


@jax.jit
def exprel(x: Array) -> Array:
    """`(eˣ − 1)/x`, which is 1 at 0."""
    return _over_x(jnp.expm1, [1 / math.factorial(k + 1) for k in range(7)], x)


@jax.jit
def logrel(x: Array) -> Array:
    """`log(1 + x)/x`, which is 1 at 0."""
    return _over_x(jnp.log1p, [(-1) ** k / (k + 1) for k in range(9)], x)


def log_exprel(x: Array) -> Array:
    """`log((eˣ − 1)/x)`, without overflow."""
    return jnp.where(x > 0, x, 0) + jnp.log(exprel(jnp.where(x > 0, -x, x)))


def log_expm1(x: Array) -> Array:
    """`log(eˣ − 1)` for x > 0, without overflow: the inverse of `softplus`."""
    return x + jnp.log(-jnp.expm1(-x))


def solve_below(fn: Callable[[Array], Array], y: Array, most: Array) -> Array:
    """Solve `fn(x) = y` for an increasing `fn`, by Newton's steps down from a bound on x."""
    # The bound can be the solution itself, which rounding must not leave outside the bracket.
    return 2 * most * invert(lambda share: fn(2 * most * share), y, jnp.full_like(y, 0.5))


def sign(x: Array) -> Array:
    """±1 and never 0, so that a function unfolded about 0 keeps its slope there."""
    return jnp.where(x < 0, -1, jnp.ones_like(x))


def integrate(fn: Callable[[Array], Array], nodes: Array, weights: Array) -> Array:
    """`Σ weights[k] fn(nodes[k])`, a node at a time, so that memory does not grow with the rule."""

    def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        node, weight = row
        return total + weight * fn(node), None

    zero = jnp.zeros_like(jax.eval_shape(fn, nodes[0]))
    return lax.scan(jax.checkpoint(add, prevent_cse=False), zero, (nodes, weights))[0]
