"""Rules that integrate a basis against a function known only at some nodes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jaxcop._copula.tensor.frames import orthonormal
from jaxcop._util.quadrature import chebyshev, gauss
from jaxcop.bases import Basis

_DEGREE = 7


class Functional(NamedTuple):
    """A vector of integrals, one for each orthonormal function, as `weights @ f(nodes)`."""

    nodes: np.ndarray
    weights: np.ndarray


@lru_cache(maxsize=32)
def pdf_rule(basis: Basis, cells: int, graded: bool) -> Functional:
    """`∫φf`."""
    nodes = legendre.leggauss(_DEGREE)[0]
    mesh = _mesh(basis, cells, graded)
    weights = _against_interpolant(basis, mesh, nodes, derivative=0)
    return Functional(gauss(mesh, _DEGREE).nodes, weights.reshape(basis.size, -1))


@lru_cache(maxsize=32)
def cdf_rule(basis: Basis, cells: int, bivariate: bool) -> Functional:
    """`∫φ dF` for an F that vanishes at 0 and, if `bivariate`, at 1."""
    local = chebyshev(_DEGREE + 1)
    mesh = _mesh(basis, cells, graded=bivariate)
    parts = _against_interpolant(basis, mesh, 2 * local - 1, derivative=1)
    # A cell's first node is the last one of the cell before.
    parts[:, :-1, -1] += parts[:, 1:, 0]
    nodes = (mesh[:-1, None] + np.diff(mesh)[:, None] * local[1:]).ravel()
    weights = parts[:, :, 1:].reshape(basis.size, -1)
    # Step functions need F at their jumps alone.
    needed = np.abs(weights).max(axis=0) > 1e-11
    needed[-1] = not bivariate or not needed[:-1].any()
    return Functional(nodes[needed], weights[:, needed])


def _mesh(basis: Basis, cells: int, graded: bool) -> np.ndarray:
    """The basis's breaks, an even mesh and, if `graded`, cells that shrink towards the edges."""
    edge = 3.0 ** -np.arange(1, 8 if graded else 1) / cells
    extra = np.concatenate([np.linspace(0, 1, cells + 1), edge, 1 - edge])
    distance = np.abs(extra[:, None] - basis.breaks).min(axis=1)
    return np.union1d(basis.breaks, extra[distance > 1e-6])


def _against_interpolant(
    basis: Basis, mesh: np.ndarray, nodes: np.ndarray, derivative: int
) -> np.ndarray:
    """On each cell, the exact `∫φ ℓ` or `∫φ ℓ′` for the Lagrange polynomials ℓ of nodes in ±1.

    The shape is `(size, cells, nodes)`.
    """
    x, w = legendre.leggauss(basis.resolution + len(nodes))
    lagrange = np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1))
    factors = legendre.legval(x, legendre.legder(lagrange, derivative)) * w
    values = basis.stable.values(gauss(mesh, len(x)).nodes).reshape(len(mesh) - 1, len(x), -1)
    parts = factors @ values * (np.diff(mesh)[:, None, None] / 2) ** (1 - derivative)
    return np.moveaxis(orthonormal(basis, parts), -1, 0)
