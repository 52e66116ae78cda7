"""Copulas with exact densities and samplers, built without jaxcop.

Parametric families come from pyvinecopulib. The rest are the copulas of explicit
laws on the plane, whose margins are inverted numerically.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyvinecopulib as pv
from numpy.typing import NDArray
from scipy import stats
from scipy.special import ndtr

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Law:
    """A density on `(n, 2)` points, and a sampler of `n` points from it."""

    pdf: Callable[[Array], Array]
    sample: Callable[[np.random.Generator, int], Array]


def parametric(family: str, *parameters: float, rotation: int = 0) -> Law:
    """A family of pyvinecopulib, with its parameters in that library's order."""
    cop = pv.Bicop(
        family=getattr(pv.BicopFamily, family),
        rotation=rotation,
        parameters=np.array(parameters, dtype=float)[:, None],
    )

    def sample(rng: np.random.Generator, n: int) -> Array:
        w = rng.random((n, 2))
        return np.column_stack([w[:, 0], cop.hinv1(w)])

    return Law(cop.pdf, sample)


def with_tau(family: str, tau: float, *rest: float, rotation: int = 0) -> Law:
    """The member of a family whose Kendall's tau, before rotation, is `tau`."""
    first = "gaussian" if family == "student" else family
    theta = pv.Bicop(family=getattr(pv.BicopFamily, first)).tau_to_parameters(tau)
    return parametric(family, theta.item(), *rest, rotation=rotation)


def mixture(weights: Sequence[float], laws: Sequence[Law]) -> Law:
    """A convex combination of copulas."""

    def pdf(u: Array) -> Array:
        return np.asarray(weights) @ np.stack([law.pdf(u) for law in laws])

    def sample(rng: np.random.Generator, n: int) -> Array:
        draws = np.stack([law.sample(rng, n) for law in laws])
        return draws[rng.choice(len(laws), n, p=weights), np.arange(n)]

    return Law(pdf, sample)


def clusters(*rows: Sequence[float], df: float = np.inf) -> Law:
    """The copula of a mixture of Gaussian laws, or of Student laws for finite `df`.

    A row is `(weight, mean of x, mean of y, scale of x, scale of y, correlation)`.
    """
    table = np.array(rows, dtype=float)
    weights, means, scales = table[:, 0], table[:, 1:3], table[:, 3:5]
    margin = stats.t(df) if np.isfinite(df) else stats.norm()
    parts = [
        stats.multivariate_t(m, np.outer(s, s) * [[1, r], [r, 1]], df=df)
        for m, s, r in zip(means, scales, table[:, 5], strict=True)
    ]

    def cdf(x: Array) -> Array:
        return margin.cdf((x[..., None] - means.T) / scales.T) @ weights

    def pdf(u: Array) -> Array:
        x = _invert(cdf, u)
        margins = (margin.pdf((x[..., None] - means.T) / scales.T) / scales.T) @ weights
        return weights @ np.stack([p.pdf(x) for p in parts]) / margins.prod(axis=1)

    def sample(rng: np.random.Generator, n: int) -> Array:
        draws = np.stack([p.rvs(n, random_state=rng) for p in parts])
        return cdf(draws[rng.choice(len(parts), n, p=weights), np.arange(n)])

    return Law(pdf, sample)


def regression(mean: Callable[[Array], Array], scale: Callable[[Array], Array]) -> Law:
    """The copula of `(U, mean(U) + scale(U) Z)`, with U uniform and Z normal."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    nodes, weights = (nodes + 1) / 2, weights / 2
    means, scales = mean(nodes), scale(nodes)

    def cdf(y: Array) -> Array:
        return ndtr((y[:, None] - means) / scales) @ weights

    def pdf(u: Array) -> Array:
        y = _invert(cdf, u[:, 1])
        margin = stats.norm.pdf(y[:, None], means, scales) @ weights
        return stats.norm.pdf(y, mean(u[:, 0]), scale(u[:, 0])) / margin

    def sample(rng: np.random.Generator, n: int) -> Array:
        u = rng.random(n)
        return np.column_stack([u, cdf(mean(u) + scale(u) * rng.normal(size=n))])

    return Law(pdf, sample)


def _invert(cdf: Callable[[Array], Array], u: Array) -> Array:
    """Quantiles of each column, interpolated in a fine table. A sinh grid reaches heavy tails."""
    grid = np.sinh(np.linspace(-8, 8, 40_001))
    if u.ndim == 1:
        return np.interp(u, cdf(grid), grid)
    levels = cdf(np.column_stack([grid, grid]))
    return np.column_stack([np.interp(u[:, k], levels[:, k], grid) for k in (0, 1)])
