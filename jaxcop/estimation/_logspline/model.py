"""A log-linear model for a square table whose margins are known."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import eps, matmul
from jaxcop._util.linalg import FIRST_ROW, distinct_pairs, inverse_root
from jaxcop._util.pytree import pytree, static
from jaxcop._util.stencil import lookup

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
    """The information in one observation, factorised with the effects first.

    Its methods take two rows. The second holds effects alone, and meets only their information.

    Attributes:
        effects: `(2m, 2m)`. `effectsᵀ effects` inverts the information about the effects.
        cross: `(p, 2m)`, the information that they share with the coefficients, scaled.
        terms: `(p, p)`. `termsᵀ terms` inverts what is left for the coefficients, plus the prior's.
    """

    effects: Array
    cross: Array
    terms: Array

    def scale(self, score: Array) -> Array:
        """The score in units in which the information is the identity."""
        margins, rest = jnp.split(score, [len(self.effects)], axis=1)
        margins = matmul(margins, self.effects.T)
        rest = jnp.where(FIRST_ROW, rest - matmul(margins, self.cross.T), 0)
        return jnp.hstack([margins, matmul(rest, self.terms.T)])

    def step(self, scaled: Array) -> Array:
        """Newton's step, from the scaled score."""
        margins, rest = jnp.split(scaled, [len(self.effects)], axis=1)
        rest = matmul(rest, self.terms)
        return jnp.hstack([matmul(margins - matmul(rest, self.cross), self.effects), rest])


@pytree
class Model:
    """`log Pᵢⱼ = log mᵢmⱼ + aᵢ + bⱼ + (Xθ)ᵢⱼ`, with parameters `(a, b, θ)` in one vector.

    a and b are the *effects*. The *terms* X are the surfaces, `(q, m, m)`, and then the products of
    two waves. Those are never laid out on the grid (Currie, Durbán & Eilers 2006).
    """

    surfaces: Array
    design: Design = static()

    def constant(self, values: np.ndarray) -> np.ndarray:
        """`values` in the model's dtype."""
        return values.astype(self.surfaces.dtype)

    @property
    def margins(self) -> int:
        """The number of effects."""
        return 2 * len(self.design.mass)

    @property
    def independence(self) -> np.ndarray:
        """The shares under independence."""
        return self.constant(np.outer(self.design.mass, self.design.mass))

    def effects(self, parameters: Array) -> Array:
        """`aᵢ + bⱼ`."""
        a, b = jnp.split(parameters[: self.margins], 2)
        return a[:, None] + b[None]

    def log_density(self, parameters: Array) -> Array:
        """`aᵢ + bⱼ + (Xθ)ᵢⱼ`."""
        waves, (q, m, _) = self.constant(self.design.waves), self.surfaces.shape
        weights, amplitudes = jnp.split(parameters[self.margins :], [q])
        smooth = matmul(jnp.where(FIRST_ROW, weights[None], 0), self.surfaces.reshape(q, -1))[0]
        products = matmul(matmul(waves, amplitudes.reshape(waves.shape[1], -1)), waves.T)
        return self.effects(parameters) + smooth.reshape(m, m) + products

    def statistics(self, tables: Array) -> Array:
        """The transpose of `log_density`, for each of `(k, m, m)` tables."""
        k, waves = len(tables), self.constant(_layout(self.design).waves)
        rows, columns = matmul(tables, waves), matmul(np.stack([waves.T] * k), tables)
        smooth = matmul(self.surfaces.reshape(len(self.surfaces), -1), tables.reshape(k, -1).T).T
        products = matmul(columns, waves)[:, 1:, 1:].reshape(k, -1)
        return jnp.hstack([rows[:, :, 0], columns[:, 0], smooth, products])

    def precision(self, variances: Array) -> Array:
        """Each coefficient's prior precision, given each group's variance."""
        relative = self.constant(self.design.spectrum[:, None] * self.design.groups)
        return 1 / jnp.sum(relative * variances[None], axis=1)

    @jax.jit
    def curvature(self, shares: Array, precision: Array) -> Curvature:
        """Factorise the information at these shares, plus `diag(precision)`."""
        information, shared, totals = self._information(shares)
        m, p, guard = len(shares), len(information), _ROUNDING_GUARD * eps(shares)
        damping, eye = max(_MARGIN_DAMPING, guard), self.constant(np.eye(m))
        floor = self.constant(damping * self.design.mass)
        first, second = ((1 + damping) * total + floor for total in totals)
        # The column effects have a diagonal block. Eliminating them leaves m equations.
        ratios = shares / second[None]
        rows = inverse_root(eye * first[None] - matmul(ratios, shares.T))
        columns = eye * lax.rsqrt(second)[None]
        effects = jnp.block([[rows, -matmul(rows, ratios)], [0 * eye, columns]])
        cross = matmul(shared, effects.T)
        ridge = self.constant(np.eye(p)) * (precision[None] + guard * information)
        return Curvature(effects, cross, inverse_root(information - matmul(cross, cross.T) + ridge))

    def _information(self, shares: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        """The terms' products with each other and with the effects, and the shares' margins."""
        (q, m, _), layout = self.surfaces.shape, _layout(self.design)
        waves, products = self.constant(layout.waves), self.constant(layout.products)
        weighted = self.surfaces * shares[None]
        rows, columns = matmul(weighted, waves), matmul(np.stack([waves.T] * q), weighted)
        by_row, by_column = matmul(shares, products), matmul(products.T, shares)
        blocks = [
            matmul(weighted.reshape(q, -1), self.surfaces.reshape(q, -1).T),
            matmul(columns, waves),
            matmul(by_column, products),
        ]
        information = lookup(jnp.concatenate([x.ravel() for x in blocks]), layout.places)
        # The first products are those with the constant, which are the waves themselves.
        k = waves.shape[1]
        with_rows = waves.T[1:, None] * by_row.T[None, 1:k]
        with_columns = by_column[1:k, None] * waves.T[None, 1:]
        shared = [
            [rows[:, :, 0], columns[:, 0]],
            [with_rows.reshape(-1, m), with_columns.reshape(-1, m)],
        ]
        return information, jnp.block(shared), (by_row[:, 0], by_column[0])


def exp_shares(log_shares: Array) -> Array:
    """The shares, kept off zero."""
    return jnp.exp(jnp.maximum(log_shares, _LEAST_LOG_SHARE))


class _Layout(NamedTuple):
    waves: np.ndarray  # `(m, 1 + k)`: the constant, which takes sums, and the waves.
    products: np.ndarray  # The distinct products of two of those.
    places: np.ndarray  # `(p, p)`: where each entry of the information is among its blocks.


@cache
def _layout(design: Design) -> _Layout:
    waves = np.pad(design.waves, [(0, 0), (1, 0)], constant_values=1)
    k, (i, j) = waves.shape[1], 1 + np.indices(design.waves.shape[1:] * 2).reshape(2, -1)
    q, ((a, b), product) = len(design.spectrum) - len(i), distinct_pairs(k)
    surfaces = np.arange(q * q).reshape(q, q)
    mixed = q * q + (np.arange(q)[:, None] * k + i) * k + j
    both = q * (q + k * k) + product[np.ix_(i, i)] * len(a) + product[np.ix_(j, j)]
    places = np.block([[surfaces, mixed], [mixed.T, both]]).astype(np.int32)
    return _Layout(waves, waves[:, a] * waves[:, b], places)
