"""Student's copula as the starting point of `TensorSpline`: its parameters, and its table."""

import math
from functools import lru_cache, partial
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcop._data.distinct import Distinct
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import along, clamp, divide, eps, matmul, namespace
from jaxcop._util.blocks import dot_rows, sum_blocks
from jaxcop._util.quadrature import gauss
from jaxcop.bases import Spline

_DEGREES_OF_FREEDOM = np.array([3.0, 4.0, 5.5, 8.0, 12.0, 20.0, 40.0, 1000.0])
# Added to the diagonal of a correlation matrix, besides one independent observation.
_JITTER = 1e-3

# For boxes, each pair's likelihood is tabulated at these degrees of freedom, and at Chebyshev's
# nodes for Fisher's transform of the correlation, which reach ρ = 0.99.
_PAIR_SIZE = 16
_PAIR_FREEDOMS = np.array([4.0, 8.0, 20.0, 1000.0])
_FISHER_NODES = 2.6 * np.cos(np.pi * np.arange(17) / 16)
_FISHER_GRID = np.linspace(-2.6, 2.6, 521)
# The log-likelihood that heavy tails must gain. Coarse data often cannot tell them from light ones.
_EVIDENCE = 2.0
# The density of a box counts as at least this, so that one outlier decides nothing.
_LEAST_DENSITY = 1e-4
_SINKHORN_SWEEPS = 500


class Student(NamedTuple):
    """A correlation matrix and degrees of freedom."""

    correlation: Array
    df: Array


def from_points(sample: Sample) -> Student:
    """The correlation of the normal scores, and the likeliest of a few degrees of freedom."""
    n, dim = sample.nobs, sample.dim
    edge = jnp.maximum(0.25 / (n + 1), eps(n))
    z, shares = ndtri(clamp(sample.midpoints, edge, 1 - edge)), sample.weights / n
    covariance = dot_rows(z * shares[:, None], z) + (1 / n + _JITTER) * jnp.eye(dim, dtype=n.dtype)
    scale = jnp.sqrt(jnp.diag(covariance))
    correlation = covariance / jnp.outer(scale, scale)
    precision, df = jnp.linalg.inv(correlation), _DEGREES_OF_FREEDOM.astype(n.dtype)
    constant = [
        math.lgamma((v + dim) / 2) - math.lgamma(v / 2) - dim / 2 * math.log(v) for v in df.tolist()
    ]

    def log_likelihood(rows: tuple[Array, Array]) -> Array:
        def one(df: Array) -> Array:
            # The formula's slope is 0/0 at the median.
            z = jnp.where(jnp.abs(rows[0]) < 1e-3, 1e-3, rows[0])
            x, slope = jax.jvp(partial(_t_score, df), (z,), (jnp.ones_like(z),))
            squares = jnp.sum(x * matmul(x, precision), axis=1)
            density = jnp.log(slope).sum(axis=1) - (df + dim) / 2 * jnp.log1p(squares / df)
            return matmul(rows[1], density)

        return jax.vmap(one)(jnp.asarray(df))

    scores = sum_blocks(log_likelihood, (z, shares), len(df) * dim) + np.array(constant, n.dtype)
    return Student(correlation, jnp.asarray(df)[jnp.argmax(scores)])


def from_boxes(rows: Distinct) -> Student:
    """The parameters that maximise the sum of the pairs' box likelihoods.

    For ordinal data these are the polychoric correlations. The scores of the boxes' midpoints
    would understate them.
    """
    n, dim = rows.sample.nobs, rows.sample.dim
    basis, (j, k) = Spline.for_tails(_PAIR_SIZE), np.triu_indices(dim, 1)
    tables = _pair_tables().astype(n.dtype)

    def log_likelihoods(_: None, block: Sample) -> Array:
        means = basis.means(block.lower.T, block.upper.T)
        products = (means[j][..., None] * means[k][..., None, :]).reshape(len(j), -1, len(tables))
        return matmul(block.weights, jnp.log(matmul(products, tables) + _LEAST_DENSITY))

    curves = rows.total(log_likelihoods, None, len(j) * len(tables))
    curves = curves.reshape(len(j), len(_PAIR_FREEDOMS), -1)
    # A standard normal prior settles the pairs that are never seen together.
    prior = jnp.asarray(_FISHER_NODES**2 / 2, n.dtype)[None, None]
    fisher, heights = _peaks(curves - prior)
    totals = heights.sum(axis=0) - jnp.asarray(_EVIDENCE * (_PAIR_FREEDOMS < 100), n.dtype)
    best = jnp.argmax(totals)
    half = jnp.zeros((dim, dim), n.dtype).at[j, k].set(jnp.tanh(fisher[:, best]))
    # Correlations found pair by pair need not fit together. If they do not, all shrink alike.
    lowest = jnp.linalg.eigvalsh(half + half.T)[0]
    shrunk = (half + half.T) / (jnp.maximum(-lowest, 1) + 1 / n + _JITTER)
    return Student(jnp.eye(dim, dtype=n.dtype) + shrunk, jnp.asarray(_PAIR_FREEDOMS, n.dtype)[best])


def _peaks(values: Array) -> tuple[Array, Array]:
    """Where the polynomials through `values` at `_FISHER_NODES` are highest, and how high."""
    degree, chebyshev = len(_FISHER_NODES) - 1, np.polynomial.chebyshev.chebvander
    nodes, grid = (chebyshev(x / _FISHER_NODES[0], degree) for x in (_FISHER_NODES, _FISHER_GRID))
    top = lax.stop_gradient(values.max(axis=-1, keepdims=True))
    curves = matmul(values - top, np.linalg.solve(nodes.T, grid.T).astype(values.dtype))
    at = jnp.clip(jnp.argmax(curves, axis=-1, keepdims=True), 1, len(grid) - 2)
    left, middle, right = (jnp.take_along_axis(curves, at + i, axis=-1) for i in (-1, 0, 1))
    shift = clamp(divide(right - left, 2 * jnp.abs(2 * middle - left - right)), -1, 1)
    where = jnp.asarray(_FISHER_GRID, values.dtype)[at] + shift * float(np.diff(_FISHER_GRID)[0])
    return where[..., 0], (top + middle)[..., 0]


@lru_cache(maxsize=1)
def _pair_tables() -> np.ndarray:
    """`(cells, freedoms × nodes)`: the coefficients of bivariate copulas on the hats."""
    mass, rho = Spline.for_tails(_PAIR_SIZE).mass, np.tanh(_FISHER_NODES)
    logs = [
        log_table(_PAIR_SIZE, Student(np.array([[1, r], [r, 1]]), df))  # type: ignore[arg-type]
        for df in _PAIR_FREEDOMS
        for r in rho
    ]
    tables = np.exp(np.array(logs))
    for _ in range(_SINKHORN_SWEEPS):
        margin = np.sqrt(tables @ mass)
        # A table with ρ < 0 is symmetric too, so one scaling serves both axes.
        tables = tables / (margin[:, :, None] * margin[:, None])
    return tables.reshape(len(tables), -1).T


def log_table(size: int, student: Student) -> Array:
    """The log density at the centres of `size` hats a side, sharpened against their blur."""
    (centres, blur), (correlation, df) = _centres(size), student
    xp, dim = namespace(correlation), len(correlation)
    dot = np.matmul if xp is np else matmul
    # Three terms of the series for (R − blur)⁻¹, which unlike it exist however strong R is.
    inverse = xp.linalg.inv(correlation)
    precision = inverse + blur * dot(inverse, inverse + blur * dot(inverse, inverse))
    x = _t_score(df, xp.asarray(centres, df.dtype))
    axes = [along(x, k, dim) for k in range(dim)]
    squares = sum(axes[j] * sum(precision[j, k] * axes[k] for k in range(dim)) for j in range(dim))
    margins = sum(xp.log1p(axis**2 / (df * (1 - blur))) for axis in axes)
    return (df + 1) / 2 * margins - (df + dim) / 2 * xp.log1p(xp.maximum(squares, 0) / df)


def _t_score(df: Array, z: Array) -> Array:
    """A smooth map that takes the normal law close to Student's."""
    xp = namespace(z)
    return xp.sign(z) * xp.sqrt(df * xp.expm1(z**2 * (df - 1.5) / (df - 1) ** 2))


@lru_cache
def _centres(size: int) -> tuple[np.ndarray, float]:
    """The mean normal score under each hat, and the variance that is left within the hats."""
    basis = Spline.for_tails(size)
    u, weights = gauss(basis.breaks, 64)
    centres = (weights * np.vectorize(NormalDist().inv_cdf)(u)) @ basis.values(u) / basis.mass
    return centres, float(1 - basis.mass @ centres**2)
