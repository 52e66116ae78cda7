"""Permutation tests: independence, and positive quadrant dependence."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxcop._util.arrays import clamp, divide, matmul
from jaxcop._util.blocks import dot_rows
from jaxcop._util.checks import whole
from jaxcop._util.meshes import undivided
from jaxcop.inference._ranked import Ranked, rank
from jaxcop.inference._results import TestResult, conclude
from jaxcop.inference._terms import Group, groups, term_sums
from jaxcop.montecarlo._replicate import replicate

_QUADRANT_CELLS = 16


@undivided
def independence_test(
    x: Any, key: Array, *, resamples: int = 999, max_order: int = 12, nan_policy: str = "raise"
) -> TestResult:
    """Test that the columns of `x` are mutually independent, against dependence of any shape.

    Under independence the Legendre coefficients of the ranks are, after scaling, close to
    independent standard normals z; the first is `√(n − 1)` times Spearman's ρ. The candidates are
    `Σz²` up to each order N, and each `z²` alone, among the pairs, among the triples and so on. The
    data choose the one with the largest `log(weight / χ² tail probability)`, which is the
    statistic. The weight falls as `1/N²`, so a high order has to earn its place.

    The p-value comes from shuffling each column, with the choice made again every time. It is
    therefore valid for every n, with any ties. Up to 12 variables every subset is examined, and up
    to 30 every triple; beyond that, the pairs and the whole set. It works under `jit` and `vmap`;
    ranks have no gradient.

    Args:
        x: `(n, d)`, in any form that `fit` takes. The rows must be independent.
        key: A random key.
        resamples: The number of permutations.
        max_order: The highest degree. It is lowered as d grows, to 2 for pairs and 1 otherwise.
        nan_policy: `"omit"` leaves out incomplete rows, outside `jit` and `vmap`.

    Diagnostics:
        `order`: the chosen degree. `interaction`: how many variables the chosen terms join.

    Returns:
        The statistic, its p-value and the diagnostics.

    Raises:
        ValueError: For the faults that `fit` refuses. Under `jit` or `vmap` the result is NaN.

    Example:
        >>> t = np.linspace(-1, 1, 50)
        >>> result = jc.independence_test(np.c_[t, t**2], jax.random.key(0), resamples=99)
        >>> print(f"{result.pvalue:.2f}", result.diagnostics["order"] > 1)
        0.01 True
    """
    sizes = whole(resamples, "resamples", least=1), whole(max_order, "max_order", least=1)
    return _independence(rank(x, nan_policy), key, *sizes)


@undivided
def quadrant_dependence_test(
    x: Any, key: Array, *, resamples: int = 999, nan_policy: str = "raise"
) -> TestResult:
    """Test the null hypothesis `C(u, v) ≥ uv` everywhere, for every pair of columns.

    A small p-value is evidence *against* positive quadrant dependence; independent data satisfy
    the null. The statistic is the mean of `n min(r, 0)²` over a 15 × 15 grid, where r is the
    correlation of `U ≤ u` with `V ≤ v`. The p-value is that of independence, by permutation: exact
    there, ties included, and conservative where the dependence is positive. To test for negative
    quadrant dependence, negate a column.

    The errors and transformations are those of `independence_test`.

    Args:
        x: `(n, d)`, in any form that `fit` takes.
        key: A random key.
        resamples: The number of draws from the null distribution.
        nan_policy: `"omit"` leaves out incomplete rows, outside `jit` and `vmap`.

    Returns:
        The statistic and its p-value.

    Example:
        >>> t = np.linspace(-1, 1, 50)
        >>> test = jc.inference.quadrant_dependence_test
        >>> print(test(np.c_[t, t**2], jax.random.key(0), resamples=99).pvalue)
        0.01
    """
    return _quadrant(rank(x, nan_policy), key, whole(resamples, "resamples", least=1))


@partial(jax.jit, static_argnums=(2, 3))
def _independence(data: Ranked, key: Array, resamples: int, max_order: int) -> TestResult:
    terms = groups(data.counts.below.shape[1], max_order)
    polynomials = partial(_polynomials, order=max(group.order for group in terms))
    features = jax.vmap(polynomials, 1, 1)(data.sample.midpoints)
    present = features.any(axis=0, keepdims=True).astype(features.dtype)
    degrees_of_freedom = [term_sums(group, present).sum(axis=0) for group in terms]

    def scores(features: Array) -> Array:
        parts = zip(terms, degrees_of_freedom, strict=True)
        return jnp.concatenate([_scores(group, features, df) for group, df in parts])

    observed = scores(features)
    null = _permuted(lambda features: scores(features).max(), features, key, resamples)
    labels = [(order, group.size) for group in terms for order in _candidate_orders(group)]
    order, size = jnp.asarray(np.array(labels, np.int32))[observed.argmax()]
    return conclude(observed.max(), null, data.ok, order=order, interaction=size)


def _polynomials(u: Array, order: int) -> Array:
    """Polynomials of degree 1 to `order` that are orthonormal on the sample `u`, as `(n, order)`.

    They tend to Legendre's. A column with k distinct values has only k − 1, and the rest are zero.
    """
    n, t = len(u), divide(u - u.mean(), u.std())

    def extend(degree: Array, rows: Array) -> Array:
        row = t * rows[degree]
        for _ in range(2):  # A second pass removes what rounding left of the lower degrees.
            row -= matmul(dot_rows(rows.T, row) / n, rows)
        norm = jnp.sqrt(jnp.mean(row**2))
        return rows.at[degree + 1].set(divide(row, jnp.where(norm > 1e-4, norm, 0)))

    return lax.fori_loop(0, order, extend, jnp.zeros((order + 1, n), u.dtype).at[0].set(1))[1:].T


def _candidate_orders(group: Group) -> np.ndarray:
    """The order of each of `_scores`."""
    return np.r_[1 : group.order + 1, group.degrees.max(axis=1)]


def _scores(group: Group, features: Array, df: Array) -> Array:
    """The weighted evidence of all the terms up to each order, then of the best of each degree."""
    n, dtype = len(features), features.dtype
    # Products of many factors are heavy-tailed, and dividing by their own scale tames that.
    variance = n * n / (n - 1) if group.size == 2 else term_sums(group, features**2)
    squares = divide(term_sums(group, features) ** 2, jnp.asarray(variance, dtype))
    orders = np.arange(1.0, group.order + 1)
    within = jnp.asarray(group.degrees.max(axis=1)[:, None] <= orders[None], dtype)
    together = _evidence(matmul(squares.sum(axis=0), within), matmul(df, within))
    alone = _evidence(squares.max(axis=0), jnp.ones_like(df))
    rarity = np.r_[orders**2, 2.0 * len(group.subsets) * group.degrees.prod(axis=1) ** 2.0]
    return jnp.r_[together, alone] - jnp.asarray(np.log(rarity * (group.size - 1)), dtype)


def _evidence(total: Array, df: Array) -> Array:
    """About `−log P(χ² > total)`, by the signed root of the deviance, which cannot underflow."""
    df = jnp.maximum(df, 1)
    ratio = jnp.maximum(total / df, 1e-3)
    root = jnp.sign(ratio - 1) * jnp.sqrt(df * jnp.abs(ratio - 1 - jnp.log(ratio)))
    return -log_ndtr(-root - math.sqrt(2) / 3 * lax.rsqrt(df))


@partial(jax.jit, static_argnums=2)
def _quadrant(data: Ranked, key: Array, resamples: int) -> TestResult:
    (n, dim), sample = data.counts.below.shape, data.sample
    lower, upper = sample.lower[..., None], sample.upper[..., None]
    grid = jnp.arange(1, _QUADRANT_CELLS, dtype=lower.dtype)[None, None] / _QUADRANT_CELLS
    below = clamp((grid - lower) / (upper - lower)) - grid
    features = divide(below, below.std(axis=0, keepdims=True))
    first, second = groups(dim, 1)[0].subsets.T

    def statistic(features: Array) -> Array:
        r = dot_rows(features[:, :-1], features[:, 1:])[first, :, second - 1] / n
        return n * jnp.mean(jnp.minimum(r, 0) ** 2)

    return conclude(statistic(features), _permuted(statistic, features, key, resamples), data.ok)


def _permuted(statistic: Callable[[Array], Array], features: Array, key: Array, count: int) -> Any:
    """The statistic of `(n, d, p)` features with all variables but the first shuffled apart."""
    n, dim, _ = features.shape

    def shuffle(key: Array, column: Array) -> Array:
        return column[jax.random.permutation(key, n)]

    def draw(key: Array) -> Array:
        others = jax.vmap(shuffle, (0, 1), 1)(jax.random.split(key, dim - 1), features[:, 1:])
        return statistic(jnp.concatenate([features[:, :1], others], axis=1))

    return replicate(draw, key, count)
