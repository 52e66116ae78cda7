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
from jaxcop._copula.vine.links import Link
from jaxcop._copula.vine.structure import Structure, counts, places
from jaxcop._util.arrays import namespace
from jaxcop._util.blocks import map_in_blocks_of
from jaxcop._util.stages import fold, when

T = TypeVar("T")
Buffer = Array | list[Any]
# A step of a plan with the pair on its edge: a list of those, or one with stacked leaves.
Steps = tuple[Any, Link] | list[tuple[Any, Link | None]]

# A block of points has a buffer of at most this many numbers, and at most this many points.
_BLOCK_NUMBERS, _BLOCK_POINTS = 2**25, 2**17


class Pass(NamedTuple):
    """One way through a vine."""

    # From a structure to an index of its edges, in the order of the visits, and their steps.
    plan: Callable[[Structure], tuple[Any, Any]]
    # From the steps and a buffer that starts with the variables, to the rows of the result.
    run: Callable[[Steps, Buffer, int], Buffer]
    # How many rows that buffer has.
    height: Callable[[Structure], int]

    def in_one_loop(self, pairs: AbstractCopula, structure: Structure, u: Array) -> Array:
        """The pass as part of a compiled program, from `(n, d)` to one column for each result."""
        (edges, steps), dim, height = self.plan(structure), structure.dim, self.height(structure)
        pairs = jax.tree.map(lambda x: x[edges], pairs)

        def block(u: Array) -> Array:
            buffer = jnp.pad(u.T, [(0, height - dim), (0, 0)])
            return jnp.asarray(self.run((steps, pairs), buffer, dim)).T

        return in_blocks(block, u, height)


def in_blocks(fn: Callable[[Any], T], points: Any, height: int) -> T:
    """`fn(points)`, for an `fn` whose buffer has `height` rows."""
    return map_in_blocks_of(min(max(_BLOCK_NUMBERS // height, 1), _BLOCK_POINTS), fn, points)


def row(buffer: Buffer, index: Any) -> Array:
    """One row of a buffer."""
    if isinstance(buffer, list):
        return buffer[index]
    return lax.dynamic_index_in_dim(buffer, index, keepdims=False, allow_negative_indices=False)


def with_row(buffer: Buffer, index: Any, values: Array) -> Buffer:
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
    needed: Array  # Whether anything reads each of those.
    later: Array  # The side whose variable is drawn later.
    variable: Array  # That variable.


class _Ascent(NamedTuple):
    buffer: Buffer
    log_density: Array | None  # Of the edges so far, if it is wanted.


def _ascent(structure: Structure, to_levels: bool) -> tuple[slice, _Rise]:
    dim, (tree, number) = structure.dim, places(structure.dim, structure.trees)
    later, sides = structure.later, np.arange(2, dtype=np.int32)[None]
    inputs = structure.sources + (tree % 2 * 2 * dim)[:, None]
    outputs = ((tree + 1) % 2 * 2 * dim + 2 * number)[:, None] + sides
    needed = structure.needed | (to_levels & (later[:, None] == sides))
    variable = _on_side(later, structure.ends)
    return slice(None), _Rise(structure.dependent, inputs, outputs, needed, later, variable)


@jax.jit
@partial(jax.checkpoint, prevent_cse=False)
def rise(
    pair: Link, needed: Any, first: Array, second: Array, total: Array | None
) -> tuple[Array, Array, Array | None]:
    """`links.up`, with the log density added to `total` if there is one."""
    first, second, log = links.up(pair, first, second, needed, density=total is not None)
    return first, second, None if total is None else total + log


def _up_one(state: _Ascent, step: tuple[_Rise, Link]) -> _Ascent:
    (buffer, total), (at, pair) = state, step
    inputs = row(buffer, at.inputs[0]), row(buffer, at.inputs[1]), total
    first, second, total = when(at.dependent, partial(rise, pair, at.needed, *inputs), inputs)
    return _Ascent(with_row(with_row(buffer, at.outputs[0], first), at.outputs[1], second), total)


def _log_density(steps: Steps, buffer: Buffer, dim: int) -> Buffer:
    zeros = namespace(buffer[0]).zeros_like(buffer[0])
    return [_through(steps, _up_one, _Ascent(buffer, zeros)).log_density]


def _levels(steps: Steps, buffer: Buffer, dim: int) -> Buffer:
    # The last d rows hold each variable's cdf given those of the earlier ones that it has met.
    def visit(buffer: Buffer, step: tuple[_Rise, Link]) -> Buffer:
        at, buffer = step[0], _up_one(_Ascent(buffer, None), step).buffer
        return with_row(buffer, 4 * dim + at.variable, row(buffer, at.outputs[0] + at.later))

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
    needed: Array  # Whether anything reads that.


def _descent_height(structure: Structure) -> int:
    """A row for each variable, one for each edge's partner, and one for all that is not read."""
    return structure.dim + len(structure.ends) + 1


def _descent(structure: Structure) -> tuple[Array, _Fall]:
    xp, dim, side = namespace(structure.ends), structure.dim, structure.later
    tree, _ = places(dim, structure.trees)
    variable, partner = _on_side(side, structure.ends), _on_side(1 - side, structure.inputs)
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


def _down_one(buffer: Buffer, step: tuple[_Fall, Link]) -> Buffer:
    at, pair = step
    partner, level = row(buffer, at.partner), row(buffer, at.variable)
    invert = partial(links.facing, links.down, pair, at.side, partner, level, at.needed)
    found, other = when(at.dependent, invert, (level, partner))
    return with_row(with_row(with_row(buffer, at.own, level), at.other, other), at.variable, found)


def _draws(steps: Steps, buffer: Buffer, dim: int) -> Buffer:
    return _through(steps, _down_one, buffer)[:dim]


def _on_side(side: Array, pairs: Array) -> Array:
    return namespace(side).where(side == 1, pairs[:, 1], pairs[:, 0])


LOG_DENSITY = Pass(partial(_ascent, to_levels=False), _log_density, lambda vine: 4 * vine.dim)
ROSENBLATT = Pass(partial(_ascent, to_levels=True), _levels, lambda vine: 5 * vine.dim)
INVERSE_ROSENBLATT = Pass(_descent, _draws, _descent_height)
