"""The margins of a vine that have a closed form."""

import itertools
from collections.abc import Callable
from functools import reduce

import numpy as np

from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.vine.notation import from_trees
from jaxcop._copula.vine.stack import independence, pair_between, take
from jaxcop._copula.vine.structure import Structure, edge_count, is_subvine, places
from jaxcop._util.arrays import dtype_of, matmul, transform
from jaxcop.bases._basis import cross_gram


def exact_margin(
    pairs: AbstractCopula,
    structure: Structure,
    axes: tuple[int, ...],
    vine: Callable[[Structure, AbstractCopula], AbstractCopula],
) -> AbstractCopula | None:
    """A pair, a smaller `vine`, a ⋆-product or else `None`, for a structure in NumPy."""
    dim, chosen = structure.dim, np.isin(np.arange(structure.dim), axes)
    if is_subvine(structure, chosen):
        if len(axes) == 2:
            return pair_between(pairs, structure, *axes)
        small, kept = _subvine(structure, chosen, axes)
        return vine(small, take(pairs, kept))
    if len(axes) > 2 or structure.dependent[dim - 1 :].any():
        return None
    # With one tree the variables are a Markov chain along any path.
    path = _path(structure.ends[: dim - 1][structure.dependent[: dim - 1]], *axes)
    if path is None:
        return independence(dtype_of(pairs))
    steps = [pair_between(pairs, structure, a, b) for a, b in itertools.pairwise(path)]
    matrices = [step for step in steps if isinstance(step, Copula)]
    return reduce(_star, matrices) if len(matrices) == len(steps) else None


def _subvine(
    structure: Structure, chosen: np.ndarray, axes: tuple[int, ...]
) -> tuple[Structure, np.ndarray]:
    """The structure of the chosen variables, and which edges it keeps."""
    trees = min(structure.trees, len(axes) - 1)
    kept = np.flatnonzero(chosen[structure.ends[: edge_count(structure.dim, trees)]].all(axis=1))
    numbers = np.zeros(structure.dim, int)
    numbers[list(axes)] = np.arange(len(axes))
    tree, _ = places(len(axes), trees)
    small = from_trees([numbers[structure.ends[kept[tree == t]]].tolist() for t in range(trees)])
    return small.skipping(~structure.dependent[kept]), kept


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
