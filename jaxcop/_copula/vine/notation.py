"""Read and write a vine's structure on the host: as lists of edges, or as an R-vine matrix."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcop._copula.vine.structure import Structure, draw_order, edge_count, places
from jaxcop._util.arrays import is_concrete

_FORMS = (
    "A structure is a list of trees, each a list of edges (a, b) or (a, b, given), as in "
    "[[(0, 1), (1, 2)], [(0, 2, (1,))]]; or pyvinecopulib's square matrix; or a VineCopula."
)


class Edge(NamedTuple):
    """The pair of variables `a` and `b` given those in `given`."""

    a: int
    b: int
    given: tuple[int, ...] | None = None

    def label(self, names: Sequence[Any] | None = None) -> str:
        """As in `0, 2 | 1`."""
        parts = [(self.a, self.b), *([self.given] if self.given else [])]
        return " | ".join(", ".join(str(names[k] if names else k) for k in part) for part in parts)

    def __repr__(self) -> str:
        return repr(tuple(self))


Trees = tuple[tuple[Edge, ...], ...]


def read_structure(description: Any) -> Structure:
    """The structure that a user describes, with every edge dependent, in NumPy arrays."""
    if hasattr(description, "_on_host"):
        vine = description._on_host("A vine that serves as a structure")
        return vine.skipping(np.zeros_like(vine.dependent))
    description = getattr(description, "matrix", description)
    if not is_concrete(description):
        raise ValueError(
            "A structure is checked on the host, so it cannot be traced. Close over it, or make it "
            "a static argument."
        )
    try:
        is_matrix = np.ndim(description[0][0]) == 0
    except ValueError:  # An edge with its conditioning set is ragged.
        is_matrix = False
    except (TypeError, LookupError):
        raise ValueError(f"{_FORMS} Got {description!r:.80}.") from None
    return _from_matrix(description) if is_matrix else from_trees(description)


def from_trees(trees: Sequence[Sequence[Any]], order: Any = None) -> Structure:
    """Check that these are the first trees of a regular vine, and index them."""
    dim = len(trees[0]) + 1
    if len(trees) >= dim:
        raise ValueError(
            f"A vine of {dim} variables has at most {dim - 1} trees, not {len(trees)}."
        )
    # For each variable, the outputs of the last tree that are its cdf, by what they are given.
    outputs: list[dict[frozenset[int], int]] = [{frozenset(): k} for k in range(dim)]
    ends, sources = [], []
    for t, tree in enumerate(trees):
        forest = _Forest(dim - t)
        following: list[dict[frozenset[int], int]] = [{} for _ in range(dim)]
        for k, entry in enumerate(tree):
            a, b, given = edge = _read_edge(entry, t, dim)
            shared = [
                x for x in outputs[a] if x in outputs[b] and given in (None, tuple(sorted(x)))
            ]
            if not shared:
                raise _fault(edge, t, _why_not_adjacent(edge, t, outputs))
            source = outputs[a][shared[0]], outputs[b][shared[0]]
            if not forest.join(*(x // 2 if t else x for x in source)):
                raise _fault(edge, t, "repeats an edge or closes a cycle. Each tree must be a tree")
            following[a][shared[0] | {b}], following[b][shared[0] | {a}] = 2 * k, 2 * k + 1
            ends.append((a, b))
            sources.append(source)
        if len(tree) != dim - 1 - t:
            raise ValueError(
                f"Tree {t + 1} of a vine of {dim} variables needs {dim - 1 - t} edges, but has "
                f"{len(tree)}: {list(tree)!r:.200}. List the independent ones too."
            )
        outputs = following
    arrays = np.array(ends, np.int32), np.array(sources, np.int32), np.ones(len(ends), bool)
    structure = Structure(np.zeros(dim, np.int32), *arrays, len(trees))
    if order is None:
        order = draw_order(structure, structure.order)
    else:
        _check_order(structure, order)
    return structure.drawn_in(np.asarray(order, np.int32))


def to_trees(structure: Structure) -> Trees:
    """The edges of each tree, with their conditioning sets."""
    given: list[tuple[int, ...]] = [()] * structure.dim
    trees = []
    for t in range(structure.trees):
        span = slice(edge_count(structure.dim, t), edge_count(structure.dim, t + 1))
        rows = zip(structure.ends[span].tolist(), structure.sources[span, 0].tolist(), strict=True)
        trees.append(tuple(Edge(a, b, given[source]) for (a, b), source in rows))
        given = [tuple(sorted((*(rest or ()), x))) for a, b, rest in trees[-1] for x in (b, a)]
    return tuple(trees)


def to_matrix(structure: Structure) -> np.ndarray:
    """The R-vine matrix in pyvinecopulib's convention, whose variables count from 1."""
    dim, ends = structure.dim, structure.ends
    position = structure.position[ends]
    matrix = np.zeros((dim, dim), np.uint64)
    matrix[np.arange(dim), np.arange(dim)[::-1]] = structure.order + 1
    tree, _ = places(dim, structure.trees)
    matrix[tree, dim - 1 - position.max(axis=1)] = structure.order[position.min(axis=1)] + 1
    return np.asfortranarray(matrix)


def _from_matrix(description: Any) -> Structure:
    try:
        matrix = np.asarray(description, float)
    except (TypeError, ValueError):
        raise ValueError(f"{_FORMS} Got {description!r:.80}.") from None
    dim = len(matrix)
    if matrix.shape != (dim, dim) or dim < 2 or np.any(matrix % 1 != 0):
        raise ValueError(f"{_FORMS} Got numbers of shape {matrix.shape}.")
    entries = matrix.astype(int) - 1
    diagonal = entries[::-1].diagonal()
    if sorted(diagonal) != list(range(dim)):
        raise ValueError(
            f"The antidiagonal of an R-vine matrix must hold each of 1 to {dim} once, but holds "
            f"{(diagonal + 1).tolist()}. The matrix is upper left triangular, as in pyvinecopulib."
        )
    count = max([t + 1 for t in range(dim - 1) if matrix[t, : dim - 1 - t].any()], default=1)
    trees = [
        [(diagonal[k], entries[t, k], entries[:t, k].tolist()) for k in range(dim - 1 - t)]
        for t in range(count)
    ]
    try:
        return from_trees(trees, diagonal[::-1])
    except ValueError as error:
        raise ValueError(f"{error} (Variable k here is k + 1 in the matrix.)") from None


def _read_edge(entry: Any, tree: int, dim: int) -> Edge:
    try:
        a, b, given = entry if len(entry) == 3 else (*entry, None)
        variables: list[Any] = [a, b, *(() if given is None else np.atleast_1d(given).tolist())]
    except (TypeError, ValueError):
        raise ValueError(f"Tree {tree + 1} holds {entry!r}, which is no edge. {_FORMS}") from None
    if not all(isinstance(k, int | np.integer) for k in variables):
        raise ValueError(f"The edge {entry!r} of tree {tree + 1} must name variables by position.")
    edge = Edge(
        int(variables[0]),
        int(variables[1]),
        None if given is None else tuple(sorted(variables[2:])),
    )
    if min(variables) < 0 or max(variables) >= dim:
        reason = f"names a variable outside 0 to {dim - 1}. The first tree has {dim - 1} edges"
        raise _fault(edge, tree, f"{reason}, so the vine has {dim} variables")
    if len(set(variables)) < len(variables):
        raise _fault(edge, tree, "names a variable twice")
    if edge.given is not None and len(edge.given) != tree:
        raise _fault(edge, tree, f"must be given {tree} variable(s), not {len(edge.given)}")
    return edge


def _why_not_adjacent(edge: Edge, tree: int, outputs: list[dict[frozenset[int], int]]) -> str:
    reason = f"must join two edges of tree {tree} that share a node (the proximity condition)"
    if edge.given is None:
        return f"{reason}, and no two such edges differ in just these variables"
    lacking = edge.b if frozenset(edge.given) in outputs[edge.a] else edge.a
    return f"{reason}, but no edge there gives the law of {lacking} given {list(edge.given)}"


def _check_order(structure: Structure, order: Any) -> None:
    """Each variable must be the later one of at most one edge in each tree, from the first up."""
    if sorted(order) != list(range(structure.dim)):
        raise ValueError(f"The order {list(order)} must hold each variable once.")
    tree, number = places(structure.dim, structure.trees)
    seen = set()
    for e, position in enumerate(np.argsort(order)[structure.ends].max(axis=1).tolist()):
        if position <= tree[e] or (tree[e], position) in seen:
            edge = to_trees(structure)[tree[e]][number[e]]
            raise _fault(edge, tree[e], f"does not fit the order {np.asarray(order).tolist()}")
        seen.add((tree[e], position))


def _fault(edge: Edge, tree: int, reason: str) -> ValueError:
    return ValueError(f"The edge ({edge.label()}) of tree {tree + 1} {reason}.")


class _Forest:
    """Disjoint sets of nodes, to find the edge that closes a cycle."""

    def __init__(self, nodes: int) -> None:
        self.parents = list(range(nodes))

    def root(self, node: int) -> int:
        while self.parents[node] != node:
            self.parents[node] = node = self.parents[self.parents[node]]
        return node

    def join(self, first: int, second: int) -> bool:
        """Join two nodes, unless they are connected already."""
        first, second = self.root(first), self.root(second)
        self.parents[first] = second
        return first != second
