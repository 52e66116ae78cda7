"""Solve the projection to rounding with Mehrotra's predictor–corrector, for small tensors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxcop._util.arrays import eps
from jaxcop.admissibility._problem import Constraints, Solution

MAX_STEPS = 100


def tolerance(A: Array) -> float:
    """The duality gap at which the solver stops."""
    return 1e-4 if eps(A) > 1e-10 else 1e-10


class _Point(NamedTuple):
    A: Array
    slack: Array
    dual: Array


def solve(
    grid: Constraints, target: Array, free: Array, max_steps: Array, least_slack: float = 0.0
) -> Solution:
    """Follow the central path from independence to the point nearest `target`.

    Constraints that independence only just meets need a positive `least_slack` to start from.
    """
    # Softening the constraints by this much caps the Newton matrix where Cholesky still works.
    softness = 1e-5 if eps(target) > 1e-10 else 1e-11
    scale = jnp.maximum(1, jnp.abs(target).max())

    def stiffness(x: _Point) -> Array:
        return x.dual / (x.slack + softness * x.dual)

    def step(state: tuple[_Point, Array, Array, Array]) -> tuple[_Point, Array, Array, Array]:
        x, steps, remaining, _ = state
        D = stiffness(x)
        newton = _factor(grid, D, free)
        infeasibility = grid.apply(x.A) - x.slack

        def direction(products: Array) -> tuple[_Point, Array]:
            """The step that would change `slack * dual` by `products`, and how far it may go."""
            push = D * (products / x.dual - infeasibility)
            dA = newton(grid.adjoint(x.dual + push) - (x.A - target))
            change = grid.apply(dA)
            d_dual = push - D * change
            d_slack = change + infeasibility + softness * d_dual
            shrinkage = jnp.maximum(-d_slack / x.slack, -d_dual / x.dual).max()
            return _Point(dA, d_slack, d_dual), 0.99 / jnp.maximum(shrinkage, 0.99)

        products = x.slack * x.dual
        guess, length = direction(-products)
        reachable = jnp.mean((x.slack + length * guess.slack) * (x.dual + length * guess.dual))
        centre = reachable**2 / products.mean()
        move, length = direction(centre - products - length * guess.slack * guess.dual)
        # A factorisation that fails ends the search at the last good point.
        sound = jnp.isfinite(length) & jnp.isfinite(move.A).all()
        x = jax.tree.map(lambda a, b: jnp.where(sound, a + length * b, a), x, move)
        return x, steps + 1, jnp.where(sound, remaining * (1 - length), remaining), sound

    def residual(x: _Point, remaining: Array) -> Array:
        # The linear conditions shrink by the step length each time; the rest is the duality gap.
        return jnp.maximum(jnp.sum(x.slack * x.dual) / scale, remaining)

    def unfinished(state: tuple[_Point, Array, Array, Array]) -> Array:
        x, steps, remaining, sound = state
        return sound & (steps < max_steps) & (residual(x, remaining) > tolerance(target))

    A = jnp.where(free, 0, target)
    slack = jnp.maximum(grid.apply(A), least_slack)
    start = _Point(A, slack, scale * 0.3 * len(target) / slack.size / slack)
    x, steps, remaining, _ = lax.while_loop(
        unfinished, step, (start, jnp.int32(0), jnp.ones_like(scale), jnp.bool(True))
    )
    return Solution(x.A, stiffness(x), steps, residual(x, remaining))


def respond(grid: Constraints, stiffness: Array, free: Array, change: Array) -> Array:
    """How the solution moves when the target moves by `change`."""
    # The solver can correct a rough factorisation in its next step; a derivative cannot.
    return _factor(grid, jnp.minimum(stiffness, 4 * eps(change) ** -0.5), free)(change)


def _factor(grid: Constraints, D: Array, free: Array) -> Callable[[Array], Array]:
    """`(I + ΦᵀDΦ)⁻¹` on the free entries."""
    mask = free.ravel()
    matrix = jnp.where(mask[:, None] & mask[None, :], grid.normal(D), 0)
    root = lax.linalg.cholesky(matrix + jnp.eye(len(mask), dtype=D.dtype), symmetrize_input=False)
    return lambda b: cho_solve((root, True), jnp.where(free, b, 0).ravel()).reshape(b.shape)
