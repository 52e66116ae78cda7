"""Choose a solver for the projection, and differentiate its solution."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import zero_from_primal

from jaxcop._util.blocks import by_platform
from jaxcop.admissibility import _admm, _gradient, _interior_point
from jaxcop.admissibility._problem import Shape, Solution, constraints, respond_by_products
from jaxcop.bases._basis import Bases

_SOLVERS = {"gradient": _gradient, "interior-point": _interior_point, "admm": _admm}
# A limit on the steps that stands for the solver's own.
DEFAULT_STEPS = -1
# The interior-point method factorises a matrix with one row for each coefficient: 128 MiB of it.
_MOST_FACTORISED = 4096
# Up to this many coefficients it is about as quick as any, by experiments/solvers.py, and exact.
_QUICKLY_FACTORISED = 1024
# The same for steps and hats. Their Φ is square and well conditioned, which suits gradient steps.
_QUICKLY_FACTORISED_IF_SQUARE = 256


def check_solver(solver: object, coefficients: int = 0) -> None:
    """Refuse an unknown solver, or one that cannot take so many coefficients."""
    if not isinstance(solver, str) or solver not in ("auto", *_SOLVERS):
        raise ValueError(f"solver must be one of {('auto', *_SOLVERS)}, not {solver!r}.")
    if solver == "interior-point" and coefficients > _MOST_FACTORISED:
        raise ValueError(
            f"The interior-point method takes up to {_MOST_FACTORISED:,} coefficients, not "
            f'{coefficients:,}. Pass solver="auto" or "gradient".'
        )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def nearest(bases: Bases, solver: str, target: Array, free: Array, limit: Array) -> Solution:
    """The point nearest `target` that meets the constraints, with its entries not `free` fixed.

    Args:
        bases: One for each axis.
        solver: As in `project`.
        target: Orthonormal coefficients, or a leading block of them.
        free: Where they may change.
        limit: The most steps, or `DEFAULT_STEPS`.
    """
    name = _choose(solver, bases, target.shape)
    chosen = partial(_solve, bases, name)
    if (solver, name) != ("auto", "interior-point"):
        return chosen(target, free, limit)

    # A batch that runs as one is matrix products at their best, and factorisations at their worst.
    def batch(_: int, batched: list[bool], *args: Array) -> tuple[Solution, Solution]:
        axes = [0 if flag else None for flag in batched]
        by_products = jax.vmap(partial(_solve, bases, "gradient"), axes)
        solutions = by_platform(*args, cpu=jax.vmap(chosen, axes), accelerator=by_products)
        return solutions, jax.tree.map(lambda _: True, solutions)

    alone = custom_vmap(chosen)
    alone.def_vmap(batch)
    return alone(target, free, limit)


@nearest.defjvp
def _nearest_jvp(
    bases: Bases, solver: str, primals: tuple[Array, Array, Array], tangents: tuple[Array, ...]
) -> tuple[Solution, Solution]:
    # `_util.solve` does not serve, since a derivative changes the choice of solver for a batch.
    target, free, limit = primals
    solver = _choose(solver, bases, target.shape)
    solution = nearest(bases, solver, *primals)
    stiffness, respond = solution.stiffness, respond_by_products
    if solver == "interior-point":
        respond = _interior_point.respond
    elif solver == "gradient":
        fixed = jax.lax.stop_gradient(target)
        stiffness = _solve(bases, solver, fixed, free, limit, settle=True).stiffness
    motion = respond(constraints(bases, target.shape), stiffness, free, tangents[0])
    return solution, zero_from_primal(solution)._replace(A=motion)


def _choose(solver: str, bases: Bases, shape: Shape) -> str:
    """The solver for one problem by itself."""
    if solver != "auto":
        return solver
    square = all(len(rows) == rows.shape[1] for rows in constraints(bases, shape).rows)
    if math.prod(shape) <= (_QUICKLY_FACTORISED_IF_SQUARE if square else _QUICKLY_FACTORISED):
        return "interior-point"
    return "gradient" if square else "admm"


@partial(jax.jit, static_argnums=(0, 1), static_argnames="settle")
def _solve(
    bases: Bases, solver: str, target: Array, free: Array, limit: Array, **options: bool
) -> Solution:
    method = _SOLVERS[solver]
    limit = jnp.where(limit == DEFAULT_STEPS, method.MAX_STEPS, limit)
    return method.solve(constraints(bases, target.shape), target, free, limit, **options)
