"""Hold the pairs of a vine as one copula whose last batch axis runs over the edges."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcop._copula.batches import broadcast, cast, ranks
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.reflection import Reflection
from jaxcop._copula.switch import Switch
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.vine.crease import Creased
from jaxcop._copula.vine.structure import Structure
from jaxcop._util.arrays import dtype_of, is_concrete
from jaxcop.bases import Checkerboard


def independence(dtype: np.dtype) -> Copula:
    """The independent pair, as a matrix."""
    return Copula(jax.device_put(np.ones((1, 1), dtype)), (Checkerboard(1),) * 2)


def stack(pairs: Sequence[AbstractCopula | None]) -> AbstractCopula:
    """Pairs of one kind and size are stacked; several kinds become the options of a `Switch`.

    A place that a kind does not need, as at `None`, repeats the first pair of that kind.
    """
    dtype = dtype_of(pairs)
    batch = jnp.broadcast_shapes(*(pair.batch_shape for pair in pairs if pair is not None))
    kinds: dict[Any, dict[int, AbstractCopula]] = {}
    for edge, pair in enumerate(pairs):
        if pair is not None:
            pair = broadcast(cast(pair, dtype), batch)
            kind = jax.tree.structure(pair), *map(np.shape, jax.tree.leaves(pair))
            kinds.setdefault(kind, {})[edge] = pair

    def join(*leaves: Any) -> jax.Array:
        return jnp.asarray((np if is_concrete(leaves) else jnp).stack(leaves, axis=len(batch)))

    index, options = np.zeros(len(pairs), np.int32), []
    kinds = kinds or {None: {0: independence(dtype)}}
    for number, members in enumerate(kinds.values()):
        index[list(members)], first = number, next(iter(members.values()))
        options.append(jax.tree.map(join, *(members.get(e, first) for e in range(len(pairs)))))
    return options[0] if len(options) == 1 else Switch.of(index, options)


def take(pairs: AbstractCopula, edges: Any) -> AbstractCopula:
    """The pair at one edge of a single vine, or the stack for an array of edges."""
    return jax.tree.map(lambda x: x[edges], broadcast(pairs, pairs.batch_shape))


def members(
    pairs: AbstractCopula, chosen: np.ndarray, dtype: np.dtype
) -> dict[int, AbstractCopula]:
    """The `chosen` pairs of a single concrete vine, by their edges: unwrapped, and in NumPy."""
    leaves, kind = jax.tree.flatten(pairs)
    stacks = []
    for leaf, rank in zip(map(np.asarray, leaves), ranks(pairs), strict=True):
        leaf = leaf.astype(dtype, copy=False) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
        stacks.append(np.broadcast_to(leaf, (len(chosen), *leaf.shape[leaf.ndim - rank :])))
    edges = np.flatnonzero(chosen).tolist()
    return {e: _unwrap(jax.tree.unflatten(kind, [x[e] for x in stacks])) for e in edges}


def pair_between(pairs: AbstractCopula, structure: Structure, a: int, b: int) -> AbstractCopula:
    """`VineCopula.pair`, for a structure in NumPy."""
    found = np.isin(structure.ends, (a, b)).all(axis=1) & structure.dependent
    if not found.any():
        return independence(dtype_of(pairs))
    edge = int(found.argmax())
    if is_concrete(pairs):
        pair = jax.device_put(members(pairs, found, dtype_of(pairs))[edge])
    else:
        pair = take(pairs, edge)
    return pair if structure.ends[edge, 0] == a else pair._margin((1, 0))


def _unwrap(pair: AbstractCopula) -> AbstractCopula:
    """One pair without the wrappers that only let it be stacked with others."""
    if isinstance(pair, Switch) and pair.is_intact:
        return _unwrap(pair.options[np.argmax(pair.marks)])
    if isinstance(pair, Reflection) and pair.signs and pair.is_intact:
        axes = tuple(k for k, sign in enumerate(pair.signs) if sign < 0)
        return Reflection(pair.original, axes) if axes else pair.original
    return pair.smooth if isinstance(pair, Creased) and pair.direction == 0 else pair
