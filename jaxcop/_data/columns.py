"""Read one column of any library as numbers, with what is needed to translate them back."""

import datetime
import decimal
import numbers
import sys
from collections.abc import Hashable, Iterable, Sequence
from types import UnionType
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import Numbers, is_concrete

A = TypeVar("A", np.ndarray, Array)

_MIDNIGHT = datetime.datetime.min


# A vector, a list, or a column of a frame library. None need be installed, so no type names them.
Series: TypeAlias = Any
# One flag for each row, or a single False for them all.
Flags: TypeAlias = Numbers | np.bool_


class Column(NamedTuple):
    """One variable, as numbers that sort as its values do.

    Attributes:
        values: In the column's own precision. Times are ticks since 1970 in UTC, times of day are
            nanoseconds, and labels are codes.
        missing: Where there is no value. `values` is zero there, or NaN if it is traced.
        name: Its label, or its position if it has none.
        time: The NumPy type of timestamps and durations, which gives the length of a tick.
        zone: The name of the timestamps' time zone.
        period: The frequency of pandas' periods, whose values are their ordinals.
        labels: What the codes stand for.
        ordered: Whether the order of the values means anything.
        text: Whether the labels were found in plain text, and not declared as categories.
        lossless: False for integers that no dtype holds, of which only the order is kept.
        right: Where the true value is above the one recorded.
        left: Where it is at most the one recorded. With `right`, it marks a contradiction.
        between: Where it is above the one recorded, and at most `upper`.
        upper: Equal to `values` except `between`; `None` if that holds nowhere.
    """

    values: Numbers
    missing: Numbers
    name: Hashable = None
    time: np.dtype | None = None
    zone: str | None = None
    period: str | None = None
    labels: tuple[Hashable, ...] | None = None
    ordered: bool = True
    text: bool = False
    lossless: bool = True
    right: Flags = np.False_
    left: Flags = np.False_
    between: Flags = np.False_
    upper: Numbers | None = None

    @property
    def ends(self) -> tuple[Numbers, Numbers]:
        """`values` and `upper`, in one dtype."""
        if self.upper is None:
            return self.values, self.values
        return self.values.astype(self.upper.dtype), self.upper

    @property
    def exact(self) -> Numbers:
        """Where the recorded value is the true one."""
        return ~(self.missing | (self.right | self.left | self.between))

    @property
    def censored(self) -> bool:
        """Whether any entry is censored, or under a trace may be."""
        return self.right.ndim > 0 or self.two_sided

    @property
    def two_sided(self) -> bool:
        """Whether there is more censoring than to the right."""
        return self.left.ndim > 0 or self.upper is not None

    def require_order(self) -> Self:
        """This column, unless it holds labels that have no order."""
        if self.labels is None or self.ordered:
            return self
        kind = f"values such as {self.labels[0]!r}" if self.text else "unordered categories"
        hint = " jaxcop.models.Joint.fit takes labels that have no order."
        raise _not_numeric(self.name, kind, hint)


def read_column(name: Hashable, series: Series) -> Column:
    """A vector or list, which may be traced, or a column of pandas, polars or Arrow."""
    if not is_concrete(series):
        return traced_column(name, _vector(name, jnp.asarray(series)))
    reader = {"pandas": _from_pandas, "polars": _from_narwhals, "pyarrow": _from_narwhals}
    column = reader.get(library(series), _from_array)(series)._replace(name=name)
    values, missing = _vector(name, np.asarray(column.values)), np.asarray(column.missing)
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if values.dtype.kind in "OSUT":
        return _from_objects(name, values.astype(object, copy=False), missing)._replace(name=name)
    if values.dtype.kind in "mM":
        column = column._replace(time=values.dtype)
        values, missing = values.view(np.int64), missing | np.isnat(values)
    elif jnp.issubdtype(values.dtype, jnp.floating):
        values = values.astype(np.float32) if values.dtype.itemsize < 4 else values
        missing = missing | np.isnan(values)
    elif values.dtype.kind not in "biu":
        raise _not_numeric(name, values.dtype)
    if missing.any():
        values = np.where(missing, np.zeros((), values.dtype), values)
    return column._replace(values=values, missing=missing)


def traced_column(name: Hashable, values: Array) -> Column:
    """Traced numbers of any shape, among which NaN is a gap."""
    if jnp.iscomplexobj(values):
        raise ValueError("Complex numbers cannot be ranked. Pass real data.")
    return Column(values, jnp.isnan(values), name)


def _vector(name: Hashable, values: A) -> A:
    if values.ndim != 1:
        raise ValueError(f"Column {name!r} must be a vector, but it has shape {values.shape}.")
    return values


def library(x: object) -> str:
    """The package that defines the class of `x`, or the frame library from which it inherits."""
    packages = [kind.__module__.partition(".")[0] for kind in type(x).__mro__]
    return next((name for name in packages if name in ("pandas", "polars", "pyarrow")), packages[0])


def as_array(x: Series) -> np.ndarray:
    """`numpy.asanyarray`, except that a list never loses a digit or becomes text."""
    if not isinstance(x, list | tuple):
        return np.asanyarray(x)
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise ValueError("The rows must be equally long: one value for each variable.") from error
    lossy = array.dtype.kind == "f" and np.any(np.abs(array) >= 2**53)
    return np.asarray(x, object) if lossy or array.dtype.kind in "SU" else array


def is_missing(item: object) -> bool:
    """Whether one Python object is None, NaN, NaT or pandas' NA, which cannot be compared."""
    if item is None or type(item).__name__ == "NAType":
        return True
    return not isinstance(item, np.ndarray) and bool(item != item)


def _not_numeric(name: Hashable, content: object, hint: str = "") -> ValueError:
    return ValueError(
        f"Column {name!r} is not numeric: it holds {content}, which cannot be ranked. Convert it "
        f"to numbers, timestamps or ordered categories, or leave it out.{hint}"
    )


def _from_array(series: Series) -> Column:
    array = as_array(series)
    return Column(np.asarray(np.ma.getdata(array)), np.ma.getmaskarray(array))


def _from_pandas(series: Series) -> Column:
    """pandas has types that narwhals does not describe: periods, intervals, mixed objects."""
    pandas = sys.modules["pandas"]
    series = pandas.Series(series, copy=False)
    missing, dtype = np.asarray(series.isna()), series.dtype
    if isinstance(dtype, pandas.ArrowDtype):
        return _from_narwhals(series.array.__arrow_array__())
    if isinstance(dtype, pandas.CategoricalDtype):
        labels = tuple(dtype.categories.to_list())
        return Column(series.array.codes, missing, labels=labels, ordered=bool(dtype.ordered))
    if isinstance(dtype, pandas.DatetimeTZDtype):
        return Column(series.array.asi8.view(dtype.base), missing, zone=zone_name(dtype.tz))
    if isinstance(dtype, pandas.PeriodDtype):
        return Column(series.array.asi8, missing, period=series.array.freqstr)
    if isinstance(dtype, pandas.SparseDtype):
        return _from_pandas(series.sparse.to_dense())
    if getattr(dtype, "numpy_dtype", np.dtype(object)).kind in "biuf":
        zero = dtype.numpy_dtype.type(0)
        return Column(series.to_numpy(dtype.numpy_dtype, na_value=zero), missing)
    return Column(series.to_numpy(), missing)


def _from_narwhals(native: Series) -> Column:
    import narwhals.stable.v2 as nw

    if library(native) == "pyarrow":
        import pyarrow.compute

        native = pyarrow.chunked_array(getattr(native, "chunks", [native]), native.type)
        if pyarrow.types.is_run_end_encoded(native.type):
            native = pyarrow.compute.run_end_decode(native)
    series = nw.from_native(native, series_only=True)
    missing, dtype = series.is_null().to_numpy(), series.dtype
    if isinstance(dtype, nw.Enum):
        codes = native.to_physical().fill_null(0).to_numpy()
        return Column(codes, missing, labels=tuple(dtype.categories))
    if dtype == nw.Categorical:
        ordered = nw.is_ordered_categorical(series) and library(native) == "pyarrow"
        declared = series.cat.get_categories().to_list() if ordered else None
        return _encode(series.to_list(), missing, declared)._replace(ordered=ordered)
    if dtype in (nw.Date, nw.Datetime, nw.Duration):
        return Column(series.to_numpy(), missing, zone=getattr(dtype, "time_zone", None))
    if dtype == nw.Time and library(native) == "polars":
        return Column(native.to_physical().fill_null(0).to_numpy(), missing)
    if dtype in (nw.Int128, nw.UInt128) or not (
        dtype.is_integer() or dtype.is_float() or dtype == nw.Boolean
    ):
        return Column(np.fromiter(series.to_list(), object), missing)
    if dtype.is_float() or not missing.any():
        return Column(series.to_numpy(), missing)
    # A null would turn integers into floats, and round the large ones.
    return Column(series.fill_null(False if dtype == nw.Boolean else 0).to_numpy(), missing)


def _encode(
    items: Iterable[Hashable], missing: np.ndarray, labels: Sequence[Hashable] | None
) -> Column:
    """Codes for the items, by their places among `labels`: by default the items sorted as text."""
    present = [item for item, gone in zip(items, missing, strict=True) if not gone]
    labels = sorted(set(present), key=str) if labels is None else labels
    places = {label: code for code, label in enumerate(labels)}
    codes = np.zeros(len(missing), np.int64)
    codes[~missing] = [places[item] for item in present]
    return Column(codes, missing, labels=tuple(labels))


def _from_objects(name: Hashable, items: np.ndarray, missing: np.ndarray) -> Column:
    def all_are(kinds: type | UnionType) -> bool:
        return all(issubclass(kind, kinds) for kind in found)

    def spread(values: np.ndarray, **details: Any) -> Column:
        full = np.zeros(len(items), values.dtype)
        full[~missing] = values
        return Column(full, missing, **details)

    missing = missing | np.fromiter(map(is_missing, items), bool, len(items))
    present = items[~missing]
    found = set(map(type, present))
    if found and all_are(bool | np.bool_):
        return spread(present.astype(bool))
    if all_are(numbers.Integral | np.bool_) and np.timedelta64 not in found:
        if any(abs(int(item)) >= 2**63 for item in present):
            return spread(np.unique(present, return_inverse=True)[1], lossless=False)
        return spread(present.astype(np.int64))
    if all_are(datetime.timedelta | np.timedelta64):
        return spread(present.astype("m8[us]").view(np.int64), time=np.dtype("m8[us]"))
    if all_are(numbers.Real | decimal.Decimal | np.bool_):
        return spread(present.astype(np.float64))
    if all_are(datetime.date | np.datetime64):
        zones = {zone_name(getattr(item, "tzinfo", None)) for item in present}
        ticks = np.array([_in_utc(item) for item in present], "M8[us]").view(np.int64)
        return spread(ticks, time=np.dtype("M8[us]"), zone=zones.pop() if len(zones) == 1 else None)
    if {kind.__name__ for kind in found} == {"Period"} and len({x.freqstr for x in present}) == 1:
        return spread(np.array([x.ordinal for x in present], np.int64), period=present[0].freqstr)
    if all_are(datetime.time):
        since = [datetime.datetime.combine(_MIDNIGHT, item, None) - _MIDNIGHT for item in present]
        return spread(np.array(since, "m8[ns]").view(np.int64))
    if all_are(str | numbers.Real):
        plain = (str(item) if isinstance(item, str) else item for item in items)
        return _encode(plain, missing, None)._replace(ordered=False, text=True)
    odd = next((item for item in present if not isinstance(item, str | numbers.Real)), present[0])
    raise _not_numeric(name, f"values such as {odd!r}")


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
