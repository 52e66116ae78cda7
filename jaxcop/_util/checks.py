"""Checks of static arguments."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.export import is_symbolic_dim

from jaxcop._util.arrays import is_concrete
from jaxcop._util.warn import warn


def whole(value: Any, name: str, least: int, most: int | None = None) -> int:
    """`value` as an int, or a `ValueError` if it is traced, fractional or out of its range."""
    integer = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not integer or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number, a static int {span}, but got {value!r}.")
    return int(value)


def check_limits(options: Any, limits: Mapping[str, tuple[int, int]]) -> None:
    """Refuse an attribute of `options` that is not a whole number between its limits."""
    for name, (least, most) in limits.items():
        whole(getattr(options, name), name, least, most)


def as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    """A number of draws, or several, as a tuple. A float is taken if it is whole, as 1e4 is."""
    sizes: list[Any]
    sizes = np.atleast_1d(np.asarray(shape, object)).tolist() if is_concrete(shape) else [None]
    sizes = [size.item() if getattr(size, "shape", None) == () else size for size in sizes]
    known = [n for n in sizes if not is_symbolic_dim(n)]
    if not all(isinstance(n, numbers.Real) and n >= 0 and n % 1 == 0 for n in known):  # type: ignore[operator]
        raise ValueError(
            f"The shape of a sample must hold static, non-negative integers, as in 1000 or "
            f"(10, 100), but got {shape!r}."
        )
    return tuple(n if is_symbolic_dim(n) else int(n) for n in sizes)  # type: ignore[misc]


def different_axes(axes: Sequence[Any], dim: int, task: str, least: int) -> tuple[int, ...]:
    """`least` or more different axes of `dim`, counted from zero."""
    kept = tuple(int(axis) % dim for axis in axes if axis in range(-dim, dim))
    if len(set(kept)) != len(axes) or len(axes) < least:
        raise ValueError(
            f"{task} takes {('one', 'two')[least - 1]} or more different axes from 0 to {dim - 1}, "
            f"each as an argument of its own, but got {axes}."
        )
    return kept


def check_key(key: Any) -> Any:
    """`key`, if it is a JAX random key, typed or raw."""
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (typed or (dtype == np.uint32 and np.ndim(key))):
        raise ValueError(
            f"The first argument must be a random key, not {key!r:.40}. Pass one and then the "
            "number of draws, as in sample(jax.random.key(0), 100)."
        )
    return key


def check_not_a_range(value: Any) -> None:
    """Catch a pair in brackets that was probably meant as `slice(lower, upper)`."""
    if isinstance(value, tuple) and len(value) == 2:
        hint = f"For the range between them, write slice{value}."
        if any(end is None for end in value):
            raise ValueError(f"A given tuple lists values, and None is not one. {hint}")
        warn(f"The tuple {value} is read as two separate values, as a list would be. {hint}")
