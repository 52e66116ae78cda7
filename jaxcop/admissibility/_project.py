"""The nearest valid copula."""

import math
from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop._copula.arguments import compiled, over_batch
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import free_entries, from_orthonormal, with_uniform_margins
from jaxcop._util.arrays import Numbers, invalidate, is_concrete, namespace, transform
from jaxcop._util.batching import one_at_a_time
from jaxcop._util.pytree import pytree
from jaxcop._util.stages import stage
from jaxcop.admissibility._bound import certify, density_lower_bound
from jaxcop.admissibility._problem import Shape
from jaxcop.admissibility._solvers import DEFAULT_STEPS, check_solver, nearest
from jaxcop.bases._basis import Bases

# A density whose bound is above this is valid to within the bound's own accuracy.
_NEARLY_VALID = -1e-3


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


@partial(compiled, static_argnames="solver")
@over_batch
def project(copula: Copula, *, max_steps: int | None = None, solver: str = "auto") -> Projection:
    """The valid copula on the same bases that is nearest to a signed density, in L².

    It minimises `‖A − Â‖` with uniform margins and a non-negative density on a check grid, bounds
    the density between the grid's points, and mixes in just enough independence to lift that bound
    to zero. Coefficients that are not finite give NaN and `converged=False`.

    The derivative is that of the solution, so its memory does not grow with the steps. It exists
    wherever the set of points at which the density touches zero stays the same.

    Args:
        copula: Any signed density, such as `from_matrix(A, basis, check=False)`, or a batch.
        max_steps: A limit on the solver's steps, in place of the one given below.
        solver: All solve the same problem, and have the same proof of validity.
            `"interior-point"` is exact to rounding, in at most 100 steps that each factorise a
            matrix. It takes up to 4,096 coefficients.
            `"gradient"` is accelerated projected gradient, in at most 10,000 steps of matrix
            products alone. It ends within 0.005 of the exact ρ.
            `"admm"` is the alternating direction method of multipliers, in at most 3,000 steps.
            `"auto"` is the interior-point method up to 1,024 coefficients and ADMM beyond; on steps
            and hats, up to 256 and projected gradient beyond. On an accelerator a batch runs as
            one, and takes projected gradient in place of the interior-point method unless it is
            being differentiated.

    Returns:
        The valid copula, with how the solver fared.

    Raises:
        ValueError: For an unknown solver, or too many coefficients for `"interior-point"`.

    Example:
        >>> signed = jc.from_matrix(np.diag([1.0, 0.9]), jc.Legendre(2), check=False)
        >>> result = jc.project(signed)
        >>> print(result.converged, f"{jc.spearman_rho(result.copula):.4f}")
        True 0.3333
    """
    A = copula.A
    return project_within(A, copula.bases, jnp.ones(A.shape, bool), max_steps, solver=solver)


def project_if(valid: bool, copula: Copula) -> Copula:
    """The nearest valid copula if `valid`, and else the signed density as it is."""
    return project(copula).copula if valid else copula


def project_within(
    A: Array,
    bases: Bases,
    kept: Array,
    max_steps: int | None = None,
    *,
    solver: str = "auto",
    shapes: Sequence[Shape] | None = None,
) -> Projection:
    """`project` for orthonormal coefficients, with those outside `kept` held at zero.

    `shapes` are growing leading blocks of A, the last of which holds all that is kept. The work is
    done in the first that does. Under a trace each is a solver to compile.
    """
    shapes = tuple(shapes or [A.shape])
    check_solver(solver, math.prod(shapes[-1]))
    if is_concrete(kept):
        shapes = (shapes[_first_to_hold(np.asarray(kept), shapes)],)
    limit = np.int32(DEFAULT_STEPS) if max_steps is None else jnp.maximum(max_steps, 0)
    return _project_each(bases, shapes, solver, A, kept, limit.astype(np.int32))


def _first_to_hold(kept: Numbers, shapes: tuple[Shape, ...]) -> Numbers:
    too_small = [kept[*map(slice, shape)].sum() < kept.sum() for shape in shapes]
    return namespace(kept).stack(too_small).sum(dtype=np.int32)


@stage(0, 1, 2)
def _project_each(
    bases: Bases, shapes: tuple[Shape, ...], solver: str, *args: ArrayLike
) -> Projection:
    return one_at_a_time(partial(_project, bases, shapes, solver))(*args)


def _project(
    bases: Bases, shapes: tuple[Shape, ...], solver: str, A: Array, kept: Array, limit: Array
) -> Projection:
    target, free = with_uniform_margins(jnp.where(kept, A, 0)), kept & free_entries(A.shape)
    needed = _is_negative(lax.stop_gradient(target), bases)
    choice = _first_to_hold(kept, shapes)

    def within(index: int) -> Projection:
        shape, block = shapes[index], tuple(map(slice, shapes[index]))
        # A batch that runs as one takes every branch. Those that are not wanted take no step.
        steps = jnp.where(needed & (choice == index), limit, 0)
        solution = nearest(bases, solver, target[block], free[block], steps)
        solved = jnp.where(needed, target.at[block].set(solution.A), target)
        copula, share = certify(from_orthonormal(solved, bases), shape)
        residual = jnp.where(needed, solution.residual, 0)
        return Projection(copula, solution.converged | ~needed, solution.steps, residual, share)

    result = lax.switch(choice, [partial(within, index) for index in range(len(shapes))])
    return invalidate(jnp.isfinite(A).all(), result)


def _is_negative(A: Array, bases: Bases) -> Array:
    """Whether the density's bound is clearly below zero."""
    signed = from_orthonormal(A, bases)

    def by_the_bound() -> Array:
        return density_lower_bound(signed) < _NEARLY_VALID

    if len(bases) > 2 or all(basis.partition_of_unity for basis in signed.bases):
        return by_the_bound()
    # A raw estimate is plainly negative on a grid with a five-hundredth of the bound's points.
    values = [basis.values(basis.check_grid(2 * basis.size)) for basis in signed.bases]
    plainly = transform(signed.coefficients, values).min() < _NEARLY_VALID
    return lax.cond(plainly, lambda: plainly, by_the_bound)
