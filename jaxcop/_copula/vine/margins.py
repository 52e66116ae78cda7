"""The margins of a vine that have a closed form."""

import itertools
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.vine.notation import from_trees
from jaxcop._copula.vine.stack import independence, take
from jaxcop._copula.vine.structure import Structure, edge_count, is_subvine, places
from jaxcop._util.arrays import dtype_of, matmul, transform
from jaxcop.bases._basis import cross_gram

if TYPE_CHECKING:
    from jaxcop._copula.vine.copula import VineCopula


def exact_margin(vine: "VineCopula", axes: tuple[int, ...]) -> AbstractCopula | None:
    """A pair, a smaller vine or a ⋆-product, for one concrete vine. `None` if there is none."""
    structure, chosen = vine._on_host("margin"), np.isin(np.arange(vine.dim), axes)
    if is_subvine(structure, chosen):
        return vine.pair(*axes) if len(axes) == 2 else _subvine(vine, structure, chosen, axes)
    if len(axes) > 2 or structure.dependent[vine.dim - 1 :].any():
        return None
    # With one tree the variables are a Markov chain along any path.
    path = _path(structure.ends[: vine.dim - 1][structure.dependent[: vine.dim - 1]], *axes)
    if path is None:
        return independence(dtype_of(vine))
    steps: list[Any] = [vine.pair(a, b) for a, b in itertools.pairwise(path)]
    return reduce(_star, steps) if all(isinstance(step, Copula) for step in steps) else None


def _subvine(
    vine: "VineCopula", structure: Structure, chosen: np.ndarray, axes: tuple[int, ...]
) -> "VineCopula":
    trees = min(structure.trees, len(axes) - 1)
    kept = np.flatnonzero(chosen[structure.ends[: edge_count(vine.dim, trees)]].all(axis=1))
    numbers = np.zeros(vine.dim, int)
    numbers[list(axes)] = np.arange(len(axes))
    tree, _ = places(len(axes), trees)
    small = from_trees([numbers[structure.ends[kept[tree == t]]].tolist() for t in range(trees)])
    return vine._of(small.skipping(~structure.dependent[kept]), take(vine.pairs, kept))


def _path(edges: np.ndarray, start: int, end: int) -> list[int] | None:
    """The nodes from `start` to `end` in a forest, or `None` if they are not connected."""
    neighbours: dict[int, list[int]] = {}
    for a, b in [*edges.tolist(), *edges[:, ::-1].tolist()]:
        neighbours.setdefault(a, []).append(b)
    paths = [[start]]
    while paths:
        if (path := paths.pop())[-1] == end:
            return path
        paths += [[*path, k] for k in neighbours.get(path[-1], []) if k not in path[-2:]]
    return None


def _star(a: Copula, b: Copula) -> Copula:
    left = transform(a.coefficients, [cross_gram(a.bases[1], b.bases[0]).T])
    return Copula(matmul(left, b.coefficients), (a.bases[0], b.bases[1]))
