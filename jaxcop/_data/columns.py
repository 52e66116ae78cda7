"""Read one column of any library as numbers, with what is needed to translate them back."""

import datetime
import decimal
import numbers
import sys
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

_MIDNIGHT = datetime.datetime.min


class Content(NamedTuple):
    """What a column holds.

    Attributes:
        values: Numbers, in the column's own precision. Times are ticks since 1970 in UTC, times of
            day are nanoseconds, and labels are codes.
        missing: Where there is no value. `values` is zero there.
        time: The NumPy type of timestamps and durations, which gives the length of a tick.
        zone: The name of the timestamps' time zone.
        labels: What the codes stand for.
        ordered: Whether the order of the values means anything.
        text: Whether the labels were found in plain text, and not declared as categories.
        exact: False for integers that no dtype holds, of which only the order is kept.
    """

    values: np.ndarray
    missing: np.ndarray
    time: np.dtype | None = None
    zone: str | None = None
    labels: tuple[Any, ...] | None = None
    ordered: bool = True
    text: bool = False
    exact: bool = True


def read_content(name: Any, series: Any) -> Content:
    """A concrete vector or list, or a column of pandas, polars or Arrow."""
    reader = {"pandas": _from_pandas, "polars": _from_narwhals, "pyarrow": _from_narwhals}
    content = reader.get(library(series), _from_array)(series)
    values, missing = content.values, content.missing
    if values.ndim != 1:
        raise ValueError(f"Column {name!r} must be a vector, but it has shape {values.shape}.")
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if values.dtype.kind in "OSUT":
        return _from_objects(name, values.astype(object, copy=False), missing)
    if values.dtype.kind in "mM":
        content = content._replace(time=values.dtype)
        values, missing = values.view(np.int64), missing | np.isnat(values)
    elif jnp.issubdtype(values.dtype, jnp.floating):
        values = values.astype(np.float32) if values.dtype.itemsize < 4 else values
        missing = missing | np.isnan(values)
    elif values.dtype.kind not in "biu":
        raise not_numeric(name, values.dtype)
    if missing.any():
        values = np.where(missing, np.zeros((), values.dtype), values)
    return content._replace(values=values, missing=missing)


def library(x: Any) -> str:
    """The package that defines the class of `x`, or the frame library from which it inherits."""
    packages = [kind.__module__.partition(".")[0] for kind in type(x).__mro__]
    return next((name for name in packages if name in ("pandas", "polars", "pyarrow")), packages[0])


def as_array(x: Any) -> np.ndarray:
    """`numpy.asanyarray`, except that a list never loses a digit or becomes text."""
    if not isinstance(x, list | tuple):
        return np.asanyarray(x)
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise ValueError("The rows must be equally long: one value for each variable.") from error
    lossy = array.dtype.kind == "f" and np.any(np.abs(array) >= 2**53)
    return np.asarray(x, object) if lossy or array.dtype.kind in "SU" else array


def is_missing(item: Any) -> bool:
    """Whether one Python object is None, NaN, NaT or pandas' NA, which cannot be compared."""
    if item is None or type(item).__name__ == "NAType":
        return True
    return not isinstance(item, np.ndarray) and bool(item != item)


def not_numeric(name: Any, content: Any, hint: str = "") -> ValueError:
    """The error for a column that has no order."""
    return ValueError(
        f"Column {name!r} is not numeric: it holds {content}, which cannot be ranked. Convert it "
        f"to numbers, timestamps or ordered categories, or leave it out.{hint}"
    )


def _from_array(series: Any) -> Content:
    array = as_array(series)
    return Content(np.asarray(np.ma.getdata(array)), np.ma.getmaskarray(array))


def _from_pandas(series: Any) -> Content:
    """pandas has types that narwhals does not describe: periods, intervals, mixed objects."""
    pandas = sys.modules["pandas"]
    series = pandas.Series(series, copy=False)
    missing, dtype = np.asarray(series.isna()), series.dtype
    if isinstance(dtype, pandas.ArrowDtype):
        return _from_narwhals(series.array.__arrow_array__())
    if isinstance(dtype, pandas.CategoricalDtype):
        labels = tuple(dtype.categories.to_list())
        return Content(series.array.codes, missing, labels=labels, ordered=bool(dtype.ordered))
    if isinstance(dtype, pandas.DatetimeTZDtype):
        return Content(series.array.asi8.view(dtype.base), missing, zone=zone_name(dtype.tz))
    if isinstance(dtype, pandas.PeriodDtype):
        return Content(series.array.asi8, missing)
    if getattr(dtype, "numpy_dtype", np.dtype(object)).kind in "biuf":
        zero = dtype.numpy_dtype.type(0)
        return Content(series.to_numpy(dtype.numpy_dtype, na_value=zero), missing)
    return Content(series.to_numpy(), missing)


def _from_narwhals(native: Any) -> Content:
    import narwhals.stable.v2 as nw

    if library(native) == "pyarrow":
        chunks = getattr(native, "chunks", [native])
        native = sys.modules["pyarrow"].chunked_array(chunks, native.type)
    series = nw.from_native(native, series_only=True)
    missing, dtype = series.is_null().to_numpy(), series.dtype
    if isinstance(dtype, nw.Enum):
        codes = native.to_physical().fill_null(0).to_numpy()
        return Content(codes, missing, labels=tuple(dtype.categories))
    if dtype == nw.Categorical:
        ordered = nw.is_ordered_categorical(series) and library(native) == "pyarrow"
        declared = series.cat.get_categories().to_list() if ordered else None
        return _encode(series.to_list(), missing, declared)._replace(ordered=ordered)
    if dtype in (nw.Date, nw.Datetime, nw.Duration):
        return Content(series.to_numpy(), missing, zone=getattr(dtype, "time_zone", None))
    if dtype == nw.Time and library(native) == "polars":
        return Content(native.to_physical().fill_null(0).to_numpy(), missing)
    if dtype in (nw.Int128, nw.UInt128) or not (
        dtype.is_integer() or dtype.is_float() or dtype == nw.Boolean
    ):
        return Content(np.fromiter(series.to_list(), object), missing)
    if dtype.is_float() or not missing.any():
        return Content(series.to_numpy(), missing)
    # A null would turn integers into floats, and round the large ones.
    return Content(series.fill_null(False if dtype == nw.Boolean else 0).to_numpy(), missing)


def _encode(items: Iterable[Any], missing: np.ndarray, labels: Sequence[Any] | None) -> Content:
    """Codes for the items, by their places among `labels`: by default the items sorted as text."""
    present = [item for item, gone in zip(items, missing, strict=True) if not gone]
    labels = sorted(set(present), key=str) if labels is None else labels
    places = {label: code for code, label in enumerate(labels)}
    codes = np.zeros(len(missing), np.int64)
    codes[~missing] = [places[item] for item in present]
    return Content(codes, missing, labels=tuple(labels))


def _from_objects(name: Any, items: np.ndarray, missing: np.ndarray) -> Content:
    def all_are(kinds: Any) -> bool:
        return all(issubclass(kind, kinds) for kind in found)

    def spread(values: np.ndarray, **details: Any) -> Content:
        full = np.zeros(len(items), values.dtype)
        full[~missing] = values
        return Content(full, missing, **details)

    missing = missing | np.fromiter(map(is_missing, items), bool, len(items))
    present = items[~missing]
    found = set(map(type, present))
    if found and all_are(bool | np.bool_):
        return spread(present.astype(bool))
    if all_are(numbers.Integral | np.bool_) and np.timedelta64 not in found:
        if any(abs(int(item)) >= 2**63 for item in present):
            return spread(np.unique(present, return_inverse=True)[1], exact=False)
        return spread(present.astype(np.int64))
    if all_are(datetime.timedelta | np.timedelta64):
        return spread(present.astype("m8[us]").view(np.int64), time=np.dtype("m8[us]"))
    if all_are(numbers.Real | decimal.Decimal | np.bool_):
        return spread(present.astype(np.float64))
    if all_are(datetime.date | np.datetime64):
        zones = {zone_name(getattr(item, "tzinfo", None)) for item in present}
        ticks = np.array([_in_utc(item) for item in present], "M8[us]").view(np.int64)
        return spread(ticks, time=np.dtype("M8[us]"), zone=zones.pop() if len(zones) == 1 else None)
    if all_are(datetime.time):
        since = [datetime.datetime.combine(_MIDNIGHT, item, None) - _MIDNIGHT for item in present]
        return spread(np.array(since, "m8[ns]").view(np.int64))
    if all_are(str | numbers.Real):
        plain = (str(item) if isinstance(item, str) else item for item in items)
        return _encode(plain, missing, None)._replace(ordered=False, text=True)
    odd = next((item for item in present if not isinstance(item, str | numbers.Real)), present[0])
    raise not_numeric(name, f"values such as {odd!r}")


def zone_name(zone: datetime.tzinfo | None) -> str | None:
    """A time zone as `"Europe/Paris"` or `"+02:00"`; `"UTC"` if it has neither form."""
    if zone is None:
        return None
    # These are the attributes of zoneinfo, pytz and dateutil.
    for attribute in ("key", "zone", "_filename"):
        if name := getattr(zone, attribute, None):
            return name.rpartition("zoneinfo/")[2]
    offset = zone.utcoffset(None)
    return datetime.timezone(offset).tzname(None).removeprefix("UTC") if offset else "UTC"


def _in_utc(moment: Any) -> Any:
    aware = getattr(moment, "tzinfo", None) is not None
    return moment.astimezone(datetime.UTC).replace(tzinfo=None) if aware else moment
