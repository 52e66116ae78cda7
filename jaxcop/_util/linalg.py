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
    n, root = len(matrix), lax.linalg.cholesky(matrix, symmetrize_input=False)
    count = -(-n // _BLOCK)
    size, eye = -(-n // count), np.eye(n, dtype=matrix.dtype)
    if count == 1:
        return lax.linalg.triangular_solve(root, eye, lower=True)

    # Forward substitution by blocks of rows. The last block may overlap the one before.
    def substitute(k: Array, inverse: Array) -> Array:
        first = jnp.minimum(k * size, n - size)
        rows, ones = (lax.dynamic_slice_in_dim(x, first, size) for x in (root, eye))
        block = lax.dynamic_slice_in_dim(rows, first, size, axis=1)
        pivot = lax.linalg.triangular_solve(block, eye[:size, :size], lower=True)
        known = lax.dynamic_slice_in_dim(inverse, first, size)
        new = known + matmul(pivot, ones - matmul(rows, inverse))
        return lax.dynamic_update_slice_in_dim(inverse, new, first, 0)

    return lax.fori_loop(0, count, substitute, jnp.zeros_like(root))
