"""What each edge of a vine holds, as numbers and as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcop._copula import numerical
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.vine.notation import from_trees, to_trees
from jaxcop._copula.vine.passes import INVERSE_ROSENBLATT
from jaxcop._copula.vine.stack import members
from jaxcop._copula.vine.staged import Staged
from jaxcop._copula.vine.structure import Structure, edge_count
from jaxcop._util.arrays import dtype_of, eagerly


def strengths(pairs: AbstractCopula, dependent: np.ndarray) -> np.ndarray:
    """`(E, 2)`: each pair's Spearman's ρ, and its mutual information in nats.

    They are means over draws at fixed levels, by the same compiled edge as the vine's passes.
    """
    dtype, result = dtype_of(pairs), np.zeros((len(dependent), 2))
    with eagerly():
        levels, weights = map(np.asarray, numerical.rule(2, dtype))
        for edge, pair in members(pairs, dependent, dtype).items():
            alone = Staged({0: pair}, from_trees([[(0, 1)]], order=[0, 1]), dtype)
            u = alone.transform(levels, INVERSE_ROSENBLATT)
            means = weights @ (12 * (u - 0.5).prod(axis=1)), weights @ alone.logpdf(u)
            result[edge] = means if pair._admissible() else np.nan
    return result


def read_names(names: Sequence[Any] | None, dim: int) -> list[Any]:
    """One label for each variable."""
    if len(labels := list(range(dim) if names is None else names)) != dim:
        raise ValueError(f"names must hold {dim} labels, one for each variable, not {len(labels)}.")
    return labels


def summarise(
    pairs: AbstractCopula, structure: Structure, names: Sequence[Any] | None, most: int
) -> str:
    """`VineCopula.summary`."""
    labels = read_names(names, structure.dim)
    rho, information = strengths(pairs, structure.dependent).T
    unwrapped = members(pairs, structure.dependent, dtype_of(pairs))
    lines = [
        f"Vine of {structure.dim} variables: {structure.dependent.sum()} of {len(rho)} edges are "
        f"dependent, with {information.sum():.3f} nats of mutual information"
    ]
    for t, tree in enumerate(to_trees(structure)):
        first = edge_count(structure.dim, t)
        used = first + np.flatnonzero(structure.dependent[first : first + len(tree)])
        if not len(used):
            continue
        total = information[used].sum()
        lines += ["", f"Tree {t + 1}: {len(used)} of {len(tree)} edges, {total:.3f} nats"]
        lines += [f"{'rho':>8}{'nats':>8}  {'pair':12}edge"] * (most > 0)
        for e in used[np.argsort(-information[used], kind="stable")][:most]:
            kind = type(unwrapped[e]).__name__
            lines.append(
                f"{rho[e]:8.3f}{information[e]:8.3f}  {kind:11} {tree[e - first].label(labels)}"
            )
        lines += [f"{'':18}and {len(used) - most} weaker"] * (len(used) > most > 0)
    return "\n".join(lines)
