"""The passes through a vine. Each is a loop whose body, one edge, is compiled once.

`pairs` is a copula whose leaves have a leading axis over the edges. Values are held as one row for
each variable or output, so an edge reads and writes contiguous memory.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.export import is_symbolic_dim

from jaxcop._copula import edges
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.numerical import is_point, is_rounding
from jaxcop._copula.vine import links
from jaxcop._copula.vine.structure import (
    Chain,
    Descent,
    Structure,
    chains,
    descent,
    descent_rows,
    places,
)
from jaxcop._util.arrays import clamp, divide
from jaxcop._util.batching import any_in_batch
from jaxcop._util.blocks import map_blocks

T = TypeVar("T")

# A block of rows holds at most this many numbers, and has at most this many rows.
_BLOCK_NUMBERS, _BLOCK_ROWS = 2**25, 2**17

_checkpoint = partial(jax.checkpoint, prevent_cse=False)


def logpdf(pairs: AbstractCopula, structure: Structure, u: Array) -> Array:
    """The sum of the pairs' log densities."""
    return _in_blocks(_logpdf, 4 * structure.dim, pairs, structure, u)


def rosenblatt(pairs: AbstractCopula, structure: Structure, u: Array) -> Array:
    """The cdf of each variable given those drawn before it."""
    return _in_blocks(_rosenblatt, 5 * structure.dim, pairs, structure, u)


def inverse_rosenblatt(pairs: AbstractCopula, structure: Structure, w: Array) -> Array:
    """Draw the variables in order, each by inverting the pairs of its chain."""
    return _in_blocks(_inverse_rosenblatt, descent_rows(structure), pairs, structure, w)


def propose(
    pairs: AbstractCopula, structure: Structure, lower: Array, upper: Array, levels: Array
) -> tuple[Array, Array]:
    """`AbstractCopula._propose` in one pass: each variable within its side, given the earlier."""
    return _in_blocks(_propose, _value_count(structure), pairs, structure, lower, upper, levels)


def _in_blocks(
    kernel: Callable[..., Any],
    width: int,
    pairs: AbstractCopula,
    structure: Structure,
    *rows: Array,
) -> Any:
    """`kernel` on equal blocks of rows, for each of which it holds `width` numbers."""
    if is_symbolic_dim(n := rows[0].shape[0]):
        return map_blocks(lambda block: kernel(pairs, structure, *block), rows, width)
    count = -(-n // min(max(_BLOCK_NUMBERS // width, 1), _BLOCK_ROWS))
    if count <= 1:
        return kernel(pairs, structure, *rows)
    padding = [(0, -n % count), (0, 0)]
    blocks = [jnp.pad(x, padding, "edge").reshape(count, -1, x.shape[1]) for x in rows]
    result = lax.map(_checkpoint(lambda block: kernel(pairs, structure, *block)), blocks)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:n], result)


def _branch(flag: Array, dependent: Callable[..., T], independent: Callable[..., T], *x: Any) -> T:
    """`lax.cond`, but a batch of vines skips `dependent` too if none of them needs it."""

    def both(*x: Any) -> T:
        return jax.tree.map(partial(jnp.where, flag), dependent(*x), independent(*x))

    return lax.cond(any_in_batch(flag), both, independent, *x)


# Up the trees, edge by edge


def _ascend(
    pairs: AbstractCopula,
    structure: Structure,
    u: Array,
    needed: Array,
    density: bool,
    gather: Callable[[Array, Array, Array, Array, Array], Array],
    start: Array,
) -> Array:
    """Fold `gather(total, edge, first_output, second_output, log_density)` over the edges."""
    dim, (tree, number) = structure.dim, places(structure.dim, structure.trees)
    # A tree reads only the one before it, so two trees' outputs take turns in one buffer.
    reads = structure.sources + (tree % 2 * 2 * dim)[:, None]
    writes = (tree + 1) % 2 * 2 * dim + 2 * number
    dependent = _checkpoint(partial(links.up, density=density))

    def independent(pair: AbstractCopula, first: Array, second: Array, needed: Array) -> Any:
        return first, second, jnp.zeros_like(first)

    def step(carry: tuple[Array, Array], edge: tuple[Any, ...]) -> tuple[tuple[Array, Array], None]:
        (values, total), (index, pair, read, write) = carry, edge
        inputs = pair, _row(values, read[0]), _row(values, read[1]), needed[index]
        first, second, log = _branch(structure.dependent[index], dependent, independent, *inputs)
        values = _with_row(_with_row(values, write, first), write + 1, second)
        return (values, gather(total, index, first, second, log)), None

    values = jnp.pad(u.T, [(0, 3 * dim), (0, 0)])
    indices = np.arange(len(tree), dtype=np.int32)
    return lax.scan(step, (values, start), (indices, pairs, reads, writes))[0][1]


def _logpdf(pairs: AbstractCopula, structure: Structure, u: Array) -> Array:
    def add(total: Array, edge: Array, first: Array, second: Array, log: Array) -> Array:
        return total + log

    return _ascend(pairs, structure, u, structure.needed, True, add, jnp.zeros_like(u[:, 0]))


def _rosenblatt(pairs: AbstractCopula, structure: Structure, u: Array) -> Array:
    later = structure.later

    def overwrite(w: Array, edge: Array, first: Array, second: Array, log: Array) -> Array:
        # A variable's last edge with an earlier one conditions it on all that matter.
        return _with_row(
            w, structure.ends[edge, later[edge]], jnp.where(later[edge], second, first)
        )

    needed = structure.needed | jax.nn.one_hot(later, 2, dtype=bool)
    return _ascend(pairs, structure, u, needed, False, overwrite, u.T).T


def _row(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False)


def _with_row(values: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, row, index, 0)


# Down the trees, edge by edge


def _inverse_rosenblatt(pairs: AbstractCopula, structure: Structure, w: Array) -> Array:
    steps, tops = descent(structure)

    @_checkpoint
    def dependent(edge: Array, side: Array, *inputs: Array) -> tuple[Array, Array]:
        return links.facing(links.down, jax.tree.map(lambda x: x[edge], pairs), side, *inputs)

    def independent(edge: Array, side: Array, partner: Array, level: Array, needed: Array) -> Any:
        return level, partner

    def step(carry: tuple[Array, Array], at: Descent) -> tuple[tuple[Array, Array], None]:
        values, level = carry
        level = jnp.where(at.starts, _row(values, at.level), level)
        inputs = at.edge, at.side, _row(values, at.partner), level, at.other != spare
        own, other = _branch(structure.dependent[at.edge], dependent, independent, *inputs)
        return (_with_row(_with_row(values, at.own, own), at.other, other), own), None

    spare = descent_rows(structure) - 1
    values = jnp.zeros((spare + 1, len(w)), w.dtype).at[tops].set(w.T)
    return lax.scan(step, (values, w[:, 0]), steps)[0][0][: structure.dim].T


# Variable by variable, along each one's chain


class _Links(NamedTuple):
    """A chain with its pairs, and the values `(T, n)` of its partners; or one edge of it."""

    pair: AbstractCopula
    dependent: Array
    side: Array
    needed: Array
    partner: Array


def _along(
    chain: _Links,
    dependent: Callable[..., Any],
    independent: Callable[..., Any],
    start: Any,
    extra: Array | None = None,
    reverse: bool = False,
) -> Any:
    """Scan a chain by functions of `(pair, link, carry, extra)`. The chain's variable is second."""

    @_checkpoint
    def turned(pair: AbstractCopula, link: _Links, *rest: Any) -> Any:
        return links.facing(dependent, pair, link.side, link, *rest)

    def step(carry: Any, parts: tuple[_Links, Array | None]) -> Any:
        link, extra = parts
        return _branch(link.dependent, turned, independent, link.pair, link, carry, extra)

    return lax.scan(step, start, (chain, extra), reverse=reverse)


def _invert(pair: AbstractCopula, link: _Links, level: Array, _: None) -> Any:
    own, other = links.down(pair, link.partner, level, link.needed)
    return own, (level, other)


def _pass_down(pair: AbstractCopula, link: _Links, level: Array, _: None) -> Any:
    return level, (level, link.partner)


def _each_variable(
    pairs: AbstractCopula, structure: Structure, draw: Callable[..., Any], *points: Array
) -> Any:
    """Run `own, outputs, result = draw(links, *columns)` in order. Results are `(d, n)`."""

    def step(values: Array, chain: Chain) -> tuple[Array, Any]:
        own_pairs = jax.tree.map(lambda x: x[chain.edges], pairs)
        partners = values.at[chain.partners].get(mode="promise_in_bounds")
        found = _Links(own_pairs, chain.dependent, chain.side, chain.needed, partners)
        own, outputs, result = draw(found, *(_row(x, chain.variable) for x in transposed))
        for side, output in enumerate(outputs):
            values = values.at[chain.outputs[:, side]].set(output, mode="promise_in_bounds")
        return _with_row(values, chain.variable, own), result

    transposed = [x.T for x in points]
    values = jnp.zeros((_value_count(structure), len(points[0])), points[0].dtype)
    results = lax.scan(step, values, chains(structure))[1]
    return jax.tree.map(lambda x: x[jnp.argsort(structure.order)], results)


def _value_count(structure: Structure) -> int:
    """The variables, the outputs, and a row for what is thrown away."""
    return structure.dim + 2 * len(structure.ends) + 1


def _propose(
    pairs: AbstractCopula, structure: Structure, lower: Array, upper: Array, levels: Array
) -> tuple[Array, Array]:
    def climb(pair: AbstractCopula, link: _Links, carry: tuple[Array, Array], _: None) -> Any:
        def one(own: Array) -> tuple[Array, Array, Array]:
            needed = jnp.stack([link.needed, True])
            other, cdf, log = links.up(pair, link.partner, edges.inside(own), needed)
            return other, edges.settle(own, cdf), log

        others, ends, logs = lax.map(one, carry[0])
        return (ends, carry[1] + logs[2]), (edges.inside(ends[2]), others[2])

    def pass_up(pair: AbstractCopula, link: _Links, carry: tuple[Array, Array], _: None) -> Any:
        return carry, (edges.inside(carry[0][2]), link.partner)

    def draw(chain: _Links, low: Array, high: Array, level: Array) -> Any:
        # The side's ends climb the chain, and so does a point in case they are too close.
        inner = low + level * (high - low)
        start = jnp.stack([low, high, inner]), jnp.zeros_like(low)
        bounded = chain._replace(dependent=chain.dependent & jnp.any((low > 0) | (high < 1)))
        ((a, b, _), log_density), climbed = _along(bounded, climb, pass_up, start)
        point = is_point(low, high) | is_rounding(a, b)
        wide = chain._replace(dependent=chain.dependent & ~point.all())
        target = edges.inside(jnp.where(point, 0.5, a + level * (b - a)))
        own, outputs = _along(wide, _invert, _pass_down, target, reverse=True)
        outputs = [jnp.where(point[None], *both) for both in zip(climbed, outputs, strict=True)]
        value = jnp.where(point | (level == 0) | (level == 1), inner, clamp(own, low, high))
        mean = divide(b - a, jnp.where(point, 0, high - low), 1.0)
        return edges.inside(value), outputs, (value, jnp.where(point, log_density, jnp.log(mean)))

    u, logs = _each_variable(pairs, structure, draw, lower, upper, levels)
    return u.T, logs.sum(axis=0)
