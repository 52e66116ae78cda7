"""Take data to the copula scale, by their ranks or by known margins."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._data.incomplete import incomplete_boxes
from jaxcop._data.ranks import Counts, count_on_host, count_traced, intervals
from jaxcop._data.reading import Data, read
from jaxcop._data.sample import Sample, of_points
from jaxcop._data.soft import mind_the_gradient, soften
from jaxcop._util.arrays import invalidate, is_concrete, namespace
from jaxcop._util.blocks import pad_rows
from jaxcop._util.meshes import undivided

RANK_RULES = ("interval", "rank/n", "rank/(n+1)", "soft")

Margins = str | Sequence[Any]


@undivided
def pseudo_obs(
    x: Any, *, weights: Any = None, nan_policy: str = "raise", censored: Any = None
) -> Array:
    """Ranks over n + 1, column by column, with ties given their average rank.

    Concrete data are ranked in their own precision, so large integers, timestamps and float64
    keep their order with x64 off. Ranks have no gradient in `x`, and asking for one warns.

    Args:
        x: `(n, d)`, in any form that `fit` takes.
        weights: Frequencies, `(n,)`.
        nan_policy: With `"omit"`, a row with a missing value is left out of the ranks and comes
            back as NaN. With `"keep"`, each column is ranked among the values that it has, and
            only the gaps come back as NaN.
        censored: As in `fit`. The ranks are then those of Kaplan and Meier's estimate, or of
            Turnbull's, and a censored value gets the middle of the ranks that it may have. That
            serves a picture, but weakens dependence: to estimate it, give `fit` the raw data.

    Returns:
        `(n, d)`, strictly between 0 and 1.

    Raises:
        ValueError: For the faults that `fit` refuses. Under `jit` or `vmap` the result is NaN.

    Example:
        >>> print(jc.pseudo_obs([[10, 0.5], [30, 0.5], [20, 0.1]]))
        [[0.25  0.625]
         [0.75  0.625]
         [0.5   0.25 ]]
    """
    data = read(x, weights, nan_policy, least_columns=1, boxes=True, censored=censored)
    if data.ranges is not None:
        return _incomplete_ranks(data)
    sample, ok = to_sample(data, "rank/(n+1)")
    gaps = data.missing.any(axis=1)
    if ok is True and is_concrete(sample):
        return jax.device_put(
            np.where(gaps[:, None], np.nan, np.asarray(sample.lower)[: len(gaps)])
        )
    return invalidate(ok, jnp.where(gaps[:, None], jnp.nan, sample.lower[: len(gaps)]))


def _incomplete_ranks(data: Data) -> Array:
    assert data.spans is not None
    _mind_the_gradient(data)
    n, known = data.shape[0], data.spans.known
    weights = _weights(data)[:, None]
    counts = jnp.where(known, weights, 0).sum(axis=0, keepdims=True)
    lower, upper = (corner[:n] for corner in incomplete_boxes(data, reweigh=False))
    if data.ranges is not None and data.ranges.missing is None:
        known = ~data.missing.any(axis=1, keepdims=True)
    return invalidate(data.ok, jnp.where(known, _mid_ranks(lower, upper, counts), jnp.nan))


def _weights(data: Data) -> Any:
    n, dtype = data.shape[0], data.dtype
    return np.ones(n, dtype) if data.weights is None else data.weights.astype(dtype)


def _mid_ranks(lower: Array, upper: Array, n: Array) -> Array:
    return (n * (lower + upper) + 1) / (2 * (n + 1))


def to_sample(data: Data, margins: Margins = "interval") -> tuple[Sample, Any]:
    """The sample, and `True` or the traced verdict on the data.

    Concrete data are padded with rows of weight zero, so that nearby sizes share compiled code.
    """
    sample, ok = _boxes(data, margins)
    boxed = data.ranges is not None or (
        isinstance(margins, str) and margins in ("interval", "soft")
    )
    return sample if boxed else of_points(sample.lower, sample.weights), ok


def _boxes(data: Data, margins: Margins) -> tuple[Sample, Any]:
    rows, weights = data.padded_rows, _weights(data)
    if not (isinstance(margins, str) and margins in RANK_RULES):
        *corners, inside = _known_boxes(data, margins, weights)
        lower, upper = (pad_rows(corner, rows, 0.5) for corner in corners)
        sample = jax.device_put(Sample(lower, upper, pad_rows(weights, rows, 0)))
        if data.ok is True and inside is True:
            return sample, True
        return sample, data.ok & inside & (data.ranges is not None or _varies(sample))
    if margins == "soft":
        sample, ok = _rank(data, "interval")
        return soften(data, sample), ok
    _mind_the_gradient(data)
    return _rank(data, margins)


def _mind_the_gradient(data: Data) -> None:
    if not isinstance(data.values, list) and jnp.issubdtype(data.values.dtype, jnp.floating):
        mind_the_gradient(data.values)


def _rank(data: Data, margins: str) -> tuple[Sample, Any]:
    rows, weights = data.padded_rows, _weights(data)
    if data.spans is not None:
        exact, weights = pad_rows(data.spans.exact, rows, 0), pad_rows(weights, rows, 0)
        return _by_rule(Sample(*incomplete_boxes(data), weights), exact, margins), data.ok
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
    return _by_rule(Sample(lower, upper, weights), True, rule)


@partial(jax.jit, static_argnums=2)
def _by_rule(sample: Sample, exact: Any, rule: str) -> Sample:
    """The sample with the boxes of its `exact` entries shrunk to the points of a rank rule."""
    if rule == "interval":
        return sample
    u = sample.upper if rule == "rank/n" else _mid_ranks(sample.lower, sample.upper, sample.nobs)
    lower, upper = (jnp.where(exact, u, end) for end in (sample.lower, sample.upper))
    return Sample(lower, upper, sample.weights)


@jax.jit
def _varies(sample: Sample) -> Array:
    """Whether every column takes two values among the rows that count."""
    used = sample.weights[:, None] > 0
    top, bottom = jnp.where(used, sample.upper, -1), jnp.where(used, sample.upper, 2)
    return jnp.all(top.max(axis=0) > bottom.min(axis=0))


def _known_boxes(data: Data, margins: Margins, weights: Any) -> tuple[Any, Any, Any]:
    """The corners of the boxes under known margins, and the verdict of `known_margins`."""
    u, inside = known_margins(data, margins, weights)
    if (ranges := data.ranges) is None:
        return u, u, inside
    top = u
    if ranges.upper is not None:
        top, also = known_margins(data, margins, weights, ranges.upper)
        inside = inside & also
    xp = np if is_concrete(u, top, ranges) else jnp
    missing, right, left = (False if flag is None else flag for flag in ranges[:3])
    return xp.where(missing | left, 0, u), xp.where(missing | right, 1, top), inside


def known_margins(
    data: Data, margins: Margins, weights: Any, columns: Any = None
) -> tuple[Any, Any]:
    """The data on the copula scale, and `True` or the traced verdict that they lie in the cube."""
    names, columns, gaps = data.names, columns or data.columns, data.missing
    if not is_concrete(columns):
        # A NaN that is left out must not reach the gradient of a margin's parameters.
        columns = [jnp.where(gaps[:, k], jnp.ones_like(x), x) for k, x in enumerate(columns)]
    if not isinstance(margins, str) and np.iterable(margins) and len(margins) == len(columns):
        cdfs = list(map(_cdf, margins, names))
        columns = tuple(cdf(column) for cdf, column in zip(cdfs, columns, strict=True))
    elif margins != "uniform":
        raise ValueError(
            f'margins must be one of {RANK_RULES}, "uniform", or {len(columns)} distribution '
            f"functions, one for each column, not {margins!r}."
        )
    xp = np if is_concrete(columns) else jnp
    u = xp.stack([xp.asarray(column).astype(data.dtype) for column in columns], axis=1)
    inside = (u >= 0) & (u <= 1)
    faulty = ~inside & ~gaps & (weights != 0)[:, None]
    if is_concrete(faulty) and faulty.any():
        row, k = np.argwhere(faulty)[0]
        raise ValueError(
            f"Column {names[k]!r} is {u[row, k]:.6g} in row {row} where a uniform value in [0, 1] "
            "is expected. These look like raw data: leave `margins` at its default to rank them, "
            "or give their distribution functions."
        )
    return namespace(u).where(inside & ~gaps, u, 0.5), is_concrete(faulty) or ~faulty.any()


def _cdf(margin: Any, name: Any) -> Callable[[Any], Any]:
    # SciPy's families have a `cdf`, which takes the standard parameters without a word.
    ancestors = {cls.__name__ for cls in type(margin).__mro__}
    family = "rv_generic" in ancestors and not ancestors & {"rv_histogram", "rv_sample"}
    if family and type(margin).__module__.startswith("scipy."):
        raise ValueError(
            f"The margin of column {name!r} is the SciPy family {margin.name}, without "
            f"parameters. Give them, as in {margin.name}(*{margin.name}.fit(column)), or leave "
            "`margins` at its default to rank the data."
        )
    if not callable(cdf := getattr(margin, "cdf", margin)):
        raise ValueError(
            f"The margin of column {name!r} must be a distribution function, or have a `cdf` "
            f"method, but it is {margin!r}."
        )
    return cdf
