"""Student's copula as the starting point of `TensorSpline`: its parameters, and its table."""

from functools import lru_cache, partial
from itertools import product
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from scipy.linalg import block_diag
from scipy.special import gammaln

from jaxcop._data.distinct import Distinct
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import Numbers, clamp, columns, divide, eps, matmul, namespace
from jaxcop._util.blocks import dot_rows, sum_blocks
from jaxcop._util.host import detach, dot, host_or_jit, inverse, put
from jaxcop._util.quadrature import gauss
from jaxcop._util.stages import stage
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

    correlation: Numbers
    df: Numbers


def from_points(sample: Sample) -> Student:
    """The correlation of the normal scores, and the likeliest of a few degrees of freedom."""
    n, dim = sample.nobs, sample.dim
    edge = jnp.maximum(0.25 / (n + 1), eps(n))
    z, shares = ndtri(clamp(sample.midpoints, edge, 1 - edge)), sample.weights / n
    covariance = dot_rows(z * shares[:, None], z) + (1 / n + _JITTER) * np.eye(dim, dtype=n.dtype)
    scale = lax.rsqrt(jnp.diag(covariance))
    correlation = covariance * jnp.outer(scale, scale)
    precision, df = inverse(lax.stop_gradient(correlation)), _DEGREES_OF_FREEDOM.astype(n.dtype)
    constant = gammaln((df + dim) / 2) - gammaln(df / 2) - dim / 2 * np.log(df)

    def log_likelihood(rows: tuple[Array, Array]) -> Array:
        # The formula's slope is 0/0 at the median.
        z = jnp.where(jnp.abs(rows[0]) < 1e-3, 1e-3, rows[0])[None]
        x, slope = jax.jvp(partial(_t_score, df[:, None, None]), (z,), (jnp.ones_like(z),))
        squares, freedom = jnp.sum(x * matmul(x, precision), axis=2), df[:, None]
        density = jnp.log(slope).sum(axis=2) - (freedom + dim) / 2 * jnp.log1p(squares / freedom)
        return jnp.sum(rows[1][None] * density, axis=1)

    scores = sum_blocks(log_likelihood, lax.stop_gradient((z, shares)), len(df) * dim) + constant
    return Student(correlation, jnp.asarray(df)[jnp.argmax(scores)])


def from_boxes(rows: Distinct) -> Student:
    """The parameters that maximise the sum of the pairs' box likelihoods.

    For ordinal data these are the polychoric correlations. The scores of the boxes' midpoints
    would understate them.
    """
    return _from_curves(_pair_curves(rows), rows.sample.nobs, rows.sample.dim)


@stage()
def _pair_curves(rows: Distinct) -> Array:
    """`(pairs, freedoms, nodes)`: the log-likelihoods."""
    basis, (j, k) = Spline.for_tails(_PAIR_SIZE), np.triu_indices(rows.sample.dim, 1)
    tables = _pair_tables().astype(rows.sample.lower.dtype)

    def log_likelihoods(_: None, block: Sample) -> Array:
        means = basis.means(block.lower.T, block.upper.T)
        products = (means[j][..., None] * means[k][..., None, :]).reshape(len(j), -1, len(tables))
        return matmul(block.weights, jnp.log(matmul(products, tables) + _LEAST_DENSITY))

    curves = rows.total(log_likelihoods, None, len(j) * len(tables))
    return curves.reshape(len(j), len(_PAIR_FREEDOMS), -1)


@host_or_jit(2)
def _from_curves(curves: Numbers, n: Numbers, dim: int) -> Student:
    xp, dtype = namespace(curves), curves.dtype
    # A standard normal prior settles the pairs that are never seen together.
    fisher, heights = _peaks(curves - (_FISHER_NODES**2 / 2).astype(dtype)[None, None])
    best = xp.argmax(heights.sum(axis=0) - (_EVIDENCE * (_PAIR_FREEDOMS < 100)).astype(dtype))
    half = put(xp.zeros((dim, dim), dtype), np.triu_indices(dim, 1), xp.tanh(fisher[:, best]))
    # Correlations found pair by pair need not fit together. If they do not, all shrink alike.
    # NumPy refuses the eigenvalues of NaN.
    lowest = xp.linalg.eigvalsh(xp.nan_to_num(half + half.T))[0]
    shrunk = (half + half.T) / (xp.maximum(-lowest, 1) + 1 / n + _JITTER)
    return Student(np.eye(dim, dtype=dtype) + shrunk, xp.asarray(_PAIR_FREEDOMS, dtype)[best])


def _peaks(values: Numbers) -> tuple[Numbers, Numbers]:
    """Where the polynomials through `values` at `_FISHER_NODES` are highest, and how high."""
    xp, chebyshev = namespace(values), np.polynomial.chebyshev.chebvander
    nodes, grid = (
        chebyshev(x / _FISHER_NODES[0], len(_FISHER_NODES) - 1)
        for x in (_FISHER_NODES, _FISHER_GRID)
    )
    top = detach(values.max(axis=-1, keepdims=True))
    curves = dot(values - top, np.linalg.solve(nodes.T, grid.T).astype(values.dtype))
    at = xp.clip(xp.argmax(curves, axis=-1, keepdims=True), 1, len(grid) - 2).astype(np.int32)
    around = xp.take_along_axis(curves, at + np.array([[[-1, 0, 1]]], np.int32), axis=-1)
    left, middle, right = columns(around)
    shift = clamp(divide(right - left, 2 * abs(2 * middle - left - right)), -1, 1)
    start, spacing = _FISHER_GRID[0].item(), np.diff(_FISHER_GRID)[0].item()
    return start + (at[..., 0].astype(shift.dtype) + shift) * spacing, top[..., 0] + middle


@lru_cache(maxsize=1)
def _pair_tables() -> np.ndarray:
    """`(cells, freedoms × nodes)`: the coefficients of bivariate copulas on the hats."""
    mass, rho = Spline.for_tails(_PAIR_SIZE).mass, np.tanh(_FISHER_NODES)
    logs = [
        log_table(_PAIR_SIZE, Student(np.array([[1, r], [r, 1]]), df))
        for df in _PAIR_FREEDOMS
        for r in rho
    ]
    tables = np.exp(np.array(logs))
    for _ in range(_SINKHORN_SWEEPS):
        margin = np.sqrt(tables @ mass)
        # A table with ρ < 0 is symmetric too, so one scaling serves both axes.
        tables = tables / (margin[:, :, None] * margin[:, None])
    return tables.reshape(len(tables), -1).T


def log_table(size: int, student: Student) -> Numbers:
    """The log density at the centres of `size` hats a side, sharpened against their blur.

    It is a matrix, with half of the axes along each side.
    """
    (centres, blur), (correlation, df) = _centres(size), student
    xp, dim, half = namespace(correlation), len(correlation), len(correlation) // 2
    # Three terms of the series for (R − blur)⁻¹, which unlike it exist however strong R is.
    plain = inverse(correlation)
    precision = plain + blur * dot(plain, plain + blur * dot(plain, plain))
    # The rows and then the columns, each with zeros on the axes of the other side.
    left, right = (np.array(list(product(centres, repeat=k))) for k in (half, dim - half))
    x, rows = _t_score(df, block_diag(left, right).astype(df.dtype)), len(left)
    turned = dot(x, precision)
    own, margins = (x * turned).sum(axis=1), xp.log1p(x**2 / (df * (1 - blur))).sum(axis=1)
    squares = own[:rows, None] + own[None, rows:] + dot(2 * turned[:rows], x[rows:].T)
    margins = (df + 1) / 2 * margins
    joint = (df + dim) / 2 * xp.log1p(xp.maximum(squares, 0) / df)
    return margins[:rows, None] + margins[None, rows:] - joint


def _t_score(df: Numbers, z: Numbers) -> Numbers:
    """A smooth map that takes the normal law close to Student's."""
    xp = namespace(z, df)
    return xp.sign(z) * xp.sqrt(df * xp.expm1(z**2 * (df - 1.5) / (df - 1) ** 2))


@lru_cache
def _centres(size: int) -> tuple[np.ndarray, float]:
    """The mean normal score under each hat, and the variance that is left within the hats."""
    basis = Spline.for_tails(size)
    u, weights = gauss(basis.breaks, 64)
    centres = (weights * np.vectorize(NormalDist().inv_cdf)(u)) @ basis.values(u) / basis.mass
    return centres, float(1 - basis.mass @ centres**2)
