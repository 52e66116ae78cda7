"""Grow a vine by one tree: choose its edges, record their pairs, and pass the data on.

This is the greedy method of Dißmann et al. (2013). Concrete data are worked by NumPy, so nothing is
compiled for their width. Every tree is padded to the size of the first, so under a trace one step
serves them all.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxcop._copula.vine.structure import edge_count
from jaxcop._util.arrays import Numbers, Scalar, along, namespace
from jaxcop._util.blocks import pad_rows
from jaxcop._util.host import detach, put_rows
from jaxcop._util.stages import repeat, when
from jaxcop.estimation._vine.pairs import PairFit, unfitted
from jaxcop.estimation._vine.screening import discoveries, p_values, screen

# More than any edge's strength, so that the variables to be drawn first join each other first.
_PRIORITY = 100.0


class Plan(NamedTuple):
    """What the user asked for, as arrays, so that another request compiles nothing.

    Attributes:
        sources: `(E + d, 2)` as in `Structure`, or `None` to choose the edges.
        order: That of the draws, or `None` to choose it.
        first: `(d,)` flags for the variables that are to be drawn first.
        level: The false discovery rate among the dependent edges.
        patience: After this many trees in a row without a dependent edge, the rest are independent.
    """

    sources: Numbers | None
    order: Numbers | None
    first: Numbers
    level: Numbers
    patience: Scalar


class Columns(NamedTuple):
    """The data that a tree reads: two columns for each of d nodes, some of them unused.

    A node is a variable, which uses its first column, or an edge of the tree before, with its two
    outputs.

    Attributes:
        values: `(2d, n)`.
        variable: The one that each column is about.
        hub: A node of the tree before, or d for an unused column. Columns with the same hub are
            conditioned on the same variables, and so can be paired.
        first: Whether a column involves no variable but those to be drawn first.
    """

    values: Numbers
    variable: Numbers
    hub: Numbers
    first: Numbers


class Edges(NamedTuple):
    """One entry for each edge. The last three are as in `Structure`."""

    fits: PairFit
    ends: Numbers
    sources: Numbers
    dependent: Numbers


class Growth(NamedTuple):
    """A vine under construction. `edges` has room for a padded tree after the last one."""

    columns: Columns
    edges: Edges
    empty_trees: Scalar


class Tree(NamedTuple):
    """The edges of the next tree, padded to `d − 1`.

    Attributes:
        columns: The two that each reads.
        inputs: Their values, `(d − 1, 2, n)`.
        rho: Spearman's ρ between them.
        dependent: Whether the test finds them dependent.
        wanted: Whether to fit a pair. The very first edge gets one in any case, so that there is a
            valid pair to stand at the independent edges.
    """

    columns: Numbers
    inputs: Numbers
    rho: Numbers
    dependent: Numbers
    wanted: Numbers


def plant(trees: int, u: Numbers, blank: PairFit, first: Numbers) -> Growth:
    """The vine before its first tree, for points `(n, d)` and pairs shaped as `blank`."""
    xp, dim = namespace(u), u.shape[1]
    variable, hub = np.arange(2 * dim, dtype=np.int32) // 2, np.array([0, dim] * dim, np.int32)
    columns = Columns(xp.repeat(u.T, 2, axis=0), variable, hub, xp.repeat(first, 2))
    room, one = edge_count(dim, trees) + dim, Edges(blank, hub[:2], hub[:2], np.zeros((), bool))
    edges = jax.tree.map(lambda x: xp.zeros((room, *x.shape), x.dtype), one)
    return Growth(columns, edges, np.int32(0))


def next_tree(growth: Growth, number: Numbers, weights: Numbers, plan: Plan) -> Tree:
    """Choose the edges of the tree with this number, or look them up, and test them."""
    columns, going = growth.columns, growth.empty_trees < plan.patience
    xp, dim, weights = namespace(columns.values), len(plan.first), detach(weights)
    found, slots = screen(detach(columns.values), weights, columns.hub, going), _slots(dim)
    if plan.sources is None:
        joinable, column = _candidates(columns.hub)
        gain = xp.where(found.strength > 0, found.strength, 0)
        gain = xp.where(columns.first[column] & columns.first[column.T], gain + _PRIORITY, gain)
        a, b = _spanning_tree(xp.where(joinable, gain, -np.inf), dim - number), slots + 1
        pairs = xp.stack([column[a, b], column[b, a]], axis=1)
    else:
        pairs = plan.sources[edge_count(dim, number) + slots] * _columns_per_source(number)
        a, b = pairs.T // 2

    def test() -> Numbers:
        p, real = p_values(found, weights.sum()), _real(dim, number)
        if plan.sources is not None:
            return real & discoveries(p[a, b], real, plan.level)
        # Chosen edges are the best of many, so all the candidates count as tested.
        return real & discoveries(p, joinable, plan.level)[a, b]

    dependent = when(going, test, xp.zeros(dim - 1, bool))
    wanted = dependent | (number + slots == 0)
    return Tree(pairs, columns.values[pairs], found.rho[a, b], dependent, wanted)


def add_tree(
    growth: Growth, number: Numbers, tree: Tree, fits: PairFit, outputs: Numbers
) -> Growth:
    """Record a tree. Where no pair was wanted, `fits` and `outputs` may hold anything."""
    (columns, edges, empty_trees), xp, dim = growth, namespace(outputs), len(tree.rho) + 1

    def if_dependent(x: Numbers, otherwise: Numbers) -> Numbers:
        return xp.where(along(tree.dependent, 0, x.ndim), x, otherwise)

    spare = jax.tree.map(lambda x, y: xp.where(number == 0, x[0], y[0]), fits, edges.fits)
    fits = jax.tree.map(lambda x, y: if_dependent(x, y[None]), fits, unfitted(spare))
    sources = tree.columns // _columns_per_source(number)
    new, start = (
        Edges(fits, columns.variable[tree.columns], sources, tree.dependent),
        edge_count(dim, number),
    )
    # An output is conditioned on all that the node on the other side involves.
    hub = xp.where(_real(dim, number)[:, None], tree.columns[:, ::-1] // 2, dim)
    first = columns.first[tree.columns] & columns.first[tree.columns[:, ::-1]]
    parts = Columns(if_dependent(outputs, tree.inputs), new.ends, hub, first)
    fills = Columns(0.5, 0, dim, False)  # type: ignore[arg-type]
    return Growth(
        jax.tree.map(
            lambda x, fill: pad_rows(x.reshape(-1, *x.shape[2:]), 2 * dim, fill), parts, fills
        ),
        jax.tree.map(lambda x, y: put_rows(x, start, y), edges, new),
        xp.where(tree.dependent.any(), 0, empty_trees + 1),
    )


def _slots(dim: int) -> np.ndarray:
    return np.arange(dim - 1, dtype=np.int32)


def _real(dim: int, number: Numbers) -> Numbers:
    """Which of a padded tree's edges exist."""
    return _slots(dim) + number < dim - 1


def _columns_per_source(number: Numbers) -> Numbers:
    """A `Structure` counts the first tree's sources by variable, and the later ones by column."""
    return (number == 0).astype(np.int32) + 1


def _candidates(hub: Numbers) -> tuple[Numbers, Numbers]:
    """For each two nodes, whether they can be joined, and by which of the first one's columns."""
    dim = len(hub) // 2
    hubs, nodes = hub.reshape(dim, 2), np.arange(dim, dtype=np.int32)[:, None]
    first, second = (
        (own < dim) & ((own == hubs[None, :, 0]) | (own == hubs[None, :, 1]))
        for own in (hubs[:, :1], hubs[:, 1:])
    )
    return (first | second) & (nodes != nodes.T), 2 * nodes + second.astype(np.int32)


class _Prim(NamedTuple):
    newest: Numbers
    count: Numbers  # type: ignore[assignment]
    outside: Numbers
    best: Numbers  # For each node, its heaviest edge into the tree,
    anchor: Numbers  # and that edge's other end.


def _spanning_tree(gain: Numbers, nodes: Numbers) -> Numbers:
    """For each node but the first, its parent in a maximum spanning tree, by Prim's algorithm."""
    xp, index = namespace(gain), np.arange(len(gain), dtype=np.int32)

    def attach(state: _Prim) -> _Prim:
        outside = state.outside & (index != state.newest)
        closer = outside & (gain[state.newest] > state.best)
        best = xp.where(closer, gain[state.newest], state.best)
        newest = xp.where(outside, best, -np.inf).argmax().astype(np.int32)
        return _Prim(
            newest, state.count + 1, outside, best, xp.where(closer, state.newest, state.anchor)
        )

    start = _Prim(index[0], index[1], index >= 0, xp.full_like(gain[0], -np.inf), 0 * index)
    return repeat(lambda state: state.count < nodes, attach, start).anchor[1:]
