"""Run on the meshes whose axes are Explicit, which are those that `jax.make_mesh` makes.

There an array's division among devices is part of its type, and JAX refuses a look-up, a loop or a
reshape whose result it cannot place. These two wrappers keep that from the kernels: `by_shard`
hands each device its own rows as ordinary arrays, and `undivided` leaves placing to the compiler.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec, auto_axes

F = TypeVar("F", bound=Callable[..., Any])


def by_shard(fn: Callable[..., Any], args: tuple[Any, ...], ranks: Sequence[int]) -> Any:
    """`fn(*args)`, with each device taking its own part of a batch.

    Args:
        fn: A function whose results all start with the axes of the batch.
        args: Pytrees of arrays.
        ranks: For each of their leaves, how many trailing axes belong to one member of the batch.
            The leading axes broadcast.
    """
    leaves, structure = jax.tree.flatten(args)
    if (mesh := _explicit_mesh(leaves)) is None:
        return fn(*args)
    # The axes of the batch are counted from its end, as in broadcasting.
    leaves = list(map(jnp.asarray, leaves))
    leading = [range(rank - x.ndim, 0) for x, rank in zip(leaves, ranks, strict=True)]
    divided: dict[int, Any] = {}
    for x, axes in zip(leaves, leading, strict=True):
        for axis, names in zip(axes, jax.typeof(x).sharding.spec, strict=False):
            if names and not _names([names]) & _names(divided.values()):
                divided.setdefault(axis, names)
    if not divided:
        return undivided(fn)(*args)

    def spec(axes: range, shape: Sequence[int]) -> PartitionSpec:
        sizes = zip(axes, shape, strict=False)
        return PartitionSpec(*(None if size == 1 else divided.get(axis) for axis, size in sizes))

    specs = tuple(spec(axes, x.shape) for x, axes in zip(leaves, leading, strict=True))
    mapped = jax.shard_map(
        lambda *leaves: undivided(fn)(*jax.tree.unflatten(structure, leaves)),
        mesh=mesh,
        in_specs=specs,
        out_specs=PartitionSpec(*map(divided.get, range(-max(map(len, leading)), 0))),
        axis_names=_names(divided.values()),
        check_vma=False,
    )
    shardings = [NamedSharding(mesh, spec) for spec in specs]
    # `jit` finds the devices of an abstract mesh.
    return jax.jit(lambda leaves: mapped(*jax.reshard(leaves, shardings)))(leaves)


def undivided(fn: F) -> F:
    """Give every device the whole of `fn`'s traced arguments. An outer `vmap` stays divided."""

    @wraps(fn)
    def gathered(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        traced = {k: x for k, x in enumerate(leaves) if isinstance(x, jax.core.Tracer)}
        if (mesh := _explicit_mesh(list(traced.values()))) is None:
            return fn(*args, **kwargs)

        def call(traced: dict[int, Any]) -> Any:
            args, kwargs = jax.tree.unflatten(
                structure, [traced.get(*pair) for pair in enumerate(leaves)]
            )
            return fn(*args, **kwargs)

        whole = NamedSharding(mesh, PartitionSpec())
        placed = jax.reshard(traced, whole)
        return auto_axes(call, axes=mesh.explicit_axes, out_sharding=whole)(placed)

    return cast(F, gathered)


def _explicit_mesh(leaves: Sequence[Any]) -> AbstractMesh | None:
    meshes = [jax.typeof(x).sharding.mesh for x in leaves if isinstance(x, jax.Array)]
    context = jax.sharding.get_abstract_mesh()
    # Inside a `shard_map` the context knows which axes are no longer Explicit.
    candidates = meshes if context.empty or not leaves else [context]
    return next((mesh for mesh in candidates if mesh.explicit_axes), None)


def _names(entries: Any) -> set[str]:
    return set(jax.tree.leaves(list(entries)))
