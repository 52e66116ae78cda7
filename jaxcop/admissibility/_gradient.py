"""Solve the projection by a first-order method, for tensors too large to factorise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxcop._util.arrays import eps, outer, transform
from jaxcop.admissibility._problem import Constraints, Solution

MAX_STEPS = 3000
_STEPS_PER_CHECK = 20
_OVERSHOOT = 1.6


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
    """Reconcile one copy of A that is near the target with one that is non-negative (ADMM).

    The conditioning of Φ is that of one axis to the power d, which defeats plain gradient steps.
    But ΦᵀΦ is diagonal in a product of each axis's eigenvectors, so the step that couples the
    copies is exact. A soft penalty finds the right region quickly and a stiff one removes the last
    violations, so the penalty grows with the steps.
    """
    eigenvalues, vectors = zip(*(np.linalg.eigh(m.T @ m) for m in grid.rows), strict=True)
    typical = [float(np.median(values)) for values in eigenvalues]
    spectrum = outer([jnp.asarray(values, target.dtype) for values in eigenvalues])

    def step(count: Array, x: _Iterate) -> _Iterate:
        stiffness = jnp.minimum(20 + count.astype(target.dtype) / 2, 1000)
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

    def advance(state: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        stop = jnp.minimum(state[1] + _STEPS_PER_CHECK, max_steps)
        x = lax.fori_loop(state[1], stop, step, state[0])
        mismatch = grid.to_density(jnp.abs(grid.apply(x.A) - x.values))
        gradient = jnp.where(free, x.A - target - grid.adjoint(x.dual), 0)
        return x, stop, jnp.maximum(mismatch.max(), jnp.abs(gradient).max())

    def unfinished(state: tuple[_Iterate, Array, Array]) -> Array:
        return (state[1] < max_steps) & (state[2] > tolerance(target))

    values = jnp.maximum(grid.apply(target), 0)
    start = _Iterate(target, values, jnp.zeros_like(target), jnp.zeros_like(values))
    x, steps, residual = lax.while_loop(
        unfinished, advance, (start, jnp.int32(0), jnp.full((), jnp.inf, target.dtype))
    )
    return Solution(x.A, (x.dual > 0).astype(target.dtype) * eps(target) ** -0.5, steps, residual)


def respond(grid: Constraints, stiffness: Array, free: Array, change: Array) -> Array:
    """How the solution moves when the target moves by `change`."""

    def hessian(x: Array) -> Array:
        return x + jnp.where(free, grid.adjoint(stiffness * grid.apply(jnp.where(free, x, 0))), 0)

    def invert(matvec: Callable[[Array], Array], b: Array) -> Array:
        return cg(matvec, b, tol=eps(b) ** 0.5, maxiter=MAX_STEPS)[0]

    # `cg` takes its tolerance from b, so by itself it is not linear in b and cannot be transposed.
    return lax.custom_linear_solve(hessian, jnp.where(free, change, 0), invert, symmetric=True)
