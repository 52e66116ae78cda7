"""Take apart what a user passes as a table: an array, a list of rows, a dict or a frame."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxcop._data.columns import Series, as_array, library

# A table of any library. None of them need be installed, so no type can name them.
Source: TypeAlias = Any


def check_shape(
    shape: tuple[int, ...], least_columns: int = 2, whole: bool = True, named: bool = False
) -> None:
    """Refuse anything but `(n, d)` with enough columns and, for a `whole` table, enough rows.

    A table whose columns are `named` is the right way round, however wide it is.
    """
    if len(shape) != 2 or shape[1] < least_columns:
        hint = " For a batch of samples, use jax.vmap." if len(shape) > 2 else ""
        raise ValueError(
            f"The data must have shape (n, d), one row for each observation and d ≥ "
            f"{least_columns} columns, but got {shape}.{hint}"
        )
    if whole and not named and 2 <= shape[0] <= 10 and shape[1] > shape[0]:
        raise ValueError(
            f"The data have {shape[0]} rows and {shape[1]} columns, so they look transposed. "
            "Rows are observations and columns are variables: pass x.T. If the shape is right, "
            "pass a frame or a dict whose columns have names."
        )
    if whole and shape[0] < 2:
        raise ValueError(f"Too few rows: the data have {shape[0]}, and at least 2 are needed.")


def split_columns(
    x: Source, least_columns: int = 2, whole: bool = True
) -> list[tuple[Hashable, Series]]:
    """The name and the series of each column, as the user's library holds it."""
    columns = named_columns(x)
    if columns is None:
        x = as_array(x)
        check_shape(x.shape, least_columns, whole)
        return list(enumerate(x.T))
    if single := [name for name, series in columns if np.isscalar(series)]:
        raise ValueError(f"Column {single[0]!r} is a single value. Give it one for each row.")
    if len({len(series) for _, series in columns}) > 1:
        lengths = {name: len(series) for name, series in columns}
        raise ValueError(f"The columns must be equally long, but their lengths are {lengths}.")
    if len(columns) == 1 < least_columns and (marks := set(str(columns[0][0])) & set(",;\t|")):
        raise ValueError(
            f"The data have the one column {columns[0][0]!r}, which looks like several. Read the "
            f"file again with the separator {min(marks)!r}."
        )
    # pandas numbers the columns of an array that it is given.
    named = isinstance(x, Mapping) or [name for name, _ in columns] != list(range(len(columns)))
    check_shape((len(columns[0][1]) if columns else 0, len(columns)), least_columns, whole, named)
    return columns


def named_columns(x: Source) -> list[tuple[Hashable, Series]] | None:
    """The names and series of a frame, a dict or a structured array; for anything else, `None`."""
    x = collect(x)
    if isinstance(x, Mapping):
        return list(x.items())
    if isinstance(x, np.ndarray | np.void) and x.dtype.names:
        return [(name, x[name]) for name in x.dtype.names]
    if not is_frame(x):
        return None
    if library(x) == "pyarrow":
        return list(zip(x.column_names, x.columns, strict=True))
    return list(x.items()) if library(x) == "pandas" else [(s.name, s) for s in x.get_columns()]


def is_frame(x: Source) -> bool:
    """Whether `x` is a pandas or polars frame, or an Arrow table, that holds its values."""
    marks = {"pandas": "columns", "polars": "get_columns", "pyarrow": "column_names"}
    return library(x) in marks and hasattr(type(x), marks[library(x)])


def collect(x: Source) -> Source:
    """A lazy frame, or one of another library, as one that `is_frame`. All else is left alone."""
    if isinstance(x, np.ndarray | jax.Array | list | tuple | Mapping) or is_frame(x):
        return x
    import narwhals.stable.v2 as nw

    frame = nw.from_native(x, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, nw.DataFrame):
        return frame.to_native() if is_frame(frame.to_native()) else frame.to_pandas()
    if hasattr(x, "__arrow_c_stream__") and hasattr(x, "schema"):
        return nw.from_arrow(x, backend="pyarrow").to_native()
    return x
