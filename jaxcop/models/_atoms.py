"""The stretches of the unit interval within which a chain's state stays the same."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from jaxcop._util.arrays import Numbers, divide, matmul, namespace
from jaxcop.bases import Basis
from jaxcop.bases._basis import cross_gram
from jaxcop.models._empirical import EmpiricalMargin

# Between atoms, means over these cells stand for a function's values.
_EDGES = np.r_[0, ndtr(np.linspace(-4.5, 4.5, 1023)), 1]


class Atoms(NamedTuple):
    """The levels `F(x−)` and `F(x)` of some rising values x. They are equal unless x is an atom.

    Let P replace a function of u by its mean over each atom. A chain that knows its state, and not
    its place within it, has P between any two steps.
    """

    lower: Numbers
    upper: Numbers

    @classmethod
    def of(cls, margin: EmpiricalMargin) -> "Atoms":
        """Those of a polygon, whose corners come in pairs."""
        knots, levels = margin.knots, margin.levels
        lower, upright = levels[..., ::2], knots[..., ::2] == knots[..., 1::2]
        return cls(lower, namespace(levels).where(upright, levels[..., 1::2], lower))

    @property
    def exist(self) -> Array | np.bool_:
        """Whether any value has mass of its own."""
        return (self.lower < self.upper).any()

    def redraw(self, u: Array, share: Array | float) -> Array:
        """The point this share of the way through the atom that holds u, or else u itself."""
        lower, upper = (jnp.asarray(end, u.dtype) for end in self)
        k = jnp.searchsorted(lower, u, side="right") - 1
        return jnp.where(u < upper[k], lower[k] + share * (upper[k] - lower[k]), u)

    def gram(self, first: Basis, second: Basis, dtype: np.dtype) -> Array:
        """`∫ Pφ Pψᵀ`, for the functions of two bases."""
        edges = self._edges(dtype)
        left, right = (jnp.diff(basis.integrals(edges), axis=0) for basis in (first, second))
        averaged = matmul(left.T, divide(right, jnp.diff(edges)[:, None]))
        return jnp.where(self.exist, averaged, cross_gram(first, second).astype(dtype))

    def rank_moments(self, basis: Basis, dtype: np.dtype) -> Array:
        """`∫ φ r`, where r is Pu, the mid-rank, with mean 0 and variance 1/12."""
        edges = self._edges(dtype)
        r = (edges[1:] + edges[:-1] - 1) / 2
        r = r / jnp.sqrt(12 * matmul(jnp.diff(edges), r**2))
        moments = matmul(r, jnp.diff(basis.integrals(edges), axis=0))
        return jnp.where(self.exist, moments, (basis.mu - basis.mass / 2).astype(dtype))

    def _edges(self, dtype: np.dtype) -> Array:
        """Cells of which each atom is one. Some are empty."""
        grid = self.redraw(jnp.asarray(_EDGES, dtype), 0.0)
        return jnp.sort(jnp.concatenate([grid, *(jnp.asarray(end, dtype) for end in self)]))
