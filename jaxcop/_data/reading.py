"""Check a user's data and weights: by raising where they are concrete, by a flag where traced."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._data.table import Column, check_shape, read_column, read_columns, working_dtype
from jaxcop._util.arrays import float_dtype, is_concrete


class Data(NamedTuple):
    """A table that has been read and checked.

    Attributes:
        values: A list of `Column` if the table is concrete, or else the traced `(n, d)` array.
        weights: `(n,)`, zero for omitted rows; `None` if every row counts once.
        ok: `True`, or the traced verdict of the checks that could not raise.
    """

    values: Any
    weights: Any
    ok: Any
    shape: tuple[int, int]
    dtype: np.dtype


def read(x: Any, weights: Any, nan_policy: str, least_columns: int = 2, whole: bool = True) -> Data:
    """Read `x` and `weights`. A row of weight zero is gone, whatever it holds.

    A table that is not `whole` is one of several pieces, so it may be short or constant.
    """
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f'nan_policy must be "raise" or "omit", not {nan_policy!r}.')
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
    if isinstance(values, list) and is_concrete(weights):
        return Data(values, _check_now(values, weights, nan_policy, whole), True, shape, dtype)
    missing: Any
    infinite: Any
    if isinstance(values, list):
        missing = np.stack([column.missing for column in values], axis=1)
        infinite = np.stack([np.isinf(column.values) for column in values], axis=1)
    else:
        missing, infinite = jnp.isnan(values), jnp.isinf(values)
    weights, ok = _check_later(missing, infinite, weights, nan_policy)
    return Data(values, weights, ok, shape, dtype)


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


def _check_now(columns: list[Column], weights: Any, nan_policy: str, whole: bool) -> Any:
    used = np.ones(len(columns[0].values), bool) if weights is None else weights > 0
    for name, _, missing in columns:
        if nan_policy == "raise" and (bad := missing & used).any():
            raise ValueError(
                f"Column {name!r} has {bad.sum()} missing value(s) (NaN), the first in row "
                f'{bad.argmax()}. Fill them, or pass nan_policy="omit" to leave those rows out.'
            )
        used = used & ~missing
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
        if whole and not np.any((values != values[used.argmax()]) & used):
            raise ValueError(
                f"Column {name!r} is constant, so it has no ranks and no dependence. Leave it out."
            )
    if rows == len(used):
        return weights
    return used if weights is None else weights * used


@jax.jit(static_argnums=3)
def _check_later(missing: Any, infinite: Any, weights: Any, nan_policy: str) -> tuple[Any, Array]:
    ok, gaps = jnp.bool(True), missing.any(axis=1)
    if weights is not None:
        ok = jnp.all(jnp.isfinite(weights) & (weights >= 0))
    if nan_policy == "omit":
        weights = ~gaps if weights is None else jnp.where(gaps, 0, weights)
    faulty = gaps | infinite.any(axis=1)
    return weights, ok & ~jnp.any(faulty if weights is None else faulty & weights.astype(bool))
