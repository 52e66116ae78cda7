"""Small factorisations that stay on the calling thread."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import matmul

# For a triangular solve with 1,024 unknowns, OpenBLAS wakes its own threads. They then spin, and
# take a core from XLA's. A block of this size stays below that.
_BLOCK = 31


def inverse_root(matrix: Array) -> Array:
    """`L⁻¹` for the Cholesky factor L of `matrix`, of which only the lower triangle is read."""
    return _inverse(lax.linalg.cholesky(matrix, symmetrize_input=False))


def _inverse(lower: Array) -> Array:
    """That of a lower triangular matrix, by halves."""
    n, half = len(lower), len(lower) // 2
    if n <= _BLOCK:
        return lax.linalg.triangular_solve(lower, np.eye(n, dtype=lower.dtype), lower=True)
    first, second = _inverse(lower[:half, :half]), _inverse(lower[half:, half:])
    corner = -matmul(second, matmul(lower[half:, :half], first))
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, second]])


def distinct_pairs(size: int) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The indices i ≤ j of a symmetric matrix, and for each entry its place among them."""
    i, j = np.triu_indices(size)
    place = np.zeros((size, size), np.int32)
    place[i, j] = place[j, i] = np.arange(len(i))
    return (i, j), place
