"""Give a function the derivative of another."""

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


def differentiate_as(plain: Callable[..., Any], fast: Callable[..., Any]) -> Callable[..., Any]:
    """`fast`, with the derivatives of `plain`. Both must be the same function of their arrays."""
    fn = jax.custom_jvp(fast)
    fn.defjvp(lambda x, dx: (fn(*x), sparse_jvp(plain, x, dx)), symbolic_zeros=True)
    return fn


def with_value(x: jax.Array, value: jax.Array) -> jax.Array:
    """`value`, with the derivatives of `x`. For corrections the size of rounding errors."""
    return differentiate_as(lambda x, _: x, lambda _, value: value)(x, value)
