"""Solve the projection by accelerated projected gradient, with matrix products alone.

Give each constraint a multiplier y ≥ 0. The coefficients that go with y are `A(y) = Â + Φᵀy` on the
free entries, and the right y minimises `½‖A(y)‖²`, whose gradient is the density on the grid. So
one step is

    y ← max(y − step · ΦA(y), 0).

It has the momentum of Beck & Teboulle (2009), restarted when it points uphill (O'Donoghue & Candès
2015). The step length follows the curvature along the way. Once only a few multipliers are positive
that is some twenty times less than the largest, ‖Φ‖².
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import divide, eps
from jaxcop.admissibility._problem import Constraints, Progress, Solution, stiff_where

MAX_STEPS = 10_000
# A step that was taken lengthens the next by the first factor. One that was too long for the
# curvature is tried again, at the second factor times the longest that would have done.
_LENGTHEN, _SHORTEN = 1.05, 0.8


def tolerance(A: Array) -> float:
    """The residual, in units of the density, at which the solver stops."""
    # Finishing is slower with more axes. What is left is mixed away, at about this share of ρ.
    return 2e-3 if A.ndim == 2 else 4e-3


class _Point(NamedTuple):
    """Multipliers and their coefficients, which are affine in them and so extrapolate with them."""

    y: Array
    A: Array


class _Descent(NamedTuple):
    point: _Point
    ahead: _Point  # Where the momentum leads, and the next gradient is taken.
    age: Array  # Steps since the momentum was restarted.
    length: Array


def solve(
    grid: Constraints, target: Array, free: Array, max_steps: Array, *, settle: bool = False
) -> Solution:
    """Descend from y = 0 until the density is nearly non-negative, and nearly zero wherever y > 0.

    A few constraints that should be slack are then still active, which is nothing to the solution
    but much to its derivative. With `settle` the descent goes on until they have been let go, and
    only the stiffness is taken from there.
    """

    def step(_: Array, state: _Descent) -> _Descent:
        point, ahead, age, length = state
        y = jnp.maximum(ahead.y - length * grid.apply(ahead.A), 0)
        new = _Point(y, target + jnp.where(free, grid.adjoint(y), 0))
        curvature = divide(jnp.sum((new.A - ahead.A) ** 2), jnp.sum((y - ahead.y) ** 2))
        uphill = jnp.sum((ahead.y - y) * (y - point.y)) > 0
        age = jnp.where(uphill, 0, age + 1)
        beyond = jax.tree.map(lambda a, b: a + age / (age + 3) * (a - b), new, point)
        taken = _Descent(new, beyond, age, jnp.minimum(length * _LENGTHEN, longest))
        retried = state._replace(
            length=jnp.maximum(_SHORTEN / jnp.maximum(curvature, 1 / longest), safe)
        )
        fits = (length * curvature <= 1) | (length <= safe)
        return jax.tree.map(lambda a, b: jnp.where(fits, a, b), taken, retried)

    def residual(state: _Descent) -> Array:
        density = grid.to_density(grid.apply(state.point.A))
        return jnp.maximum(jnp.where(state.point.y > 0, jnp.abs(density), -density).max(), 0)

    # No curvature exceeds ‖Φ‖², and along one row it is about 1.
    safe, longest = 1 / math.prod(float(np.linalg.norm(m, 2)) ** 2 for m in grid.rows), 4.0
    start = _Point(jnp.zeros([len(m) for m in grid.rows], target.dtype), target)
    zero = jnp.zeros((), target.dtype)
    first = Progress(_Descent(start, start, zero, zero + safe), jnp.int32(0), zero + jnp.inf)
    end = first.until(goal := tolerance(target), max_steps, step, residual)
    settled = end.until(eps(target) ** 0.5 / 4, max_steps, step, residual) if settle else end
    stiffness = stiff_where(settled.state.point.y > 0, target)
    return Solution(end.state.point.A, stiffness, end.steps, end.residual, end.residual <= goal)
