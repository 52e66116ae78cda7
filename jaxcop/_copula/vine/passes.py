"""The passes through a vine, edge by edge: up the trees for densities, and down them for draws.

A pass works on a *buffer*, with one row of n values for each variable or output that is still
wanted, and its *plan* says which rows each edge reads and writes. In a compiled program the buffer
is an array and the steps are one loop. From Python both are lists, and only an edge is compiled.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.vine import links
from jaxcop._copula.vine.links import Flags, Link
from jaxcop._copula.vine.structure import Structure, counts, places
from jaxcop._util.arrays import Numbers, namespace, once
from jaxcop._util.blocks import map_in_blocks_of
from jaxcop._util.stages import fold, when

T = TypeVar("T")
# As a list it holds arrays of JAX's or NumPy's, and `None` in the rows that are yet to be written.
Buffer = Array | list[Any]
# A step of a plan with the pair on its edge: a list of those, or one with stacked leaves.
Steps = tuple[Any, Link] | list[tuple[Any, Link | None]]
# `rise` or `fall`: from a pair, its flags and some rows, to as many new rows.
Edge = Callable[..., tuple[Array, ...]]

# A block of points has a buffer of at most this many numbers, and at most this many points.
_BLOCK_NUMBERS, _BLOCK_POINTS = 2**25, 2**17


class Pass(NamedTuple):
    """One way through a vine."""

    # From a structure to an index of its edges, in the order of the visits, and their steps.
    plan: Callable[[Structure], tuple[Any, Any]]
    # What one step computes.
    edge: Edge
    # From that, the steps and a buffer that starts with the d variables, to the rows of the result.
    run: Callable[[Edge, Steps, Buffer, int], Buffer]
    # How many rows that buffer has.
    height: Callable[[Structure], int]

    def in_one_loop(self, pairs: AbstractCopula, structure: Structure, u: Array) -> Array:
        """The pass as part of a compiled program, from `(n, d)` to one column for each result."""
        (edges, steps), dim, height = self.plan(structure), structure.dim, self.height(structure)
        pairs = jax.tree.map(lambda x: x[edges], pairs)
        edge = jax.checkpoint(self.edge, prevent_cse=False)

        def block(u: Array) -> Array:
            buffer = jnp.pad(u.T, [(0, height - dim), (0, 0)])
            return jnp.asarray(self.run(edge, (steps, pairs), buffer, dim)).T

        return map_in_blocks_of(most_points(height), block, u)


def most_points(height: int) -> int:
    """The points of a block whose buffer has `height` rows."""
    return min(max(_BLOCK_NUMBERS // height, 1), _BLOCK_POINTS)


def row(buffer: Buffer, index: Array) -> Array:
    """One row of a buffer."""
    if isinstance(buffer, list):
        return buffer[index]
    # Fused into a write, this read would make XLA copy the whole buffer.
    return once(lax.dynamic_index_in_dim(buffer, index, 0, False, allow_negative_indices=False))


def _with_row(buffer: Buffer, index: Array, values: Array) -> Buffer:
    """The buffer with one row replaced. The old buffer is not to be used again."""
    if isinstance(buffer, list):
        buffer[index] = values
        return buffer
    return lax.dynamic_update_index_in_dim(buffer, values, index, 0, allow_negative_indices=False)


def _through(steps: Steps, visit: Callable[[T, Any], T], state: T) -> T:
    return reduce(visit, steps, state) if isinstance(steps, list) else fold(visit, state, steps)


# Up the trees. A tree reads only the one before it, so two trees' outputs take turns in the first
# 4d rows of the buffer.


class _Rise(NamedTuple):
    """One step up."""

    dependent: Array
    inputs: Array  # The rows that the two sides read.
    outputs: Array  # The rows that they write.
    needed: Numbers  # Whether anything reads each of those.
    later: Array  # The side whose variable is drawn later.
    variable: Array  # That variable.


class _Ascent(NamedTuple):
    buffer: Buffer
    log_density: Array  # Of the edges so far.


def _ascent(structure: Structure, to_levels: bool) -> tuple[slice, _Rise]:
    dim, (tree, number) = structure.dim, places(structure.dim, structure.trees)
    later, sides = structure.later, np.arange(2, dtype=np.int32)[None]
    inputs = structure.sources + (tree % 2 * 2 * dim)[:, None]
    outputs = ((tree + 1) % 2 * 2 * dim + 2 * number)[:, None] + sides
    needed = structure.needed | (to_levels & (later[:, None] == sides))
    variable = _on_side(later, *structure.ends.T)
    return slice(None), _Rise(structure.dependent, inputs, outputs, needed, later, variable)


def rise(
    pair: Link, needed: Flags, first: Array, second: Array, *total: Array
) -> tuple[Array, ...]:
    """`links.up`. The log density is added to `total` if there is one, and else not computed."""
    first, second, log = links.up(pair, first, second, needed, density=bool(total))
    return first, second, *(x + log for x in total)


def _up_one(
    rise: Edge, buffer: Buffer, at: _Rise, pair: Link, *total: Array
) -> tuple[Buffer, tuple[Array, ...]]:
    inputs = row(buffer, at.inputs[0]), row(buffer, at.inputs[1]), *total
    found = when(at.dependent, partial(rise, pair, at.needed, *inputs), inputs)
    return _with_row(_with_row(buffer, at.outputs[0], found[0]), at.outputs[1], found[1]), found


def _log_density(rise: Edge, steps: Steps, buffer: Buffer, dim: int) -> Buffer:
    def visit(state: _Ascent, step: tuple[_Rise, Link]) -> _Ascent:
        buffer, (_, _, total) = _up_one(rise, state.buffer, *step, state.log_density)
        return _Ascent(buffer, total)

    zeros = namespace(buffer[0]).zeros_like(buffer[0])
    return [_through(steps, visit, _Ascent(buffer, zeros)).log_density]


def _levels(rise: Edge, steps: Steps, buffer: Buffer, dim: int) -> Buffer:
    # The last d rows hold each variable's cdf given those of the earlier ones that it has met.
    def visit(buffer: Buffer, step: tuple[_Rise, Link]) -> Buffer:
        at, (buffer, outputs) = step[0], _up_one(rise, buffer, *step)
        return _with_row(buffer, 4 * dim + at.variable, _on_side(at.later, *outputs))

    if isinstance(buffer, list):
        buffer[-dim:] = buffer[:dim]
    else:
        buffer = buffer.at[-dim:].set(buffer[:dim])
    return _through(steps, visit, buffer)[-dim:]


# Down the trees. The variables are drawn in order, each by inverting the edges that join it to the
# earlier ones, from the highest. Its own row holds first its uniform number and at last its draw.


class _Fall(NamedTuple):
    """One step down."""

    dependent: Array
    side: Array  # That of the variable which is being drawn.
    variable: Array
    partner: Array  # The row that the other side reads.
    own: Array  # The row for the output on the variable's side.
    other: Array  # The row for the output on the other side.
    needed: Numbers  # Whether anything reads that.


def _descent_height(structure: Structure) -> int:
    """A row for each variable, one for each edge's partner, and one for all that is not read."""
    return structure.dim + len(structure.ends) + 1


def _descent(structure: Structure) -> tuple[Array, _Fall]:
    xp, dim, side = namespace(structure.ends), structure.dim, structure.later
    tree, _ = places(dim, structure.trees)
    variable, partner = _on_side(side, *structure.ends.T), _on_side(1 - side, *structure.inputs.T)
    # In the numbering of `Structure.inputs`.
    values, outputs = np.arange(dim + 2 * len(tree)), dim + 2 * np.arange(len(tree), dtype=np.int32)
    own, other = outputs + side, outputs + 1 - side
    kept = (values < dim) | (counts(partner, len(values)) > 0)
    rows = xp.where(kept, xp.cumsum(kept, dtype=np.int32) - 1, _descent_height(structure) - 1)
    steps = _Fall(
        structure.dependent, side, variable, rows[partner], rows[own], rows[other], kept[other]
    )
    edges = xp.argsort(structure.position[variable] * structure.trees - tree)
    return edges, jax.tree.map(lambda x: x[edges], steps)


def fall(pair: Link, needed: Array, partner: Array, level: Array) -> tuple[Array, Array]:
    """`links.down`."""
    return links.down(pair, partner, level, needed)


def _draws(fall: Edge, steps: Steps, buffer: Buffer, dim: int) -> Buffer:
    def visit(buffer: Buffer, step: tuple[_Fall, Link]) -> Buffer:
        at, pair = step
        partner, level = row(buffer, at.partner), row(buffer, at.variable)
        invert = partial(links.facing, fall, pair, at.side, at.needed, partner, level)
        unchanged: tuple[Array, ...] = level, partner
        found, other = when(at.dependent, invert, unchanged)
        # The first write must wait for both reads, or XLA would copy the buffer.
        buffer = _with_row(_with_row(buffer, at.other, other), at.own, level)
        return _with_row(buffer, at.variable, found)

    return _through(steps, visit, buffer)[:dim]


def _on_side(side: Array | int, first: Array, second: Array) -> Array:
    if isinstance(side, int):
        return second if side else first
    return namespace(side).where(side == 1, second, first)


LOG_DENSITY = Pass(partial(_ascent, to_levels=False), rise, _log_density, lambda vine: 4 * vine.dim)
ROSENBLATT = Pass(partial(_ascent, to_levels=True), rise, _levels, lambda vine: 5 * vine.dim)
INVERSE_ROSENBLATT = Pass(_descent, fall, _draws, _descent_height)
