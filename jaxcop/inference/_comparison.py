"""Randomisation tests: whether samples share a copula, and whether a copula is exchangeable.

Estimating the margins changes the variance of the coefficients, so every resample is ranked anew.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import matmul, tensordot
from jaxcop._util.checks import whole
from jaxcop._util.meshes import undivided
from jaxcop.inference._ranked import FEWEST_ROWS, Ranked, rank, split_key
from jaxcop.inference._results import TestResult, conclude
from jaxcop.inference._terms import (
    DISTANCE_ORDER,
    Group,
    coefficients,
    distance,
    groups,
    legendre_means,
)
from jaxcop.montecarlo._replicate import replicate


@undivided
def equality_test(
    samples: Sequence[Any], key: Array, *, resamples: int = 999, nan_policy: str = "raise"
) -> TestResult:
    """Test that two or more independent samples have the same copula, whatever their margins.

    The statistic is `Σ nₛ ‖Aₛ − Ā‖²`, with `Aₛ` the Legendre coefficients of sample s, `Ā` their
    mean weighted by size, and the Anderson–Darling norm `Σ Aⱼₖ² / (j(j + 1) k(k + 1))`. For its
    null distribution the pseudo-observations are pooled, dealt out at random and ranked again,
    which is valid in large samples. It works under `jit` and `vmap`, without a gradient.

    Ties are broken at random. What is then compared is the copula spread evenly over the tied
    cells, so columns with heavy ties should have the same margin in every sample.

    Args:
        samples: A list of `(nₛ, d)` tables, each of at least 10 rows, in any form that `fit` takes.
        key: A random key.
        resamples: The number of draws from the null distribution.
        nan_policy: `"omit"` leaves out incomplete rows, outside `jit` and `vmap`.

    Returns:
        The statistic and its p-value.

    Raises:
        ValueError: For the faults that `fit` refuses. Under `jit` or `vmap` the result is NaN.

    Example:
        >>> z = np.random.default_rng(0).normal(size=(100, 2))
        >>> samples = [z[:40], z[40:].cumsum(axis=1)]
        >>> print(jc.inference.equality_test(samples, jax.random.key(0), resamples=99).pvalue)
        0.01
    """
    if not isinstance(samples, list | tuple) or len(samples) < 2:
        raise ValueError("samples must be a list of two or more tables, as in ([x, y], key).")
    ranked = []
    for index, x in enumerate(samples):
        try:
            ranked.append(rank(x, nan_policy, FEWEST_ROWS))
        except ValueError as error:
            raise ValueError(f"In samples[{index}]: {error}") from None
    if len(set(dims := [data.counts.below.shape[1] for data in ranked])) > 1:
        raise ValueError(f"The samples must hold the same variables, but have {dims} columns.")
    dtype = np.result_type(*(data.ones.dtype for data in ranked))
    ranked = [data._replace(ones=data.ones.astype(dtype)) for data in ranked]
    return _equality(ranked, key, whole(resamples, "resamples", least=1))


@undivided
def exchangeability_test(
    x: Any, key: Array, *, resamples: int = 999, nan_policy: str = "raise"
) -> TestResult:
    """Test that `C(u, v) = C(v, u)`; in d dimensions, that no order of the variables differs.

    The statistic is `n ‖A − Ā‖²`, with `Ā` the mean of the Legendre coefficients over all orders of
    the variables: `(A + Aᵀ)/2` for two. For its null distribution the ranks are shuffled within
    each row and ranked again, which is valid in large samples. The norm, the options and the errors
    are those of `equality_test`. Ties are broken at random, and columns with heavy ties should have
    the same margin.

    Args:
        x: `(n, d)`, in any form that `fit` takes.
        key: A random key.
        resamples: The number of draws from the null distribution.
        nan_policy: `"omit"` leaves out incomplete rows, outside `jit` and `vmap`.

    Returns:
        The statistic and its p-value.

    Example:
        >>> t = np.linspace(-1, 1, 50)
        >>> test = jc.inference.exchangeability_test
        >>> print(test(np.c_[t, t**2], jax.random.key(0), resamples=99).pvalue)
        0.01
    """
    return _exchangeability(
        rank(x, nan_policy, FEWEST_ROWS), key, whole(resamples, "resamples", least=1)
    )


@partial(jax.jit, static_argnums=2)
def _equality(samples: list[Ranked], key: Array, resamples: int) -> TestResult:
    sizes, dtype = [len(data.ones) for data in samples], samples[0].ones.dtype
    terms = groups(samples[0].counts.below.shape[1], DISTANCE_ORDER)
    key, pool_key, *tie_keys = split_key(key, 2 + len(samples))
    ranks = [_untied(data.counts.below, key) for data, key in zip(samples, tie_keys, strict=True)]
    midpoints = jnp.concatenate([(r.astype(dtype) + 0.5) / len(r) for r in ranks])
    pool = _untied(midpoints, pool_key)

    def statistic(ranks: list[Array]) -> tuple[Array, Array]:
        """The statistic, and a rough measure of its scale: the mean 1 − ρ² of the pairs."""
        counts = jnp.asarray(sizes, dtype)
        tables = [_coefficients(terms, r, dtype) for r in ranks]
        stacked = [jnp.stack(group) for group in zip(*tables, strict=True)]
        means = [tensordot(counts / len(pool), A, 1) for A in stacked]
        gaps = [A - mean[None] for A, mean in zip(stacked, means, strict=True)]
        scale = jnp.mean(1 - means[0][:, 0] ** 2) + 1 / len(pool)
        return matmul(counts, distance(terms, gaps)), scale

    def draw(key: Array) -> tuple[Array, Array]:
        dealt = jnp.split(jax.random.permutation(key, pool), np.cumsum(sizes)[:-1])
        return statistic([_ranks_of(places, len(pool)) for places in dealt])

    ok = jnp.stack([data.ok for data in samples]).all()
    (observed, scale), (null, scales) = statistic(ranks), replicate(draw, key, resamples)
    # Ranking twice weakens strong dependence, which would inflate the draws. The ratio tends to 1.
    return conclude(observed, null * scale / scales, ok)


@partial(jax.jit, static_argnums=2)
def _exchangeability(data: Ranked, key: Array, resamples: int) -> TestResult:
    (n, dim), dtype = data.counts.below.shape, data.ones.dtype
    terms = groups(dim, DISTANCE_ORDER)
    key, pool_key, tie_key = split_key(key, 3)
    ranks = _untied(data.counts.below, tie_key)
    pool = _untied(ranks.reshape(-1, 1), pool_key).reshape(n, dim)

    def statistic(ranks: Array) -> Array:
        return n * distance(terms, list(map(_asymmetry, terms, _coefficients(terms, ranks, dtype))))

    def draw(key: Array) -> Array:
        # Rows are short, so counting orders their random numbers faster than sorting would.
        bits = jax.random.bits(key, (n, dim), np.uint32)
        order = jnp.sum(bits[:, None] < bits[:, :, None], axis=2)
        return statistic(_ranks_of(jnp.take_along_axis(pool, order, axis=1), pool.size))

    return conclude(statistic(ranks), replicate(draw, key, resamples), data.ok)


def _asymmetry(group: Group, A: Array) -> Array:
    """Reordering the variables moves a term to any subset, and its degrees to any order."""
    kind = np.unique(np.sort(group.degrees, axis=1), axis=0, return_inverse=True)[1].ravel()
    alike = kind[:, None] == kind[None]
    return A - matmul(A.mean(axis=0, keepdims=True), jnp.asarray(alike / alike.sum(0), A.dtype))


def _untied(x: Array, key: Array) -> Array:
    """The ranks 0 to n − 1 in each column, with ties broken at random."""
    order = jnp.lexsort((jax.random.bits(key, x.shape, np.uint32), x), axis=0)
    return jnp.argsort(order, axis=0).astype(np.int32)


def _ranks_of(places: Array, total: int) -> Array:
    """The ranks in each column of distinct integers below `total`, without sorting."""

    def column(places: Array) -> Array:
        taken = jnp.zeros(total, np.int32).at[places].set(1, mode="promise_in_bounds")
        return jnp.cumsum(taken, dtype=np.int32)[places] - 1

    return jax.vmap(column, 1, 1)(places)


def _coefficients(terms: Sequence[Group], ranks: Array, dtype: np.dtype) -> list[Array]:
    edges = jnp.arange(len(ranks) + 1, dtype=dtype) / len(ranks)
    return coefficients(terms, legendre_means(edges[:-1], edges[1:])[ranks])
