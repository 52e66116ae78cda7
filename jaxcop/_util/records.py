"""Check the fields that a file gives a class, since nobody vouches for them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def check(ok: Any, fault: str) -> None:
    """Raise a `ValueError` that names the fault, unless `ok`."""
    if not ok:
        raise ValueError(fault)


def expect(x: Any, kind: Any) -> Any:
    """`x`, if it is of this kind."""
    check(isinstance(x, kind), f"a {type(x).__name__} is out of place")
    return x


def floats(x: Any) -> np.ndarray:
    """`x`, if it is an array of floats."""
    check(expect(x, np.ndarray).dtype.kind == "f", "an array should hold floats")
    return x


def on_device(x: np.ndarray) -> Any:
    """A JAX array if it keeps every bit. With x64 off, a 64-bit array stays with NumPy."""
    exact = jax.dtypes.canonicalize_dtype(expect(x, np.ndarray).dtype) == x.dtype
    return jnp.asarray(x) if exact else x
