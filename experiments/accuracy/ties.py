"""Score the default on discrete and mixed pairs.

python experiments/accuracy/ties.py
"""

import argparse
from typing import NamedTuple

import jax
import numpy as np
import pyvinecopulib as pv
from laws import Array, Law, clusters, parametric, regression, with_tau
from report import cell, mean_and_error, table
from scipy import stats
from scores import DENSITY_FLOOR, generator

import jaxcop as jc

FRESH = 5000
HATS = jc.LogSpline().basis


class Case(NamedTuple):
    """A copula, the sample size, and each variable's cuts; `None` leaves it continuous."""

    name: str
    n: int
    law: Law
    cuts: tuple[list[float] | None, list[float] | None]


def checkerboard(size: int) -> Law:
    """A table of random chances, with no order in it."""
    chances = np.exp(0.7 * np.random.default_rng(size).normal(size=(size, size)))
    for _ in range(100):
        chances /= size * chances.sum(axis=0)
        chances /= size * chances.sum(axis=1, keepdims=True)

    def sample(rng: np.random.Generator, n: int) -> Array:
        cells = np.column_stack(np.divmod(rng.choice(size**2, n, p=chances.ravel()), size))
        return (cells + rng.random((n, 2))) / size

    return Law(lambda u: size**2 * chances[*(size * u).astype(int).T], sample)


FIVE, TEN = [0.2, 0.4, 0.6, 0.8], list(np.arange(1, 10) / 10)
COUNTS = list(stats.poisson(3).cdf(np.arange(8)))
PARABOLA = regression(lambda u: 6 * (u - 0.45) ** 2, lambda u: np.full_like(u, 0.35))
CLUSTERS = clusters((0.6, 0, 0, 1, 1, -0.3), (0.4, 3, 2.5, 0.8, 1, 0.5))
CASES = [
    Case("Two flags of 10%, Gaussian", 1000, with_tau("gaussian", 0.6), ([0.9], [0.9])),
    Case("Five levels, Gumbel", 1000, with_tau("gumbel", 0.5), (FIVE, FIVE)),
    Case("Counts, Tawn", 1000, parametric("tawn", 0.4, 0.95, 3.0), (COUNTS, COUNTS)),
    Case("Ten levels, two clusters", 1000, CLUSTERS, (TEN, TEN)),
    Case("Five levels, no order", 2000, checkerboard(5), (FIVE, FIVE)),
    Case("Continuous and a flag, Clayton", 500, with_tau("clayton", 0.5), (None, [0.3])),
    Case("Continuous and counts, parabola", 1000, PARABOLA, (None, COUNTS)),
    Case("Continuous and five levels, two clusters", 500, CLUSTERS, (None, FIVE)),
]


def boxes(u: Array, case: Case) -> tuple[Array, Array]:
    """The corners of the boxes that hold the points."""
    lower, upper = u.copy(), u.copy()
    for k, cuts in enumerate(case.cuts):
        if cuts is not None:
            edges, level = np.r_[0, cuts, 1], np.searchsorted(cuts, u[:, k])
            lower[:, k], upper[:, k] = edges[level], edges[level + 1]
    return lower, upper


def mean_density(B: Array, lower: Array, upper: Array) -> Array:
    """The mean over each box of a density on the default's hats."""
    width = (upper - lower)[..., None]
    spread = (HATS.integrals(upper) - HATS.integrals(lower)) / np.where(width > 0, width, 1)
    means = np.where(width > 0, spread, HATS.values(lower))
    return np.sum(means[:, 0] @ B * means[:, 1], axis=1)


def peer_density(peer: pv.Bicop, lower: Array, upper: Array) -> Array:
    """The same for the peer, with exact values on the edges of the square.

    Its own discrete density can add up to 1.01, since BB8's cdf loses digits there.
    """
    peer.var_types = ["c", "c"]
    (a, c), (b, d) = lower.T, upper.T

    def cdf(u: Array, v: Array) -> Array:
        corners, index = np.unique(np.c_[u, v], axis=0, return_inverse=True)
        return np.where((u % 1 == 0) | (v % 1 == 0), u * v, peer.cdf(corners)[index])

    def conditional(v: Array) -> Array:
        return np.where(v % 1 == 0, v, peer.hfunc1(np.c_[a, v]))

    if np.array_equal(a, b):
        mean = (conditional(d) - conditional(c)) / (d - c)
    else:
        mean = (cdf(b, d) - cdf(a, d) - cdf(b, c) + cdf(a, c)) / ((b - a) * (d - c))
    return np.maximum(mean, DENSITY_FLOOR)


def trial(case: Case, rng: np.random.Generator) -> tuple[float, float, float]:
    """Our log-likelihood per fresh row, the peer's, and the mean squared score of our cells."""
    x, fresh = (
        boxes(case.law.sample(rng, case.n), case)[1],
        boxes(case.law.sample(rng, FRESH), case),
    )
    B, discrete = np.asarray(jc.fit(x).copula.coefficients), [c is not None for c in case.cuts]
    below, up_to = stats.rankdata(x, "min", axis=0) - 1, stats.rankdata(x, "max", axis=0)
    top = up_to / np.where(discrete, case.n, case.n + 1)
    peer = pv.Bicop.from_data(
        np.c_[top, np.where(discrete, below / case.n, top)],
        var_types=["d" if flag else "c" for flag in discrete],
    )
    ours, theirs = mean_density(B, *fresh), peer_density(peer, *fresh)
    score = np.nan
    if all(discrete):
        counts = stats.contingency.crosstab(*x.T).count
        edges = [np.r_[0, counts.sum(axis).cumsum()] / case.n for axis in (1, 0)]
        first, second = (np.diff(HATS.integrals(edge), axis=0) for edge in edges)
        fitted = case.n * first @ B @ second.T
        score = np.sum((counts - fitted) ** 2 / fitted) / np.prod(np.subtract(counts.shape, 1))
    return np.log(ours).mean(), np.log(theirs).mean(), score


def discrete_report(replications: int) -> str:
    rows = []
    for case in CASES:
        rng = generator(case.name)
        ours, theirs, score = np.array([trial(case, rng) for _ in range(replications)]).T
        gain, fit = cell(*mean_and_error(ours - theirs), 4), cell(*mean_and_error(score), 2)
        rows.append([case.name, case.n, f"{theirs.mean():.3f}", gain, fit])
    return table(["pair", "n", "pyvinecopulib", "gain", "χ² over its degrees of freedom"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=8)
    count = parser.parse_args().replications
    jax.config.update("jax_enable_x64", True)
    print(discrete_report(count))
