"""Run replications in chunks: in one compiled loop under a trace, and from the host otherwise."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jax.tree_util import Partial, PyTreeDef

from jaxcop._util import launching
from jaxcop._util.arrays import is_concrete
from jaxcop._util.checks import whole
from jaxcop._util.closures import Closure, capture
from jaxcop._util.extras import import_extra
from jaxcop.montecarlo import _devices
from jaxcop.montecarlo._footprint import footprint

Combine = Callable[[Any, Any], Any]

_AXIS = "replications"
# How many programs stay compiled.
_KEPT = 32
# A replication is taken to need at least this many bytes, for its key and its index.
_LEAST_BYTES = 64


class _Study(NamedTuple):
    """The caller's functions, with the values that they close over now, and the key."""

    fn: Closure
    combine: Closure | None
    key: Array


class _Plan(NamedTuple):
    """What decides the compiled code. A round is one chunk of `size` on each device of `mesh`."""

    study: PyTreeDef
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
    lift: Callable[[Any], Any] = lambda result: result,
    combine: Combine | None = None,
    chunk_size: int | None = None,
    memory: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
    local: bool = False,
) -> Any:
    """The results `lift(fn(fold_in(key, i)))` for i < n, stacked, or else merged by `combine`.

    With `local` the default devices are those of this process alone. That is for an `fn` that holds
    data, which may differ between processes. The other arguments are those of `replicate`.
    """
    if not callable(fn):
        raise ValueError(f"fn must be a function of a key, not {type(fn).__name__}.")
    key, n = read_key(key), whole(n, "n", least=1)
    if n >= 2**31:
        raise ValueError(f"n must be below 2³¹, not {n:,}. Make several calls, with split keys.")
    # Inside jit even a constant key is traced by now, having passed through a compiled function.
    with _devices.outside_any_mesh() if is_concrete(key) else nullcontext():
        study = _read_study(fn, lift, combine, key)
    traced = not is_concrete(study)
    # A computation that has a placement already stays there, since another mesh would clash.
    placed = any(map(_devices.on_a_mesh, jax.tree.leaves(study)))
    placed |= traced and not jax.sharding.get_abstract_mesh().empty
    if devices is not None:
        pool = _devices.read_devices(devices)
    else:
        pool = (
            _devices.unmeshed(local=True)[:1]
            if traced or placed
            else _devices.default_devices(local)
        )
    sharded = not placed and (len(pool) > 1 or devices is not None)
    on_cpu = pool[0].platform == "cpu"
    threads = launching.cores() if on_cpu and len(pool) == 1 and not (traced or placed) else 1

    if chunk_size is None:
        if memory is None:
            budget = _devices.default_memory(pool)
        else:
            budget = whole(memory, "memory", least=1) // threads
        each = footprint(study.fn.code.jaxpr, looped=on_cpu and not traced)
        chunk_size = max(budget // max(each, _LEAST_BYTES), 1)
    # Even chunks waste the least on padding, and leave no worker idle.
    workers = len(pool) * threads
    rounds = -(-n // (whole(chunk_size, "chunk_size", least=1) * workers))
    mesh = Mesh(pool, (_AXIS,)) if sharded else None
    plan = _Plan(jax.tree.structure(study), -(-n // (rounds * workers)), mesh)
    if traced:
        return _loop(plan)(study, n)
    with _devices.outside_any_mesh():
        parts = _drive(plan, study, n, threads if on_cpu else None, progress)
    if len(parts) == 1 and not on_cpu and not (sharded or placed):
        return parts[0]
    return jax.tree.map(partial(_devices.join, rows=None if combine else n), *parts)


def read_key(key: Any) -> Array:
    """One typed key, from a typed or a raw one."""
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


def _read_study(
    fn: Callable[[Array], Any], lift: Callable[[Any], Any], combine: Combine | None, key: Array
) -> _Study:
    bound = fn if isinstance(fn, Partial) else Partial(fn)
    bound, key = jax.tree.map(_devices.off_the_mesh, (bound, key))

    def replication(fn: Callable[[Array], Any], key: Array) -> Any:
        result = lift(fn(key))
        if combine is None:
            return result
        # A total is merged again, so a result needs its dtype: booleans may add up to integers.
        total = jax.eval_shape(partial(combine), result, result)
        return jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), result, total)

    one = capture(Partial(replication, bound), key, differentiable=not is_concrete(key))
    if combine is None:
        return _Study(one, None, key)
    types: list[Any] = one.code.jaxpr.out_avals
    result = one.code.result.unflatten(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types)
    merge = capture(combine, result, result, differentiable=not is_concrete(one, key))
    return _Study(one, merge, key)


def _round(plan: _Plan, study: _Study, start: Array, n: Array) -> Any:
    """The replications from `start`, one chunk on each device. Padding repeats the last one."""

    def chunk(study: _Study, n: Array, indices: Array) -> Any:
        def one(index: Array) -> Any:
            return study.fn(jax.random.fold_in(study.key, jnp.minimum(index, n - 1)))

        results = jax.vmap(one)(indices)
        return _merge_rows(study.combine, results, indices < n) if study.combine else results

    indices = start + jnp.arange(plan.stride, dtype=np.uint32)
    if plan.mesh is None:
        results = chunk(study, n, indices)
    else:
        # Each device runs its own loops, so that none waits for another's solver to converge.
        rows = P(_AXIS)
        sharded = jax.shard_map(
            chunk, mesh=plan.mesh, in_specs=(P(), P(), rows), out_specs=rows, check_vma=False
        )
        results = sharded(study, n, indices)
        results = lax.with_sharding_constraint(results, NamedSharding(plan.mesh, P()))
    if study.combine is None:
        return results
    return _rows(_merge_rows(study.combine, results, indices[:: plan.size] < n), 0)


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


@lru_cache(maxsize=_KEPT)
def _loop(plan: _Plan) -> Callable[[_Study, int], Any]:
    """All the rounds as one program."""

    @partial(jax.jit, static_argnums=1)
    def loop(study: _Study, n: int) -> Any:
        # A gradient computes each round again, and so keeps the temporaries of only one.
        @partial(jax.checkpoint, prevent_cse=False)
        def step(start: Array) -> Any:
            return _round(plan, study, start, jnp.uint32(n))

        starts = np.arange(0, n, plan.stride, dtype=np.uint32)
        if (combine := study.combine) is None:
            return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:n], lax.map(step, starts))

        def fold(total: Any, start: Array) -> tuple[Any, None]:
            part = step(start)
            return lax.cond(start == 0, lambda: part, lambda: combine(total, part)), None

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, starts[0]))
        return lax.scan(fold, blank, jnp.asarray(starts))[0]

    return loop


class _Programs:
    """One round and the merging of two, for the host to launch."""

    def __init__(self, plan: _Plan) -> None:
        self.round = jax.jit(partial(_round, plan))
        self.merge = jax.jit(lambda combine, total, part: combine(total, part))
        self.lapack: launching.Lapack | None = None


_programs = lru_cache(maxsize=_KEPT)(_Programs)


def _drive(plan: _Plan, study: _Study, n: int, threads: int | None, progress: bool) -> list[Any]:
    """Launch the rounds from Python, which can show progress, be interrupted and use every core.

    `threads` is `None` for an accelerator. The result lists each round's, or only their total.
    """
    tqdm = import_extra("tqdm.auto", "progress", "A progress bar").tqdm if progress else None
    study = jax.tree.map(partial(_devices.everywhere, plan.mesh), study)
    programs, count = _programs(plan), np.uint32(n)
    lowered = programs.round.lower(study, count, count)
    # Only `jit` can trace a NaN or an infinity back to its operation.
    debugging = jax.debug_nans.value or jax.debug_infs.value
    compiled = programs.round if debugging else lowered.compile()
    programs.lapack = lapack = programs.lapack or launching.find_lapack(lowered)

    def launch(start: int) -> Any:
        return compiled(study, np.uint32(start), count)

    starts, parts = range(0, n, plan.stride), list[Any]()
    if threads is None:
        results = launching.in_a_queue(launch, starts)
    else:
        threads = 1 if lapack.may_deadlock else threads
        results = launching.on_threads(launch, starts, threads)
    with ExitStack() as stack:
        if lapack.called and (plan.mesh or (threads or 1) > 1):
            stack.enter_context(launching.one_blas_thread())
        bar = stack.enter_context(tqdm(total=n, disable=jax.process_index() > 0)) if tqdm else None
        for start, part in zip(starts, results, strict=True):
            merging = study.combine and parts
            parts.append(programs.merge(study.combine, parts.pop(), part) if merging else part)
            if bar is not None:
                bar.update(min(plan.stride, n - start))
    return parts
