"""A log-linear model for a square table whose margins are known."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import eps, matmul, once, tensordot
from jaxcop._util.linalg import distinct_pairs, inverse_root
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
        cross: `(p, 2m)`, the information that they share with the coefficients, whitened.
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
        by_cell: `(m², q)`, their transpose, which XLA would otherwise make again for each Hessian.
    """

    surfaces: Array
    by_cell: Array
    design: Design = static()

    @staticmethod
    def of(surfaces: Array, design: Design) -> "Model":
        """The model with these surfaces."""
        return Model(surfaces, surfaces.reshape(len(surfaces), -1).T, design)

    def constant(self, values: np.ndarray) -> np.ndarray:
        """`values` in the model's dtype."""
        return values.astype(self.surfaces.dtype)

    @property
    def independence(self) -> np.ndarray:
        """The log shares of independence."""
        return self.constant(np.log(np.outer(self.design.mass, self.design.mass)))

    @property
    def masses(self) -> list[Array]:
        """The margin of each axis."""
        return [jnp.asarray(self.constant(self.design.mass))] * 2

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
        information, shared = self._information(shares)
        m, p = len(shares), len(information)
        # The column effects have a diagonal block. Eliminating them leaves m equations.
        damping = max(_MARGIN_DAMPING, _ROUNDING_GUARD * eps(shares))
        floor, eye = self.constant(damping * self.design.mass), self.constant(np.eye(m))
        first, second = ((1 + damping) * shares.sum(axis) + floor for axis in (1, 0))
        ratios, scales = shares / second[None], lax.rsqrt(second)[None]
        inverse = inverse_root(eye * first[None] - matmul(ratios, shares.T))
        upper = jnp.hstack([inverse, -matmul(inverse, ratios)])
        whiten = jnp.block([[upper], [0 * eye, eye * scales]])
        cross = jnp.hstack([matmul(shared, upper.T), shared[:, m:] * scales])
        ridge = precision[None] + _ROUNDING_GUARD * eps(shares) * information
        hessian = information - matmul(cross, cross.T) + self.constant(np.eye(p)) * ridge
        return Curvature(whiten, cross, inverse_root(hessian))

    def _information(self, shares: Array) -> tuple[Array, Array]:
        """The terms' products with each other, `(p, p)`, and with the effects, `(p, 2m)`.

        The waves are never laid out on the grid (Currie, Durbán & Eilers 2006).
        """
        (q, m, _), (products, layout) = self.surfaces.shape, _layout(self.design)
        waves, products = self.constant(self.design.waves), self.constant(products)
        weighted, ones = once(self.by_cell * shares.reshape(-1, 1)), np.ones(m, waves.dtype)
        # Sums are products with ones, since XLA would wake its threads for a reduction this large.
        half = matmul(np.vstack([waves.T, ones]), weighted.reshape(m, -1)).reshape(-1, m, q)
        across = matmul((self.surfaces * shares[None]).reshape(-1, m), ones).reshape(q, m)
        half = half.transpose(2, 0, 1)
        blocks = [
            matmul(self.surfaces.reshape(q, -1), weighted),
            tensordot(half[:, :-1], waves, 1),
            matmul(matmul(products.T, shares), products),
        ]
        flat = jnp.concatenate([block.ravel() for block in blocks])
        information = flat.at[layout].get(mode="promise_in_bounds", wrap_negative_indices=False)
        rows = waves.T[:, None] * matmul(waves.T, shares.T)[None]
        columns = matmul(waves.T, shares)[:, None] * waves.T[None]
        sums = [[across, half[:, -1]], [rows.reshape(-1, m), columns.reshape(-1, m)]]
        return information, jnp.block(sums)


def exp_shares(log_shares: Array) -> Array:
    """The shares, kept off zero."""
    return jnp.exp(jnp.maximum(log_shares, _LEAST_LOG_SHARE))


@cache
def _layout(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The distinct products of two waves, and each entry's place in the blocks of information."""
    k = design.waves.shape[1]
    q, (i, j) = len(design.spectrum) - k * k, np.divmod(range(k * k), k)
    (a, b), product = distinct_pairs(k)
    surfaces = np.arange(q * q).reshape(q, q)
    mixed = q * q + (np.arange(q)[:, None] * k + i) * k + j
    waves = q * (q + k * k) + product[np.ix_(i, i)] * len(a) + product[np.ix_(j, j)]
    layout = np.block([[surfaces, mixed], [mixed.T, waves]]).astype(np.int32)
    return design.waves[:, a] * design.waves[:, b], layout
