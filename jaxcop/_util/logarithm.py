"""A logarithm that a CPU can vectorise in float64, where XLA's own takes one number at a time."""

import jax.numpy as jnp
import numpy as np
from jax import Array

# Terms of the series that float64 needs.
_TERMS = 11


def log(x: Array) -> Array:
    """`jnp.log` of finite numbers, with no derivative."""
    if x.dtype != np.float64:
        return jnp.log(x)
    # x = 2ᵉ m with m between √½ and √2, and log m = 2 artanh s.
    bits, digits = x.view(np.int64), np.finfo(np.float64).nmant
    exponent = (bits - np.sqrt(0.5).view(np.int64)) >> digits
    m = (bits - (exponent << digits)).view(np.float64)
    s, series = (m - 1) / (m + 1), jnp.zeros_like(x)
    for k in reversed(range(_TERMS)):
        series = series * s**2 + 2 / (2 * k + 1)
    return jnp.where(x > 0, exponent.astype(x.dtype) * float(np.log(2)) + s * series, jnp.nan)
