"""Solve the projection to rounding with Mehrotra's predictor–corrector, for small tensors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop._util.arrays import eps
from jaxcop.admissibility._problem import Constraints, Solution

MAX_STEPS = 100
# The least slack and the duality gap of the start, for a target whose entries are at most 1.
_FIRST_SLACK, _FIRST_GAP = 0.01, 0.3
# The share of the way to the boundary that a step may go.
_REACH = 0.995


def tolerance(A: Array) -> float:
    """The duality gap at which the solver stops."""
    return 1e-4 if eps(A) > 1e-10 else 1e-10


class _Point(NamedTuple):
    A: Array
    values: Array  # ΦA, which the slack equals in the end.
    slack: Array
    dual: Array


class _State(NamedTuple):
    x: _Point
    gap: Array  # Σ slack · dual.
    remaining: Array  # The share of the start's errors in the linear conditions that is left.
    steps: Array
    sound: Array  # False once a factorisation has failed.


def solve(grid: Constraints, target: Array, free: Array, max_steps: Array) -> Solution:
    """Start at `target`, which is infeasible, and follow the central path to the nearest point."""
    # Softening the constraints by this much caps the Newton matrix where Cholesky still works.
    softness = 1e-5 if eps(target) > 1e-10 else 1e-11
    scale = jnp.maximum(1, jnp.abs(target).max())

    def stiffness(x: _Point) -> Array:
        return x.dual / (x.slack + softness * x.dual)

    def step(state: _State) -> _State:
        x, D = state.x, stiffness(state.x)
        newton = _factor(grid, D, free)

        def direction(goal: Array | float) -> tuple[_Point, Array]:
            """The step that would bring `slack * dual` to `goal`, and how far it may go."""
            push = goal / (x.slack + softness * x.dual) - D * x.values
            dA = newton(grid.adjoint(x.dual + push) - (x.A - target))
            change = grid.apply(dA)
            d_dual = push - D * change
            d_slack = change + x.values - x.slack + softness * d_dual
            shrinkage = jnp.maximum(-d_slack / x.slack, -d_dual / x.dual).max()
            return _Point(dA, change, d_slack, d_dual), _REACH / jnp.maximum(shrinkage, _REACH)

        guess, length = direction(0.0)
        reachable = jnp.sum((x.slack + length * guess.slack) * (x.dual + length * guess.dual))
        centre = (reachable / state.gap) ** 3 * state.gap / D.size
        move, length = direction(centre - length**0.5 * guess.slack * guess.dual)
        # A factorisation that fails ends the search at the last good point.
        sound = jnp.isfinite(length) & jnp.isfinite(move.A).all()
        x = jax.tree.map(lambda a, b: jnp.where(sound, a + length * b, a), x, move)
        remaining = state.remaining * jnp.where(sound, 1 - length, 1)
        return _State(x, jnp.sum(x.slack * x.dual), remaining, state.steps + 1, sound)

    def residual(state: _State) -> Array:
        return jnp.maximum(state.gap / scale, state.remaining)

    def unfinished(state: _State) -> Array:
        return state.sound & (state.steps < max_steps) & (residual(state) > tolerance(target))

    values = grid.apply(target)
    slack, gap = jnp.maximum(values, 0) + _FIRST_SLACK * scale, _FIRST_GAP * scale**2
    start = _Point(target, values, slack, gap / slack.size / slack)
    end = lax.while_loop(
        unfinished, step, _State(start, gap, jnp.ones_like(gap), jnp.int32(0), jnp.bool(True))
    )
    left = residual(end)
    return Solution(end.x.A, stiffness(end.x), end.steps, left, left <= tolerance(target))


def respond(grid: Constraints, stiffness: Array, free: Array, change: Array) -> Array:
    """How the solution moves when the target moves by `change`."""
    # The solver can correct a rough factorisation in its next step; a derivative cannot.
    return _factor(grid, jnp.minimum(stiffness, 4 * eps(change) ** -0.5), free)(change)


def _factor(grid: Constraints, D: Array, free: Array) -> Callable[[Array], Array]:
    """`(I + ΦᵀDΦ)⁻¹` on the free entries."""
    # The first row and column of a matrix are its margins, and never free.
    first = int(free.ndim == 2 and min(free.shape) > 1)
    inner = (slice(first, None),) * free.ndim
    mask = free[inner].ravel()
    matrix = jnp.where(mask[:, None] & mask[None, :], grid.normal(D, first), 0)
    # LAPACK wants columns. The matrix is symmetric, so its transpose gives them without a copy.
    root = lax.linalg.cholesky(
        (matrix + jnp.eye(len(mask), dtype=D.dtype)).T, symmetrize_input=False
    )

    def inverse(b: Array) -> Array:
        x = jnp.where(mask, b[inner].ravel(), 0)[:, None]
        for transposed in (False, True):
            x = lax.linalg.triangular_solve(
                root, x, left_side=True, lower=True, transpose_a=transposed
            )
        return jnp.pad(x.reshape(b[inner].shape), (first, 0))

    return inverse
