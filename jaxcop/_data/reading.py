"""Check a user's data and weights: by raising where they are concrete, by a flag where traced."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._data.censoring import Ranges, Spans, find_spans, read_ranges
from jaxcop._data.table import Column, check_shape, read_column, read_columns, working_dtype
from jaxcop._util.arrays import float_dtype, is_concrete, namespace
from jaxcop._util.blocks import rounded_rows


class Data(NamedTuple):
    """A table that has been read and checked.

    Attributes:
        values: A list of `Column` if the table is concrete, or else the traced `(n, d)` array.
        weights: `(n,)`, zero for omitted rows; `None` if every row counts once.
        ok: `True`, or the traced verdict of the checks that could not raise.
        ranges: The entries that are censored, or missing and kept; `None` if all are exact.
        spans: Where each entry may lie in its column, if there are `ranges`.
    """

    values: Any
    weights: Any
    ok: Any
    shape: tuple[int, int]
    dtype: np.dtype
    ranges: Ranges | None = None
    spans: Spans | None = None

    @property
    def columns(self) -> list[Any]:
        """The values, as one vector for each variable."""
        if isinstance(self.values, list):
            return [column.values for column in self.values]
        return list(jnp.unstack(self.values, axis=1))

    @property
    def missing(self) -> Any:
        """`(n, d)` flags for the gaps, whether they are kept or not."""
        return _flags(self.values)[0]

    @property
    def padded_rows(self) -> int:
        """The rows of its `Sample`. Concrete data get more, so nearby sizes share compiled code."""
        return rounded_rows(self.shape[0]) if self.ok is True else self.shape[0]

    @property
    def names(self) -> list[Any]:
        """The columns' labels, or their positions if they have none."""
        if isinstance(self.values, list):
            return [column.name for column in self.values]
        return list(range(self.shape[1]))


def read(
    x: Any,
    weights: Any,
    nan_policy: str,
    least_columns: int = 2,
    whole: bool = True,
    *,
    boxes: bool = False,
    censored: Any = None,
) -> Data:
    """Read `x` and `weights`. A row of weight zero is gone, whatever it holds.

    A table that is not `whole` is one of several pieces, so it may be short or constant. Only a
    caller that can use `boxes` is given `ranges`, for `censored` or `nan_policy="keep"`.
    """
    if nan_policy not in ("raise", "omit", *["keep"] * boxes):
        allowed = '"raise", "omit" or "keep"' if boxes else '"raise" or "omit"'
        raise ValueError(f"nan_policy must be {allowed}, not {nan_policy!r}.")
    values: Any
    if is_concrete(x):
        values = read_columns(x, least_columns, whole)
        shape, dtype = (len(values[0].values), len(values)), working_dtype(values)
    else:
        values = jnp.asarray(x)
        check_shape(values.shape, least_columns, whole)
        if jnp.iscomplexobj(values):
            raise ValueError("Complex numbers cannot be ranked. Pass real data.")
        shape, dtype = values.shape, float_dtype(values)
    weights = _read_weights(weights, shape[0], dtype)
    ranges, contradictions = None, None
    if censored is not None or nan_policy == "keep":
        gaps = _flags(values)[0] if nan_policy == "keep" else None
        ranges, contradictions = read_ranges(x, values, censored, gaps)
    spans = None if ranges is None else find_spans(values, ranges)
    if isinstance(values, list) and is_concrete(weights, ranges, contradictions):
        weights = _check_now(values, weights, nan_policy, whole, ranges, boxes)
        data = Data(values, weights, True, shape, dtype, ranges, spans)
    else:
        weights, ok = _check_later(*_flags(values), weights, nan_policy)
        data = Data(values, weights, ok, shape, dtype, ranges, spans)
    return data if contradictions is None else _check_ranges(data, contradictions)


def _flags(values: Any) -> tuple[Any, Any]:
    """Which entries are missing, and which are infinite."""
    if not isinstance(values, list):
        return jnp.isnan(values), jnp.isinf(values)
    missing = np.stack([column.missing for column in values], axis=1)
    return missing, np.stack([np.isinf(column.values) for column in values], axis=1)


def _read_weights(weights: Any, rows: int, dtype: np.dtype) -> Any:
    if weights is None:
        return None
    concrete = is_concrete(weights)
    if (shape := np.shape(weights) if concrete else jnp.asarray(weights).shape) != (rows,):
        raise ValueError(f"weights must have shape ({rows},), one for each row, but got {shape}.")
    if not concrete:
        return jnp.asarray(weights).astype(dtype)
    column = read_column("weights", weights)
    values = np.where(column.missing, np.nan, column.values.astype(float))
    if np.any(bad := ~(np.isfinite(values) & (values >= 0))):
        raise ValueError(
            f"weights[{bad.argmax()}] is {values[bad.argmax()]}. Weights are frequencies, so they "
            "must be finite and not negative; use 0 to leave a row out."
        )
    return values.astype(dtype)


def _check_now(
    columns: list[Column],
    weights: Any,
    nan_policy: str,
    whole: bool,
    ranges: Ranges | None,
    boxes: bool,
) -> Any:
    used = np.ones(len(columns[0].values), bool) if weights is None else weights > 0
    for name, _, missing in columns:
        if whole and used.any() and not (used & ~missing).any():
            raise ValueError(
                f"Column {name!r} is wholly missing (NaN), so nothing is known of it. Leave it out."
            )
        if nan_policy == "raise" and (bad := missing & used).any():
            keep = ', or "keep" to use what else they hold' if boxes else ""
            raise ValueError(
                f"Column {name!r} has {bad.sum()} missing value(s) (NaN), the first in row "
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
    for name, values, _ in columns:
        if (bad := np.isinf(values) & used).any():
            raise ValueError(
                f"Column {name!r} is infinite in row {bad.argmax()}. Replace the value with a "
                "finite one (only its rank matters), or leave the row out."
            )
        if whole and ranges is None and not np.any((values != values[used.argmax()]) & used):
            raise _constant(name)
    if rows == len(used):
        return weights
    return used if weights is None else weights * used


@jax.jit(static_argnums=3)
def _check_later(missing: Any, infinite: Any, weights: Any, nan_policy: str) -> tuple[Any, Array]:
    ok = jnp.bool(True)
    gaps = missing.all(axis=1) if nan_policy == "keep" else missing.any(axis=1)
    if weights is not None:
        ok = jnp.all(jnp.isfinite(weights) & (weights >= 0))
    if nan_policy != "raise":
        weights = ~gaps if weights is None else jnp.where(gaps, 0, weights)
    faulty = gaps | infinite.any(axis=1)
    return weights, ok & ~jnp.any(faulty if weights is None else faulty & weights.astype(bool))


def _check_ranges(data: Data, contradictions: Any) -> Data:
    """Refuse an entry that is censored in two ways, and a column in which no order is known."""
    used = (np.ones(data.shape[0]) if data.weights is None else data.weights).astype(bool)[:, None]
    contradictions, ordered = contradictions & used, np.ones(data.shape[1], bool)
    if (spans := data.spans) is not None:
        xp = namespace(used & spans.known)
        first_end = xp.where(used, spans.stop, np.iinfo(np.int32).max).min(axis=0)
        ordered = xp.where(used, spans.start, 0).max(axis=0) >= first_end
    if data.ok is not True:
        return data._replace(ok=data.ok & ordered.all() & ~contradictions.any())
    if contradictions.any():
        row, k = np.argwhere(contradictions)[0]
        raise ValueError(
            f"The censoring of column {data.names[k]!r} contradicts itself in row {row}. Mark an "
            "entry in only one of right, left and upper, and let no upper end lie below x."
        )
    if spans is None or ordered.all():
        return data
    k = ordered.argmin()
    if (spans.exact | ~spans.known | ~used)[:, k].all():
        raise _constant(data.names[k])
    raise ValueError(
        f"Column {data.names[k]!r} is wholly censored: no value of it is known to lie below "
        "another. Check that the mask is True for the censored values, not for the observed ones, "
        "or leave the column out."
    )


def _constant(name: Any) -> ValueError:
    return ValueError(
        f"Column {name!r} is constant, so it has no ranks and no dependence. Leave it out."
    )
