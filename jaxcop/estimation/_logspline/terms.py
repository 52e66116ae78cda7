"""The terms of LogSpline's log density, and their priors, on a grid of normal scores."""

from functools import cache, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import matmul, once
from jaxcop._util.derivatives import of_a_scalar
from jaxcop._util.linalg import FIRST_ROW
from jaxcop._util.quadrature import normal_cdf
from jaxcop.estimation._logspline.families import FAMILIES, tabulate
from jaxcop.estimation._logspline.grid import Grid
from jaxcop.estimation._logspline.model import Design, Model

# The ridge's polynomials have degrees (i, j) within a circle of this radius.
_RIDGE_DEGREE = 4
# The polynomials act on tanh(z / scale), and the waves on Φ(z / scale). Both lie between the
# uniform scale, which cramps the tails, and the normal.
_RIDGE_SCALE, _WAVE_SCALE = 1.7, 1.65
# How fast the prior variances fall with the degree and with the frequency.
_RIDGE_DECAY, _WAVE_DECAY = 2.5, 2.8
# The families are tabulated at these steps in Fisher's transform of the correlation.
_FISHER_STEP = 0.25


def build_model(rho: Array, grid: Grid, frequencies: int) -> Model:
    """The model for data whose normal scores have correlation `rho`.

    Its groups are each parametric family, then the ridge, then the waves. Swapping or reflecting
    the axes only permutes the terms or changes their signs, and the priors do not notice.
    """

    def surfaces(rho: Array) -> Array:
        return once(jnp.concatenate([_families(rho, grid), _ridge(rho, grid)]))

    return Model(of_a_scalar(surfaces, rho), _design(grid, frequencies))


def waves(grid: Grid, frequencies: int) -> tuple[np.ndarray, np.ndarray]:
    """The `(m, k)` cosines, and the `(k, k)` prior variances of their products."""
    k = np.arange(1, frequencies + 1)
    cosines = np.cos(np.pi * np.outer(normal_cdf(grid.scores / _WAVE_SCALE), k))
    return cosines, _spectrum(k[:, None], k[None], _WAVE_DECAY)


@cache
def _design(grid: Grid, frequencies: int) -> Design:
    (cosines, spectrum), (i, j) = waves(grid, frequencies), _degrees()
    spectra = [np.ones(1)] * FAMILIES + [_spectrum(i, j, _RIDGE_DECAY), spectrum.ravel()]
    groups = np.repeat(np.eye(len(spectra)), list(map(len, spectra)), axis=0)
    return Design(grid.mass, cosines, np.concatenate(spectra), groups)


def _families(rho: Array, grid: Grid) -> Array:
    """`(7, m, m)`: the families' log densities, from a table, by Keys's (1981) cubic convolution.

    They are only regressors, and their formulas would take a second to compile.
    """
    table = tabulate(grid, _FISHER_STEP)
    place = jnp.minimum(jnp.arctanh(jnp.abs(rho)) / _FISHER_STEP + 1, len(table) - 2)
    first = jnp.minimum(place.astype(np.int32) - 1, len(table) - 4)
    x = jnp.abs(place - (first + np.arange(4, dtype=np.int32)).astype(rho.dtype))
    weights = jnp.where(x < 1, (1.5 * x - 2.5) * x**2 + 1, (1 - x) * (2 - x) ** 2 / 2)
    nearest = lax.dynamic_slice_in_dim(table.reshape(len(table), -1).astype(rho.dtype), first, 4)
    families = matmul(jnp.where(FIRST_ROW, weights[None], 0), nearest)[0].reshape(table.shape[1:])
    return jnp.where(rho > 0, families, families[:, ::-1])


def _ridge(rho: Array, grid: Grid) -> Array:
    """Products of Chebyshev polynomials in the whitened scores, however narrow their cloud is."""
    z, signs = grid.scores, np.array([1, -1], rho.dtype)[:, None, None]
    scores = (z[None, :, None] + signs * z[None, None]).astype(rho.dtype) / _RIDGE_SCALE
    along, across = jnp.tanh(scores * lax.rsqrt(2 * (1 + signs * rho)))
    powers = np.zeros((_RIDGE_DEGREE + 1,) * 2, rho.dtype)
    for k, row in enumerate(np.eye(len(powers))):
        powers[k, : k + 1] = np.polynomial.chebyshev.cheb2poly(row)

    def polynomials(x: Array, degrees: np.ndarray) -> Array:
        coefficients = powers[degrees].T[::-1, :, None, None]
        return reduce(lambda value, coefficient: x[None] * value + coefficient, coefficients)

    i, j = _degrees()
    return polynomials(along, i) * polynomials(across, j)


def _degrees() -> np.ndarray:
    return np.argwhere(np.hypot(*np.indices((_RIDGE_DEGREE + 1,) * 2)) <= _RIDGE_DEGREE)[1:].T


def _spectrum(i: np.ndarray, j: np.ndarray, decay: float) -> np.ndarray:
    """Matérn's variances for products of cosines, scaled so that their sum has variance one."""
    power = (1.0 + i**2 + j**2) ** -decay / np.where(i * j == 0, 2, 1)
    return 4 * power / power.sum()
