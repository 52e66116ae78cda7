"""The passes through a vine. Each is a loop whose body, one edge, is compiled once.

`pairs` is a copula whose leaves have a leading axis over the edges. Values are held as one row for
each variable or output, so an edge reads and writes contiguous memory.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula import edges
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.numerical import is_point, is_rounding
from jaxcop._copula.vine.structure import Chain, Structure, chains, places
from jaxcop._util.arrays import clamp, divide, side_by_side
from jaxcop._util.batching import one_at_a_time

# A block of rows holds at most this many numbers, and has at most this many rows.
_BLOCK_NUMBERS, _BLOCK_ROWS = 2**25, 2**17
# From this many rows on, a CPU takes a batch of vines one by one, and so skips what each can skip.
_ROWS_FOR_A_LOOP = 256

_checkpoint = partial(jax.checkpoint, prevent_cse=False)


def logpdf(pairs: AbstractCopula, structure: Structure, u: Array) -> Array:
    """The sum of the pairs' log densities."""
    return _in_blocks(_logpdf, 4 * structure.dim, pairs, structure, u)


def rosenblatt(pairs: AbstractCopula, structure: Structure, u: Array) -> Array:
    """The cdf of each variable given those drawn before it."""
    return _in_blocks(_rosenblatt, 5 * structure.dim, pairs, structure, u)


def inverse_rosenblatt(pairs: AbstractCopula, structure: Structure, w: Array) -> Array:
    """Draw the variables in order, each by inverting the pairs of its chain."""
    return _in_blocks(_inverse_rosenblatt, _value_count(structure), pairs, structure, w)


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
    n = len(rows[0])
    count = -(-n // min(max(_BLOCK_NUMBERS // width, 1), _BLOCK_ROWS))
    if n >= _ROWS_FOR_A_LOOP:
        kernel = one_at_a_time(kernel)
    if count <= 1:
        return kernel(pairs, structure, *rows)
    padding = [(0, -n % count), (0, 0)]
    blocks = [jnp.pad(x, padding, "edge").reshape(count, -1, x.shape[1]) for x in rows]
    result = lax.map(_checkpoint(lambda block: kernel(pairs, structure, *block)), blocks)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:n], result)


# Up the trees, edge by edge


def transforms(pair: AbstractCopula, u: Array) -> Array:
    """The two outputs of an edge as `(2, n)`, for inputs `(n, 2)`."""
    return edges.inside(jnp.stack([pair._hfunc2(u), pair._hfunc1(u)]))


def _ascend(
    pairs: AbstractCopula,
    structure: Structure,
    u: Array,
    gather: Callable[[Any, Array, Array, Array], Any],
    start: Any,
    density: bool,
) -> Any:
    """Fold `gather(total, edge, outputs, log_density)` over the edges."""
    dim, (tree, number) = structure.dim, places(structure.dim, structure.trees)
    # A tree reads only the one before it, so two trees' outputs take turns in one buffer.
    reads = structure.sources + (tree % 2 * 2 * dim)[:, None]
    writes = (tree + 1) % 2 * 2 * dim + 2 * number

    @_checkpoint
    def dependent(pair: AbstractCopula, first: Array, second: Array) -> tuple[Array, Array]:
        points = side_by_side([first, second])
        return transforms(pair, points), pair._logpdf(points) if density else jnp.zeros_like(first)

    def independent(_: AbstractCopula, first: Array, second: Array) -> tuple[Array, Array]:
        return jnp.stack([first, second]), jnp.zeros_like(first)

    def step(carry: tuple[Array, Any], edge: tuple[Any, ...]) -> tuple[tuple[Array, Any], None]:
        (values, total), (index, pair, read, write) = carry, edge
        inputs = _row(values, read[0]), _row(values, read[1])
        outputs, log = lax.cond(structure.dependent[index], dependent, independent, pair, *inputs)
        values = lax.dynamic_update_slice_in_dim(values, outputs, write, 0)
        return (values, gather(total, index, outputs, log)), None

    values = jnp.pad(u.T, [(0, 3 * dim), (0, 0)])
    indices = np.arange(len(tree), dtype=np.int32)
    return lax.scan(step, (values, start), (indices, pairs, reads, writes))[0][1]


def _logpdf(pairs: AbstractCopula, structure: Structure, u: Array) -> Array:
    def add(total: Array, edge: Array, outputs: Array, log: Array) -> Array:
        return total + log

    return _ascend(pairs, structure, u, add, jnp.zeros_like(u[:, 0]), density=True)


def _rosenblatt(pairs: AbstractCopula, structure: Structure, u: Array) -> Array:
    later = structure.later

    def overwrite(w: Array, edge: Array, outputs: Array, log: Array) -> Array:
        # A variable's last edge with an earlier one conditions it on all that matter.
        return w.at[structure.ends[edge, later[edge]]].set(_row(outputs, later[edge]))

    return _ascend(pairs, structure, u, overwrite, u.T, density=False).T


def _row(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False)


# Variable by variable, along each one's chain


class _Link(NamedTuple):
    """An edge as one of its variables sees it: `partner` is the input on the other side."""

    pair: AbstractCopula
    side: int
    partner: Array

    def points(self, own: Array) -> Array:
        return side_by_side([self.partner, own] if self.side else [own, self.partner])

    def own_cdf(self, own: Array) -> Array:
        return (edges.hfunc1 if self.side else edges.hfunc2)(self.pair, self.points(own))

    def own_quantile(self, level: Array) -> Array:
        inverse = self.pair._hinv1 if self.side else self.pair._hinv2
        return edges.inside(inverse(self.points(level)))

    def partner_cdf(self, own: Array) -> Array:
        cdf = self.pair._hfunc2 if self.side else self.pair._hfunc1
        return edges.inside(cdf(self.points(own)))


def _along(
    links: tuple[AbstractCopula, Array, Array],
    dependent: Callable[[_Link, Any, Any], Any],
    independent: Callable[[Array, Any, Any], Any],
    start: Any,
    extra: Any = None,
    reverse: bool = False,
) -> Any:
    """Scan a chain with `dependent(link, carry, extra)` or `independent(partner, carry, extra)`."""

    def on_side(side: int, pair: AbstractCopula, partner: Array, *rest: Any) -> Any:
        return dependent(_Link(pair, side, partner), *rest)

    branches = [lambda _, *rest: independent(*rest)]
    branches += [_checkpoint(partial(on_side, side)) for side in (0, 1)]

    def step(carry: Any, link: tuple[Any, ...]) -> Any:
        pair, case, partner, extra = link
        return lax.switch(case, branches, pair, partner, carry, extra)

    return lax.scan(step, start, (*links, extra), reverse=reverse)


def _descend(
    links: tuple[AbstractCopula, Array, Array], level: Array, known: tuple[Array, Array] | None
) -> tuple[Array, tuple[Array, Array]]:
    """The variable whose conditional cdf is `level`, and the two outputs of each edge.

    `known` holds flags `(n,)` for rows that need no inversion, and their inputs `(T, n)`.
    """

    def dependent(link: _Link, level: Array, kept: Array) -> Any:
        own = link.own_quantile(level)
        own = own if known is None else jnp.where(known[0], kept, own)
        return own, (level, link.partner_cdf(own))

    def independent(partner: Array, level: Array, kept: Array) -> Any:
        return level, (level, partner)

    return _along(links, dependent, independent, level, known and known[1], reverse=True)


def _each_variable(
    pairs: AbstractCopula, structure: Structure, draw: Callable[..., Any], *columns: Array
) -> Any:
    """Run `own, outputs, result = draw(links, *column)` in order. Results are `(d, n)`."""

    def step(values: Array, chain: Chain) -> tuple[Array, Any]:
        links = jax.tree.map(lambda x: x[chain.edges], pairs), chain.case, values[chain.partners]
        own, outputs, result = draw(links, *(_row(x, chain.variable) for x in transposed))
        for side, output in enumerate(outputs):
            values = values.at[chain.outputs[:, side]].set(output, mode="promise_in_bounds")
        return values.at[chain.variable].set(own), result

    transposed = [x.T for x in columns]
    values = jnp.zeros((_value_count(structure), len(columns[0])), columns[0].dtype)
    results = lax.scan(step, values, chains(structure))[1]
    return jax.tree.map(lambda x: x[jnp.argsort(structure.order)], results)


def _value_count(structure: Structure) -> int:
    """The variables, the outputs, and a row for what is thrown away."""
    return structure.dim + 2 * len(structure.ends) + 1


def _inverse_rosenblatt(pairs: AbstractCopula, structure: Structure, w: Array) -> Array:
    def draw(links: Any, level: Array) -> Any:
        own, outputs = _descend(links, level, None)
        return own, outputs, own

    return _each_variable(pairs, structure, draw, w).T


def _propose(
    pairs: AbstractCopula, structure: Structure, lower: Array, upper: Array, levels: Array
) -> tuple[Array, Array]:
    def dependent(link: _Link, carry: tuple[Array, Array], _: None) -> Any:
        ends, log = carry
        inner = edges.inside(ends[2])
        log += link.pair._logpdf(link.points(inner))
        return (lax.map(link.own_cdf, ends), log), inner

    def independent(partner: Array, carry: tuple[Array, Array], _: None) -> Any:
        return carry, edges.inside(carry[0][2])

    def draw(links: Any, low: Array, high: Array, level: Array) -> Any:
        # The side's ends climb the chain, and so does a point in case they are too close.
        inner = low + level * (high - low)
        start = jnp.stack([low, high, inner]), jnp.zeros_like(low)
        free = jnp.all((low == 0) & (high == 1))
        climbing = links[0], jnp.where(free, 0, links[1]), links[2]
        ((a, b, top), log_density), inputs = _along(climbing, dependent, independent, start)
        point = is_point(low, high) | is_rounding(a, b)
        target = edges.inside(jnp.where(point, top, a + level * (b - a)))
        own, outputs = _descend(links, target, (point, inputs))
        mean = divide(b - a, jnp.where(point, 0, high - low), 1.0)
        value = jnp.where(point, inner, clamp(own, low, high))
        value = jnp.where(level == 0, low, jnp.where(level == 1, high, value))
        return own, outputs, (value, jnp.where(point, log_density, jnp.log(mean)))

    u, logs = _each_variable(pairs, structure, draw, lower, upper, levels)
    return u.T, logs.sum(axis=0)
