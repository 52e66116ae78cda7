"""Choose how `vmap` runs an iterative solver."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxcop._util.arrays import is_concrete
from jaxcop._util.blocks import by_platform

T = TypeVar("T")


def one_at_a_time(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, which under `vmap` on a CPU loops over the batch. Derivatives are batched as usual.

    In a loop each member's work stays in the cache, and none waits for the slowest to converge.
    An accelerator wants the whole batch at once, and gets it. Every output must depend on every
    argument: the loop batches all outputs, and the derivative has to do the same.
    """
    fn = jax.jit(fn)  # Both branches then share one trace.
    looped = jax.custom_jvp(
        lambda *args: by_platform(*args, cpu=sequential_vmap(fn), accelerator=fn)
    )
    looped.defjvp(partial(jax.jvp, fn))
    return looped


def when(flag: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `flag` holds. A batch under `vmap` skips it if no member needs it.

    A batched `lax.cond` always runs both branches, and inside `one_at_a_time` has no gradient. A
    concrete flag is settled in Python, so that nothing is compiled for a branch not taken.
    """
    if is_concrete(flag):
        return compute() if np.asarray(flag) else otherwise

    def select() -> T:
        return jax.tree.map(partial(jnp.where, flag), compute(), otherwise)

    return lax.cond(any_in_batch(flag), select, lambda: otherwise)


@custom_vmap
def any_in_batch(flag: Array) -> Array:
    """A scalar `flag`. Under `vmap`, one flag for the whole batch: whether any member has it."""
    return flag


any_in_batch.def_vmap(lambda _size, _batched, flags: (any_in_batch(flags.any()), False))
