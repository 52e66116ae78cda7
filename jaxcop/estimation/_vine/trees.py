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

from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.vine.links import up
from jaxcop._copula.vine.structure import edge_count
from jaxcop._util.arrays import side_by_side
from jaxcop.estimation._estimator import Estimator
from jaxcop.estimation._vine.pairs import PairFit, fit_edge, unfitted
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


@partial(jax.jit, static_argnums=(0, 1))
def plant(estimator: Estimator | None, trees: int, u: Array, weights: Array, plan: Plan) -> Growth:
    """The vine before its first tree, for points `(n, d)`."""
    dim = u.shape[1]
    size = -(-2 * (dim - 1) // TILE) * TILE
    index = jnp.arange(size, dtype=np.int32)
    columns = Columns(
        jnp.pad(u.T, [(0, size - dim), (0, 0)], constant_values=0.5),
        index,
        index,
        jnp.where(index < dim, np.int32(0), dim),
        jnp.pad(plan.first, (0, size - dim)),
    )
    fit = jax.eval_shape(partial(fit_edge, estimator), u[:, :2], weights, u[0, 0], u[0, 0])
    one = Edges(fit, index[:2], index[:2], plan.first[0])
    room = edge_count(dim, trees) + dim
    edges = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), one)
    return Growth(columns, edges, jnp.zeros((), np.int32))


def grow(
    estimator: Estimator | None, growth: Growth, tree: Array, weights: Array, plan: Plan
) -> Growth:
    """Add the tree with this number."""
    (columns, edges, empty_trees), dim = growth, len(plan.first)
    start, real = edge_count(dim, tree), jnp.arange(dim - 1, dtype=np.int32) < dim - 1 - tree
    going = empty_trees < plan.patience
    values, still = lax.stop_gradient((columns.values, weights))
    found = screen(values, still, columns.node, columns.hub, dim, going)
    if plan.sources is None:
        sources, tested = _choose(found, columns.first, dim - tree), found.column >= 0
    else:
        sources = lax.dynamic_slice_in_dim(plan.sources, start, dim - 1)
    a, b = columns.node[sources].T
    if plan.sources is not None:
        tested = jnp.zeros((dim, dim), bool).at[a, b].max(real)
    dependent = real & going & discoveries(p_values(found, still.sum()), tested, plan.level)[a, b]

    def edge(spare: AbstractCopula, parts: tuple[Array, ...]) -> Any:
        source, dependent, needed, rho, strength = parts
        inputs = columns.values[source]

        def fitted() -> tuple[PairFit, Array]:
            u = side_by_side(list(inputs))
            fit = fit_edge(estimator, u, weights, rho, strength)
            return fit, jnp.stack(up(fit.pair, *inputs, np.ones(2, bool), density=False)[:2])

        fit, outputs = lax.cond(needed, fitted, lambda: (unfitted(spare, inputs.dtype), inputs))
        kept = jax.tree.map(partial(jnp.where, dependent), fit, unfitted(fit.pair, inputs.dtype))
        return fit.pair, (kept, jnp.where(dependent, outputs, inputs))

    # The very first edge is always fitted, so that there is a valid pair to fill unused places.
    needed = dependent.at[0].max(tree == 0)
    spare = jax.tree.map(lambda x: x[0], edges.fits.pair)
    parts = sources, dependent, needed, found.rho[a, b], found.strength[a, b]
    fits, outputs = lax.scan(edge, spare, parts)[1]
    new = Edges(fits, columns.variable[sources], sources, dependent)
    return Growth(
        _next_columns(columns, new, outputs, real),
        jax.tree.map(lambda x, y: lax.dynamic_update_slice_in_dim(x, y, start, 0), edges, new),
        jnp.where(dependent.any(), 0, empty_trees + 1),
    )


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
