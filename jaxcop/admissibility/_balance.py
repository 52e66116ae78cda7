"""Scale a non-negative table on partitions of unity until its margins are uniform."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import along, axis_sums, divide, eps, matmul, outer
from jaxcop._util.derivatives import with_value
from jaxcop.bases._basis import Bases

_MAX_STEPS = 200


@partial(jax.jit, static_argnums=1)
def balance(logits: Array, bases: Bases) -> Copula:
    """The copula with coefficients `exp(logits[i, j] + fᵢ + gⱼ)`: Sinkhorn's scaling.

    The bases are partitions of unity, and `logits` has one axis for each. Entries may be −∞. The
    result is valid, with margins uniform to rounding, even where the scaling does not converge.
    Derivatives are those of the solution.
    """
    masses = _masses(bases, logits)
    volumes = outer(masses)
    table = jnp.exp(scale(logits + jnp.log(volumes), masses))
    exact = lax.stop_gradient(table)
    exact = jnp.where(_error(exact, masses) <= _tolerance(exact), exact, _repair(exact, masses))
    return Copula(with_value(table, exact) / volumes, bases)


@jax.custom_jvp
def scale(log_table: Array, masses: Sequence[Array]) -> Array:
    """The log probabilities once their margins are `masses`, which are constants."""
    dim = log_table.ndim

    def sweep(log_table: Array) -> tuple[Array, Array]:
        for axis, mass in enumerate(masses):
            log_table = jax.nn.log_softmax(log_table, _others(dim, axis))
            log_table += along(jnp.log(mass), axis, dim)
        return log_table, _error(jnp.exp(log_table), masses)

    # Sweeps alone crawl when the table is nearly a permutation. Newton's method does not, and
    # damping it by the error keeps its steps short while that is large.
    def newton(log_table: Array, error: Array) -> Array:
        table = jnp.exp(log_table)
        gaps = [mass - margin for mass, margin in zip(masses, axis_sums(table), strict=True)]
        return log_table + potentials(table, masses, error / 8)(gaps)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log_table, error, steps = state
        # The first step is a sweep alone. Making it here compiles the sweep once.
        return *sweep(lax.cond(steps > 0, newton, lambda x, _: x, log_table, error)), steps + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > _tolerance(log_table)) & (state[2] < _MAX_STEPS)

    return lax.while_loop(
        unfinished, step, (log_table, jnp.ones((), log_table.dtype), jnp.int32(0))
    )[0]


@scale.defjvp
def _scale_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The potentials move so as to cancel what the change of the logits does to the margins.
    log_table, masses, change = scale(*primals), primals[1], tangents[0]
    table = jnp.exp(log_table)
    solve = potentials(table, masses)
    return log_table, change - solve(axis_sums(table * change))


def potentials(
    table: Array, masses: Sequence[Array], damping: Array | float = 0.0
) -> Callable[[list[Array]], Array]:
    """Newton's system: the `fᵢ + gⱼ + …` that changes the margins of `table` by given amounts."""
    dim, others = table.ndim, range(1, table.ndim)

    def block(j: int, k: int) -> Array:
        joint = table.sum(_others(dim, j, k))
        return _diagonal(joint) if j == k else joint if j < k else joint.T

    # The floor removes the freedom to add a constant to f and take it from g.
    floor = damping + _tolerance(table)
    # The block of f is diagonal, so f is eliminated and only the rest is factorised.
    pivots = table.sum(_others(dim, 0)) + floor * masses[0]
    cross = jnp.concatenate([block(0, k) for k in others], axis=1)
    ratios = cross / pivots[:, None]
    hessian = jnp.block([[block(j, k) for k in others] for j in others])
    hessian += _diagonal(floor * jnp.concatenate(masses[1:])) - matmul(cross.T, ratios)
    root = lax.linalg.cholesky(hessian, symmetrize_input=False)

    def solve(amounts: list[Array]) -> Array:
        rest = jnp.concatenate(amounts[1:]) - matmul(amounts[0], ratios)
        for transposed in (False, True):
            rest = lax.linalg.triangular_solve(
                root, rest, left_side=True, lower=True, transpose_a=transposed
            )
        first = amounts[0] / pivots - matmul(ratios, rest)
        parts = [first, *jnp.split(rest, np.cumsum(table.shape[1:-1], dtype=int))]
        return reduce(jnp.add, (along(part, axis, dim) for axis, part in enumerate(parts)))

    return solve


def _diagonal(vector: Array) -> Array:
    return np.eye(len(vector), dtype=vector.dtype) * vector[None]


def _repair(table: Array, masses: list[Array]) -> Array:
    """Scale down the slices that are too heavy, then spread what is missing independently."""
    for axis, mass in enumerate(masses):
        margin = table.sum(_others(table.ndim, axis))
        table = table * along(mass / jnp.maximum(margin, mass), axis, table.ndim)
    first, *rest = (jnp.maximum(a - b, 0) for a, b in zip(masses, axis_sums(table), strict=True))
    return table + outer([first, *(divide(missing, missing.sum()) for missing in rest)])


def _masses(bases: Bases, like: Array) -> list[Array]:
    return [jnp.asarray(basis.mass, like.dtype) for basis in bases]


def _others(dim: int, *axes: int) -> tuple[int, ...]:
    return tuple(axis for axis in range(dim) if axis not in axes)


def _error(table: Array, masses: list[Array]) -> Array:
    return jnp.abs(jnp.concatenate(axis_sums(table)) / jnp.concatenate(masses) - 1).max()


def _tolerance(table: Array) -> float:
    return 32 * eps(table)
