"""Read a user's table as columns that sort as the data do, each in its own precision."""

import datetime
import decimal
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcop._util.arrays import float_dtype


class Column(NamedTuple):
    """One variable.

    Attributes:
        name: Its label, or its position if it has none.
        values: Numbers in the order of the data: timestamps as integers, categories as codes.
        missing: Where there is no value. `values` is zero there.
    """

    name: Any
    values: np.ndarray
    missing: np.ndarray


def check_shape(shape: tuple[int, ...], least_columns: int = 2, whole: bool = True) -> None:
    """Refuse anything but `(n, d)` with enough columns and, for a `whole` table, enough rows."""
    if len(shape) != 2 or shape[1] < least_columns:
        hint = " For a batch of samples, use jax.vmap." if len(shape) > 2 else ""
        raise ValueError(
            f"The data must have shape (n, d), one row for each observation and d ≥ "
            f"{least_columns} columns, but got {shape}.{hint}"
        )
    if whole and 2 <= shape[0] <= 10 and shape[1] > shape[0]:
        raise ValueError(
            f"The data have {shape[0]} rows and {shape[1]} columns, so they look transposed. "
            "Rows are observations and columns are variables: pass x.T."
        )
    if whole and shape[0] < 2:
        raise ValueError(f"Too few rows: the data have {shape[0]}, and at least 2 are needed.")


def read_columns(x: Any, least_columns: int = 2, whole: bool = True) -> list[Column]:
    """The columns of a concrete array, list of rows, dict of columns, or pandas or polars frame."""
    return [read_column(name, series) for name, series in split_columns(x, least_columns, whole)]


def split_columns(x: Any, least_columns: int = 2, whole: bool = True) -> list[tuple[Any, Any]]:
    """The name and the series of each column, as the user's library holds it."""
    if isinstance(x, np.ndarray) and x.dtype.names:
        x = {name: x[name] for name in x.dtype.names}
    if isinstance(x, Mapping):
        if len({len(series) for series in x.values()}) > 1:
            lengths = {name: len(series) for name, series in x.items()}
            raise ValueError(f"The columns must be equally long, but their lengths are {lengths}.")
        named = list(x.items())
        shape: tuple[int, ...] = (len(named[0][1]) if named else 0, len(named))
    elif hasattr(x, "columns"):
        named = list(x.items()) if hasattr(x, "iloc") else [(s.name, s) for s in x.get_columns()]
        shape = x.shape
    else:
        x = _as_array(x)
        named, shape = list(enumerate(x.T)) if x.ndim == 2 else [], x.shape
    check_shape(shape, least_columns, whole)
    return named


def read_column(name: Any, series: Any) -> Column:
    """One concrete vector, list, or pandas or polars series."""
    library = type(series).__module__.partition(".")[0]
    reader = {"pandas": _from_pandas, "polars": _from_polars}.get(library, _from_array)
    values, missing = reader(name, series)
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if values.dtype.kind in "mM":
        values, missing = values.view(np.int64), missing | np.isnat(values)
    elif values.dtype.kind == "O":
        values, missing = _from_objects(name, values, missing)
    elif jnp.issubdtype(values.dtype, jnp.floating):
        values = values.astype(np.float32) if values.dtype.itemsize < 4 else values
        missing = missing | np.isnan(values)
    elif values.dtype.kind not in "biu":
        raise _not_numeric(name, values.dtype)
    if missing.any():
        values = np.where(missing, np.zeros((), values.dtype), values)
    return Column(name, values, missing)


def categories(series: Any) -> tuple[Any, ...] | None:
    """The labels behind the codes that `read_column` gives for ordered categories."""
    labels = getattr(getattr(series, "dtype", None), "categories", None)
    return None if labels is None else tuple(labels.to_list())


def time_dtype(series: Any) -> np.dtype | None:
    """The unit behind the integers that `read_column` gives for timestamps and durations."""
    # The base of a pandas dtype with a time zone is NumPy's, in UTC.
    dtype = getattr(getattr(series, "dtype", None), "base", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "mM":
        return dtype
    array = _as_array(series)
    if array.dtype.kind != "O":
        return array.dtype if array.dtype.kind in "mM" else None
    for item in array:
        if isinstance(item, datetime.date | np.datetime64):
            return np.dtype("datetime64[us]")
        if isinstance(item, datetime.timedelta | np.timedelta64):
            return np.dtype("timedelta64[us]")
    return None


def working_dtype(columns: list[Column]) -> np.dtype:
    """The float dtype for results: that of the float columns, or JAX's default."""
    return float_dtype(*(column.values for column in columns))


def _as_array(x: Any) -> np.ndarray:
    if not isinstance(x, list | tuple):
        return np.asanyarray(x)
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise ValueError("The rows must be equally long: one value for each variable.") from error
    # NumPy would turn a mixed row into strings, or round its large integers.
    lossy = array.dtype.kind == "f" and np.any(np.abs(array) >= 2**53)
    return np.asarray(x, object) if lossy or array.dtype.kind in "SU" else array


def _from_array(name: Any, series: Any) -> tuple[np.ndarray, np.ndarray]:
    array = _as_array(series)
    return np.asarray(np.ma.getdata(array)), np.ma.getmaskarray(array)


def _from_pandas(name: Any, series: Any) -> tuple[np.ndarray, np.ndarray]:
    missing, dtype = np.asarray(series.isna()), series.dtype
    if dtype.name == "category":
        if not dtype.ordered:
            raise _not_numeric(name, "unordered categories")
        return np.asarray(series.array.codes), missing
    if hasattr(series.array, "asi8"):
        return series.array.asi8, missing
    if getattr(dtype, "numpy_dtype", np.dtype(object)).kind in "biuf":
        return series.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0)), missing
    return series.to_numpy(), missing


def _from_polars(name: Any, series: Any) -> tuple[np.ndarray, np.ndarray]:
    missing, dtype = series.is_null().to_numpy(), series.dtype
    if type(dtype).__name__ == "Enum" or dtype.is_temporal():
        series = series.to_physical()
    elif type(dtype).__name__ == "Categorical":
        raise _not_numeric(name, "unordered categories")
    elif dtype.is_decimal() or not (dtype.is_numeric() or type(dtype).__name__ == "Boolean"):
        return np.fromiter(series.to_list(), object), missing
    return series.fill_null(strategy="zero").to_numpy(), missing


def _from_objects(name: Any, values: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, ...]:
    items = [None if gone else item for item, gone in zip(values, missing, strict=True)]
    # pandas' NA cannot be compared with itself.
    missing = np.array([x is None or type(x).__name__ == "NAType" or x != x for x in items])
    present = values[~missing]
    kinds = {
        (numbers.Integral, np.bool_): np.int64,
        (numbers.Real, decimal.Decimal, np.bool_): np.float64,
        (datetime.date, np.datetime64): "datetime64[us]",
        (datetime.timedelta, np.timedelta64): "timedelta64[us]",
    }
    for types, dtype in kinds.items():
        if all(isinstance(item, types) for item in present):
            if dtype is np.int64 and any(abs(int(item)) >= 2**63 for item in present):
                # No dtype holds these, so only their order is kept.
                present = np.unique(present, return_inverse=True)[1]
            if dtype == "datetime64[us]":
                present = np.array([_in_utc(item) for item in present], object)
            result = np.zeros(len(values), np.float64 if dtype is np.float64 else np.int64)
            result[~missing] = present.astype(dtype).view(result.dtype)  # type: ignore[call-overload]
            return result, missing
    odd = next((item for item in present if not isinstance(item, numbers.Real)), present[0])
    raise _not_numeric(name, f"values such as {odd!r}")


def _in_utc(moment: Any) -> Any:
    aware = getattr(moment, "tzinfo", None) is not None
    return moment.astimezone(datetime.UTC).replace(tzinfo=None) if aware else moment


def _not_numeric(name: Any, content: Any) -> ValueError:
    return ValueError(
        f"Column {name!r} is not numeric: it holds {content}, which cannot be ranked. Convert it "
        "to numbers, timestamps or ordered categories, or leave it out."
    )
