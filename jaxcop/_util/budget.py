"""Keep a whole `vmap` batch within one budget of memory.

A function that is being traced cannot know how large a batch it will be mapped over. Only a
batching rule is told. `jax.custom_batching` would give us one, but has no reverse mode, so this is
a primitive: a plain call, until `vmap` turns it into a loop over as many members as fit at once.
Its derivatives are calls of the same kind, so it holds for any order of `vmap` and `grad`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")

# The numbers that a batch may hold at once: 64 MiB in float32, times a few copies.
BUDGET = 2**24


def within_budget(compute: Callable[[], T], need: int) -> T:
    """`compute()`, which holds `need` numbers at once and takes its inputs by closure."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    outputs = _call_p.bind(*traced.consts, jaxpr=_opened(traced.jaxpr), need=need)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _opened(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr` with its constants as inputs. In newer JAX it would otherwise hold on to tracers."""
    names = jaxpr.debug_info.with_unknown_names()
    return Jaxpr(
        [], jaxpr.constvars, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names, jaxpr.is_high
    )


def _call(*inputs: Array, jaxpr: Jaxpr, need: int) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, [], *inputs)


def _restrict(
    jaxpr: Jaxpr, inputs: Sequence[Any], free: Sequence[int]
) -> Callable[..., list[Array]]:
    """The call as a function of its inputs at the positions `free`."""

    def call(*values: Array) -> list[Array]:
        given = dict(zip(free, values, strict=True))
        return jax.core.eval_jaxpr(jaxpr, [], *(given.get(k, x) for k, x in enumerate(inputs)))

    return call


def _batch(
    inputs: Sequence[Array], axes: Sequence[int | None], *, jaxpr: Jaxpr, need: int
) -> tuple[list[Array], list[int]]:
    mapped = {
        k: jnp.moveaxis(inputs[k], axis, 0) for k, axis in enumerate(axes) if axis is not None
    }
    member, batch = _restrict(jaxpr, inputs, list(mapped)), list(mapped.values())
    size, mesh = batch[0].shape[0], jax.typeof(batch[0]).sharding.mesh
    # Each device has a budget of its own.
    group = max(BUDGET // need, 1) * math.prod(mesh.shape[axis] for axis in mesh.auto_axes)
    # JAX cannot loop over an Explicit division, and a symbolic batch has no size yet.
    if any(jax.typeof(x).sharding.spec[0] for x in batch) or jax.export.is_symbolic_dim(size):
        outputs = jax.vmap(member)(*batch)
    elif size <= group:
        outputs = within_budget(lambda: jax.vmap(member)(*batch), max(need * size, 1))
    else:
        outputs = within_budget(lambda: _in_groups(member, batch, group), need * group)
    return outputs, [0] * len(outputs)


def _in_groups(member: Callable[..., list[Array]], batch: list[Array], most: int) -> list[Array]:
    size = len(batch[0])
    count = -(-size // most)
    group = -(-size // count)

    # A group takes members from all along the batch, and so from every device that holds some.
    def split(x: Array) -> Array:
        padding = [(0, count * group - size)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, "edge").reshape(group, count, *x.shape[1:]).swapaxes(0, 1)

    step = jax.checkpoint(lambda xs: jax.vmap(member)(*xs), prevent_cse=False)
    outputs = lax.map(step, list(map(split, batch)))
    return [y.swapaxes(0, 1).reshape(count * group, *y.shape[2:])[:size] for y in outputs]


def _jvp(
    inputs: Sequence[Array], tangents: Sequence[Any], *, jaxpr: Jaxpr, need: int
) -> tuple[list[Array], list[Any]]:
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    outputs = _call_p.bind(*inputs, jaxpr=jaxpr, need=need)
    smooth = [k for k, y in enumerate(outputs) if jnp.issubdtype(y.dtype, jnp.inexact)]

    def differentiate() -> dict[int, Array]:
        point, direction = ([xs[k] for k in moving] for xs in (inputs, tangents))
        changes = jax.jvp(_restrict(jaxpr, inputs, moving), point, direction)[1]
        return {k: changes[k] for k in smooth}

    changes = within_budget(differentiate, need)
    zeros = (ad.Zero(jax.typeof(y).to_tangent_aval()) for y in outputs)
    return outputs, [changes.get(k, zero) for k, zero in enumerate(zeros)]


def _transpose(cotangents: Sequence[Any], *inputs: Any, jaxpr: Jaxpr, need: int) -> list[Any]:
    linear = [k for k, x in enumerate(inputs) if ad.is_undefined_primal(x)]

    def pull_back() -> dict[int, Array]:
        origin = (ad.instantiate_zeros(ad.Zero(inputs[k].aval)) for k in linear)
        back = jax.linear_transpose(_restrict(jaxpr, inputs, linear), *origin)
        return dict(zip(linear, back(list(map(ad.instantiate_zeros, cotangents))), strict=True))

    results = within_budget(pull_back, need)
    return [results.get(k) for k in range(len(inputs))]


_call_p = Primitive("within_budget")
_call_p.multiple_results = True
_call_p.def_impl(_call)
_call_p.def_abstract_eval(lambda *_, jaxpr, need: [output.aval for output in jaxpr.outvars])
# JAX expands its high-level operations just before lowering, when no `vmap` is left to come.
_call_p.to_lojax = _call  # type: ignore[method-assign]
mlir.register_lowering(_call_p, mlir.lower_fun(_call, multiple_results=True))
batching.primitive_batchers[_call_p] = _batch
ad.primitive_jvps[_call_p] = _jvp
ad.primitive_transposes[_call_p] = _transpose
