"""What all partitions of unity share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import along, around, namespace
from jaxcop.bases._basis import Basis, as_argument, constant


class Partition(Basis):
    """Non-negative functions that sum to one.

    The antiderivative of `Σ bᵢψᵢ` is a combination of the `size + 1` functions of the next degree,
    which make up the integral stencil. Its coefficients are the running sums of `bᵢ ∫ψᵢ`.
    """

    @property
    def partition_of_unity(self) -> bool:
        return True

    @constant
    def unit(self) -> np.ndarray:
        return np.ones(self.size)

    @constant
    def reflected(self) -> tuple[Basis, np.ndarray]:
        return self._mirror(), np.eye(self.size)[::-1]

    def _mirror(self) -> Basis:
        """The basis of the mirror images, in reverse order."""
        return self

    def accumulate(self, coefficients: Array, axis: int) -> Array:
        table = around(coefficients, axis)
        areas = table * along(jnp.asarray(self.mass, table.dtype), 1, 3)
        shape = list(coefficients.shape)
        shape[axis] += 1
        return jnp.cumulative_sum(areas, axis=1, include_initial=True).reshape(shape)

    def integrals(self, u: Any) -> Any:
        u = as_argument(u)
        xp, stencil = namespace(u), self.stencil(u, integral=True)
        # Ψᵢ is its mass times the sum of the higher functions that come after the i-th.
        tails = xp.cumsum(xp.asarray(stencil.weights)[:0:-1], axis=0)[::-1]
        shares = stencil._replace(weights=tails).dense(self.size, before=1.0)
        return xp.moveaxis(shares * along(self.mass.astype(u.dtype), 0, shares.ndim), 0, -1)
