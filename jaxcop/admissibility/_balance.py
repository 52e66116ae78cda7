"""Scale a non-negative table on partitions of unity until its margins are uniform."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import along, axis_sums, divide, eps, matmul, outer
from jaxcop._util.derivatives import with_value
from jaxcop._util.stages import when
from jaxcop.bases._basis import Bases

_MAX_STEPS = 200
# Newton's step is damped by the error over this.
_DAMPING_RATIO = 8
# In a batch a Newton step costs about sixty sweeps, and several are needed.
_MAX_SWEEPS = 200
# The stretch of a sweep is one half after so many sweeps, and stops short of amplifying rounding.
_HALFWAY, _MOST_STRETCH = 20, 0.75
# Margins are uniform to this many epsilons: the rounding of a logarithm, its exponential and a sum.
_ROUNDING = 32


class _Scaling(NamedTuple):
    table: Array  # Or its logarithm.
    error: Array
    steps: Array


class _Factors(NamedTuple):
    rows: Array
    columns: Array
    error: Array
    sweeps: Array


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
    return Copula(_exact(table, masses) / volumes, bases)


def rebalance(density: Array, mass: np.ndarray) -> Array:
    """The coefficients of `balance`, for a positive matrix with nearly uniform margins.

    `mass` holds the integrals of the functions on both axes. It takes no logarithm and no first
    sweeps, and so runs and compiles in a fraction of the time.
    """
    masses = [jnp.asarray(mass, density.dtype)] * 2
    volumes = outer(masses)
    return _exact(_polish(density * volumes, masses), masses) / volumes


def _exact(table: Array, masses: Sequence[Array]) -> Array:
    """`table`, repaired if its scaling has not converged."""
    exact = lax.stop_gradient(table)
    uneven = _error(exact, masses) > _tolerance(table)
    return with_value(table, when(uneven, partial(_repair, exact, masses), exact))


@jax.custom_jvp
def scale(log_table: Array, masses: Sequence[Array]) -> Array:
    """The log probabilities once their margins are `masses`, which are constants."""
    dim = log_table.ndim

    # Sweeps crawl when the table is nearly a permutation. Newton's method does not, and damping
    # it by the error keeps its steps short while that is large.
    def newton(state: _Scaling) -> Array:
        table = jnp.exp(state.table)
        gaps = [mass - margin for mass, margin in zip(masses, axis_sums(table), strict=True)]
        return state.table + potentials(table, masses, state.error / _DAMPING_RATIO)(gaps)

    def step(state: _Scaling) -> _Scaling:
        # A tensor's first step is a sweep alone. Making it here compiles the sweep once.
        first = partial(lax.cond, state.steps > 0, newton, lambda state: state.table)
        log_table = newton(state) if dim == 2 else first(state)
        for axis, mass in enumerate(masses):
            log_table = jax.nn.log_softmax(log_table, _others(dim, axis))
            log_table += along(jnp.log(mass), axis, dim)
        return _Scaling(log_table, _error(jnp.exp(log_table), masses), state.steps + 1)

    error = jnp.ones((), log_table.dtype)
    if dim == 2:
        # Once every row and column holds a one, none can underflow.
        for axis in (1, 0):
            log_table -= log_table.max(axis, keepdims=True)
        rows, columns, error, _ = _sweeps(jnp.exp(log_table), masses)
        log_table += jnp.log(rows)[:, None] + jnp.log(columns)[None]
    return _converge(step, log_table, jnp.minimum(error, 1))


@scale.defjvp
def _scale_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    log_table = scale(*primals)
    return log_table, _level(jnp.exp(log_table), primals[1], tangents[0])


@jax.custom_jvp
def _polish(table: Array, masses: Sequence[Array]) -> Array:
    """`scale` for the probabilities themselves."""

    def step(state: _Scaling) -> _Scaling:
        gaps = [mass - margin for mass, margin in zip(masses, axis_sums(state.table), strict=True)]
        rows, columns = _effects(state.table, masses, state.error / _DAMPING_RATIO)(gaps)
        table = state.table * outer([jnp.exp(rows), jnp.exp(columns)])
        table *= (masses[0] / table.sum(1))[:, None]
        table *= (masses[1] / table.sum(0))[None]
        return _Scaling(table, _error(table, masses), state.steps + 1)

    return _converge(step, table, _error(table, masses))


@_polish.defjvp
def _polish_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    table = _polish(*primals)
    return table, table * _level(table, primals[1], tangents[0] / primals[0])


def _converge(step: Callable[[_Scaling], _Scaling], table: Array, error: Array) -> Array:
    """Take steps from `table` until its margins are uniform to rounding."""

    def unfinished(state: _Scaling) -> Array:
        return (state.error > _tolerance(table)) & (state.steps < _MAX_STEPS)

    return lax.while_loop(unfinished, step, _Scaling(table, error, jnp.int32(0))).table


def _sweeps(table: Array, masses: Sequence[Array]) -> _Factors:
    """Sinkhorn's factors for a matrix, over-relaxed.

    A sweep is two products with a vector. Each correction r is stretched to about `r¹⁺ʷ`, and w
    grows with the sweeps: an easy matrix is done before w is too large for it.
    """
    limit = float(jnp.finfo(table.dtype).max) ** 0.25

    def correct(factors: Array, sums: Array, mass: Array, w: Array) -> tuple[Array, Array]:
        margin = factors * sums
        gap = (mass - margin) / (mass + margin)
        return jnp.clip(mass / sums * (1 + w * gap) / (1 - w * gap), 1 / limit, limit), gap

    def sweep(state: _Factors) -> _Factors:
        w = jnp.minimum(state.sweeps / (state.sweeps + _HALFWAY), _MOST_STRETCH)
        rows, first = correct(state.rows, matmul(table, state.columns), masses[0], w)
        columns, second = correct(state.columns, matmul(rows, table), masses[1], w)
        # The gaps are half of the errors before the corrections, which bound those after.
        error = 2 * jnp.maximum(jnp.abs(first).max(), jnp.abs(second).max())
        return _Factors(rows, columns, error, state.sweeps + 1)

    def unfinished(state: _Factors) -> Array:
        return (state.error > _tolerance(table) / 2) & (state.sweeps < _MAX_SWEEPS)

    rows, columns, one = (np.ones(shape, table.dtype) for shape in (*table.shape, ()))
    return lax.while_loop(unfinished, sweep, _Factors(rows, columns, one, 0 * one))


def _level(table: Array, masses: Sequence[Array], change: Array) -> Array:
    """A change of the logits, less the potentials that cancel what it does to the margins."""
    return change - potentials(table, masses)(axis_sums(table * change))


def potentials(
    table: Array, masses: Sequence[Array], damping: Array | float = 0.0
) -> Callable[[list[Array]], Array]:
    """Newton's system: the `fᵢ + gⱼ + …` that changes the margins of `table` by given amounts."""
    solve, dim = _effects(table, masses, damping), table.ndim
    return lambda amounts: reduce(jnp.add, (along(x, k, dim) for k, x in enumerate(solve(amounts))))


def _effects(
    table: Array, masses: Sequence[Array], damping: Array | float
) -> Callable[[list[Array]], list[Array]]:
    """`potentials`, as one vector for each axis."""
    dim, (*others, last) = table.ndim, range(table.ndim)

    def block(j: int, k: int) -> Array:
        joint = table.sum(_others(dim, j, k))
        return _diagonal(joint) if j == k else joint if j < k else joint.T

    # The floor removes the freedom to add a constant to f and take it from g.
    floor = damping + _tolerance(table)
    # The last block is diagonal, so that axis is eliminated and only the rest is factorised.
    pivots = table.sum(tuple(others)) + floor * masses[last]
    cross = jnp.concatenate([block(k, last) for k in others])
    ratios = cross / pivots[None]
    hessian = jnp.block([[block(j, k) for k in others] for j in others])
    hessian += _diagonal(floor * jnp.concatenate(masses[:last])) - matmul(ratios, cross.T)
    root = lax.linalg.cholesky(hessian, symmetrize_input=False)

    def solve(amounts: list[Array]) -> list[Array]:
        rest = jnp.concatenate(amounts[:last]) - matmul(ratios, amounts[last])
        for transposed in (False, True):
            rest = lax.linalg.triangular_solve(
                root, rest, left_side=True, lower=True, transpose_a=transposed
            )
        parts = jnp.split(rest, np.cumsum(table.shape[:-2], dtype=int))
        return [*parts, amounts[last] / pivots - matmul(rest, ratios)]

    return solve


def _diagonal(vector: Array) -> Array:
    return np.eye(len(vector), dtype=vector.dtype) * vector[None]


def _repair(table: Array, masses: Sequence[Array]) -> Array:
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


def _error(table: Array, masses: Sequence[Array]) -> Array:
    return jnp.abs(jnp.concatenate(axis_sums(table)) / jnp.concatenate(masses) - 1).max()


def _tolerance(table: Array) -> float:
    return _ROUNDING * eps(table)
