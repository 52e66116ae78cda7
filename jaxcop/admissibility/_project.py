"""The nearest valid copula."""

from functools import lru_cache, partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula.arguments import over_batch
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import free_entries, from_orthonormal, with_uniform_margins
from jaxcop._util.arrays import invalidate
from jaxcop._util.batching import one_at_a_time
from jaxcop._util.pytree import pytree
from jaxcop.admissibility import _gradient, _interior_point
from jaxcop.admissibility._bound import certify, density_lower_bound
from jaxcop.admissibility._problem import Constraints, Solution
from jaxcop.bases._basis import Bases

# Newton's method factorises a matrix with one row for each coefficient.
MAX_FACTORISED = 1024
# A density whose bound is above this is valid to within the bound's own accuracy.
_NEARLY_VALID = -1e-3

_constraints = lru_cache(maxsize=32)(Constraints)


@pytree
class Projection:
    """The result of `project`.

    Attributes:
        copula: Valid on the whole cube, whether or not the solver converged.
        converged: Whether it is also the nearest one, to the solver's tolerance.
        steps: How many the solver took; none if the input was valid already.
        residual: How far the optimality conditions are from holding.
        independence_share: The weight of independence in the final mixture.
    """

    copula: Copula
    converged: Array
    steps: Array
    residual: Array
    independence_share: Array


@jax.jit
@over_batch
def project(copula: Copula, *, max_steps: int | None = None) -> Projection:
    """The valid copula on the same bases that is nearest to a signed density, in L².

    It minimises `‖A − Â‖` with uniform margins and a non-negative density on a check grid, bounds
    the density between the grid's points, and mixes in just enough independence to lift that bound
    to zero. Coefficients that are not finite give NaN and `converged=False`.

    The derivative is that of the solution, so its memory does not grow with the steps. It exists
    wherever the set of points at which the density touches zero stays the same.

    Args:
        copula: Any signed density, such as `from_matrix(A, basis, check=False)`.
        max_steps: A limit on the solver's steps. Up to 1,024 coefficients it is an interior-point
            method (default 100), and beyond that ADMM (default 3,000).

    Example:
        >>> signed = jc.from_matrix(np.diag([1.0, 0.9]), jc.Legendre(2), check=False)
        >>> result = jc.project(signed)
        >>> print(result.converged, f"{jc.spearman_rho(result.copula):.4f}")
        True 0.3333
    """
    A = copula.A
    return project_within(A, copula.bases, jnp.ones(A.shape, bool), max_steps)


def project_if(valid: bool, copula: Copula) -> Copula:
    """The nearest valid copula if `valid`, and else the signed density as it is."""
    return project(copula).copula if valid else copula


def project_within(A: Array, bases: Bases, kept: Array, max_steps: Any = None) -> Projection:
    """`project` for orthonormal coefficients, with those outside `kept` held at zero."""
    limit = jnp.asarray(_solver(bases).MAX_STEPS if max_steps is None else max_steps, jnp.int32)
    return one_at_a_time(partial(_project, bases))(A, kept, limit)


def _project(bases: Bases, A: Array, kept: Array, max_steps: Array) -> Projection:
    target = with_uniform_margins(jnp.where(kept, A, 0))
    bound = density_lower_bound(jax.lax.stop_gradient(from_orthonormal(target, bases)))
    needed = bound < _NEARLY_VALID
    solution = _nearest(
        bases, target, kept & free_entries(A.shape), jnp.where(needed, max_steps, 0)
    )
    copula, share = certify(from_orthonormal(jnp.where(needed, solution.A, target), bases))
    residual = jnp.where(needed, solution.residual, 0)
    result = Projection(
        copula, residual <= _solver(bases).tolerance(A), solution.steps, residual, share
    )
    return invalidate(jnp.isfinite(A).all(), result)


def _solver(bases: Bases) -> ModuleType:
    small = np.prod([basis.size for basis in bases]) <= MAX_FACTORISED
    return _interior_point if small else _gradient


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _nearest(bases: Bases, target: Array, free: Array, max_steps: Array) -> Solution:
    return _solver(bases).solve(_constraints(bases), target, free, max_steps)


@_nearest.defjvp
def _nearest_jvp(bases: Bases, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    solution = _nearest(bases, *primals)
    dA = _solver(bases).respond(_constraints(bases), solution.stiffness, primals[1], tangents[0])
    no_steps = np.zeros((), jax.dtypes.float0)
    still = jnp.zeros_like(solution.stiffness), no_steps, jnp.zeros_like(solution.residual)
    return solution, Solution(dA, *still)  # type: ignore[arg-type]
