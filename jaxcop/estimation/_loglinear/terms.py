"""The terms of LogSpline's log density, and their priors, on a grid of normal scores."""

from functools import cache, reduce
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import outer
from jaxcop._util.quadrature import normal_cdf
from jaxcop.estimation._loglinear.grid import Grid
from jaxcop.estimation._loglinear.model import Design, Model

T = TypeVar("T", Array, np.ndarray)

FAMILIES = 7
# The ridge's polynomials have degrees (i, j) within a circle of this radius.
_RIDGE_DEGREE = 4
# The polynomials act on tanh(z / scale), and the waves on Φ(z / scale). Both lie between the
# uniform scale, which cramps the tails, and the normal.
_RIDGE_SCALE, _WAVE_SCALE = 1.7, 1.65
# How fast the prior variances fall with the degree and with the frequency.
_RIDGE_DECAY, _WAVE_DECAY = 2.5, 2.8
# The Archimedean terms keep at least this correlation.
_LEAST_STRENGTH = 0.2


def build_model(rho: Array, grid: Grid, frequencies: int) -> Model:
    """The model for data whose normal scores have correlation `rho`.

    Its groups are each parametric family, then the ridge, then the waves. Swapping or reflecting
    the axes only permutes the terms or changes their signs, and the priors do not notice.
    """
    z, u = grid.scores.astype(rho.dtype), normal_cdf(grid.scores)
    along = _plus(z) / jnp.sqrt(2 * (1 + rho))
    across = (z[:, None] - z[None]) / jnp.sqrt(2 * (1 - rho))
    families = [gaussian(z, rho), _student(u, rho), *_archimedean(u, rho)]
    # Written in place, each is one vectorised kernel. Concatenated, they take five times as long.
    surfaces = _ridge(along, across)
    for k, family in enumerate(families):
        surfaces = lax.dynamic_update_index_in_dim(surfaces, family, k, 0)
    return Model.of(surfaces, _design(grid, frequencies))


def gaussian(z: np.ndarray, rho: Array) -> Array:
    """The log density of the Gaussian copula at normal scores z, up to a constant."""
    return (2 * rho * np.outer(z, z) - rho**2 * _plus(z**2)) / (2 * (1 - rho**2))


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


def _archimedean(u: np.ndarray, rho: Array) -> list[Array]:
    """Log densities of Frank, and of Clayton and Gumbel with the tail in either corner."""
    # These families have a direction, and their formulas are singular at independence. So they
    # keep some dependence, and fade out where the direction changes.
    strength = jnp.sqrt(rho**2 + _LEAST_STRENGTH**2 * (1 - rho**2))
    tau = 2 / np.pi * jnp.arcsin(strength)
    clayton, gumbel = _clayton(u, tau), _gumbel(u, tau)
    terms = [_frank(u, tau), clayton, jnp.flip(clayton), gumbel, jnp.flip(gumbel)]
    return [jnp.where(rho > 0, term, term[::-1]) * rho / strength for term in terms]


def _student(u: np.ndarray, rho: Array) -> Array:
    # Two degrees of freedom: blended with the Gaussian term, it stands in for any larger number.
    x = jnp.asarray((2 * u - 1) / np.sqrt(2 * u * (1 - u)), rho.dtype)
    distance = (_plus(x**2) - 2 * rho * outer([x, x])) / (1 - rho**2)
    return 1.5 * _plus(jnp.log1p(x**2 / 2)) - 2 * jnp.log1p(distance / 2)


def _frank(u: np.ndarray, tau: Array) -> Array:
    # This is near the θ that has the given τ, which is all that a regressor needs.
    theta = 4 * tau / (1 - tau) + 5 * tau / (1 + 0.9 * tau)
    x = theta * jnp.asarray(u, tau.dtype)
    gap, total = x[:, None] - x[None], _plus(x)
    # Half the gap is taken out of 2 cosh(gap / 2), which can overflow.
    top = jnp.abs(gap) / 2
    rest = jnp.exp(-2 * top) - jnp.exp(-total / 2 - top) - jnp.exp(total / 2 - theta - top)
    return jnp.log(theta) - 2 * (top + jnp.log1p(rest))


def _clayton(u: np.ndarray, tau: Array) -> Array:
    theta = 2 * tau / (1 - tau)
    x = theta * jnp.asarray(-np.log(u), tau.dtype)
    both = jnp.logaddexp(x[:, None], x[None])
    return (1 + 1 / theta) * _plus(x) - (2 + 1 / theta) * (both + jnp.log1p(-jnp.exp(-both)))


def _gumbel(u: np.ndarray, tau: Array) -> Array:
    theta, x = 1 / (1 - tau), jnp.asarray(-np.log(u), tau.dtype)
    both = jnp.logaddexp(theta * jnp.log(x)[:, None], theta * jnp.log(x)[None])
    norm = jnp.exp(both / theta)
    margins = _plus(x + (theta - 1) * jnp.log(x))
    return margins - norm + (1 / theta - 2) * both + jnp.log(norm + theta - 1)


def _ridge(along: Array, across: Array) -> Array:
    """Products of Chebyshev polynomials in the whitened scores, however narrow their cloud is.

    The first rows are left empty for the families.
    """
    powers = np.zeros((_RIDGE_DEGREE + 1,) * 2, along.dtype)
    for k, row in enumerate(np.eye(len(powers))):
        powers[k, : k + 1] = np.polynomial.chebyshev.cheb2poly(row)

    def polynomials(scores: Array, degrees: np.ndarray) -> Array:
        x = jnp.tanh(scores / _RIDGE_SCALE)[None]
        coefficients = np.pad(powers[degrees], [(FAMILIES, 0), (0, 0)]).T[::-1, :, None, None]
        return reduce(lambda value, coefficient: x * value + coefficient, coefficients)

    i, j = _degrees()
    return polynomials(along, i) * polynomials(across, j)


def _degrees() -> np.ndarray:
    return np.argwhere(np.hypot(*np.indices((_RIDGE_DEGREE + 1,) * 2)) <= _RIDGE_DEGREE)[1:].T


def _spectrum(i: np.ndarray, j: np.ndarray, decay: float) -> np.ndarray:
    """Matérn's variances for products of cosines, scaled so that their sum has variance one."""
    power = (1.0 + i**2 + j**2) ** -decay / np.where(i * j == 0, 2, 1)
    return 4 * power / power.sum()


def _plus(x: T) -> T:
    return x[:, None] + x[None]
