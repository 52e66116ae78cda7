"""Tools for writing derivative rules."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero


def sparse_jvp(fn: Callable[..., Any], primals: Sequence[Any], tangents: Sequence[Any]) -> Any:
    """The tangent of `fn`, skipping the arguments whose tangent is a symbolic zero."""
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

    def restricted(*values: Any) -> Any:
        given = dict(zip(moving, values, strict=True))
        return fn(*(given.get(k, primal) for k, primal in enumerate(primals)))

    return jax.jvp(restricted, [primals[k] for k in moving], [tangents[k] for k in moving])[1]


@jax.custom_jvp
def with_value(x: jax.Array, value: jax.Array) -> jax.Array:
    """`value`, with the derivatives of `x`. For corrections the size of rounding errors."""
    return value


with_value.defjvp(lambda primals, tangents: (with_value(*primals), tangents[0]))
