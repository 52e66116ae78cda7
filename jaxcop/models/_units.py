"""Translate between a column's own values and the plain floats that a margin computes with."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcop._data.table import categories, read_column, time_dtype
from jaxcop._util.arrays import float_dtype, is_concrete, namespace
from jaxcop._util.pytree import options

# An origin is a reason to recompile, so it is kept for values that float32 would blur.
_LARGE_INTEGER = 2**20
_LARGE_OFFSET = 2**12


@options
class Units:
    """A value is `origin + step * x`, or for categories `labels[origin + step * x]`.

    JAX has no labels and no times, so its arrays stand for the codes and the ticks since 1970.

    Attributes:
        dtype: The name of the NumPy dtype of the values, or of the categories' codes.
    """

    dtype: str
    origin: int | float = 0
    step: int = 1
    labels: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, series: Any, values: np.ndarray) -> "Units":
        """The units of a concrete `series`, whose usable `values` are from `read_column`."""
        if (labels := categories(series)) is not None:
            return cls("int64", labels=labels)
        _check_integers(series)
        name = (time_dtype(series) or values.dtype).name
        low, high = values.min().item(), values.max().item()
        if values.dtype.kind == "f":
            # Differences of numbers this close to one another are exact.
            far = values.dtype == np.float64 and abs(low) > _LARGE_OFFSET * (high - low)
            return cls(name, low if far else 0)
        step = int(np.gcd.reduce(_distance(values, int(low))))
        return cls(name, 0 if step == 1 and max(-low, high) < _LARGE_INTEGER else int(low), step)

    @property
    def whole(self) -> bool:
        """Whether only whole x are possible."""
        return np.dtype(self.dtype).kind != "f"

    def native(self, x: Any) -> np.ndarray:
        """A user's concrete values as a NumPy array of this column's kind."""
        if isinstance(x, jax.Array) and (self.labels is not None or self._timed):
            return self.decode(self.encode(x))
        if self.labels is not None:
            return np.asarray(x, object)
        if not self._timed:
            values, missing = _read(x)
            values = np.where(missing, np.nan, values) if missing.any() else values
            return values.astype(np.result_type(values, self.dtype))
        if np.asarray(x).dtype.kind in "SU":
            return np.asarray(x, self.dtype)
        values, missing = _read(x)
        unit = time_dtype(_flat(x))
        if unit is None or unit.kind != np.dtype(self.dtype).kind:
            raise ValueError(f"This column holds {self.dtype} times, but got {x!r}.")
        return np.where(missing, np.array("NaT", unit), values.astype(unit)).astype(self.dtype)

    def encode(self, x: Any) -> Any:
        """Values as floats, NaN where they are missing: on the host in float64 unless traced."""
        if not is_concrete(x):
            return self.scale(jnp.asarray(x))
        if isinstance(x, jax.Array):
            return self.scale(np.asarray(x))
        if self.labels is not None:
            return np.vectorize(self._code, [float])(self.native(x))
        values = self.native(x) if self._timed else None
        ticks, missing = _read(x if values is None else values)
        return np.where(missing, np.nan, self.scale(ticks))

    def decode(self, x: Any) -> Any:
        """The inverse of `encode`. Traced results are floats."""
        if not is_concrete(x):
            if x.dtype == np.float32 and abs(self.origin) > self.whole * 2**24 * self.step:
                raise ValueError(
                    f"Values near {self.origin} cannot be told apart in float32. Call this "
                    "outside jit and vmap, where results are NumPy arrays, or enable x64."
                )
            return float(self.origin) + float(self.step) * x
        if not self.whole:
            return (self.origin + x).astype(self.dtype)
        if np.isnan(x).any():
            raise ValueError(
                f"The result is NaN, which a column of {self.dtype} cannot hold. A given value is "
                "missing or impossible, or the model comes from a failed fit."
            )
        # Arithmetic modulo 2⁶⁴ is exact for signed and unsigned integers alike.
        steps = np.abs(np.round(x)).astype(np.uint64).ravel() * np.uint64(self.step)
        ticks = np.where(np.ravel(x) < 0, -steps, steps) + np.uint64(self.origin % 2**64)
        values = ticks.view(np.int64).astype(self.dtype)
        if self.labels is not None:
            values = np.fromiter(self.labels, object)[values]
        return values.reshape(np.shape(x))

    @property
    def _timed(self) -> bool:
        return np.dtype(self.dtype).kind in "mM"

    def _code(self, label: Any) -> float:
        labels = self.labels or ()
        if label is None or type(label).__name__ == "NAType" or label != label:
            return np.nan
        if label not in labels:
            raise ValueError(f"{label!r} is not one of the categories {list(labels)}.")
        return labels.index(label)

    def scale(self, values: Any) -> Any:
        """`encode` for an array of numbers, codes or ticks."""
        xp, floats = namespace(values), jnp.issubdtype(values.dtype, jnp.floating)
        if xp is np and self.whole and not floats:
            steps, rest = np.divmod(_distance(values, int(self.origin)), np.uint64(self.step))
            return np.where(values < self.origin, -1, 1) * (steps + rest / self.step)
        dtype = np.dtype(float) if xp is np else float_dtype(values)
        if self.dtype == "float32":
            # The 0.1 that a user types must meet the column's own 0.1.
            values = values.astype(np.float32)
        x = (values.astype(dtype) - float(self.origin)) / float(self.step)
        if not self.whole:
            return x
        # Rounding must not push a value off the lattice.
        noise = 2 * float(jnp.finfo(values.dtype if floats else dtype).eps)
        near = abs(x - xp.round(x)) <= noise * (abs(x) + abs(self.origin) / self.step)
        return xp.where(near, xp.round(x), x)


def _distance(values: np.ndarray, origin: int) -> np.ndarray:
    """`|values − origin|` for integers of any size, without overflow."""
    gap = values.astype(np.uint64).ravel() - np.uint64(origin % 2**64)
    return np.where(values.ravel() < origin, -gap, gap).reshape(values.shape)


def _check_integers(x: Any) -> None:
    """`read_column` keeps only the order of Python integers that int64 cannot hold."""
    array = np.asarray(x)
    if array.dtype == object and any(isinstance(i, int) and abs(i) >= 2**63 for i in array.flat):
        raise ValueError("Integers beyond 2⁶³ have no margin here. Convert them to floats.")


def _flat(x: Any) -> Any:
    return x if np.ndim(x) == 1 else np.ravel(x)


def _read(x: Any) -> tuple[np.ndarray, np.ndarray]:
    """`read_column` for any shape."""
    _check_integers(x)
    column = read_column(getattr(x, "name", "x"), _flat(x))
    return column.values.reshape(np.shape(x)), column.missing.reshape(np.shape(x))
