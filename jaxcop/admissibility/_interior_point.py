"""Solve the projection to rounding with Mehrotra's predictor–corrector, for small tensors."""

from collections.abc import Callable
from functools import partial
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
# Early on, a few of the many constraints can cut every step short. Among the first steps, such a
# one is *bold*: it is taken whole, and each slack and multiplier keeps a share of its value.
_BOLD_STEPS, _LEAST_SHARE = 8, 0.2
# A step is short if the whole is this many times too long. Early predictors go as much farther.
_SHORT = 1.5


def tolerance(A: Array) -> float:
    """The duality gap at which the solver stops."""
    return 1e-4 if eps(A) > 1e-10 else 1e-10


class _Point(NamedTuple):
    A: Array
    values: Array  # ΦA, which the slack equals in the end.
    slack: Array
    dual: Array


class _Path(NamedTuple):
    x: _Point
    gap: Array  # Σ slack · dual.
    remaining: Array  # What is left of the errors in the linear conditions: 1 at the start.
    steps: Array
    sound: Array  # False once a factorisation has failed.


def solve(grid: Constraints, target: Array, free: Array, max_steps: Array) -> Solution:
    """Start at `target`, which is infeasible, and follow the central path to the nearest point."""
    # Softening the constraints by this much caps the Newton matrix where Cholesky still works.
    softness = 1e-5 if eps(target) > 1e-10 else 1e-11
    scale = jnp.maximum(1, jnp.abs(target).max())

    def stiffness(x: _Point) -> Array:
        return x.dual / (x.slack + softness * x.dual)

    def step(state: _Path) -> _Path:
        x, D = state.x, stiffness(state.x)
        newton = _factor(grid, D, free)

        def direction(goal: Array | float) -> _Point:
            """The step that would bring `slack * dual` to `goal`."""
            push = goal / (x.slack + softness * x.dual) - D * x.values
            dA = newton(grid.adjoint(x.dual + push) - (x.A - target))
            change = grid.apply(dA)
            d_dual = push - D * change
            return _Point(dA, change, change + x.values - x.slack + softness * d_dual, d_dual)

        # With a goal of zero, the relative changes of a slack and its multiplier add up to −1.
        guess, bold = direction(0.0), state.steps < _BOLD_STEPS
        ratios, cross = guess.slack / x.slack, guess.slack * guess.dual
        shrinkage = _larger(-ratios, 1 + ratios).max()
        length = _reach(jnp.where(bold, shrinkage / _SHORT, shrinkage))
        reachable = jnp.maximum(1 - length + length**2 * cross.sum() / state.gap, 0)
        move = direction(reachable**3 * state.gap / D.size - length**0.5 * cross)
        shrinkage = _larger(-move.slack / x.slack, -move.dual / x.dual).max()
        bold &= shrinkage > _SHORT
        length, least = jnp.where(bold, 1, _reach(shrinkage)), jnp.where(bold, _LEAST_SHARE, 0)
        aim = jax.tree.map(lambda a, b: a + length * b, x, move)
        slack, dual = _larger(aim.slack, least * x.slack), _larger(aim.dual, least * x.dual)
        lift = jnp.where(bold, slack - aim.slack + (dual - aim.dual), 0).sum() / scale
        new = aim._replace(slack=slack, dual=dual), (1 - length) * state.remaining + lift
        # A factorisation that fails ends the search at the last good point.
        sound = jnp.isfinite(shrinkage) & jnp.isfinite(move.A).all()
        x, remaining = jax.tree.map(partial(jnp.where, sound), new, (x, state.remaining))
        return _Path(x, jnp.sum(x.slack * x.dual), remaining, state.steps + 1, sound)

    def residual(state: _Path) -> Array:
        return jnp.maximum(state.gap / scale, state.remaining)

    def unfinished(state: _Path) -> Array:
        return state.sound & (state.steps < max_steps) & (residual(state) > tolerance(target))

    values = grid.apply(target)
    slack, gap = jnp.maximum(values, 0) + _FIRST_SLACK * scale, _FIRST_GAP * scale**2
    start = _Point(target, values, slack, gap / slack.size / slack)
    end = lax.while_loop(
        unfinished, step, _Path(start, gap, jnp.ones_like(gap), jnp.int32(0), jnp.bool(True))
    )
    left = residual(end)
    return Solution(end.x.A, stiffness(end.x), end.steps, left, left <= tolerance(target))


def _larger(a: Array, b: Array) -> Array:
    """`maximum`, in a form that XLA keeps out of its library's reductions, which fuse it badly."""
    return jnp.where(a > b, a, b)


def _reach(shrinkage: Array) -> Array:
    """How much of a step to take, if the whole would shrink some variable by this share."""
    return _REACH / jnp.maximum(shrinkage, _REACH)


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
