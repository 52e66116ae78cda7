"""Solve the projection by the alternating direction method of multipliers (ADMM)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import outer, transform
from jaxcop.admissibility._problem import Constraints, Solution, stiff_where

MAX_STEPS = 3000
_STEPS_PER_CHECK = 20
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


class _Progress(NamedTuple):
    x: _Iterate
    steps: Array
    residual: Array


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

    def advance(state: _Progress) -> _Progress:
        stop = jnp.minimum(state.steps + _STEPS_PER_CHECK, max_steps)
        x = lax.fori_loop(state.steps, stop, step, state.x)
        mismatch = grid.to_density(jnp.abs(grid.apply(x.A) - x.values))
        gradient = jnp.where(free, x.A - target - grid.adjoint(x.dual), 0)
        return _Progress(x, stop, jnp.maximum(mismatch.max(), jnp.abs(gradient).max()))

    def unfinished(state: _Progress) -> Array:
        return (state.steps < max_steps) & (state.residual > tolerance(target))

    values = jnp.maximum(grid.apply(target), 0)
    start = _Iterate(target, values, jnp.zeros_like(target), jnp.zeros_like(values))
    x, steps, residual = lax.while_loop(
        unfinished, advance, _Progress(start, jnp.int32(0), jnp.full((), jnp.inf, target.dtype))
    )
    return Solution(
        x.A, stiff_where(x.dual > 0, target), steps, residual, residual <= tolerance(target)
    )
