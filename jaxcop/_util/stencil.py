"""Contract a table of coefficients with the functions that are non-zero at each point."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import along, khatri_rao, namespace, tensordot


class Stencil(NamedTuple):
    """Values of consecutive functions at some points; all other functions vanish there.

    Attributes:
        weights: One array for each function, shaped like the points. A list makes `contract`
            write out one elementwise kernel; a stacked array makes it use matrix products.
        start: The index of the first function at each point, or `None` if all are present.
    """

    weights: Any
    start: Any = None

    def dense(self, size: int, before: float = 0.0) -> Any:
        """All `size` functions as `(size, *points)`; those ahead of `start` equal `before`."""
        xp = namespace(self.weights[0])
        if self.start is None:
            return xp.asarray(self.weights)
        index = along(xp.arange(size, dtype=self.start.dtype), 0, self.start.ndim + 1)
        offset = index - self.start[None]
        result = (offset < 0).astype(self.weights[0].dtype) * before
        for k in range(len(self.weights)):
            result = xp.where(offset == k, self.weights[k][None], result)
        return result


def recur(step: Callable[..., Any], state: tuple, constants: np.ndarray, unroll: bool) -> Any:
    """Collect the outputs of `state, output = step(state, *row)` over the rows of `constants`."""
    if unroll or namespace(state[0]) is np:
        outputs = []
        for row in constants.tolist():
            state, output = step(state, *row)
            outputs.append(output)
        return outputs
    rows = tuple(jnp.asarray(column, state[0].dtype) for column in constants.T)
    return lax.scan(lambda state, row: step(state, *row), state, rows)[1]


def lookup(table: Any, index: Any) -> Any:
    """`table[index]` for a vector and indices known to be in range."""
    if namespace(index) is np:
        return table[index]
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def contract(table: Array, stencils: Sequence[Stencil]) -> Array:
    """`Σ table[i, j, …] aᵢ bⱼ …` at each of n points, with one stencil for each axis."""
    if all(isinstance(stencil.weights, list) for stencil in stencils):
        return _written_out(table, stencils)
    if all(stencil.start is not None for stencil in stencils):
        return _gathered(table, stencils)
    return section(table, stencils)


def section(table: Array, stencils: Sequence[Stencil]) -> Array:
    """Contract the leading axes of `table`, giving `(*other axes, n)`."""
    first, *rest = stencils
    if not rest and first.start is None and isinstance(first.weights, list):
        pairs = zip(jnp.unstack(table[..., None]), first.weights, strict=True)
        return reduce(jnp.add, (row * along(weight, -1, table.ndim) for row, weight in pairs))
    # One matrix product takes half of all the axes, which keeps what it returns small.
    half = min(len(stencils), (table.ndim + 1) // 2)
    left = khatri_rao(
        [s.dense(size) for s, size in zip(stencils[:half], table.shape, strict=False)]
    )
    result = tensordot(table.reshape(-1, *table.shape[half:]), left, (0, 0))
    for stencil in stencils[half:]:
        weights = jnp.expand_dims(stencil.dense(len(result)), range(1, result.ndim - 1))
        result = jnp.sum(result * weights, axis=0)
    return result


def _strides(table: Array) -> list[int]:
    return [math.prod(table.shape[axis + 1 :]) for axis in range(table.ndim)]


def _corner(table: Array, stencils: Sequence[Stencil]) -> Array | None:
    """The flat index of each point's first coefficient."""
    pairs = zip(stencils, _strides(table), strict=True)
    starts = [stencil.start * stride for stencil, stride in pairs if stencil.start is not None]
    return reduce(jnp.add, starts) if starts else None


def _written_out(table: Array, stencils: Sequence[Stencil]) -> Array:
    flat, strides, corner = table.ravel(), _strides(table), _corner(table, stencils)

    def partial_sum(axis: int, offset: int) -> Array:
        if axis == len(stencils):
            if corner is None:
                return lax.index_in_dim(flat, offset, keepdims=False)
            return lookup(flat, corner + offset)
        terms = (
            lax.mul(weight, partial_sum(axis + 1, offset + k * strides[axis]))
            for k, weight in enumerate(stencils[axis].weights)
        )
        return reduce(lax.add, terms)

    return partial_sum(0, 0)


def _gathered(table: Array, stencils: Sequence[Stencil]) -> Array:
    widths = [len(stencil.weights) for stencil in stencils]
    offsets = np.ravel_multi_index(tuple(np.indices(widths)), table.shape).astype(np.int32)
    corner = along(_corner(table, stencils), -1, table.ndim + 1)
    result = lookup(table.ravel(), offsets[..., None] + corner)
    for stencil in stencils:
        weights = jnp.expand_dims(jnp.asarray(stencil.weights), range(1, result.ndim - 1))
        result = jnp.sum(result * weights, axis=0)
    return result
