"""How finely each axis is examined, and the least value of a tensor on a product of rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.tensor.frames import orthonormal
from jaxcop._util.arrays import matmul, transform
from jaxcop._util.blocks import map_blocks
from jaxcop.bases import Basis, Enclosure
from jaxcop.bases._basis import Bases

T = TypeVar("T")

# A product grid aims at the first number of points. Bases that want more are made coarser until it
# has at most the second, or no more points than the tensor has coefficients.
_CONSTRAINTS = 2**18, 2**21
_EXAMINED = 2**26, 2**28
# The numbers that `minimum` holds at once.
_MAX_HELD = 2**22


def constraint_rows(bases: Bases) -> list[np.ndarray]:
    """Each basis's constraints, as rows that act on orthonormal coefficients."""
    if len(bases) == 2:
        rows = [_constraints(basis.stable, _coarse(basis, 2)) for basis in bases]
    else:
        # The dips between the points of a grid multiply from axis to axis, and mixing them away
        # would leave little dependence. Control points leave no dips.
        rows = [hull.points for hull in coarse_enclosures(tuple(b.stable for b in bases))]
    return list(map(orthonormal, bases, rows))


def enclosures(bases: Bases) -> list[Enclosure]:
    """Each basis's control points, fine enough for a bound within about 0.002 in two dimensions."""
    return _coarsen([_hulls(b, _fine(b, len(bases))) for b in bases], _count, _EXAMINED[1])


def coarse_enclosures(bases: Bases) -> list[Enclosure]:
    """The control points that `project` keeps non-negative, for three or more variables."""
    return _coarsen([_hulls(b, _coarse(b, len(bases))) for b in bases], _count, _CONSTRAINTS[1])


def check_points(bases: Bases) -> list[np.ndarray]:
    """Each basis's check grid. An odd count includes the centre."""

    def choices(basis: Basis) -> Iterator[np.ndarray]:
        yield from (basis.check_grid(k | 1) for k in _falling(_fine(basis, len(bases)), 2))
        yield np.linspace(0, 1, basis.size)

    return _coarsen(list(map(choices, bases)), len, _EXAMINED[1])


def minimum(tensor: Array, rows: Sequence[np.ndarray]) -> Array:
    """The least entry of `transform(tensor, rows)`, which is never held whole."""
    first, *rest = matrices = [None if _is_identity(matrix) else matrix for matrix in rows]
    if all(matrix is None for matrix in matrices):
        return tensor.min()
    if len(rows) > 2 and len(tensor) * math.prod(max(m.shape) for m in rows[1:]) > _MAX_HELD:

        def least(row: Array) -> Array:
            return minimum(transform(jnp.moveaxis(tensor, 0, -1), [row]), rows[1:])

        return lax.map(jax.checkpoint(least), jnp.asarray(rows[0], tensor.dtype)).min()
    flat = transform(tensor, rest).reshape(len(tensor), -1)
    if first is None:
        return flat.min()
    points = jnp.asarray(first, tensor.dtype)
    return map_blocks(lambda block: matmul(block, flat).min(axis=1), points, flat.shape[1]).min()


def _coarsen(choices: list[Iterator[T]], count: Callable[[T], int], limit: int) -> list[T]:
    """Each axis's first choice; the largest moves on to its next until the product fits."""
    chosen, movable = [next(axis) for axis in choices], list(range(len(choices)))
    while movable and math.prod(map(count, chosen)) > limit:
        k = max(movable, key=lambda k: count(chosen[k]))
        if (coarser := next(choices[k], None)) is None:
            movable.remove(k)
        elif count(coarser) < count(chosen[k]):
            chosen[k] = coarser
    return chosen


def _falling(count: int, least: int) -> Iterator[int]:
    yield count
    while (count := count * 7 // 8) >= least:
        yield count


def _is_identity(matrix: np.ndarray) -> bool:
    return matrix.shape[0] == matrix.shape[1] and np.array_equal(matrix, np.eye(len(matrix)))


def _fine(basis: Basis, dim: int) -> int:
    return min(max(48 * basis.size, 256), 4096, max(int(_EXAMINED[0] ** (1 / dim)), 2))


def _coarse(basis: Basis, dim: int) -> int:
    return max(min(max(6 * basis.size, 48), int(_CONSTRAINTS[0] ** (1 / dim))), 2 * basis.size)


def _hulls(basis: Basis, count: int) -> Iterator[Enclosure]:
    """Ever smaller enclosures."""
    crude = _crude_enclosure(basis)
    hulls = (_enclosure(basis, k) for k in _falling(count, basis.size))
    # On few points a remainder can be larger than the functions themselves.
    yield from (hull for hull in hulls if hull.slack.sum() <= crude.slack.sum())
    yield crude


def _count(hull: Enclosure) -> int:
    return len(hull.points)


@lru_cache(maxsize=64)
def _constraints(basis: Basis, count: int) -> np.ndarray:
    return basis.constraints(count)


@lru_cache(maxsize=64)
def _enclosure(basis: Basis, count: int) -> Enclosure:
    return basis.enclosure(count)


@lru_cache(maxsize=64)
def _crude_enclosure(basis: Basis) -> Enclosure:
    """At most `size` points: the corners of a partition, or else the range of each function."""
    if basis.partition_of_unity:
        return Enclosure.exact(np.eye(basis.size))
    points, slack = _enclosure(basis, _fine(basis, 2))
    if basis.size == 2:  # The first function is constant, so the curve is a segment.
        return Enclosure(points[[points[:, 1].argmin(), points[:, 1].argmax()]], slack)
    return Enclosure(basis.mass[None], np.abs(points - basis.mass).max(axis=0) + slack)
