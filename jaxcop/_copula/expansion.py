"""Expand any pair of variables in polynomials, so that the matrix's closed forms serve it."""

import itertools
from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.hooks import Measure
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import with_uniform_margins
from jaxcop._util.arrays import matmul
from jaxcop._util.stages import stage
from jaxcop.bases import Legendre

_BASIS = Legendre(64)
# A variable's polynomials take megabytes, so only those of two tiles of so many are held.
_TILE = 16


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


def pairwise_now(u: np.ndarray, weights: np.ndarray, measure: Measure) -> Array:
    """`pairwise` from a concrete rule. What it compiles is the same for any number of variables."""

    @lru_cache(maxsize=2 * _TILE)
    def values(k: int) -> Array:
        return jax.device_put(_BASIS.stencil(u[:, k].copy()).weights * np.sqrt(weights)[None])

    choose = itertools.combinations if measure.symmetric else itertools.permutations
    matrix = np.eye(u.shape[1], dtype=u.dtype)
    for i, j in sorted(choose(range(len(matrix)), 2), key=lambda ij: [k // _TILE for k in ij]):
        matrix[i, j] = _entry(measure, values(i), values(j))
    return jax.device_put(matrix + np.triu(matrix, 1).T if measure.symmetric else matrix)


@stage(0)
def _entry(measure: Measure, first: Array, second: Array) -> Array:
    return measure.of_matrix(_with_moments(matmul(first, second.T)))


def over_pairs(entry: Callable[[Array, Array], Array], dim: int, symmetric: bool) -> Array:
    """The matrix of `entry(i, j)`, with ones on its diagonal. Only one pair is held at a time."""
    i, j = np.triu_indices(dim, 1) if symmetric else np.nonzero(1 - np.eye(dim))
    values = lax.map(jax.checkpoint(lambda pair: entry(*pair)), (i.astype("i4"), j.astype("i4")))
    matrix = jnp.eye(dim, dtype=values.dtype).at[i, j].set(values)
    return matrix.at[j, i].set(values) if symmetric else matrix


def _series(u: Array, v: Array, weights: Array) -> Copula:
    return _with_moments(matmul(_BASIS.values(u).T * weights[None], _BASIS.values(v)))


def _with_moments(A: Array) -> Copula:
    return Copula(with_uniform_margins(A), (_BASIS, _BASIS))
