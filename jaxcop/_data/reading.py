"""Read and check a table: by raising where it is concrete, and by a verdict where it is traced."""

import dataclasses
from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._data.censoring import Censoring, censor
from jaxcop._data.columns import Column, Flags, Series, read_column, traced_column
from jaxcop._data.sources import Source, check_shape, split_columns
from jaxcop._data.table import Table
from jaxcop._util.arrays import Numbers, is_concrete, namespace
from jaxcop._util.host import host_or_jit


def read(
    x: Source,
    weights: Series | None,
    nan_policy: str,
    least_columns: int = 2,
    whole: bool = True,
    *,
    boxes: bool = False,
    censored: Censoring | Source | None = None,
) -> Table:
    """A checked table of columns that have an order. A row of weight zero is gone.

    A table that is not `whole` is one of several pieces, so it may be short or constant. Only a
    caller that can use `boxes` may keep gaps.
    """
    table = parse(x, censored, least_columns, whole)
    for column in table.parts:
        column.require_order()
    table = check_rows(table, weights, nan_policy, whole=whole, boxes=boxes)
    return check_columns(table) if whole else table


def parse(
    x: Source, censored: Censoring | Source | None, least_columns: int = 2, whole: bool = True
) -> Table:
    """The columns of `x`, with their censoring. Only shapes and types are checked."""
    if isinstance(x, Mapping) or is_concrete(x):
        table = Table(tuple(read_column(*pair) for pair in split_columns(x, least_columns, whole)))
    else:
        check_shape((array := jnp.asarray(x)).shape, least_columns, whole)
        table = Table((traced_column(None, array),))
    return table if censored is None else Table(censor(table.columns, censored))


def check_rows(
    table: Table, weights: Series | None, nan_policy: str, *, whole: bool = True, boxes: bool = True
) -> Table:
    """The table with these weights, less the rows that `nan_policy` leaves out."""
    if nan_policy not in ("raise", "omit", *["keep"] * boxes):
        allowed = '"raise", "omit" or "keep"' if boxes else '"raise" or "omit"'
        raise ValueError(f"nan_policy must be {allowed}, not {nan_policy!r}.")
    weights = None if weights is None else _read_weights(weights, table)
    keeps_gaps = nan_policy == "keep" and (table.traced or bool(table.missing.any()))
    if not table.traced and is_concrete(weights):
        weights, ok = _check_now(table.columns, weights, nan_policy, whole, boxes), True
    else:
        infinite = table.gather(lambda column: namespace(column.values).isinf(column.values))
        weights, ok = _check_later(table.missing, infinite, weights, nan_policy)
    return Table(table.parts, weights, keeps_gaps, table.ok & ok)


def check_columns(table: Table) -> Table:
    """Refuse an entry that is censored in two ways, and a column in which no order is known."""
    ok, used = table.ok, table.used
    for column in table.columns if table.concrete else _by_rank(table):
        rows = used if column.values.ndim == 1 else used[:, None]
        contradictions = column.right & column.left & rows
        exceeded, bounded = column.right | column.between, ~(column.right | column.missing)
        ordered = _shows_order(*column.ends, column.exact & rows, exceeded & rows, bounded & rows)
        if not table.concrete:
            ok = ok & ordered & ~contradictions.any()
        elif contradictions.any():
            raise ValueError(
                f"The censoring of column {column.name!r} contradicts itself in row "
                f"{contradictions.argmax()}. Mark an entry in only one of right, left and upper, "
                "and let no upper end lie below x."
            )
        elif not ordered and (column.exact | column.missing | ~used).all():
            raise ValueError(
                f"Column {column.name!r} is constant, so it has no ranks and no dependence. Leave "
                "it out."
            )
        elif not ordered:
            raise ValueError(
                f"Column {column.name!r} is wholly censored: no value of it is known to lie below "
                "another. Check that the mask is True for the censored values, not for the "
                "observed ones, or leave the column out."
            )
    return dataclasses.replace(table, ok=ok)


def _by_rank(table: Table) -> tuple[Column]:
    """The table `stacked`, with ranks for concrete values, which a JAX array might round."""
    if table.traced:
        return (table.stacked,)
    ranks, n = table.counts.below, table.shape[0]
    upper = ranks[n:] if table.has_intervals else None
    return (table.stacked._replace(values=ranks[:n], upper=upper),)


@host_or_jit()
def _shows_order(
    lower: Numbers, upper: Numbers, exact: Numbers, exceeded: Flags, bounded: Numbers
) -> Array:
    """Whether in every column some entry lies wholly above another.

    An entry is `exact`, or has `exceeded` its lower end, and may be `bounded` by its upper end.
    """
    xp, kind = namespace(lower), lower.dtype.kind
    greatest = True if kind == "b" else np.iinfo(lower.dtype).max if kind in "iu" else np.inf
    least = xp.where(bounded, upper, np.array(greatest, upper.dtype)).min(axis=0, keepdims=True)
    above = (exact & (lower > least)) | (exceeded & (lower >= least))
    return (above.any(axis=0) & bounded.any(axis=0)).all()


def _read_weights(weights: Series, table: Table) -> Numbers:
    concrete, rows = is_concrete(weights), table.shape[0]
    if (shape := np.shape(weights) if concrete else jnp.asarray(weights).shape) != (rows,):
        raise ValueError(f"weights must have shape ({rows},), one for each row, but got {shape}.")
    if not concrete:
        return jnp.asarray(weights).astype(table.dtype)
    column = read_column("weights", weights).require_order()
    values = np.where(column.missing, np.nan, column.values.astype(float))
    if np.any(bad := ~(np.isfinite(values) & (values >= 0))):
        raise ValueError(
            f"weights[{bad.argmax()}] is {values[bad.argmax()]}. Weights are frequencies, so they "
            "must be finite and not negative; use 0 to leave a row out."
        )
    return values.astype(table.dtype)


def _check_now(
    columns: tuple[Column, ...], weights: Numbers | None, nan_policy: str, whole: bool, boxes: bool
) -> Numbers | None:
    used = np.ones(len(columns[0].values), bool) if weights is None else weights > 0
    for column in columns:
        if whole and used.any() and not (used & ~column.missing).any():
            raise ValueError(
                f"Column {column.name!r} is wholly missing (NaN), so nothing is known of it. Leave "
                "it out."
            )
        if nan_policy == "raise" and (bad := column.missing & used).any():
            keep = ', or "keep" to use what else they hold' if boxes else ""
            raise ValueError(
                f"Column {column.name!r} has {bad.sum()} missing value(s) (NaN), the first in row "
                f'{bad.argmax()}. Fill them, or pass nan_policy="omit" to leave those rows '
                f"out{keep}."
            )
    if nan_policy != "raise":
        gone = np.all if nan_policy == "keep" else np.any
        used = used & ~gone([column.missing for column in columns], axis=0)
    if (rows := int(used.sum())) < 2 and whole:
        raise ValueError(
            f"Too few rows: {rows} left without those that are missing or have weight zero, and "
            "at least 2 are needed."
        )
    for column in columns:
        if (bad := np.isinf(column.values) & used).any():
            raise ValueError(
                f"Column {column.name!r} is infinite in row {bad.argmax()}. Replace the value with "
                "a finite one (only its rank matters), or leave the row out."
            )
    if rows == len(used):
        return weights
    return used if weights is None else weights * used


@partial(jax.jit, static_argnums=3)
def _check_later(
    missing: Array, infinite: Array, weights: Array | None, nan_policy: str
) -> tuple[Array | None, Array]:
    faulty = infinite | missing if nan_policy == "raise" else infinite
    sound = True if weights is None else (jnp.isfinite(weights) & (weights >= 0))[:, None]
    if nan_policy != "raise":
        gone = missing.all(axis=1) if nan_policy == "keep" else missing.any(axis=1)
        weights = ~gone if weights is None else jnp.where(gone, 0, weights)
    if weights is not None:
        faulty &= weights.astype(bool)[:, None]
    return weights, jnp.all(sound & ~faulty)
