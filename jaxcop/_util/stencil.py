"""Contract a table of coefficients with the functions that are non-zero at each point.

However many axes the table has, sums over it are taken on arrays of three axes at most. In jaxlib
0.10.2 and 0.11.0, a sum of products with seven axes or more overruns a buffer of the CPU's YNNPACK
library and ends the process.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import along, einsum, khatri_rao, namespace, tensordot

# A look-up costs about as much as this many terms of a matrix product.
_LOOKUP_COST = 16


class Stencil(NamedTuple):
    """Values of consecutive functions at some points; all other functions vanish there.

    Attributes:
        weights: One array for each function, shaped like the points. A list makes `contract`
            write out one elementwise kernel; a stacked array makes it use matrix products.
        start: The index of the first function at each point, or `None` if all are present.
    """

    weights: Any
    start: Any = None

    @property
    def unrolled(self) -> bool:
        """Whether the weights are a list."""
        return isinstance(self.weights, list)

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


class Between(Stencil):
    """Two weights that sum to one. A kernel that is written out reads only the second."""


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
    """`table[index]` for indices known to be in range."""
    return table[index] if namespace(index) is np else _gather(table, index)


@partial(jax.jit, inline=True)  # Indexing is slow to trace, and a kernel has dozens of look-ups.
def _gather(table: Array, index: Array) -> Array:
    # On an Explicit mesh, JAX wants to be told that the result is divided as the indices are.
    sharding = jax.typeof(index).sharding
    placed = sharding if any(sharding.spec) else None
    entries = table.at[index]
    return entries.get(mode="promise_in_bounds", wrap_negative_indices=False, out_sharding=placed)


def contract(table: Array, stencils: Sequence[Stencil]) -> Array:
    """`Σ table[i, j, …] aᵢ bⱼ …` at each of n points, with one stencil for each axis."""
    if all(stencil.unrolled for stencil in stencils):
        return written_out(table, stencils, corner_of(table.shape, stencils))
    return section(table, stencils)


def section(table: Array, stencils: Sequence[Stencil]) -> Array:
    """Contract the leading axes of `table`, giving `(*other axes, n)`."""
    first, *rest = stencils
    if not rest and first.start is None and first.unrolled:
        pairs = zip(jnp.unstack(table[..., None]), first.weights, strict=True)
        return reduce(jnp.add, (row * along(weight, -1, table.ndim) for row, weight in pairs))
    sparse = _is_sparse(table.shape, [len(stencil.weights) for stencil in stencils])
    result = (_gathered if sparse else _multiplied)(table, stencils)
    return result.reshape(*table.shape[len(stencils) :], result.shape[-1])


def footprint(shape: Sequence[int], widths: Sequence[int]) -> int:
    """About how many numbers `section` holds for a point, given the stencils' numbers of terms."""
    if _is_sparse(shape, widths):
        return math.prod(widths) * (1 + math.prod(shape[len(widths) :]))
    half = _half(len(shape), len(widths))
    return sum(shape[1:]) + math.prod(shape[:half]) + math.prod(shape[half:])


def row_for_each(table: Array, given: Sequence[Stencil]) -> tuple[Array, list[Stencil]]:
    """A table and stencils with the same `section`, which is cheap to contract again and again.

    Unless `given` is unrolled, its axes are contracted now, which leaves one row for each point.
    """
    if all(stencil.unrolled for stencil in given):
        return table, list(given)
    rows = section(table, given).T
    own = jnp.arange(rows.shape[0], dtype=jnp.int32)
    return rows, [Stencil([jnp.ones(own.shape, rows.dtype)], own)]


def _is_sparse(shape: Sequence[int], widths: Sequence[int]) -> bool:
    return _LOOKUP_COST * math.prod(widths) <= math.prod(shape[: len(widths)])


def _half(axes: int, contracted: int) -> int:
    """One matrix product takes half of all the axes, which keeps what it returns small."""
    return min(contracted, (axes + 1) // 2)


def _strides(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def corner_of(shape: Sequence[int], stencils: Sequence[Stencil]) -> Array | None:
    """The flat index of each point's first coefficient, with stencils on the leading axes."""
    pairs = zip(stencils, _strides(shape), strict=False)
    starts = [stencil.start * stride for stencil, stride in pairs if stencil.start is not None]
    return reduce(jnp.add, starts) if starts else None


def written_out(table: Array, stencils: Sequence[Stencil], corner: Array | None) -> Array:
    """`contract` as one elementwise kernel. A point's terms start at the flat index `corner`."""
    flat, strides = table.ravel(), _strides(table.shape)

    def partial_sum(axis: int, offset: int) -> Array:
        if axis == len(stencils):
            if corner is None:
                return lax.index_in_dim(flat, offset, keepdims=False)
            return lookup(flat, corner + offset if offset else corner)
        weights = stencils[axis].weights
        terms = [partial_sum(axis + 1, offset + k * strides[axis]) for k in range(len(weights))]
        if isinstance(stencils[axis], Between):
            return terms[0] + weights[1] * (terms[1] - terms[0])
        return reduce(lax.add, map(lax.mul, weights, terms))

    return partial_sum(0, 0)


def _gathered(table: Array, stencils: Sequence[Stencil]) -> Array:
    """`section` as `(entries, n)`, by looking up the rows that each point touches."""
    shape, widths = table.shape[: len(stencils)], [len(stencil.weights) for stencil in stencils]
    steps = (np.arange(k) * stride for k, stride in zip(widths, _strides(shape), strict=True))
    offsets = reduce(lambda a, b: np.add.outer(a, b).ravel(), steps).astype(np.int32)
    index = offsets[:, None] + corner_of(shape, stencils)[None]  # type: ignore[index]
    weights = khatri_rao([jnp.asarray(stencil.weights) for stencil in stencils])
    if len(shape) == table.ndim:
        return jnp.sum(weights * lookup(table.ravel(), index), axis=0)[None]
    rows = lookup(table.reshape(math.prod(shape), -1), index.T)
    return einsum("nt,ntr->nr", weights.T, rows).T


def _multiplied(table: Array, stencils: Sequence[Stencil]) -> Array:
    """`section` as `(entries, n)`, with every function of every axis."""
    half = _half(table.ndim, len(stencils))
    factors = [stencil.dense(size) for stencil, size in zip(stencils, table.shape, strict=False)]
    left = khatri_rao(factors[:half])
    result = tensordot(table.reshape(len(left), -1), left, (0, 0))
    if not factors[half:]:
        return result
    right = khatri_rao(factors[half:])
    result = result.reshape(len(right), len(result) // len(right), right.shape[1])
    return jnp.sum(result * right[:, None], axis=0)
