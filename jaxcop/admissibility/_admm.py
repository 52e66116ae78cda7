"""Solve the projection by the alternating direction method of multipliers (ADMM)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import outer, transform
from jaxcop.admissibility._problem import Constraints, Progress, Solution, stiff_where

MAX_STEPS = 3000
# Over-relaxation, within the range of 1.5 to 1.8 that is usual for ADMM.
_OVERSHOOT = 1.6
# The penalty on a negative density: where it starts, what each step adds, and where it ends.
_SOFTEST, _STIFFENING, _STIFFEST = 20, 0.5, 1000


def tolerance(A: Array) -> float:
    """The residual, in units of the density, at which the solver stops."""
    # Finishing is slower with more axes. What is left is mixed away, at about this share of ρ.
    return 2e-3 if A.ndim == 2 else 1e-2


class _Iterate(NamedTuple):
    A: Array
    values: Array
    A_dual: Array
    dual: Array


def solve(grid: Constraints, target: Array, free: Array, max_steps: Array) -> Solution:
    """Reconcile one copy of A that is near the target with one that is non-negative.

    The conditioning of Φ is that of one axis to the power d, which slows gradient steps.
    But ΦᵀΦ is diagonal in a product of each axis's eigenvectors, so the step that couples the
    copies is exact. A soft penalty finds the right region quickly and a stiff one removes the last
    violations, so the penalty grows with the steps.
    """
    eigenvalues, vectors = zip(*(np.linalg.eigh(m.T @ m) for m in grid.rows), strict=True)
    typical = [float(np.median(values)) for values in eigenvalues]
    spectrum = outer([jnp.asarray(values, target.dtype) for values in eigenvalues])

    def step(count: Array, x: _Iterate) -> _Iterate:
        stiffness = jnp.minimum(_SOFTEST + _STIFFENING * count.astype(target.dtype), _STIFFEST)
        near, wall = jnp.sqrt(stiffness) / 3, stiffness / math.prod(typical)
        pull = near * x.A + x.A_dual + grid.adjoint(wall * x.values + x.dual)
        both = transform(
            transform(pull, [v.T for v in vectors]) / (near + wall * spectrum), vectors
        )
        A = x.A + _OVERSHOOT * (both - x.A) - x.A_dual / near
        values = x.values + _OVERSHOOT * (grid.apply(both) - x.values) - x.dual / wall
        nearer = jnp.where(free, (target + near * A) / (1 + near), target)
        return _Iterate(
            nearer, jnp.maximum(values, 0), near * (nearer - A), wall * jnp.maximum(-values, 0)
        )

    def residual(x: _Iterate) -> Array:
        mismatch = grid.to_density(jnp.abs(grid.apply(x.A) - x.values))
        gradient = jnp.where(free, x.A - target - grid.adjoint(x.dual), 0)
        return jnp.maximum(mismatch.max(), jnp.abs(gradient).max())

    values, goal = jnp.maximum(grid.apply(target), 0), tolerance(target)
    start = _Iterate(target, values, jnp.zeros_like(target), jnp.zeros_like(values))
    first = Progress(start, jnp.int32(0), jnp.full((), jnp.inf, target.dtype))
    x, steps, left = first.until(goal, max_steps, step, residual)
    return Solution(x.A, stiff_where(x.dual > 0, target), steps, left, left <= goal)
