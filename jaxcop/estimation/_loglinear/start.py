"""Where LogSpline's solver starts: the correlation that shapes its terms, and a first table."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import divide, einsum, matmul
from jaxcop.estimation._loglinear.binning import Binned, with_margins
from jaxcop.estimation._loglinear.grid import Grid
from jaxcop.estimation._loglinear.terms import gaussian

# The first table is blurred by a normal kernel of this deviation in the scores, which is level
# beyond so many deviations.
_BLUR, _BLUR_REACH = 0.24, 6
# The correlations that are tried for boxes: evenly spaced in Kendall's τ, as far as hats can go.
_CORRELATIONS = np.sin(np.pi / 2 * np.linspace(-0.94, 0.94, 189))
# Terms of Mehler's expansion, at most.
_DEGREE = 40


class Start(NamedTuple):
    """The correlation of the normal scores, the data's shares, and a smooth, positive guess."""

    rho: Array
    table: Array
    guess: Array


def start(binned: Binned, grid: Grid) -> Start:
    """Boxes are first spread by the Gaussian copula that explains them best."""
    n = binned.nobs
    z, mass = grid.scores.astype(n.dtype), grid.mass.astype(n.dtype)
    # A floor keeps the guess positive. It is 1% of independence in a tiny sample, and then falls
    # as the sampling error does.
    floor = 0.1 / jnp.sqrt(100 + n)

    def spread() -> tuple[Array, Array]:
        rho = _latent_correlation(binned, grid)
        return rho, binned.expected(jnp.exp(gaussian(z, rho)) / jnp.sqrt(1 - rho**2) + floor)

    latent, table = binned.if_boxes(spread, (jnp.zeros_like(n), binned.points))
    table = with_margins(table, grid.mass)
    # Binning keeps this away from ±1 even for perfectly dependent data.
    rho = jnp.sum(table * np.outer(z, z / (mass @ z**2)))
    rho = binned.if_boxes(lambda: latent, rho)
    kernel = np.exp(-(np.minimum(abs(z[:, None] - z) / _BLUR, _BLUR_REACH) ** 2) / 2)
    kernel /= kernel.sum(axis=0)
    return Start(rho, table, matmul(matmul(kernel, table), kernel.T) + floor * np.outer(mass, mass))


def _latent_correlation(binned: Binned, grid: Grid) -> Array:
    """The ρ of the Gaussian copula under which the boxes' mean scores would covary as they do.

    Let s(z) be the score that is recorded, on average, where the true one is z. Mehler's formula
    gives the covariance as `Σ ρᵏ αₖ βₖ`, with α and β the Hermite coefficients of the two s. It can
    be flat in ρ, as for two rare flags, so the result is a posterior mean and not a root.
    """
    assert binned.boxes is not None
    (means, first, second, both, *_), points, n = binned.boxes, binned.points, binned.nobs
    z, hermite = grid.scores.astype(n.dtype), _hermite(grid).astype(n.dtype)
    centres, spread = matmul(means, z), binned.boxes.spread()
    left, right = centres
    found = matmul(z, matmul(points, z) + matmul(second, right))
    found += matmul(left, matmul(first, z) + matmul(both, right))
    narrow = jnp.stack([points.sum(1) + second.sum(1), points.sum(0) + first.sum(0)])
    totals = narrow * z[None] + einsum("aem,ae->am", spread, centres)
    recorded = z[None] + divide(totals - (narrow + spread.sum(1)) * z[None], narrow + spread.sum(1))
    alpha, beta = matmul(recorded, hermite)
    rho, powers = _CORRELATIONS.astype(n.dtype), np.vander(_CORRELATIONS, len(alpha), True)
    curve = matmul(powers.astype(n.dtype), alpha * beta)
    # The sampling variance of the covariance, and no less than the grid of correlations resolves.
    variance = (
        jnp.prod(matmul(totals, z)) * (1 - rho**2) / n + jnp.asarray(jnp.gradient(curve)) ** 2
    )
    misfit = (curve - found) ** 2 / (variance + np.finfo(n.dtype).eps ** 2)
    return matmul(jax.nn.softmax(-misfit / 2), rho)


@cache
def _hermite(grid: Grid) -> np.ndarray:
    """`(m, k)`: it takes values at the knots to coefficients on the orthonormal polynomials."""
    root, z = np.sqrt(grid.mass), grid.scores
    vander = np.polynomial.legendre.legvander(z / z[-1], min(_DEGREE, len(z) // 2))
    return root[:, None] * np.linalg.qr(root[:, None] * vander)[0]
