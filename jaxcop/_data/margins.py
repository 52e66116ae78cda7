"""Take data to the copula scale, by their ranks or by known margins."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._data.censoring import Censoring
from jaxcop._data.columns import Column, Flags, Series
from jaxcop._data.incomplete import boxes
from jaxcop._data.ranks import Counts, intervals
from jaxcop._data.reading import read
from jaxcop._data.sample import Sample, of_points
from jaxcop._data.soft import mind_the_gradient, soften
from jaxcop._data.sources import Source
from jaxcop._data.table import Table, Verdict
from jaxcop._util.arrays import Numbers, invalidate, is_concrete, namespace
from jaxcop._util.blocks import pad_rows
from jaxcop._util.host import by_column, host_or_jit, to_device
from jaxcop._util.meshes import undivided

RANK_RULES = ("interval", "rank/n", "rank/(n+1)", "soft")

Margins = str | Sequence[Any]


@undivided
def pseudo_obs(
    x: Source,
    *,
    weights: Series | None = None,
    nan_policy: str = "raise",
    censored: Censoring | Source | None = None,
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
    table = read(x, weights, nan_policy, least_columns=1, boxes=True, censored=censored)
    _mind_the_gradient(table)
    lower, upper = _ranks(table, reweigh=False)
    gaps = table.missing if table.keeps_gaps else table.missing.any(axis=1, keepdims=True)
    u = to_device(_among_known(lower, upper, table.frequencies, gaps).astype(table.dtype))
    return invalidate(table.ok, u)


@host_or_jit()
def _among_known(lower: Numbers, upper: Numbers, weights: Numbers, gaps: Flags) -> Numbers:
    xp = namespace(lower)
    n = by_column(lambda gaps: xp.where(gaps, 0, weights).sum(keepdims=True), gaps)
    return xp.where(gaps, np.nan, _mid_ranks(lower, upper, n))


def to_sample(table: Table, margins: Margins = "interval") -> tuple[Sample, Verdict]:
    """The sample, and `True` or the traced verdict on the data.

    Concrete data are padded with rows of weight zero, so that nearby sizes share compiled code.
    """
    rule, ok = margins if isinstance(margins, str) else None, table.ok
    if rule not in RANK_RULES:
        lower, upper, inside = _known_boxes(table, margins)
        ok = ok & inside
    else:
        if rule != "soft":
            _mind_the_gradient(table)
        lower, upper = _ranks(table)
        if rule in ("rank/n", "rank/(n+1)"):
            exact = table.spans.exact if table.incomplete else np.True_
            lower, upper = _to_points(lower, upper, table.frequencies, exact, rule)

    def padded(x: Numbers, value: float) -> Array:
        return pad_rows(x.astype(table.dtype, copy=False), table.padded_rows, value)

    lower, weights = padded(lower, 0.5), padded(table.frequencies, 0)
    if not table.incomplete and rule not in ("interval", "soft"):
        return of_points(*to_device((lower, weights))), ok
    sample = to_device(Sample(lower, padded(upper, 0.5), weights, _complete=not table.incomplete))
    return soften(table, sample) if rule == "soft" else sample, ok


def _mind_the_gradient(table: Table) -> None:
    if table.traced and jnp.issubdtype(table.stacked.values.dtype, jnp.floating):
        mind_the_gradient(table.stacked.values)


def _ranks(table: Table, reweigh: bool = True) -> tuple[Numbers, Numbers]:
    """The boxes of the interval rule. To `reweigh` is to allow for gaps that are not at random."""
    if table.incomplete:
        return boxes(table.spans, table.masses if reweigh else table.estimate_masses(False))
    return _complete_boxes(table.counts, table.weights, table.dtype)


@host_or_jit(2)
def _complete_boxes(
    counts: Counts, weights: Numbers | None, dtype: np.dtype
) -> tuple[Numbers, Numbers]:
    if weights is not None:
        return intervals(counts, weights.astype(dtype))
    xp, n = namespace(counts.below), len(counts.below)
    # XLA multiplies by a rounded 1/n, which can carry the last row past 1.
    return counts.below.astype(dtype) / n, xp.minimum(counts.up_to.astype(dtype) / n, 1)


@host_or_jit(4)
def _to_points(
    lower: Numbers, upper: Numbers, weights: Numbers, exact: Flags, rule: str
) -> tuple[Numbers, Numbers]:
    """Shrink the boxes of the `exact` entries to the points of a rank rule."""
    xp = namespace(lower)
    u = upper if rule == "rank/n" else _mid_ranks(lower, upper, weights.sum())
    return xp.where(exact, u, lower), xp.where(exact, u, upper)


def _mid_ranks(lower: Numbers, upper: Numbers, n: Numbers) -> Numbers:
    return (n * (lower + upper) + 1) / (2 * (n + 1))


def _known_boxes(table: Table, margins: Margins) -> tuple[Numbers, Numbers, Verdict]:
    """The corners of the boxes under known margins, and the verdict of `known_margins`."""
    lower, inside = known_margins(table, margins)
    if not table.incomplete:
        return lower, lower, inside
    upper, also = known_margins(table, margins, 1) if table.has_intervals else (lower, True)
    from_0, to_1 = (
        table.gather(lambda c: c.missing | c.left),
        table.gather(lambda c: c.missing | c.right),
    )
    xp = namespace(lower, upper, from_0, to_1)
    return xp.where(from_0, 0, lower), xp.where(to_1, 1, upper), inside & also


def known_margins(table: Table, margins: Margins, end: int = 0) -> tuple[Numbers, Verdict]:
    """One `end` of the entries on the copula scale, and the verdict that they lie in the cube."""
    names, gaps = table.names, table.missing
    if not isinstance(margins, str) and np.iterable(margins) and len(margins) == len(names):
        cdfs = list(map(_cdf, margins, names))
        parts = [cdf(_without_nan(c, end)) for cdf, c in zip(cdfs, table.columns, strict=True)]
    elif isinstance(margins, str) and margins == "uniform":
        parts = [block.ends[end] for block in table.blocks]
    else:
        raise ValueError(
            f'margins must be one of {RANK_RULES}, "uniform", or {len(names)} distribution '
            f"functions, one for each column, not {margins!r}."
        )
    xp = np if is_concrete(parts) else jnp
    u = xp.column_stack([xp.asarray(part).astype(table.dtype) for part in parts])
    inside = (u >= 0) & (u <= 1)
    faulty = ~inside & ~gaps & table.used[:, None]
    if is_concrete(faulty) and faulty.any():
        row, k = np.argwhere(faulty)[0]
        raise ValueError(
            f"Column {names[k]!r} is {u[row, k]:.6g} in row {row} where a uniform value in [0, 1] "
            "is expected. These look like raw data: leave `margins` at its default to rank them, "
            "or give their distribution functions."
        )
    return namespace(u, gaps).where(inside & ~gaps, u, 0.5), is_concrete(faulty) or ~faulty.any()


def _without_nan(column: Column, end: int) -> Numbers:
    """A NaN that is left out must not reach the gradient of a margin's parameters."""
    x = column.ends[end]
    return x if is_concrete(x) else jnp.where(column.missing, jnp.ones_like(x), x)


def _cdf(margin: Any, name: Hashable) -> Callable[[Any], Any]:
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
