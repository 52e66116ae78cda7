"""Binary search in a fixed number of branch-free steps."""

from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import numpy as np
from jax import lax

from jaxcop._util.arrays import namespace
from jaxcop._util.stencil import lookup

_MAX_BUCKETS = 2**12


def last_true(holds: Callable[[Any], Any], start: Any, count: int) -> Any:
    """The last of `count` indices from `start` at which `holds`, or `start` if there is none.

    `holds` must be true up to some index and false after it.
    """
    strides = []
    while count > 1:
        strides.append(count // 2)
        count -= count // 2

    def step(index: Any, stride: Any) -> tuple[Any, None]:
        return index + holds(index + stride).astype(start.dtype) * stride, None

    # Unrolled, XLA would recompute the whole chain of indices in every step.
    if len(strides) > 1 and namespace(start) is not np:
        return lax.scan(step, start, np.array(strides, start.dtype))[0]
    return reduce(lambda index, stride: step(index, stride)[0], strides, start)


def locate(knots: tuple[float, ...], u: Any) -> Any:
    """The cell `i` with `knots[i] <= u < knots[i + 1]`; the last cell includes `u = 1`.

    A table over equal buckets gives a first guess, which usually leaves one comparison to make.
    """
    xp = namespace(u)
    guesses, count, starts = _buckets(knots, u.dtype)
    bucket = xp.clip((u * len(guesses)).astype(np.int32), 0, len(guesses) - 1)
    if count == 2:
        # Two look-ups that do not wait for each other, and that XLA fuses into their user.
        beyond = lookup(starts[guesses + 1], bucket) <= u
        return lookup(guesses, bucket) + beyond.astype(np.int32)
    return last_true(lambda i: lookup(starts, i) <= u, lookup(guesses, bucket), count)


@cache
def _buckets(knots: tuple[float, ...], dtype: np.dtype) -> tuple[np.ndarray, int, np.ndarray]:
    starts = np.array(knots[:-1], dtype)
    # In float32, knots within rounding of 1 open empty cells, which must never be chosen.
    starts[starts == 1] = np.inf
    buckets = 1
    while True:
        edges = np.arange(buckets + 1) / buckets  # exact, as is `u * buckets`, for a power of two
        first = np.searchsorted(starts, edges[:-1], side="right") - 1
        count = int(np.max(np.searchsorted(starts, edges[1:]) - first))
        if count <= 2 or buckets == _MAX_BUCKETS:
            return first.astype(np.int32), count, np.append(starts, np.full(count, np.inf, dtype))
        buckets *= 2
