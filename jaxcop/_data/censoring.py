"""Read which entries of a table are known only to lie in a range."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcop._data.columns import read_content
from jaxcop._data.ranks import Counts, count_on_host, count_traced
from jaxcop._data.table import Column, named_columns, read_column, split_columns
from jaxcop._util.arrays import is_concrete

# Anything that `fit` takes as data, or a dict of some columns by name or position.
Table = ArrayLike | Mapping[Any, Any] | Any


class Censoring(NamedTuple):
    """What is known of the true values behind a table `x`: the general form of `censored=`.

    Each field is shaped as `x`, or is a dict or frame of only some columns. An entry that no field
    marks is exact. A plain mask stands for `Censoring(right=mask)`.

    Attributes:
        right: True where the value lies in `(x, ∞)`, as a claim that reached its limit does. As
            Kaplan & Meier (1958) have it, such a value ranks above an exact one that it ties with.
        left: True where the value lies in `(−∞, x]`, as one under a detection limit does.
        upper: Where this exceeds `x`, the value lies in `(x, upper]`. It may be infinite. Where it
            equals `x` or is missing, it says nothing.

    Example:
        >>> x = np.array([[1.0, 5.0], [2.0, 6.0], [3.0, 7.0], [4.0, 8.0]])
        >>> under_the_limit = jc.estimation.Censoring(left={0: [False, True, False, False]})
        >>> print(jc.pseudo_obs(x, censored=under_the_limit)[:, 0])
        [0.3 0.3 0.6 0.8]
    """

    right: Table | None = None
    left: Table | None = None
    upper: Table | None = None


class Ranges(NamedTuple):
    """The entries that are not exact, as `(n, d)` flags of which at most one holds for an entry.

    Attributes:
        missing: Nothing is known. `None`, here and below, means that no entry is of this kind.
        right: The value is above the one recorded.
        left: The value is at most the one recorded.
        between: The value is above the one recorded, and at most `upper`.
        upper: One vector for each column, equal to the data except `between`.
    """

    missing: Any = None
    right: Any = None
    left: Any = None
    between: Any = None
    upper: Any = None


class Spans(NamedTuple):
    """Each entry as a run of *slots*, the places in its sorted column. All fields are `(n, d)`.

    Tied values keep their mass in the first of their slots. One more slot, the last, is for the
    mass beyond all recorded values.

    Attributes:
        start: The first slot that may hold the true value.
        stop: One past the last.
        home: The slot of the greatest value that the entry allows.
        exact: Whether the entry is its true value.
        known: Whether it says anything at all.
    """

    start: Any
    stop: Any
    home: Any
    exact: Any
    known: Any


def read_ranges(x: Table, values: Any, censored: Any, missing: Any) -> tuple[Ranges | None, Any]:
    """The ranges, or `None` if all entries are exact, and flags for contradictory entries.

    Args:
        x: The data as the user gave them.
        values: The same as a list of `Column`, or a traced `(n, d)` array.
        censored: As in `fit`.
        missing: `(n, d)` flags for the gaps that are to be kept, or `None`.
    """
    given = censored if isinstance(censored, Censoring) else Censoring(right=censored)
    if not isinstance(values, list):
        gaps: Any = jnp.isnan(values)
        values = [Column(k, values[:, k], gaps[:, k]) for k in range(values.shape[1])]
    xp = np if is_concrete(values, given) else jnp
    present = ~xp.stack([column.missing for column in values], axis=1)
    right, left = (_mask(table, values, xp) & present for table in (given.right, given.left))
    faulty, between, upper = right & left, None, None
    if given.upper is not None:
        upper, between, endless, reversed_ = _upper_ends(given.upper, x, values, xp)
        faulty = faulty | reversed_ | (between & (right | left)) | (endless & left)
        right = right | endless
    if given.right is None and given.upper is None:
        right = None
    flags = [missing, right, None if given.left is None else left, between]
    missing, right, left, between = (
        None if flag is None or (is_concrete(flag) and not flag.any()) else flag for flag in flags
    )
    ranges = Ranges(missing, right, left, between, None if between is None else upper)
    return None if all(field is None for field in ranges) else ranges, faulty


def find_spans(values: Any, ranges: Ranges) -> Spans:
    """The spans of a table's entries."""
    concrete = isinstance(values, list)
    columns: Any = [c.values for c in values] if concrete else jnp.unstack(values, axis=1)
    n = len(columns[0])
    if ranges.upper is not None:
        columns = [_join(*pair) for pair in zip(columns, ranges.upper, strict=True)]
    last = len(columns[0])
    if is_concrete(columns):
        counts = count_on_host(columns, last)
    else:
        counts = count_traced(jnp.stack(columns, axis=1, dtype=_widest(columns)))
    own, top = (Counts(*(count[part] for count in counts)) for part in (np.s_[:n], np.s_[-n:]))
    xp = np if is_concrete(counts, ranges) else jnp
    missing, right, left, between = (
        np.zeros(own.below.shape, bool) if flag is None else flag for flag in ranges[:4]
    )
    start = xp.where(missing | left, 0, xp.where(right | between, own.up_to, own.below))
    stop = xp.where(missing | right, last + 1, top.up_to)
    home = xp.where(missing | right, last, top.below)
    return Spans(start, stop, home, ~(missing | right | left | between), ~missing)


def _widest(columns: Any) -> np.dtype:
    return jnp.result_type(np.result_type(*(column.dtype for column in columns)))


def _join(lower: Any, upper: Any) -> Any:
    xp = np if is_concrete(lower, upper) else jnp
    return xp.concatenate([xp.asarray(lower, upper.dtype), upper])


def _mask(table: Any, values: list[Column], xp: Any) -> Any:
    flags = [np.zeros(len(column.values), bool) for column in values]
    for k, series in _match(table, values, "censored").items():
        _, marks, unknown = _column(values[k].name, series)
        if is_concrete(marks) and (odd := (marks != 0) & (marks != 1) & ~unknown).any():
            raise ValueError(
                f"censored holds {marks[odd.argmax()]} in row {odd.argmax()} of column "
                f"{values[k].name!r}, but it is a mask: True where the true value is at least the "
                "one recorded. For left-censored values and intervals, pass an "
                "estimation.Censoring."
            )
        flags[k] = marks.astype(bool) & ~unknown
    return xp.stack(flags, axis=1)


def _upper_ends(table: Table, x: Table, values: list[Column], xp: Any) -> tuple[Any, ...]:
    """The ends, and flags for those that are finite and above x, infinite, and below x."""
    given, ends, flags = _match(table, values, "Censoring.upper"), [], []
    originals = split_columns(x, 1, False) if is_concrete(x, table) else None
    for k, (name, lower, missing) in enumerate(values):
        _, upper, unknown = _column(name, given[k]) if k in given else values[k]
        if originals and k in given:
            upper = _in_units(name, given[k], originals[k][1])
        dtype = np.result_type(lower.dtype, upper.dtype) if xp is np else _widest([lower, upper])
        lower, upper = xp.asarray(lower, dtype), xp.asarray(upper, dtype)
        upper = xp.where(unknown | missing, lower, upper)
        endless = (upper > lower) & xp.isinf(upper)
        ends.append(xp.where(endless, lower, upper))
        flags.append(xp.stack([(upper > lower) & ~endless, endless, upper < lower]))
    return ends, *xp.stack(flags, axis=-1)


def _in_units(name: Any, series: Any, original: Any) -> np.ndarray:
    """The values of `series`, in the ticks or the codes of the `original` column."""
    upper, lower = (read_content(name, column) for column in (series, original))
    if upper.missing.all() or (upper.time, upper.labels) == (lower.time, lower.labels):
        return upper.values
    if upper.time is not None and lower.time is not None and upper.time.kind == lower.time.kind:
        times = upper.values.view(upper.time)
        if (times.astype(lower.time) == times).all():
            return times.astype(lower.time).view(np.int64)
    raise ValueError(
        f"The upper ends of column {name!r} are not of its own type. Give both the same unit of "
        "time, or the same categories."
    )


def _match(table: Any, values: list[Column], argument: str) -> dict[int, Any]:
    """The columns of a table that goes with the data, by their position in the data."""
    if table is None:
        return {}
    names, n = [column.name for column in values], len(values[0].values)
    shape, example = (n, len(names)), f"{{{names[0]!r}: one entry for each row}}"

    def place(name: Any) -> int:
        if name not in names:
            raise ValueError(
                f"{argument} names the column {name!r}, but the data's columns are {names}. "
                f"Use their names, as in {example}."
            )
        if names.count(name) > 1:
            raise ValueError(
                f"{argument} names the column {name!r}, but the data have {names.count(name)} of "
                f"that name. Rename them, or pass an array of shape {shape}."
            )
        return names.index(name)

    if isinstance(table, Mapping):
        matched = {place(name): part for name, part in table.items()}
    elif (named := named_columns(table)) is not None:
        labels = [name for name, _ in named]
        in_order = labels == names or (len(labels) == len(names) and not {*labels} & {*names})
        matched = {k if in_order else place(name): part for k, (name, part) in enumerate(named)}
    elif (found := np.shape(table) if is_concrete(table) else jnp.asarray(table).shape) == shape:
        concrete = is_concrete(table)
        matched = dict(
            split_columns(table, 1, False) if concrete else enumerate(jnp.asarray(table).T)
        )
    else:
        raise ValueError(
            f"{argument} must have the shape of the data, {shape}, with an entry for each of the "
            f"columns {names}, but got {found}. To mark only some columns, pass a dict such as "
            f"{example}."
        )
    for k, part in matched.items():
        if np.shape(part) != (n,):
            raise ValueError(
                f"{argument} has shape {np.shape(part)} for column {names[k]!r}. Give it one entry "
                f"for each of the {n} rows."
            )
    return matched


def _column(name: Any, series: Any) -> Column:
    if is_concrete(series):
        return read_column(name, series)
    return Column(name, series, jnp.isnan(series))  # type: ignore[arg-type]
