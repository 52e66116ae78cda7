"""Expand any pair of variables in polynomials, so that the matrix's closed forms serve it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.hooks import Measure
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import with_uniform_margins
from jaxcop._util.arrays import matmul
from jaxcop.bases import Legendre

_BASIS = Legendre(64)


def expand(copula: AbstractCopula) -> Copula:
    """One pair as a matrix: its own, or a Legendre series, whose density may be signed."""
    if isinstance(copula, Copula):
        return copula
    u, weights = copula._rule()
    return _series(u[:, 0], u[:, 1], weights)


def pairwise(copula: AbstractCopula, measure: Measure) -> Array:
    """A measure of a pair, or its `(d, d)` matrix: in closed form, or else from `_rule`."""
    if (value := copula._closed_form(measure)) is not None:
        return value
    if copula.dim == 2:
        return measure.of_matrix(expand(copula))
    u, weights = copula._rule()

    def entry(i: Array, j: Array) -> Array:
        return measure.of_matrix(_series(u[:, i], u[:, j], weights))

    return over_pairs(entry, copula.dim, measure.symmetric)


def over_pairs(entry: Callable[[Array, Array], Array], dim: int, symmetric: bool) -> Array:
    """The matrix of `entry(i, j)`, with ones on its diagonal. Only one pair is held at a time."""
    i, j = np.triu_indices(dim, 1) if symmetric else np.nonzero(1 - np.eye(dim))
    values = lax.map(jax.checkpoint(lambda pair: entry(*pair)), (i.astype("i4"), j.astype("i4")))
    matrix = jnp.eye(dim, dtype=values.dtype).at[i, j].set(values)
    return matrix.at[j, i].set(values) if symmetric else matrix


def _series(u: Array, v: Array, weights: Array) -> Copula:
    A = matmul(_BASIS.values(u).T * weights[None], _BASIS.values(v))
    return Copula(with_uniform_margins(A), (_BASIS, _BASIS))
