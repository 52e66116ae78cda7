"""Run replications in chunks: in one compiled loop under a trace, and from the host otherwise."""

import os
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jax.tree_util import Partial

from jaxcop._util.arrays import is_concrete
from jaxcop._util.checks import whole
from jaxcop._util.extras import import_extra
from jaxcop.montecarlo._footprint import footprint

Combine = Callable[[Any, Any], Any]

# Bytes for one chunk: a CPU wants it in its cache, an accelerator wants few, large kernels.
CPU_MEMORY = 2**22
ACCELERATOR_MEMORY = 2**30

_AXIS = "replications"


class _Plan(NamedTuple):
    """What decides the compiled code. A round is one chunk of `size` on each device of `mesh`."""

    structure: Any
    lift: Callable[[Any], Any] | None
    combine: Combine | None
    size: int
    mesh: Mesh | None

    @property
    def stride(self) -> int:
        return self.size * (self.mesh.size if self.mesh else 1)


def run(
    fn: Callable[[Array], Any],
    key: Array,
    n: int,
    *,
    lift: Callable[[Any], Any] | None = None,
    combine: Combine | None = None,
    chunk_size: int | None,
    memory: int | None,
    devices: Sequence[Any] | None,
    progress: bool,
) -> Any:
    """The results `lift(fn(fold_in(key, i)))` for i < n, stacked, or else merged by `combine`."""
    if not callable(fn):
        raise ValueError(f"fn must be a function of a key, not {type(fn).__name__}.")
    key, n = _read_key(key), whole(n, "n", least=1)
    if n >= 2**31:
        raise ValueError(f"n must be below 2³¹, not {n:,}. Make several calls, with split keys.")
    jaxpr = jax.make_jaxpr(fn)(key)
    arrays, structure = jax.tree.flatten(fn if isinstance(fn, Partial) else Partial(fn))
    # Inside jit even a constant key is traced by now, having passed through a compiled function.
    traced = not is_concrete(key, arrays, jaxpr.consts)
    # Under a trace the caller's computation has a placement already, and a mesh could clash.
    pool = list(np.ravel(jax.devices()[: 1 if traced else None] if devices is None else devices))
    if not pool or not all(isinstance(device, jax.Device) for device in pool):
        raise ValueError(f"devices must list one or more of jax.devices(), not {devices!r}.")
    mesh = Mesh(pool, (_AXIS,)) if len(pool) > 1 or devices is not None else None
    on_cpu = pool[0].platform == "cpu"
    threads = _cores() if on_cpu and len(pool) == 1 and not traced else 1

    if chunk_size is None:
        default = CPU_MEMORY if on_cpu else ACCELERATOR_MEMORY
        budget = default if memory is None else whole(memory, "memory", least=1) // threads
        chunk_size = max(budget // max(footprint(jaxpr.jaxpr), 64), 1)
    # Even chunks waste the least on padding, and leave no worker idle.
    workers = len(pool) * threads
    rounds = -(-n // (whole(chunk_size, "chunk_size", least=1) * workers))
    plan = _Plan(structure, lift, combine, -(-n // (rounds * workers)), mesh)
    if traced:
        return _loop(plan)(arrays, key, n)
    return _drive(plan, arrays, key, n, threads, progress)


def _read_key(key: Any) -> Array:
    if not hasattr(key, "dtype"):
        raise ValueError(f"key must be a key such as jax.random.key(0), not {key!r}.")
    if key.dtype == np.uint32 and key.ndim:
        key = jax.random.wrap_key_data(key)
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.shape:
        raise ValueError(
            f"key must be one key such as jax.random.key(0), not {key.dtype} of shape {key.shape}. "
            "For several, use jax.vmap."
        )
    return _portable(key)


@jax.jit
def _portable(key: Array) -> Array:
    """A key whose draws do not depend on its neighbours under `vmap`, as those of `rbg` do."""
    if "rbg" not in str(jax.random.key_impl(key)):
        return jax.random.clone(key)
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl="threefry2x32")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _round(plan: _Plan, arrays: list[Array], key: Array, start: Array, n: Array) -> Any:
    """The replications from `start`, one chunk on each device. Padding repeats the last one."""
    fn = jax.tree.unflatten(plan.structure, arrays)

    def one(index: Array) -> Any:
        result = fn(jax.random.fold_in(key, jnp.minimum(index, n - 1)))
        return plan.lift(result) if plan.lift else result

    def chunk(indices: Array) -> Any:
        results = jax.vmap(one)(indices)
        return _merge_rows(plan.combine, results, indices < n) if plan.combine else results

    indices = start + jnp.arange(plan.stride, dtype=np.uint32)
    if plan.mesh is None:
        results = chunk(indices)
    else:
        # Each device runs its own loops, so that none waits for another's solver to converge.
        rows = P(_AXIS)
        sharded = jax.shard_map(
            chunk, mesh=plan.mesh, in_specs=rows, out_specs=rows, check_vma=False
        )
        results = lax.with_sharding_constraint(sharded(indices), NamedSharding(plan.mesh, P()))
    if plan.combine is None:
        return results
    return _rows(_merge_rows(plan.combine, results, indices[:: plan.size] < n), 0)


def _merge_rows(combine: Combine, results: Any, real: Array) -> Any:
    """Merge neighbours until one row is left, passing over the padding at the end."""

    def merge(left: Any, right: Any, real: Array) -> Any:
        return jax.tree.map(partial(jnp.where, real), combine(left, right), left)

    while (count := len(real)) > 1:
        left, right = slice(0, count - 1, 2), slice(1, count, 2)
        merged = jax.vmap(merge)(_rows(results, left), _rows(results, right), real[right])
        odd = _rows(results, slice(count - count % 2, count))
        results = jax.tree.map(lambda *parts: jnp.concatenate(parts), merged, odd)
        real = real[::2]
    return results


def _rows(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


# These small caches bound how many of the caller's functions, and their executables, stay alive.
@lru_cache(maxsize=32)
def _step(plan: _Plan) -> Any:
    return jax.jit(partial(_round, plan))


@lru_cache(maxsize=32)
def _loop(plan: _Plan) -> Any:
    @partial(jax.jit, static_argnums=2)
    def loop(arrays: list[Array], key: Array, n: int) -> Any:
        # A gradient computes each round again, and so keeps the temporaries of only one.
        @partial(jax.checkpoint, prevent_cse=False)
        def step(start: Array) -> Any:
            return _round(plan, arrays, key, start, jnp.uint32(n))

        starts = np.arange(0, n, plan.stride, dtype=np.uint32)
        if (combine := plan.combine) is None:
            return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:n], lax.map(step, starts))

        def fold(total: Any, start: Array) -> tuple[Any, None]:
            part = step(start)
            return lax.cond(start == 0, lambda total, part: part, combine, total, part), None

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, starts[0]))
        return lax.scan(fold, blank, jnp.asarray(starts))[0]

    return loop


def _drive(plan: _Plan, arrays: Any, key: Array, n: int, threads: int, progress: bool) -> Any:
    """Launch the rounds from Python, which can show progress, be interrupted and use every core."""
    tqdm = import_extra("tqdm.auto", "progress", "A progress bar").tqdm if progress else None
    if plan.mesh is not None:
        arrays, key = jax.tree.map(partial(_everywhere, plan.mesh), (arrays, key))
    total = np.uint32(n)
    lowered = _step(plan).lower(arrays, key, total, total)
    compiled, x64 = lowered.compile(), jax.config.read("jax_enable_x64")
    threads = 1 if threads > 1 and _may_deadlock(lowered) else threads

    def launch(start: int) -> Any:
        with jax.enable_x64(x64):  # The setting belongs to a thread.
            result = jax.block_until_ready(compiled(arrays, key, np.uint32(start), total))
        return jax.tree.map(lambda x: x.addressable_data(0), result) if plan.mesh else result

    starts, parts = range(0, n, plan.stride), list[Any]()
    merge = plan.combine and jax.jit(plan.combine)
    with tqdm(total=n, disable=jax.process_index() > 0) if tqdm else nullcontext() as bar:
        for start, part in zip(starts, _in_order(launch, starts, threads), strict=True):
            parts.append(merge(parts.pop(), part) if merge and parts else part)
            if bar is not None:
                bar.update(min(plan.stride, n - start))
    return parts[0] if merge else jax.tree.map(partial(_join, n), *parts)


def _join(n: int, *parts: Array) -> Array:
    """The first n rows, joined on the host: XLA takes seconds to compile for thousands of parts."""
    if jnp.issubdtype(parts[0].dtype, jax.dtypes.prng_key):
        data = _join(n, *map(jax.random.key_data, parts))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(parts[0]))
    return jax.device_put(np.concatenate(parts)[:n])


def _everywhere(mesh: Mesh, x: Any) -> Array:
    """A copy on each device, those of other hosts included, where `device_put` refuses a key."""
    x = jnp.asarray(x)
    return jax.make_array_from_callback(x.shape, NamedSharding(mesh, P()), lambda _: x)


def _may_deadlock(lowered: Any) -> bool:
    """Whether copies of a program must not run side by side.

    Before JAX 0.11.2 a batched LAPACK call shares its batch among XLA's threads and waits for them
    on one of those threads. As many such calls as there are cores would wait for ever.
    """
    if jax.__version_info__ >= (0, 11, 2):
        return False
    calls = re.findall("@lapack_.*", lowered.as_text())
    return not all('num_batch_dims = "0"' in call for call in calls)


def _in_order(work: Callable[[int], Any], jobs: range, threads: int) -> Iterator[Any]:
    """`map(work, jobs)` on threads, which stay only a little ahead so that nothing piles up."""
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Any]] = deque()
        for job in jobs:
            pending.append(pool.submit(work, job))
            if len(pending) >= 2 * threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
