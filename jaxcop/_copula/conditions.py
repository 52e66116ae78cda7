"""Draws and quantiles given the values or the ranges of some of the variables.

A condition is a box. Its side on each axis is a point, a range, or the whole unit interval.
"""

import math
from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula import pool
from jaxcop._copula.batches import Kernel, apply_kernel
from jaxcop._copula.edges import off_the_edges
from jaxcop._copula.hooks import Hooks, Side, Sides
from jaxcop._util.arrays import float_dtype, is_concrete
from jaxcop._util.checks import check_not_a_range
from jaxcop._util.meshes import undivided
from jaxcop._util.random import open_uniform
from jaxcop._util.warn import warn

# The effective sizes of a pool below which a draw, and a quantile, are too rough to pass unsaid.
_FEWEST_FOR_DRAWS, _FEWEST_FOR_QUANTILES = 20, 200


def read_given(given: Any, dim: int) -> tuple[Sides, list[Any], list[Any]]:
    """The kind, the lower end and the upper end of each side of a user's condition."""
    if not isinstance(given, Mapping):
        raise ValueError(
            "given must be a dict from axes to values or slices, as in {0: 0.9} or "
            f"{{0: slice(0, 0.05)}}, not {type(given).__name__}."
        )
    axes = [int(axis) % dim for axis in given if axis in range(-dim, dim)]
    if len(set(axes)) != len(given):
        raise ValueError(
            f"The keys of given must be different axes from 0 to {dim - 1}, but got {list(given)}."
        )
    sides, lower, upper = [Side.FREE] * dim, [0.0] * dim, [1.0] * dim
    for axis, value in zip(axes, given.values(), strict=True):
        if not isinstance(value, slice):
            check_not_a_range(value)
            sides[axis], lower[axis], upper[axis] = Side.POINT, value, value
        elif value.step is None:
            sides[axis] = Side.RANGE
            lower[axis] = 0.0 if value.start is None else value.start
            upper[axis] = 1.0 if value.stop is None else value.stop
        else:
            raise ValueError(f"A range is slice(lower, upper), without a step, but got {value}.")
        low, high = (check_unit(end[axis], f"given[{axis}]") for end in (lower, upper))
        if is_concrete(low, high) and np.any(np.greater(low, high)):
            raise ValueError(f"given[{axis}] is an empty range: write slice(lower, upper).")
        lower[axis], upper[axis] = low, high
    return tuple(sides), lower, upper


def check_unit(value: Any, name: str) -> Any:
    """`value` as an array, refused if it is known to leave [0, 1]. NaN passes, to give NaN."""
    if not is_concrete(value):
        return jnp.asarray(value)
    array = np.asarray(value)
    if array.dtype.kind in "OSUMmc" or np.any((array < 0) | (array > 1)):
        raise ValueError(
            f"{name} must lie in [0, 1], but got {value!r}. A copula works on the uniform scale; "
            "jaxcop.models.Joint takes values in the data's own units."
        )
    # Python numbers stay as they are, so that they do not set the dtype of the result.
    return array if hasattr(value, "dtype") else value


def sample(copula: Hooks, key: Array, given: Any, shape: tuple[int, ...]) -> Array:
    """`AbstractCopula.conditional_sample`."""
    sides, *ends = read_given(given, copula.dim)
    exact = copula._conditions_exactly(sides, True)
    u, size = _sample(copula, sides, exact, _floats(copula, *ends), key, shape)
    _warn_if_few(size, jax.core.max_dim(math.prod(shape), _FEWEST_FOR_DRAWS))
    return u


def quantile(copula: Hooks, q: Any, given: Any) -> Array:
    """`AbstractCopula.conditional_quantile`."""
    sides, *ends = read_given(given, copula.dim)
    *ends, (level,) = _floats(copula, *ends, [check_unit(q, "q")])
    u, size = _quantile(copula, sides, copula._conditions_exactly(sides, False), ends, level)
    _warn_if_few(size, _FEWEST_FOR_QUANTILES)
    return u


def _floats(copula: Hooks, *groups: list[Any]) -> list[list[Array]]:
    dtype = float_dtype(*jax.tree.leaves(copula), *(x for group in groups for x in group))
    xp = np if is_concrete(groups) else jnp
    return [[xp.asarray(x, dtype) for x in group] for group in groups]


def _warn_if_few(size: Array | None, needed: int) -> None:
    if size is not None and is_concrete(size) and np.any(few := np.asarray(size) < needed):
        warn(
            f"{few.sum():,} of {few.size:,} conditions have no exact method and a thin weighted "
            f"pool, worth only {np.asarray(size)[few].min():.0f} independent rows at worst where "
            f"{needed:,} are needed. Their draws repeat and their quantiles are rough. If you can, "
            "give ranges in place of values, or fit with Vine(first=...) on the given variables."
        )


@partial(jax.jit, static_argnums=(1, 2, 5))
@undivided
def _sample(
    copula: Hooks,
    sides: Sides,
    exact: bool,
    ends: list[list[Array]],
    key: Array,
    shape: tuple[int, ...],
) -> tuple[Array, Array | None]:
    lower, upper, ok = _box(ends, copula.batch_shape)
    if exact:
        levels, size = open_uniform(key, shape + lower.shape, lower.dtype), None
        u = apply_kernel(exact_kernel(sides, True), copula, lower, upper, levels)
    else:
        u, size = pool.sample(copula, lower, upper, key, shape)
    drawn = np.reshape([side is not Side.POINT for side in sides], [1] * (u.ndim - 1) + [-1])
    return _unless(ok, jnp.where(drawn, off_the_edges(u), u)), size


@partial(jax.jit, static_argnums=(1, 2))
@undivided
def _quantile(
    copula: Hooks, sides: Sides, exact: bool, ends: list[list[Array]], q: Array
) -> tuple[Array, Array | None]:
    lower, upper, ok = _box(ends, copula.batch_shape)
    level = (q[..., None] >= 0) & (q[..., None] <= 1)
    levels = jnp.broadcast_to(jnp.where(level, q[..., None], 0.5), (*q.shape, copula.dim))
    if exact:
        u, size = apply_kernel(exact_kernel(sides, False), copula, lower, upper, levels), None
    else:
        u, size = pool.quantile(copula, lower, upper, levels)
    return _unless(level, _unless(ok, u)), size


@cache
def exact_kernel(sides: Sides, in_turn: bool) -> Kernel:
    """`_conditional_quantiles` as one function for each kind of condition, which compiles once."""
    return lambda copula, *rows: jnp.where(
        copula._admissible(), copula._conditional_quantiles(sides, in_turn, *rows), jnp.nan
    )


def _box(ends: list[list[Array]], batch: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """The two corners, made harmless where they are faulty, and where they are not."""
    shape = jnp.broadcast_shapes(batch, *(x.shape for end in ends for x in end))
    lower, upper = (jnp.stack([jnp.broadcast_to(x, shape) for x in end], axis=-1) for end in ends)
    ok = ((lower >= 0) & (lower <= upper) & (upper <= 1)).all(axis=-1, keepdims=True)
    return jnp.where(ok, lower, 0.5), jnp.where(ok, upper, 0.5), ok


def _unless(ok: Array, u: Array) -> Array:
    return jnp.where(jnp.broadcast_to(ok, u.shape), u, jnp.nan)
