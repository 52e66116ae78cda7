"""The quadratic programme behind `project`."""

from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import outer, transform
from jaxcop.admissibility._grids import constraint_rows
from jaxcop.bases._basis import Bases


class Solution(NamedTuple):
    """A solver's result.

    Attributes:
        stiffness: D on the grid, such that the solution moves by `(I + ΦᵀDΦ)⁻¹ dÂ`: huge where a
            constraint is active and nil elsewhere.
    """

    A: Array
    stiffness: Array
    steps: Array
    residual: Array


class Constraints:
    """The map Φ from orthonormal coefficients to the product grid, its rows scaled to unit norm.

    The programme is to minimise `‖A − Â‖` over the free entries of A, subject to `ΦA ≥ 0`. Φ is a
    Kronecker product and is only ever applied one axis at a time.
    """

    def __init__(self, bases: Bases) -> None:
        rows = constraint_rows(bases)
        self.norms = [np.linalg.norm(matrix, axis=1) for matrix in rows]
        self.rows = [matrix / norm[:, None] for matrix, norm in zip(rows, self.norms, strict=True)]

    def apply(self, A: Array) -> Array:
        """`ΦA`."""
        return transform(A, self.rows)

    def adjoint(self, y: Array) -> Array:
        """`Φᵀy`."""
        return transform(y, [matrix.T for matrix in self.rows])

    def to_density(self, y: Array) -> Array:
        """Undo the scaling of the rows."""
        return y * outer([jnp.asarray(norm, y.dtype) for norm in self.norms])

    def normal(self, D: Array) -> Array:
        """`ΦᵀDΦ` as a square matrix."""
        left, right = zip(*self._products, strict=True)
        sizes = [matrix.shape[1] for matrix in self.rows]
        pairs = transform(transform(D, right), left).reshape(np.repeat(sizes, 2))
        order = [*range(0, pairs.ndim, 2), *range(1, pairs.ndim, 2)]
        return pairs.transpose(order).reshape(np.prod(sizes), -1)

    @cached_property
    def _products(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Factors of each axis's table of φᵢφⱼ, whose p² rows span only about 2p dimensions."""
        factors = []
        for matrix in self.rows:
            table = (matrix[:, :, None] * matrix[:, None, :]).reshape(len(matrix), -1).T
            left, singular, right = np.linalg.svd(table, full_matrices=False)
            rank = np.sum(singular > 1e-14 * singular[0])
            factors.append((left[:, :rank] * singular[:rank], right[:rank]))
        return factors
