"""Choose how `vmap` runs an iterative solver, and which branches a batch takes."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from jaxcop._util.launching import on_cpu

T = TypeVar("T")

# For each `vmap`, from the innermost on, whether it maps the first axis of each argument.
Maps = tuple[tuple[bool, ...], ...]
Flat = Callable[..., list[Array]]


def one_at_a_time(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn`, which under `vmap` on a CPU loops over the batch. Derivatives are batched as usual.

    In a loop each member's work stays in the cache, and none waits for the slowest to converge.
    An accelerator wants the whole batch at once, and gets it. `fn` closes over no tracer, and
    every output depends on every argument: the loop batches all outputs, and the derivative has
    to do the same.
    """
    fn = jax.jit(fn)

    @jax.custom_jvp
    def looped(*args: Any) -> T:
        member, result = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*args)
        types = tuple(member.out_avals)
        outputs = one_at_a_time_p.bind(*jax.tree.leaves(args), member=member, maps=(), types=types)
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    looped.defjvp(partial(jax.jvp, fn))
    return looped


def _in_a_loop(fn: Flat, mapped: tuple[bool, ...]) -> Flat:
    def loop(*args: Array) -> list[Array]:
        def one(own: dict[int, Array]) -> list[Array]:
            return fn(*(own.get(k, x) for k, x in enumerate(args)))

        return lax.map(one, {k: x for k, x in enumerate(args) if mapped[k]})

    return loop


def _all_at_once(fn: Flat, mapped: tuple[bool, ...]) -> Flat:
    return jax.vmap(fn, [0 if flag else None for flag in mapped])


def _run(
    how: Callable[[Flat, tuple[bool, ...]], Flat],
    *args: Array,
    member: ClosedJaxpr,
    maps: Maps,
    types: Any = None,
) -> list[Array]:
    return reduce(how, maps, jaxpr_as_fun(member))(*args)


def _note_the_batch(
    args: Sequence[Array], axes: Sequence[int | None], *, member: ClosedJaxpr, maps: Maps, **_: Any
) -> tuple[list[Array], list[int]]:
    """To batch a solver takes seconds of tracing, so that waits until the platform is known."""
    args = [x if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(args, axes, strict=True)]
    maps = (*maps, tuple(axis is not None for axis in axes))
    types = jax.make_jaxpr(partial(_on_cpu, member=member, maps=maps))(*args).out_avals
    outputs = one_at_a_time_p.bind(*args, member=member, maps=maps, types=tuple(types))
    return outputs, [0] * len(outputs)


def _on_cpu(*args: Array, **params: Any) -> list[Array]:
    return _run(_in_a_loop, *args, **params)


def _on_accelerator(*args: Array, **params: Any) -> list[Array]:
    return _run(_all_at_once, *args, **params)


def _run_now(*args: Array, **params: Any) -> list[Array]:
    return (_on_cpu if on_cpu() else _on_accelerator)(*args, **params)


one_at_a_time_p = Primitive("one_at_a_time")
one_at_a_time_p.multiple_results = True
one_at_a_time_p.def_impl(_run_now)
one_at_a_time_p.def_abstract_eval(lambda *_, member, maps, types: types)
batching.primitive_batchers[one_at_a_time_p] = _note_the_batch
mlir.register_lowering(one_at_a_time_p, mlir.lower_fun(_on_accelerator))
mlir.register_lowering(one_at_a_time_p, mlir.lower_fun(_on_cpu), platform="cpu")


@custom_vmap
def any_in_batch(flag: Array) -> Array:
    """A scalar `flag`. Under `vmap`, one flag for the whole batch: whether any member has it.

    A `lax.cond` on it stays a branch, where a batched one would run both sides.
    """
    return flag


@custom_vmap
def in_a_batch(flag: Array) -> Array:
    """`flag`, for use inside that branch. Without `vmap` it is a constant, which costs nothing."""
    return jnp.asarray(np.True_)


any_in_batch.def_vmap(lambda _size, _batched, flags: (any_in_batch(flags.any()), False))
in_a_batch.def_vmap(lambda _size, _batched, flags: (flags, True))
