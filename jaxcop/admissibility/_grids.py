"""How finely each axis is examined, and the least value of a tensor on a product of rows."""

import math
from collections.abc import Sequence
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula.evaluation import Bases
from jaxcop._util.arrays import matmul, transform
from jaxcop._util.blocks import map_blocks
from jaxcop.bases import Basis, Enclosure

# The product grids stay below these numbers of points, where the bases allow it.
_MAX_CONSTRAINTS = 2**18
_MAX_EXAMINED = 2**26


def constraint_rows(bases: Bases) -> list[np.ndarray]:
    """Each basis's constraints, as rows that act on orthonormal coefficients."""
    share = int(_MAX_CONSTRAINTS ** (1 / len(bases)))
    return [_constraints(b, max(min(max(6 * b.size, 48), share), 2 * b.size)) for b in bases]


def enclosures(bases: Bases) -> list[Enclosure]:
    """Each basis's control points, fine enough for a bound within about 0.002 in two dimensions."""
    return [_enclosure(basis, _fine(basis, len(bases))) for basis in bases]


def check_points(bases: Bases) -> list[np.ndarray]:
    """Each basis's check grid. An odd count includes the centre."""
    return [basis.check_grid(_fine(basis, len(bases)) | 1) for basis in bases]


def minimum(tensor: Array, rows: Sequence[np.ndarray]) -> Array:
    """The least entry of `transform(tensor, rows)`, which is never held whole."""
    first, *rest = (None if _is_identity(matrix) else matrix for matrix in rows)
    flat = transform(tensor, rest).reshape(len(tensor), -1)
    if first is None:
        return flat.min()
    points = jnp.asarray(first, tensor.dtype)
    width = math.prod(len(matrix) for matrix in rows[1:])
    return map_blocks(lambda block: matmul(block, flat).min(axis=1), points, width).min()


def _is_identity(matrix: np.ndarray) -> bool:
    return matrix.shape[0] == matrix.shape[1] and np.array_equal(matrix, np.eye(len(matrix)))


def _fine(basis: Basis, dim: int) -> int:
    return min(max(48 * basis.size, 256), 4096, int(_MAX_EXAMINED ** (1 / dim)))


@lru_cache(maxsize=64)
def _constraints(basis: Basis, count: int) -> np.ndarray:
    rows, inverse = basis.stable.constraints(count), basis.from_orthonormal
    return rows if inverse is None else rows @ inverse


@lru_cache(maxsize=64)
def _enclosure(basis: Basis, count: int) -> Enclosure:
    return basis.enclosure(count)
