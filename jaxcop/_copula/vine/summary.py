"""What each edge of a vine holds, as numbers and as text."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.batches import broadcast, cast
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.vine.crease import bare
from jaxcop._copula.vine.notation import to_trees
from jaxcop._copula.vine.stack import take, unwrap
from jaxcop._copula.vine.structure import edge_count
from jaxcop._util.arrays import dtype_of

if TYPE_CHECKING:
    from jaxcop._copula.vine.copula import VineCopula


@jax.jit
def strengths(pairs: AbstractCopula, dependent: Array) -> Array:
    """`(E, 2)`: each pair's Spearman's ρ, and its mutual information in nats."""
    dtype = dtype_of(pairs)

    def measure(pair: AbstractCopula) -> Array:
        u, weights = pair._rule()
        terms = jnp.stack([12 * (u - 0.5).prod(axis=1), pair._logpdf(u)])
        return jnp.sum(weights[None] * terms, axis=1)

    def edge(parts: tuple[AbstractCopula, Array]) -> Array:
        return lax.cond(parts[1], partial(bare, measure), lambda _: jnp.zeros(2, dtype), parts[0])

    return lax.map(edge, (broadcast(cast(pairs, dtype), pairs.batch_shape), dependent))


def read_names(names: Sequence[Any] | None, dim: int) -> list[Any]:
    """One label for each variable."""
    if len(labels := list(range(dim) if names is None else names)) != dim:
        raise ValueError(f"names must hold {dim} labels, one for each variable, not {len(labels)}.")
    return labels


def summarise(vine: "VineCopula", names: Sequence[Any] | None, most: int) -> str:
    """`VineCopula.summary`."""
    structure, labels = vine._on_host("summary"), read_names(names, vine.dim)
    rho, information = np.asarray(strengths(vine.pairs, structure.dependent)).T
    lines = [
        f"Vine of {vine.dim} variables: {structure.dependent.sum()} of {len(rho)} edges are "
        f"dependent, with {information.sum():.3f} nats of mutual information"
    ]
    for t, tree in enumerate(to_trees(structure)):
        first = edge_count(vine.dim, t)
        used = first + np.flatnonzero(structure.dependent[first : first + len(tree)])
        if not len(used):
            continue
        total = information[used].sum()
        lines += ["", f"Tree {t + 1}: {len(used)} of {len(tree)} edges, {total:.3f} nats"]
        lines += [f"{'rho':>8}{'nats':>8}  {'pair':12}edge"] * (most > 0)
        for e in used[np.argsort(-information[used], kind="stable")][:most]:
            kind = type(unwrap(take(vine.pairs, e))).__name__
            lines.append(
                f"{rho[e]:8.3f}{information[e]:8.3f}  {kind:11} {tree[e - first].label(labels)}"
            )
        lines += [f"{'':18}and {len(used) - most} weaker"] * (len(used) > most > 0)
    return "\n".join(lines)
