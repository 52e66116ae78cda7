"""Take data to the copula scale, by their ranks or by known margins."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._data.ranks import Counts, count_on_host, count_traced, intervals
from jaxcop._data.reading import Data, read
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import invalidate, is_concrete, namespace
from jaxcop._util.blocks import pad_rows, rounded_rows

RANK_RULES = ("interval", "rank/n", "rank/(n+1)")

Margins = str | Sequence[Any]


def pseudo_obs(x: Any, *, weights: Any = None, nan_policy: str = "raise") -> Array:
    """Ranks over n + 1, column by column, with ties given their average rank.

    Concrete data are ranked in their own precision, so large integers, timestamps and float64
    keep their order with x64 off. Ranks have no gradient in `x`.

    Args:
        x: `(n, d)`, in any form that `fit` takes.
        weights: Frequencies, `(n,)`.
        nan_policy: With `"omit"`, a row with a missing value is left out of the ranks and comes
            back as NaN.

    Raises:
        ValueError: For the faults that `fit` refuses. Under `jit` or `vmap` the result is NaN.

    Example:
        >>> print(jc.pseudo_obs([[10, 0.5], [30, 0.5], [20, 0.1]]))
        [[0.25  0.625]
         [0.75  0.625]
         [0.5   0.25 ]]
    """
    data = read(x, weights, nan_policy, least_columns=1)
    sample, ok = to_sample(data, "rank/(n+1)")
    if isinstance(data.values, list):
        gaps = np.any([column.missing for column in data.values], axis=0)
    else:
        gaps = jnp.isnan(data.values).any(axis=1)
    if ok is True and is_concrete(sample):
        return jax.device_put(
            np.where(gaps[:, None], np.nan, np.asarray(sample.lower)[: len(gaps)])
        )
    return invalidate(ok, jnp.where(gaps[:, None], jnp.nan, sample.lower[: len(gaps)]))


def to_sample(data: Data, margins: Margins = "interval") -> tuple[Sample, Any]:
    """The sample, and `True` or the traced verdict on the data.

    Concrete data are padded with rows of weight zero, so that nearby sizes share compiled code.
    """
    n, dtype = data.shape[0], data.dtype
    rows = rounded_rows(n) if data.ok is True else n
    weights = np.ones(n, dtype) if data.weights is None else data.weights.astype(dtype)
    if not (isinstance(margins, str) and margins in RANK_RULES):
        u, inside = known_margins(data, margins, weights)
        u = pad_rows(u, rows, 0.5)
        sample = jax.device_put(Sample(u, u, pad_rows(weights, rows, 0)))
        if data.ok is True and inside is True:
            return sample, True
        return sample, data.ok & inside & _varies(sample)
    if isinstance(data.values, list):
        counts = count_on_host([column.values for column in data.values], rows)
    else:
        counts = count_traced(data.values)
    sample = _ranked(counts, pad_rows(weights, rows, 0), margins, data.weights is not None)
    return sample, data.ok is True or data.ok & _varies(sample)


@partial(jax.jit, static_argnums=(2, 3))
def _ranked(counts: Counts, weights: Array, rule: str, weighted: bool) -> Sample:
    n = weights.sum()
    if weighted:
        lower, upper = intervals(counts, weights)
    else:
        lower, upper = (jnp.minimum(count.astype(n.dtype) / n, 1) for count in counts)
    if rule == "interval":
        return Sample(lower, upper, weights)
    u = upper if rule == "rank/n" else (n * (lower + upper) + 1) / (2 * (n + 1))
    return Sample(u, u, weights)


@jax.jit
def _varies(sample: Sample) -> Array:
    """Whether every column takes two values among the rows that count."""
    used = sample.weights[:, None] > 0
    top, bottom = jnp.where(used, sample.upper, -1), jnp.where(used, sample.upper, 2)
    return jnp.all(top.max(axis=0) > bottom.min(axis=0))


def known_margins(data: Data, margins: Margins, weights: Any) -> tuple[Any, Any]:
    """The data on the copula scale, and `True` or the traced verdict that they lie in the cube."""
    if isinstance(data.values, list):
        names, columns, _ = zip(*data.values, strict=True)
    else:
        names, columns = tuple(range(data.shape[1])), jnp.unstack(data.values, axis=1)
    if not isinstance(margins, str) and np.iterable(margins) and len(margins) == len(columns):
        cdfs: list[Any] = [getattr(margin, "cdf", margin) for margin in margins]
        columns = tuple(cdf(column) for cdf, column in zip(cdfs, columns, strict=True))
    elif margins != "uniform":
        raise ValueError(
            f'margins must be one of {RANK_RULES}, "uniform", or {len(columns)} distribution '
            f"functions, one for each column, not {margins!r}."
        )
    xp = np if is_concrete(columns) else jnp
    u = xp.stack([xp.asarray(column).astype(data.dtype) for column in columns], axis=1)
    inside = (u >= 0) & (u <= 1)
    faulty = ~inside & (weights != 0)[:, None]
    if is_concrete(faulty) and faulty.any():
        row, k = np.argwhere(faulty)[0]
        raise ValueError(
            f"Column {names[k]!r} is {u[row, k]:.6g} in row {row} where a uniform value in [0, 1] "
            "is expected. These look like raw data: leave `margins` at its default to rank them, "
            "or give their distribution functions."
        )
    return namespace(u).where(inside, u, 0.5), is_concrete(faulty) or ~faulty.any()
