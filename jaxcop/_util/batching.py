"""Choose how `vmap` runs an iterative solver."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.custom_batching import sequential_vmap

from jaxcop._util.blocks import by_platform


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
