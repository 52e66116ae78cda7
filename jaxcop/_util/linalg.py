"""Small factorisations and products that compile quickly and stay on the calling thread."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core.primitives import cholesky_p
from jax.scipy.linalg import cho_solve

from jaxcop._util.arrays import matmul

# For a triangular solve with this many unknowns, OpenBLAS wakes its own threads. They then spin,
# and take a core from XLA's.
_THREADED = 1024
# Beyond this size a triangle is inverted by halves, which takes fewer operations and more kernels.
_MOST_WHOLE = 64

FIRST_ROW = np.array([[True], [False]])


def cholesky(matrix: Array) -> Array:
    """The factor of the lower triangle, with anything above it. Zeros there would cost kernels."""
    return cholesky_p.bind(matrix)


def solve_definite(matrix: Array, y: Array) -> Array:
    """`matrix⁻¹ y`, from the lower triangle of a positive definite matrix."""
    return cho_solve((cholesky(matrix), True), y)


def both_margins(table: Array) -> Array:
    """`(2, m)`: the sums of the rows and of the columns of a square matrix."""
    ones = np.ones((2, len(table)), table.dtype)
    return jnp.where(FIRST_ROW, matmul(ones, table.T), matmul(ones, table))


def matvec(matrix: Array | np.ndarray, vector: Array) -> Array:
    """`matrix @ vector`, as a product with two columns.

    XLA's CPU backend hands that to a library, but compiles a kernel for each product with one.
    """
    return matmul(matrix, jnp.where(FIRST_ROW.T, vector[:, None], 0))[:, 0]


@jax.custom_jvp
def inverse_root(matrix: Array) -> Array:
    """An R with `RᵀR = matrix⁻¹`: the inverse of the Cholesky factor, from the lower triangle.

    The derivative is that of a root which does not stay triangular, so use R only through `RᵀR`.
    """
    return _inverse(cholesky(matrix))


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_root(*primals)
    return root, matmul(matmul(root, tangents[0]), matmul(root.T, root / -2))


def _inverse(lower: Array) -> Array:
    """That of a lower triangular matrix."""
    n, half = len(lower), len(lower) // 2
    if n <= _MOST_WHOLE:
        eye, rows = np.eye(n, dtype=lower.dtype), (_THREADED - 1) // n
        parts = np.array_split(eye, -(-n // rows))
        return jnp.vstack([lax.linalg.triangular_solve(lower, x, lower=True) for x in parts])
    first, second = _inverse(lower[:half, :half]), _inverse(lower[half:, half:])
    corner = -matmul(second, matmul(lower[half:, :half], first))
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, second]])


def distinct_pairs(size: int) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The indices i ≤ j of a symmetric matrix, and for each entry its place among them."""
    i, j = np.triu_indices(size)
    place = np.zeros((size, size), np.int32)
    place[i, j] = place[j, i] = np.arange(len(i))
    return (i, j), place
