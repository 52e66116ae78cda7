"""Formulas that NumPy works on concrete values, so that nothing is compiled, and JAX on traced."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax
import jax.scipy.special
import numpy as np
import scipy.special
from jax import lax

from jaxcop._util.arrays import Numbers, is_concrete, matmul, namespace

P = ParamSpec("P")
T = TypeVar("T")


def host_or_jit(*static_argnums: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Give a function NumPy's arrays if all its arguments are concrete, and otherwise `jit` it."""

    def decorate(fn: Callable[P, T]) -> Callable[P, T]:
        compiled = jax.jit(fn, static_argnums=static_argnums)

        @wraps(fn)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if not is_concrete(args, kwargs):
                return compiled(*args, **kwargs)
            args, kwargs = jax.tree.map(_fetch, (args, kwargs))
            return fn(*args, **kwargs)

        return call

    return decorate


def by_column(fn: Callable[..., T], *tables: object, in_turn: bool = False) -> T:
    """Map `fn` over the second axis of some pytrees: under a trace at once, or else `in_turn`."""
    first = jax.tree.leaves(tables)[0]
    if namespace(first) is np:
        columns = (jax.tree.map(lambda x, k=k: x[:, k], tables) for k in range(first.shape[1]))
        return jax.tree.map(lambda *parts: np.stack(parts).T, *(fn(*column) for column in columns))
    if in_turn:
        return _transpose(lax.map(lambda column: fn(*column), _transpose(tables)))
    return jax.vmap(fn, 1, 1)(*tables)


def dot(a: Numbers, b: Numbers) -> Numbers:
    """`a @ b`, at the highest precision."""
    return a @ b if namespace(a, b) is np else matmul(a, b)


def ndtri(u: Numbers) -> Numbers:
    """The quantile of the standard normal distribution."""
    return (scipy.special if namespace(u) is np else jax.scipy.special).ndtri(u)


def _fetch(leaf: object) -> object:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf


def _transpose(tree: T) -> T:
    return jax.tree.map(lambda x: x.T, tree)
