"""Where LogSpline's solver starts: the correlation that shapes its terms, and a first table."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import clamp, divide, eps, matmul
from jaxcop._util.linalg import both_margins
from jaxcop.estimation._logspline.binning import Binned, Boxes
from jaxcop.estimation._logspline.families import gaussian
from jaxcop.estimation._logspline.grid import Grid

# The first table is blurred by a normal kernel of this deviation in the scores, which is level
# beyond so many deviations.
_BLUR, _BLUR_REACH = 0.24, 6
# The correlations that are tried for boxes: evenly spaced in Kendall's τ, as far as hats can go.
_CORRELATIONS = np.sin(np.pi / 2 * np.linspace(-0.94, 0.94, 189))
# Terms of Mehler's expansion, at most.
_DEGREE = 40


class Start(NamedTuple):
    """Where the solver starts.

    Attributes:
        rho: The correlation of the normal scores.
        table: The data's shares, with uniform margins.
        guess: Smooth, positive shares near those.
        spread: The log density by which boxes were completed.
    """

    rho: Array
    table: Array
    guess: Array
    spread: Array


def start(binned: Binned, grid: Grid) -> Start:
    """Boxes are first spread by the Gaussian copula that explains them best."""
    n = binned.nobs
    z, mass = grid.scores.astype(n.dtype), grid.mass.astype(n.dtype)
    # A floor keeps the guess positive. It is 1% of independence in a tiny sample, and then falls
    # as the sampling error does.
    floor = 0.1 / jnp.sqrt(100 + n)

    def spread(boxes: Boxes) -> tuple[Array, Array, Array]:
        rho = _latent_correlation(boxes, n, grid)
        density = jnp.exp(gaussian(z, rho)) / jnp.sqrt(1 - rho**2) + floor
        return rho, jnp.log(density), boxes.expected(density)

    none = jnp.zeros_like(n), jnp.zeros_like(binned.points), binned.points
    latent, log_density, table = binned.if_boxes(spread, none)
    table = _with_margins(table, grid.mass)
    # Binning keeps this away from ±1 even for perfectly dependent data.
    rho = jnp.sum(table * np.outer(z, z / (mass @ z**2)))
    rho = rho if binned.boxes is None else jnp.where(binned.boxes.present, latent, rho)
    kernel = np.exp(-(np.minimum(abs(z[:, None] - z) / _BLUR, _BLUR_REACH) ** 2) / 2)
    kernel /= kernel.sum(axis=0)
    guess = matmul(matmul(kernel, table), kernel.T) + floor * np.outer(mass, mass)
    return Start(rho, table, guess, log_density)


def _with_margins(shares: Array, mass: np.ndarray) -> Array:
    """Move the shares, in order, until both margins are `mass`: the ranks of binned data.

    This spreads the midpoint of a rank's interval over that interval again.
    """
    wanted = np.r_[0, mass.cumsum()].astype(shares.dtype)[:, None]
    sizes = both_margins(shares)
    starts = matmul(sizes, np.tri(len(mass), k=-1, dtype=shares.dtype).T)

    # Of each row or column, what lies below each wanted level, and so between two of them.
    below = clamp(wanted[None] - starts[:, None], 0, sizes[:, None])
    first, second = divide(jnp.diff(below, axis=1), sizes[:, None])
    return matmul(matmul(first, shares), second.T)


def _latent_correlation(boxes: Boxes, n: Array, grid: Grid) -> Array:
    """The ρ of the Gaussian copula under which the boxes' mean scores would covary as they do.

    Let s(z) be the score that is recorded, on average, where the true one is z. Mehler's formula
    gives the covariance as `Σ ρᵏ αₖ βₖ`, with α and β the Hermite coefficients of the two s. It can
    be flat in ρ, as for two rare flags, so the result is a posterior mean and not a root.
    """
    z, hermite = grid.scores.astype(n.dtype), _hermite(grid).astype(n.dtype)
    centres, margins = jnp.sum(jnp.stack(boxes.means) * z[None, None], axis=2), boxes.margins
    found = matmul(matmul(centres, boxes.shares), centres.T)[0, 1]
    held, totals = boxes.on_hats(margins), boxes.on_hats(margins * centres)
    alpha, beta = matmul(z[None] + divide(totals - held * z[None], held), hermite)
    rho, powers = _CORRELATIONS.astype(n.dtype), np.vander(_CORRELATIONS, len(alpha), True)
    curves = np.stack([powers, np.gradient(powers, axis=0)]).astype(n.dtype)
    curve, spacing = jnp.sum(curves * (alpha * beta)[None, None], axis=2)
    # The sampling variance of the covariance, and no less than the grid of correlations resolves.
    first, second = jnp.sum(totals * z[None], axis=1)
    variance = first * second * (1 - rho**2) / n + spacing**2 + eps(n) ** 2
    return jnp.sum(jax.nn.softmax(-((curve - found) ** 2) / (2 * variance)) * rho)


@cache
def _hermite(grid: Grid) -> np.ndarray:
    """`(m, k)`: it takes values at the knots to coefficients on the orthonormal polynomials."""
    root, z = np.sqrt(grid.mass), grid.scores
    vander = np.polynomial.legendre.legvander(z / z[-1], min(_DEGREE, len(z) // 2))
    return root[:, None] * np.linalg.qr(root[:, None] * vander)[0]
