"""Tools for writing derivative rules."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from jaxcop._util.blocks import map_blocks


def sparse_jvp(fn: Callable[..., Any], primals: Sequence[Any], tangents: Sequence[Any]) -> Any:
    """The tangent of `fn`, skipping the leaves whose tangent is a symbolic zero."""
    leaves, structure = jax.tree.flatten(tuple(primals))
    changes = jax.tree.leaves(tuple(tangents))
    moving = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def restricted(*values: Any) -> Any:
        given = dict(zip(moving, values, strict=True))
        return fn(*jax.tree.unflatten(structure, [given.get(*pair) for pair in enumerate(leaves)]))

    return jax.jvp(restricted, [leaves[k] for k in moving], [changes[k] for k in moving])[1]


def derive_in_blocks(fn: Callable[[Any, Any], Any], width: float) -> Callable[[Any, Any], Any]:
    """`fn(shared, rows)`, whose derivative computes each block of rows again and stores nothing."""

    def blocked(shared: Any, rows: Any) -> Any:
        return map_blocks(partial(fn, shared), rows, width)

    wrapped = jax.custom_jvp(fn)
    wrapped.defjvp(lambda x, dx: (wrapped(*x), sparse_jvp(blocked, x, dx)), symbolic_zeros=True)
    return wrapped


@jax.custom_jvp
def with_value(x: jax.Array, value: jax.Array) -> jax.Array:
    """`value`, with the derivatives of `x`. For corrections the size of rounding errors."""
    return value


with_value.defjvp(lambda primals, tangents: (with_value(*primals), tangents[0]))
