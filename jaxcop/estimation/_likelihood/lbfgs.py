"""Minimise a smooth loss by optax's L-BFGS, in a bounded loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

Loss = Callable[[Array], Array]


class Descent(NamedTuple):
    """How a search went. All are floats, and none has a derivative.

    Attributes:
        value: The loss at the end.
        slope: The Euclidean norm of its gradient there.
        first_slope: That norm at the start.
        steps: At least one.
    """

    value: Array
    slope: Array
    first_slope: Array
    steps: Array


class _State(NamedTuple):
    x: Array
    memory: Any  # optax's state, whose type cannot be named before optax is imported.
    descent: Descent


def descend(
    loss: Loss,
    x: Array,
    *,
    tolerance: float | Array,
    max_steps: int,
    memory: int = 20,
    whitened: bool = False,
) -> tuple[Array, Descent]:
    """Step from `x` until the gradient's norm is within `tolerance`. Not differentiable.

    Say that the loss is `whitened` if its Hessian is near the identity. The first step is then
    Newton's, not a cautious one.
    """
    import optax  # It takes longer to import than the rest of the package.

    solver = optax.lbfgs(memory_size=memory, scale_init_precond=not whitened)
    value_and_grad = optax.value_and_grad_from_state(loss)

    def step(state: _State) -> _State:
        x, memory, (*_, first_slope, steps) = state
        value, grad = value_and_grad(x, state=memory)
        first_slope = jnp.where(steps == 0, jnp.linalg.norm(grad), first_slope)
        change, memory = solver.update(grad, memory, x, value=value, grad=grad, value_fn=loss)
        value, grad = (optax.tree.get(memory, name) for name in ("value", "grad"))
        x = jnp.where(jnp.isfinite(change).all(), x + change, x)
        return _State(x, memory, Descent(value, jnp.linalg.norm(grad), first_slope, steps + 1))

    def unfinished(state: _State) -> Array:
        return (state.descent.slope > tolerance) & (state.descent.steps < max_steps)

    # optax mixes its integer counters with floats.
    with jax.numpy_dtype_promotion("standard"):
        start = _State(x, solver.init(x), Descent(*jnp.array([0, jnp.inf, jnp.inf, 0], x.dtype)))
        x, _, descent = lax.while_loop(unfinished, step, start)
    return x, descent
