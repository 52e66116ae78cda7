"""Uniform random numbers."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def open_uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniforms that are never 0 or 1: the midpoints of the grid that JAX draws from."""
    return jax.random.uniform(key, shape, dtype) + float(jnp.finfo(dtype).eps) / 2
