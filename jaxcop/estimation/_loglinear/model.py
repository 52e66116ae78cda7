"""A log-linear model for a square table whose margins are known."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import eps, matmul, tensordot
from jaxcop._util.linalg import inverse_root
from jaxcop._util.pytree import pytree, static

# Newton's steps in the row and column effects are damped by this much, or by the guard below. It
# settles the constant that they share, and those of the parts of a table that has fallen apart.
_MARGIN_DAMPING = 1e-10
# The terms overlap, so in a large sample rounding can outweigh the prior that separates them. This
# many epsilons of the information's diagonal keep it positive definite.
_ROUNDING_GUARD = 48
# Smaller shares weigh nothing, and their products would be subnormal in float32.
_LEAST_LOG_SHARE = -36.0


@dataclass(frozen=True, eq=False)
class Design:
    """The constants of a model, on the host. Designs are compared by identity, so cache them.

    Attributes:
        mass: `(m,)`, both margins of the table.
        waves: `(m, k)`, functions of one variable. Their k² products are terms.
        spectrum: `(p,)`, each coefficient's prior variance relative to its group's.
        groups: `(p, g)`, one-hot.
    """

    mass: np.ndarray
    waves: np.ndarray
    spectrum: np.ndarray
    groups: np.ndarray


class Curvature(NamedTuple):
    """The information in one observation, with the row and column effects eliminated.

    Attributes:
        whiten: `(2m, 2m)`. `whitenᵀ whiten` inverts the information about the effects.
        cross: `(2m, p)`, the information that they share with the coefficients, whitened.
        root: `(p, p)`. `rootᵀ root` inverts what is left for the coefficients, plus the prior's.
    """

    whiten: Array
    cross: Array
    root: Array


@pytree
class Model:
    """`log Pᵢⱼ = aᵢ + bⱼ + (Xθ)ᵢⱼ`. The terms X are the surfaces and then the products of waves.

    Attributes:
        surfaces: `(q, m, m)`.
    """

    surfaces: Array
    design: Design = static()

    def constant(self, values: np.ndarray) -> np.ndarray:
        """`values` in the model's dtype."""
        return values.astype(self.surfaces.dtype)

    @property
    def independence(self) -> np.ndarray:
        """The log shares of independence."""
        return self.constant(np.log(np.outer(self.design.mass, self.design.mass)))

    def terms(self, coefficients: Array) -> Array:
        """`Xθ`, as `(m, m)`."""
        waves, q = self.constant(self.design.waves), len(self.surfaces)
        products = matmul(matmul(waves, coefficients[q:].reshape(waves.shape[1], -1)), waves.T)
        return tensordot(coefficients[:q], self.surfaces, 1) + products

    def statistics(self, table: Array) -> Array:
        """`Xᵀ vec(table)`."""
        waves = self.constant(self.design.waves)
        products = matmul(waves.T, matmul(table, waves))
        return jnp.concatenate([tensordot(self.surfaces, table, 2), products.ravel()])

    def precision(self, variances: Array) -> Array:
        """Each coefficient's prior precision, given each group's variance."""
        design = self.design
        return 1 / matmul(self.constant(design.spectrum[:, None] * design.groups), variances)

    def curvature(self, shares: Array, precision: Array) -> Curvature:
        """Factorise `Xᵀ diag(shares) X + diag(precision)`."""
        information, rows, columns = self._information(shares)
        m, p = rows.shape
        # The row effects have a diagonal block. Eliminating them leaves m equations to factorise.
        damping = max(_MARGIN_DAMPING, _ROUNDING_GUARD * eps(shares))
        floor = self.constant(damping * self.design.mass)
        first, second = ((1 + damping) * shares.sum(axis) + floor for axis in (1, 0))
        ratios, eye = shares.T / first[None], self.constant(np.eye(m, 2 * m))
        inverse = inverse_root(eye[:, :m] * second[None] - matmul(ratios, shares))
        lower = matmul(inverse, eye[::-1, ::-1] - matmul(ratios, eye))
        whiten = jnp.concatenate([eye / jnp.sqrt(first)[:, None], lower])
        cross = matmul(whiten, jnp.concatenate([rows, columns]))
        ridge = precision[None] + _ROUNDING_GUARD * eps(shares) * information
        hessian = information - matmul(cross.T, cross) + self.constant(np.eye(p)) * ridge
        return Curvature(whiten, cross, inverse_root(hessian))

    def _information(self, shares: Array) -> tuple[Array, Array, Array]:
        """The terms' products with each other, with the rows and with the columns.

        The waves are never laid out on the grid (Currie, Durbán & Eilers 2006).
        """
        waves, (products, layout) = self.constant(self.design.waves), _layout(self.design)
        k, products = waves.shape[1], self.constant(products)
        weighted = self.surfaces * shares[None]
        blocks = [
            tensordot(weighted, self.surfaces, ((1, 2), (1, 2))),
            tensordot(tensordot(weighted, waves, 1), waves, (1, 0)),
            matmul(matmul(products.T, shares), products),
        ]
        flat = jnp.concatenate([block.ravel() for block in blocks])
        information = flat.at[layout].get(mode="promise_in_bounds", wrap_negative_indices=False)
        first, second = np.repeat(waves, k, axis=1), np.tile(waves, k)
        rows = jnp.concatenate([weighted.sum(2).T, first * matmul(shares, second)], axis=1)
        columns = jnp.concatenate([weighted.sum(1).T, second * matmul(shares.T, first)], axis=1)
        return information, rows, columns


def exp_shares(log_shares: Array) -> Array:
    """The shares, kept off zero."""
    return jnp.exp(jnp.maximum(log_shares, _LEAST_LOG_SHARE))


@cache
def _layout(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The distinct products of two waves, and each entry's place in the blocks of information."""
    k = design.waves.shape[1]
    q, (i, j), (a, b) = len(design.spectrum) - k * k, np.divmod(range(k * k), k), np.triu_indices(k)
    product = np.zeros((k, k), int)
    product[a, b] = product[b, a] = np.arange(len(a))
    surfaces = np.arange(q * q).reshape(q, q)
    mixed = q * q + (np.arange(q)[:, None] * k + j) * k + i
    waves = q * (q + k * k) + product[np.ix_(i, i)] * len(a) + product[np.ix_(j, j)]
    layout = np.block([[surfaces, mixed], [mixed.T, waves]]).astype(np.int32)
    return design.waves[:, a] * design.waves[:, b], layout
