"""The estimator for any number of variables."""

import dataclasses
import numbers
from collections.abc import Hashable, Sequence
from typing import Any, final

import numpy as np

from jaxcop._copula.vine.notation import Edge, from_trees, read_structure, to_trees
from jaxcop._copula.vine.structure import Structure, draw_order, edge_count, is_subvine
from jaxcop._data.sample import Sample
from jaxcop._util.checks import different_axes, whole
from jaxcop._util.pytree import options
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._method import as_estimator
from jaxcop.estimation._vine.driver import Task, fit_vine
from jaxcop.estimation._vine.trees import Plan

# The first tree compares all pairs of variables. An edge of the default takes 25 kB in float64.
MOST_VARIABLES, MOST_EDGES = 2_000, 20_000
# A chosen truncation ends the vine after this many trees in a row without a dependent edge.
_PATIENCE = 2


@final
@options
class Vine(Estimator):
    """Choose a regular vine and fit its pairs, tree by tree. The result is a `models.VineCopula`.

    Each tree is the maximum spanning tree of the sum of the squared Legendre coefficients up to
    degree four, which sees dependence of any shape. An edge that shows none is set to independence.
    The time is linear in the rows and in the edges.

    A large tie, a censored value or a gap is replaced by a point drawn inside its range, given the
    rest of its row. The draws are fixed, so the same table gives the same fit. Censored values and
    gaps are drawn again from the fitted vine, in up to eight rounds.

    The whole fit works under `jit` and `vmap`. It is differentiable in the weights, and in the data
    if the margins are known or soft. The choices of edges have no derivative, and the fit jumps
    where they change: for training, give a `structure` and `level=1`.

    Args:
        pairs: The estimator of each pair, or a parametric family. The default is `LogSpline`,
            mixed with narrow Gaussian copulas where two columns are near-duplicates.
        structure: The trees, in any form that `VineCopula` takes. By default they are chosen. As in
            `first`, a list of edges may call the variables by the names of a frame's columns.
        truncation: The number of trees. By default there are as many as `structure` has. Without
            one there are as many as 20,000 edges allow, and once two in a row show no dependence,
            the rest are independent.
        first: Variables to be drawn first, so that conditioning on their values is exact. They
            are names of columns, or else positions. Integers that are all names count as names.
        level: The expected share of a tree's dependent edges that are so only by chance. At 1 every
            edge is fitted.
        progress: Whether to show a progress bar, outside `jit`. It needs `jaxcop[progress]`.

    Diagnostics:
        `edges`: the number of dependent edges. `trees`: the last tree that has one. `loglik_trees`
        `(truncation,)`: what each tree adds to the mean log density of the fitted points.

    Raises:
        ValueError: For a malformed structure, naming the edge; for more than 2,000 variables; and
            for a truncation or structure of more than 20,000 edges.

    Example:
        >>> z = np.random.default_rng(0).normal(size=(500, 3))
        >>> x = np.c_[z[:, 0], z[:, 0] ** 2 + z[:, 1] / 2, z[:, 0] + z[:, 2]]
        >>> vine = jc.fit(x, jc.Vine(jc.estimation.EmpiricalBernstein(8))).copula
        >>> sorted(vine.trees[0])
        [(0, 1, ()), (0, 2, ())]
    """

    pairs: Any = None
    _: dataclasses.KW_ONLY
    structure: Any = None
    truncation: int | None = None
    first: Sequence[Hashable] = ()
    level: float = 0.3
    progress: bool = False

    def __post_init__(self) -> None:
        if self.pairs is not None:
            object.__setattr__(self, "pairs", as_estimator(self.pairs))
        if self.structure is not None and not isinstance(self.structure, _Given):
            object.__setattr__(self, "structure", _Given.read(self.structure))
        if self.truncation is not None:
            whole(self.truncation, "truncation", 1)
        several = np.iterable(self.first) and not isinstance(self.first, str)
        object.__setattr__(
            self, "first", tuple(map(_plain, self.first if several else [self.first]))
        )
        if not (isinstance(self.level, numbers.Real) and 0 < self.level <= 1):  # type: ignore[operator]
            raise ValueError(f"level must be above 0 and at most 1, not {self.level!r}.")

    @property
    def uses_boxes(self) -> bool:
        return True

    def resolve(self, rows: int, dim: int) -> "Vine":
        if dim > MOST_VARIABLES:
            raise ValueError(
                f"A vine takes at most {MOST_VARIABLES:,} variables, not {dim:,}. If the rows are "
                "the variables, transpose the table; otherwise use estimation.OneFactor()."
            )
        if self.structure is not None and (own := len(self.structure.order)) != dim:
            raise ValueError(f"The structure has {own} variables, but the data have {dim}.")
        if (count := edge_count(dim, self._trees(dim))) > MOST_EDGES:
            raise ValueError(
                f"{self._trees(dim)} trees on {dim:,} variables have {count:,} edges, and the "
                f"limit is {MOST_EDGES:,}. Pass truncation={_most_trees(dim)} or less."
            )
        first = different_axes(self.first, dim, "first", least=1) if self.first else ()
        pairs = None if self.pairs is None else self.pairs.resolve(rows, 2)
        return dataclasses.replace(self, pairs=pairs, first=first)

    def _by_position(self, names: Sequence[Hashable], constants: Sequence[Hashable]) -> "Vine":
        """The same with positions for names. A constant column is known without being drawn."""
        first, structure = self.first, self.structure
        if all(name in (*names, *constants) for name in first):
            first = [name for name in first if name not in constants]
        if structure is not None and structure.labels:
            structure = structure.at(_positions(structure.labels, names, constants, "structure"))
        first = _positions(first, names, constants, "first")
        return dataclasses.replace(self, first=first, structure=structure)

    def estimate(self, sample: Sample) -> Fit:
        dim, trees = sample.dim, self._trees(sample.dim)
        first, sources, order = np.isin(np.arange(dim), np.array(self.first)), None, None
        if self.structure is not None:
            sources, order = _given_arrays(self.structure, trees, first)
        chosen = self.structure is None and self.truncation is None
        level = np.asarray(self.level, sample.lower.dtype)
        plan = Plan(sources, order, first, level, np.int32(_PATIENCE if chosen else dim))
        return fit_vine(Task(self.pairs, trees, self.progress), sample, plan)

    def _trees(self, dim: int) -> int:
        if self.structure is not None:
            return min(self.truncation or dim, len(self.structure.trees))
        return min(self.truncation or _most_trees(dim), dim - 1)


@options
class _Given:
    """A checked structure, as a hashable value. Its variable k is the user's `labels[k]`."""

    trees: tuple[tuple[tuple[int, int], ...], ...]
    order: tuple[int, ...]
    labels: tuple[Hashable, ...] = ()  # None for a matrix or a vine, which go by position.

    @classmethod
    def read(cls, description: Any) -> "_Given":
        if not (labels := _labels(description)):
            return cls.of(read_structure(description))
        if set(labels) == set(range(len(labels))):
            return cls.of(read_structure(description), tuple(range(len(labels))))

        def number(item: Any) -> Any:
            if isinstance(item, Hashable) and item in labels:
                return labels.index(item)
            if isinstance(item, str) or not np.iterable(item):
                raise ValueError(f"The structure names {item!r}, which its first tree lacks.")
            return list(map(number, item))

        trees = [[list(map(number, edge)) for edge in tree] for tree in description]
        try:
            return cls.of(from_trees(trees), labels)
        except ValueError as error:
            raise ValueError(f"{error} (Variable k here is entry k of {list(labels)}.)") from None

    def at(self, positions: Sequence[int]) -> "_Given":
        """The same trees with `positions[k]` for variable k."""
        trees = [[(positions[a], positions[b]) for a, b in tree] for tree in self.trees]
        return self.of(from_trees(trees))

    @classmethod
    def of(cls, structure: Structure, labels: tuple[Hashable, ...] = ()) -> "_Given":
        trees = tuple(tuple(edge[:2] for edge in tree) for tree in to_trees(structure))
        return cls(trees, tuple(structure.order.tolist()), labels)

    def __repr__(self) -> str:
        return f"<{len(self.trees)} trees on {len(self.order)} variables>"


def _plain(name: Any) -> Hashable:
    return name.item() if hasattr(name, "item") and name.dtype.kind not in "mM" else name


def _labels(description: Any) -> tuple[Hashable, ...]:
    """What a list of trees calls its variables. Nothing for another form, or a malformed one."""
    try:
        edges = [] if isinstance(description[0][0], Edge) else description[0]
        labels = tuple(dict.fromkeys(_plain(x) for a, b, *_ in edges for x in (a, b)))
    except (TypeError, ValueError, LookupError):
        return ()
    return labels if len(labels) == len(edges) + 1 or not _are_positions(labels) else ()


def _are_positions(labels: Sequence[Hashable]) -> bool:
    return all(isinstance(label, numbers.Real) for label in labels)


def _positions(
    labels: Sequence[Any], names: Sequence[Hashable], constants: Sequence[Hashable], title: str
) -> Sequence[int]:
    if not (unknown := [label for label in labels if label not in names]):
        return list(map(names.index, labels))
    if _are_positions(labels) and all(k in range(-len(names), len(names)) for k in labels):
        return labels
    fault = "constant, so the copula leaves it out" if unknown[0] in constants else "no column"
    raise ValueError(
        f"{title} names {unknown[0]!r}, which is {fault}. Use the names {list(names)!r:.300}, or "
        f"else different axes from 0 to {len(names) - 1}."
    )


def _given_arrays(given: _Given, trees: int, first: np.ndarray) -> tuple[np.ndarray, Any]:
    structure = from_trees(given.trees[:trees], given.order)
    if not is_subvine(structure, first):
        raise ValueError(
            f"The variables {np.flatnonzero(first).tolist()} cannot be drawn first, since they do "
            "not form a vine of their own in this structure. Leave out `first` or `structure`."
        )
    order = draw_order(structure, ~first) if first.any() else structure.order
    return np.pad(structure.sources, [(0, structure.dim), (0, 0)]), order


def _most_trees(dim: int) -> int:
    return int(np.sum(edge_count(dim, np.arange(1, dim)) <= MOST_EDGES))
