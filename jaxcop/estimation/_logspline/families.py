"""The log densities of seven parametric copulas on a grid, each up to a constant, on the host."""

from functools import lru_cache

import numpy as np
from jax import Array

from jaxcop._util.quadrature import normal_cdf
from jaxcop.estimation._logspline.grid import Grid

FAMILIES = 7
# The Archimedean terms keep at least this correlation.
_LEAST_STRENGTH = 0.2


@lru_cache(maxsize=4)
def tabulate(grid: Grid, step: float) -> np.ndarray:
    """`(nodes, 7, m, m)`, at Fisher transforms from `−step` to beyond what the grid can show."""
    z, u = grid.scores, normal_cdf(grid.scores)
    correlations = np.tanh(np.arange(-step, np.log(len(z)) + step, step))
    return np.array([[gaussian(z, r), student(u, r), *_archimedean(u, r)] for r in correlations])


def gaussian(z: np.ndarray, rho: Array) -> Array:
    """At normal scores z. `rho` may be traced."""
    return (2 * rho * np.outer(z, z) - rho**2 * _plus(z**2)) / (2 * (1 - rho**2))


def student(u: np.ndarray, rho: float) -> np.ndarray:
    """With two degrees of freedom. Blended with the Gaussian term, it stands in for any more."""
    x = (2 * u - 1) / np.sqrt(2 * u * (1 - u))
    distance = (_plus(x**2) - 2 * rho * np.outer(x, x)) / (1 - rho**2)
    return 1.5 * _plus(np.log1p(x**2 / 2)) - 2 * np.log1p(distance / 2)


def _archimedean(u: np.ndarray, rho: float) -> np.ndarray:
    """Frank, and Clayton and Gumbel with the tail in either corner."""
    # These families have a direction, and their formulas are singular at independence. So they
    # keep some dependence, and fade out where the direction changes.
    strength = np.sqrt(rho**2 + _LEAST_STRENGTH**2 * (1 - rho**2))
    tau = 2 / np.pi * np.arcsin(strength)
    lower, upper = clayton(u, tau), gumbel(u, tau)
    return rho / strength * np.array([frank(u, tau), lower, np.flip(lower), upper, np.flip(upper)])


def frank(u: np.ndarray, tau: float) -> np.ndarray:
    """At a θ that has nearly this τ."""
    theta = 4 * tau / (1 - tau) + 5 * tau / (1 + 0.9 * tau)
    # Half the gap is taken out of 2 cosh(gap / 2), which can overflow.
    top, middle = theta * np.abs(u[:, None] - u) / 2, theta * _plus(u) / 2
    rest = np.exp(-2 * top) - np.exp(-middle - top) - np.exp(middle - theta - top)
    return np.log(theta) - 2 * (top + np.log1p(rest))


def clayton(u: np.ndarray, tau: float) -> np.ndarray:
    """At this τ."""
    theta = 2 * tau / (1 - tau)
    x = -theta * np.log(u)
    both = np.logaddexp.outer(x, x)
    return (1 + 1 / theta) * _plus(x) - (2 + 1 / theta) * (both + np.log1p(-np.exp(-both)))


def gumbel(u: np.ndarray, tau: float) -> np.ndarray:
    """At this τ."""
    theta, x = 1 / (1 - tau), -np.log(u)
    both = np.logaddexp.outer(theta * np.log(x), theta * np.log(x))
    norm = np.exp(both / theta)
    margins = _plus(x + (theta - 1) * np.log(x))
    return margins - norm + (1 / theta - 2) * both + np.log(norm + theta - 1)


def _plus(x: np.ndarray) -> np.ndarray:
    return x[:, None] + x
