"""Repeat a random experiment, and keep every result or only a summary."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop._util.arrays import as_float
from jaxcop._util.pytree import pytree
from jaxcop.montecarlo._runner import run

T = TypeVar("T")


def replicate(
    fn: Callable[[Array], T],
    key: Array,
    n: int,
    *,
    combine: Callable[[T, T], T] | None = None,
    chunk_size: int | None = None,
    memory: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
) -> T:
    """Call `fn(key)` n times with independent keys, and stack the results on a new first axis.

    Replication i gets `jax.random.fold_in(key, i)`, whatever n, the chunks and the devices, so
    these change the results by rounding at most. Each chunk runs under `vmap`. `fn` is traced
    once, so all its randomness must come from its key, and none from `np.random`.

    Every call traces `fn` anew, so it sees the present value of whatever `fn` closes over. It
    compiles only if the computation has changed: not for other arrays or scalars, nor for a new
    lambda. A Python scalar inside the body of a loop or branch is part of the computation. What you
    have wrapped in `jax.jit` keeps the values of its first trace, as it does anywhere.

    It works under `jit`, `vmap` and `grad`. It is then one compiled loop that shows no progress
    and is sharded only if `devices` is given.

    Args:
        fn: A function that JAX can trace, from a key to an array or any pytree of arrays.
        key: One key, typed or raw. `fn` gets typed keys.
        n: The number of replications.
        combine: An associative function that merges two results into one, such as `jnp.add` or
            `jnp.maximum`. Results are then merged in order as they come, and only the total is
            kept and returned. For a mean and its standard error, see `montecarlo.summarize`.
        chunk_size: The most replications in one chunk. The default follows from `memory`.
        memory: About how many bytes of temporaries a device may hold. By default a chunk fits the
            cache of a CPU, where each core takes one, or half the free memory of an accelerator.
        devices: Where to run; by default on the mesh of `jax.set_mesh`, on `jax.default_device`,
            or else on all of `jax.devices()`. After `jax.distributed.initialize` every process must
            make the same call, and each gets the whole result. If `fn` closes over an array that
            lies on a mesh, every replication runs on that whole mesh. To deal them out instead,
            bind the array with `jax.tree_util.Partial`.
        progress: Whether to show a progress bar. It needs the extra `jaxcop[progress]`.

    Returns:
        The results, each array with a new first axis of length n; or with `combine` their total.

    Raises:
        ValueError: If `key` is not one key, a count is not a positive int, or n is 2³¹ or more.

    Example:
        >>> def mean_of_ten(key):
        ...     return jax.random.normal(key, (10,)).mean()
        >>> means = jc.replicate(mean_of_ten, jax.random.key(0), 4000)
        >>> print(means.shape, f"{np.var(means):.1f}")
        (4000,) 0.1
    """
    if combine is not None and not callable(combine):
        raise ValueError(f"combine must be a function such as jnp.add, not {combine!r}.")
    where: Any = {"chunk_size": chunk_size, "memory": memory, "devices": devices}
    return run(fn, key, n, combine=combine, progress=progress, **where)


@pytree
class Summary(Generic[T]):
    """The result of `summarize`. Each statistic has the structure of one replication's result.

    Attributes:
        count: The number of replications.
        mean: Their mean.
        variance: Their variance, with divisor `count − 1`.
        standard_error: That of the mean, `√(variance / count)`.
    """

    count: Array
    mean: T
    variance: T
    standard_error: T


def summarize(
    fn: Callable[[Array], T],
    key: Array,
    n: int,
    *,
    chunk_size: int | None = None,
    memory: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
) -> Summary[T]:
    """The mean and variance of `replicate(fn, key, n)`, in memory that does not grow with n.

    Integers and booleans are averaged as floats, and a NaN in any replication gives NaN. The mean
    is differentiable.

    Args:
        fn: A function from a key to an array or a pytree of arrays.
        key: One key.
        n: The number of replications.
        chunk_size: As in `replicate`.
        memory: As in `replicate`.
        devices: As in `replicate`.
        progress: Whether to show a progress bar.

    Returns:
        The count, and the mean, variance and standard error of each entry of a result.

    Example:
        >>> result = jc.montecarlo.summarize(jax.random.uniform, jax.random.key(0), 10_000)
        >>> print(f"{result.mean:.1f} ± {result.standard_error:.4f}")
        0.5 ± 0.0029
    """
    where: Any = {"chunk_size": chunk_size, "memory": memory, "devices": devices}
    return _summary(run(fn, key, n, lift=_single, combine=_pool, progress=progress, **where))


class _Moments(NamedTuple, Generic[T]):
    """Of a group of results."""

    size: Array
    mean: T
    squares: T  # The sum of squared deviations from the mean.


def _single(result: T) -> _Moments[T]:
    mean = jax.tree.map(as_float, result)
    return _Moments(jnp.int32(1), mean, jax.tree.map(jnp.zeros_like, mean))


def _pool(a: _Moments[T], b: _Moments[T]) -> _Moments[T]:
    """Merge two groups by their deviations, since sums of raw squares would cancel."""
    size = a.size + b.size

    def share(x: Array) -> Array:
        return b.size.astype(x.dtype) / size.astype(x.dtype)

    def squares(x: Array, y: Array, within_x: Array, within_y: Array) -> Array:
        return within_x + within_y + (y - x) ** 2 * share(x) * a.size.astype(x.dtype)

    mean = jax.tree.map(lambda x, y: x + (y - x) * share(x), a.mean, b.mean)
    return _Moments(size, mean, jax.tree.map(squares, a.mean, b.mean, a.squares, b.squares))


@jax.jit
def _summary(total: _Moments[T]) -> Summary[T]:
    variance = jax.tree.map(lambda x: x / (total.size - 1).astype(x.dtype), total.squares)
    error = jax.tree.map(lambda x: jnp.sqrt(x / total.size.astype(x.dtype)), variance)
    return Summary(total.size, total.mean, variance, error)
