"""Work through the rows of large arrays in blocks, so that temporaries stay small."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcop._util.arrays import namespace

# Numbers held at once: a CPU wants them in its cache, an accelerator wants few, large kernels.
CPU_BLOCK = 2**16
ACCELERATOR_BLOCK = 2**24
# The width of a chain of look-ups. It gives blocks of 160,000 rows, for XLA shares so light a
# kernel among threads only once its output passes half a megabyte.
LIGHT = 0.4


def by_platform(*args: Any, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    """Call the version that suits the platform. The choice is made when JAX lowers the code."""
    return lax.platform_dependent(*args, cpu=cpu, default=accelerator)


def map_blocks(fn: Callable[[Any], Any], rows: Any, width: float) -> Any:
    """`fn(rows)`, for an `fn` that treats rows separately and holds `width` numbers for each."""

    def run(rows: Any, block: int) -> Any:
        n = _count(rows)
        if n <= block:
            return fn(rows)
        result = lax.map(jax.checkpoint(fn, prevent_cse=False), _split(rows, block, "edge"))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:n], result)

    return _sized(run, rows, width)


def sum_blocks(fn: Callable[[Any], Any], rows: Any, width: int) -> Any:
    """`fn(rows)`, for an `fn` that sums over rows and to which a row of zeros adds nothing."""

    def run(rows: Any, block: int) -> Any:
        if _count(rows) <= block:
            return fn(rows)

        # Kahan's summation: thousands of float32 blocks would otherwise lose three digits.
        def add(carry: tuple[Any, Any], block: Any) -> tuple[tuple[Any, Any], None]:
            total, lost = carry
            term = jax.tree.map(jnp.add, jax.checkpoint(fn, prevent_cse=False)(block), lost)
            new = jax.tree.map(jnp.add, total, term)
            return (new, jax.tree.map(lambda x, a, b: x - (b - a), term, total, new)), None

        blocks = _split(rows, block, "constant")
        shapes = jax.eval_shape(fn, jax.tree.map(lambda x: x[0], blocks))
        zero = jax.tree.map(jnp.zeros_like, shapes)
        return lax.scan(add, (zero, zero), blocks)[0][0]

    return _sized(run, rows, width)


def _sized(run: Callable[..., Any], rows: Any, width: float) -> Any:
    small, large = (max(int(budget / width), 1) for budget in (CPU_BLOCK, ACCELERATOR_BLOCK))
    # Matrix products need a few dozen rows to run at speed, cache or no cache.
    small = min(max(small, 64), large)
    if _count(rows) <= small:
        return run(rows, small)
    return by_platform(rows, cpu=partial(run, block=small), accelerator=partial(run, block=large))


def _count(rows: Any) -> int:
    return jax.tree.leaves(rows)[0].shape[0]


def _split(rows: Any, block: int, mode: str) -> Any:
    n = _count(rows)
    count = -(-n // block)
    # Equal blocks that fit exactly spare a padded copy of the input.
    count = next((k for k in range(count, 2 * count) if n % k == 0), count)
    size = -(-n // count)

    def split(x: jax.Array) -> jax.Array:
        padding = [(0, count * size - n)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode).reshape(count, size, *x.shape[1:])

    return jax.tree.map(split, rows)


def rounded_rows(n: int) -> int:
    """A size at or above `n` from a short list, so that many sizes share their compiled code."""
    step = min(1 << max(n - 1, 127).bit_length(), 2**14)
    return -(-n // step) * step


def pad_rows(x: Any, rows: int, value: float) -> Any:
    """`x` with rows of `value` added, up to `rows`. NumPy input stays on the host."""
    padding = [(0, rows - len(x))] + [(0, 0)] * (x.ndim - 1)
    return x if rows == len(x) else namespace(x).pad(x, padding, constant_values=value)
