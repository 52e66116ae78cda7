"""Solve the projection by projected gradient steps, for tensors too large to factorise."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxcop._util.arrays import eps
from jaxcop.admissibility._problem import Constraints, Solution

MAX_STEPS = 3000


def tolerance(A: Array) -> float:
    """The residual, in units of the density, at which the solver stops."""
    return 2e-3


def solve(grid: Constraints, target: Array, free: Array, max_steps: Array) -> Solution:
    """Alternate a gradient step in A and a projected step in the multipliers (linearised ADMM).

    A soft penalty finds the right region quickly and a stiff one removes the last violations, so
    the penalty grows with the steps.
    """

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        A, values, dual, steps, _ = state
        stiffness = jnp.minimum(2 + steps.astype(A.dtype), 1000)
        penalty = stiffness / grid.lipschitz
        ahead = jnp.maximum(dual - penalty * values, 0)
        gradient = jnp.where(free, A - target - grid.adjoint(2 * ahead - dual), 0)
        A = A - gradient / (1 + stiffness)
        mismatch = grid.to_density(jnp.abs(ahead - dual)).max() / penalty
        return A, grid.apply(A), ahead, steps + 1, jnp.maximum(mismatch, jnp.abs(gradient).max())

    def unfinished(state: tuple[Array, ...]) -> Array:
        *_, steps, residual = state
        return (steps < max_steps) & (residual > tolerance(target))

    values = grid.apply(target)
    start: tuple[Array, ...] = (
        target,
        values,
        jnp.zeros_like(values),
        jnp.int32(0),
        jnp.full((), jnp.inf, values.dtype),
    )
    A, _, dual, steps, residual = lax.while_loop(unfinished, step, start)
    return Solution(A, (dual > 0).astype(A.dtype) * eps(A) ** -0.5, steps, residual)


def respond(grid: Constraints, stiffness: Array, free: Array, change: Array) -> Array:
    """How the solution moves when the target moves by `change`."""

    def hessian(x: Array) -> Array:
        return x + jnp.where(free, grid.adjoint(stiffness * grid.apply(jnp.where(free, x, 0))), 0)

    def invert(matvec: Callable[[Array], Array], b: Array) -> Array:
        return cg(matvec, b, tol=eps(b) ** 0.5, maxiter=MAX_STEPS)[0]

    # `cg` takes its tolerance from b, so by itself it is not linear in b and cannot be transposed.
    return lax.custom_linear_solve(hessian, jnp.where(free, change, 0), invert, symmetric=True)
