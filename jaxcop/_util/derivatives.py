"""Tools for writing derivative rules."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, jaxpr_as_fun, jaxprs_in_params

from jaxcop._util.blocks import RUN, Rows, Tree, at_most, count_rows, join, map_blocks, split

# A function of something that all rows share, such as a table, and of the rows.
Kernel = Callable[[Tree, Rows], Rows]

_COPIES_PER_ROW = 4


def sparse_jvp(fn: Callable[..., Any], primals: Sequence[Any], tangents: Sequence[Any]) -> Any:
    """The tangent of `fn`, skipping the leaves whose tangent is a symbolic zero."""
    leaves, structure = jax.tree.flatten(tuple(primals))
    changes = jax.tree.leaves(tuple(tangents))
    moving = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def restricted(*values: Any) -> Any:
        given = dict(zip(moving, values, strict=True))
        return fn(*jax.tree.unflatten(structure, [given.get(*pair) for pair in enumerate(leaves)]))

    return jax.jvp(restricted, [leaves[k] for k in moving], [changes[k] for k in moving])[1]


def of_a_scalar(fn: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """`fn(x)`. Its slope is found forwards, so that a gradient is one product and not a chain."""
    known = jax.custom_jvp(fn)
    known.defjvps(lambda dx, _, x: jax.jvp(fn, (x,), (jnp.ones_like(x),))[1] * dx)
    return known(x)


def with_slope(fn: Callable[[jax.Array], jax.Array], x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """An elementwise `fn(x)` and its slope: forwards, unless a user's `custom_vjp` forbids it."""
    traced, ones = jax.make_jaxpr(fn)(x), jnp.ones_like(x)

    def call(x: jax.Array) -> jax.Array:
        return jaxpr_as_fun(traced)(x)[0]

    if not _only_reverses(traced.jaxpr):
        return jax.jvp(call, (x,), (ones,))
    value, pull_back = jax.vjp(call, x)
    return value, pull_back(ones)[0]


def diagonal(linear: Callable[[jax.Array], jax.Array], like: jax.Array) -> jax.Array:
    """The factors of an elementwise linear map, such as the derivative of that `fn`."""
    ones = jnp.ones_like(like)
    if _only_reverses(jax.make_jaxpr(linear)(ones).jaxpr):
        return jax.linear_transpose(linear, ones)(ones)[0]
    return linear(ones)


def _only_reverses(jaxpr: Jaxpr) -> bool:
    return any(
        eqn.primitive.name in ("custom_vjp_call", "custom_lin")
        or any(map(_only_reverses, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def blocked_jvp(
    fn: Kernel, width: float, primals: tuple[Tree, Rows], tangents: tuple[Tree, Rows]
) -> Rows:
    """The tangent of `fn(shared, rows)`, as `map_blocks` would give it, for a derivative rule.

    Its transpose computes each block again and stores nothing. The gradient in `shared` is a sum
    over the rows, which in float32 is taken run by run.
    """
    pairs = zip(*(jax.tree.leaves(tree[0]) for tree in (primals, tangents)), strict=True)
    single = any(x.dtype == np.float32 and not isinstance(dx, SymbolicZero) for x, dx in pairs)

    def blocked(shared: Tree, rows: Rows) -> Rows:
        return map_blocks(
            partial(_in_runs, fn, shared) if single else partial(fn, shared), rows, width
        )

    return sparse_jvp(blocked, primals, tangents)


def map_shared(fn: Kernel, shared: Tree, rows: Rows, width: float) -> Rows:
    """`map_blocks` of `fn(shared, ·)`, with `blocked_jvp` for its derivative."""
    mapped = jax.custom_jvp(lambda shared, rows: map_blocks(partial(fn, shared), rows, width))
    mapped.defjvp(lambda x, dx: (mapped(*x), blocked_jvp(fn, width, x, dx)), symbolic_zeros=True)
    return mapped(shared, rows)


def _in_runs(fn: Kernel, shared: Tree, rows: Rows) -> Rows:
    """Give each run of rows its own copy of `shared`, and so its own sum in the transpose."""
    # A large table takes longer runs, so that its copies cost a few numbers a row.
    run = max(RUN, sum(x.size for x in jax.tree.leaves(shared)) // _COPIES_PER_ROW)
    if at_most(rows, run):
        return fn(shared, rows)
    runs = split(rows, run, "edge")
    copies = jax.tree.map(lambda x: lax.broadcast(x, (count_rows(runs),)), shared)
    return join(jax.vmap(fn)(copies, runs), count_rows(rows))


@jax.custom_jvp
def with_value(x: jax.Array, value: jax.Array) -> jax.Array:
    """`value`, with the derivatives of `x`. For corrections the size of rounding errors."""
    return value


with_value.defjvp(lambda primals, tangents: (with_value(*primals), tangents[0]))
