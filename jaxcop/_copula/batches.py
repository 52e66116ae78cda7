"""Run a function of one copula and rows of points on batches of either."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import float_dtype
from jaxcop._util.meshes import by_shard

if TYPE_CHECKING:
    from jaxcop._copula.interface import AbstractCopula

C = TypeVar("C", bound="AbstractCopula")
# From one copula and some `(n, d)` arrays to arrays of n rows.
Kernel = Callable[..., Any]


def cast(copula: C, dtype: np.dtype) -> C:
    """The copula with its float leaves, and its Python numbers, in `dtype`."""

    def convert(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        number = jnp.issubdtype(leaf.dtype, jnp.floating) or leaf.weak_type
        return jnp.asarray(leaf, dtype) if number else leaf

    return jax.tree.map(convert, copula)


def broadcast(copula: C, batch: tuple[int, ...], flat: bool = False) -> C:
    """The copula with `batch` as the leading axes of every leaf, joined into one if `flat`."""
    leaves, structure = jax.tree.flatten(copula)

    def spread(leaf: Array, rank: int) -> Array:
        own = np.shape(leaf)[np.ndim(leaf) - rank :]
        leaf = jnp.broadcast_to(leaf, batch + own)
        return leaf.reshape(math.prod(batch), *own) if flat else leaf

    return jax.tree.unflatten(structure, list(map(spread, leaves, copula._ranks())))


def map_batch(fn: Callable[[C], Any], copula: C) -> Any:
    """`fn` of each member of a batch, stacked in the batch's shape."""

    def mapped(copula: C) -> Any:
        if not (batch := copula.batch_shape):
            return fn(copula)
        return reduce(lambda fn, _: jax.vmap(fn), batch, fn)(broadcast(copula, batch))

    return by_shard(mapped, (copula,), copula._ranks())


@partial(jax.jit, static_argnums=0)
def apply_kernel(kernel: Kernel, copula: "AbstractCopula", *points: Array) -> Any:
    """Run a kernel on a batch of copulas and arrays `(..., d)`, all of which broadcast."""
    own = copula.batch_shape
    try:
        jnp.broadcast_shapes(own, *(u.shape[:-1] for u in points))
    except (ValueError, TypeError):
        raise ValueError(
            f"A batch of copulas of shape {own} and points of shape "
            f"{' and '.join(str(u.shape) for u in points)} do not broadcast. To evaluate every "
            "copula at every point, give the points an axis for the batch, as in u[:, None]."
        ) from None
    arguments = cast(copula, float_dtype(*points)), *points
    return by_shard(partial(_apply, kernel), arguments, copula._ranks() + [1] * len(points))


def _apply(kernel: Kernel, copula: "AbstractCopula", *points: Array) -> Any:
    dtype, own = float_dtype(*points), copula.batch_shape
    batch = jnp.broadcast_shapes(own, *(u.shape[:-1] for u in points))

    def rows(*shape: int) -> list[Array]:
        full = (jnp.broadcast_to(u.astype(dtype), (*batch, u.shape[-1])) for u in points)
        return [u.reshape(*shape, u.shape[-1]) for u in full]

    if not own:
        result = kernel(copula, *rows(math.prod(batch)))
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), result)
    # Points that share a copula stay together, so that its tables are prepared once.
    outer, inner = batch[: -len(own)], batch[-len(own) :]
    mapped = jax.vmap(kernel, (0, *[1] * len(points)), 1)
    result = mapped(broadcast(copula, inner, flat=True), *rows(math.prod(outer), math.prod(inner)))
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[2:]), result)
