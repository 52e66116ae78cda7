"""Grow a vine by one tree: choose its edges, fit their pairs, and pass the data on.

This is the greedy method of Dißmann et al. (2013). Every tree is padded to the size of the first,
so one compiled step serves them all.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.vine.structure import edge_count
from jaxcop.estimation._vine.pairs import PairFit, unfitted
from jaxcop.estimation._vine.screening import TILE, Screen, discoveries, p_values, screen

# More than any edge's strength, so that the variables to be drawn first join each other first.
_PRIORITY = 100.0


class Plan(NamedTuple):
    """What the user asked for, as arrays, so that another request compiles nothing.

    Attributes:
        sources: `(E + d, 2)` as in `Structure`, or `None` to choose the edges.
        first: `(d,)` flags for the variables that are to be drawn first.
        level: The false discovery rate among the dependent edges.
        patience: After this many trees in a row without a dependent edge, the rest are independent.
    """

    sources: Any
    first: Any
    level: Any
    patience: Any


class Columns(NamedTuple):
    """The data that a tree reads: the variables, or the outputs of the tree before.

    Two columns can be paired if they are conditioned on the same variables, which is when they
    have the same `hub`: a node of the tree before. `first` flags those that involve no variable
    but the ones to be drawn first.
    """

    values: Array
    variable: Array
    node: Array
    hub: Array
    first: Array


class Edges(NamedTuple):
    """One entry for each edge."""

    fits: PairFit
    ends: Array
    sources: Array
    dependent: Array


class Growth(NamedTuple):
    """A vine under construction. `edges` has room for a padded tree after the last one."""

    columns: Columns
    edges: Edges
    empty_trees: Array


class Tree(NamedTuple):
    """The edges of the next tree, padded to `d − 1`.

    Attributes:
        sources: The two columns of each.
        inputs: Their values, `(d − 1, 2, n)`.
        rho: Spearman's ρ between them.
        dependent: Whether the test finds them dependent.
        wanted: Whether to fit a pair. The very first edge gets one in any case, so that there is a
            valid pair to stand at the independent edges.
    """

    sources: Array
    inputs: Array
    rho: Array
    dependent: Array
    wanted: Array


@partial(jax.jit, static_argnums=0)
def plant(trees: int, u: Array, blank: PairFit, first: Array) -> Growth:
    """The vine before its first tree, for points `(n, d)` and pairs shaped as `blank`."""
    dim = u.shape[1]
    size = -(-2 * (dim - 1) // TILE) * TILE
    index = jnp.arange(size, dtype=np.int32)
    columns = Columns(
        jnp.pad(u.T, [(0, size - dim), (0, 0)], constant_values=0.5),
        index,
        index,
        jnp.where(index < dim, np.int32(0), dim),
        jnp.pad(first, (0, size - dim)),
    )
    room, one = edge_count(dim, trees) + dim, Edges(blank, index[:2], index[:2], first[0])
    edges = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), one)
    return Growth(columns, edges, jnp.zeros((), np.int32))


@jax.jit
def next_tree(
    columns: Columns, empty_trees: Array, number: Array, weights: Array, plan: Plan
) -> Tree:
    """Choose the edges of the tree with this number, or look them up, and test them."""
    dim, going = len(plan.first), empty_trees < plan.patience
    values, weights = lax.stop_gradient((columns.values, weights))
    found, real = screen(values, weights, columns.node, columns.hub, dim, going), _real(dim, number)
    if plan.sources is None:
        sources = _choose(found, columns.first, dim - number)
    else:
        sources = lax.dynamic_slice_in_dim(plan.sources, edge_count(dim, number), dim - 1)
    a, b = columns.node[sources].T
    # Chosen edges are the best of many, so all the candidates count as tested.
    tested = jnp.zeros((dim, dim), bool).at[a, b].max(real) | (plan.sources is None) & (
        found.column >= 0
    )
    significant = discoveries(p_values(found, weights.sum()), tested, plan.level)
    dependent = real & going & significant[a, b]
    wanted = dependent.at[0].max(number == 0)
    return Tree(sources, columns.values[sources], found.rho[a, b], dependent, wanted)


def add_tree(growth: Growth, number: Array, tree: Tree, fits: PairFit, outputs: Array) -> Growth:
    """Record a tree. Where no pair was wanted, `fits` and `outputs` may hold anything."""
    (columns, edges, empty_trees), dim = growth, len(tree.rho) + 1
    spare = jax.tree.map(lambda x, y: jnp.where(number == 0, x[0], y[0]), fits, edges.fits).pair
    stand_in = unfitted(spare, outputs.dtype)

    def settle(dependent: Array, fit: PairFit, outputs: Array, inputs: Array) -> Any:
        return jax.tree.map(partial(jnp.where, dependent), (fit, outputs), (stand_in, inputs))

    fits, outputs = jax.vmap(settle)(tree.dependent, fits, outputs, tree.inputs)
    new = Edges(fits, columns.variable[tree.sources], tree.sources, tree.dependent)
    start = edge_count(dim, number)
    return Growth(
        _next_columns(columns, new, outputs, _real(dim, number)),
        jax.tree.map(lambda x, y: lax.dynamic_update_slice_in_dim(x, y, start, 0), edges, new),
        jnp.where(tree.dependent.any(), 0, empty_trees + 1),
    )


def _real(dim: int, number: Array) -> Array:
    """Which of a padded tree's edges exist."""
    return jnp.arange(dim - 1, dtype=np.int32) < dim - 1 - number


def _choose(found: Screen, first: Array, nodes: Array) -> Array:
    """The sources `(d − 1, 2)` of a maximum spanning tree, by Prim's algorithm."""
    column, dim = found.column, len(found.column)
    gain = jnp.nan_to_num(found.strength)
    gain = jnp.where(first[column] & first[column.T], gain + _PRIORITY, gain)
    gain = jnp.where(column >= 0, gain, -jnp.inf)

    def attach(k: Array, state: _Prim) -> _Prim:
        outside = state.outside.at[state.newest].set(False)
        closer = gain[state.newest] > state.best
        best = jnp.where(closer, gain[state.newest], state.best)
        anchor = jnp.where(closer, state.newest, state.anchor)
        new = jnp.argmax(jnp.where(outside, best, -jnp.inf)).astype(np.int32)
        source = jnp.stack([column[anchor[new], new], column[new, anchor[new]]])
        return _Prim(new, outside, best, anchor, state.sources.at[k].set(source))

    zeros = jnp.zeros((dim, 2), np.int32)
    unseen = jnp.full(dim, -jnp.inf, gain.dtype)
    start = _Prim(zeros[0, 0], jnp.ones(dim, bool), unseen, zeros[:, 0], zeros[1:])
    return lax.fori_loop(np.int32(0), nodes - 1, attach, start).sources


class _Prim(NamedTuple):
    newest: Array
    outside: Array
    best: Array  # For each node, its heaviest edge into the tree,
    anchor: Array  # and that edge's other end.
    sources: Array


def _next_columns(columns: Columns, tree: Edges, outputs: Array, real: Array) -> Columns:
    dim, size = len(real) + 1, len(columns.hub)

    def flat(x: Array, fill: float) -> Array:
        x = x.reshape(-1, *x.shape[2:])
        return jnp.concatenate([x, jnp.full((size - len(x), *x.shape[1:]), fill, x.dtype)])

    # An output is conditioned on all that the node on the other side involves.
    hub = jnp.where(real[:, None], columns.node[tree.sources[:, ::-1]], dim)
    first = columns.first[tree.sources] & columns.first[tree.sources[:, ::-1]]
    node = jnp.arange(size, dtype=np.int32) // 2
    return Columns(flat(outputs, 0.5), flat(tree.ends, 0), node, flat(hub, dim), flat(first, 0))
