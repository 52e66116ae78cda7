"""Draw a vine's variables within a box, each given those before it, as in Genz (1992)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula import edges
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.numerical import is_point, is_rounding
from jaxcop._copula.vine import links
from jaxcop._copula.vine.passes import most_points, row
from jaxcop._copula.vine.structure import Structure, places
from jaxcop._util.arrays import clamp, divide
from jaxcop._util.blocks import map_in_blocks_of
from jaxcop._util.stages import when

T = TypeVar("T")


class _Chain(NamedTuple):
    """The edges that join a variable to those drawn before it, one from each tree; or one of them.

    A chain that is too short for that is filled up with independent edges. Rows are numbered as in
    `Structure.inputs`, with one more for what those edges write.
    """

    edge: Array
    dependent: Array
    side: Array  # The variable's side.
    partner: Array  # The row that the other side reads.
    outputs: Array  # The rows for the output on the variable's side, and for the other.
    needed: Array  # Whether anything reads the other.


class _Outputs(NamedTuple):
    own: Array
    other: Array


class _Climb(NamedTuple):
    """A side of the box on its way up a chain."""

    cdfs: Array  # `(3, n)`: so far, at the lower end, at the upper end and at a point between.
    log_density: Array  # So far, at that point.


def propose(
    pairs: AbstractCopula, structure: Structure, lower: Array, upper: Array, levels: Array
) -> tuple[Array, Array]:
    """`AbstractCopula._propose` in one pass."""
    height, chains = structure.dim + 2 * len(structure.ends) + 1, _chains(structure)

    def block(points: tuple[Array, ...]) -> tuple[Array, Array]:
        def visit(buffer: Array, step: tuple[Array, _Chain]) -> tuple[Array, tuple[Array, Array]]:
            variable, chain = step
            partners = buffer.at[chain.partner].get(mode="promise_in_bounds")
            steps = chain, jax.tree.map(lambda x: x[chain.edge], pairs), partners
            value, log_weight, outputs = _draw(steps, *(row(x, variable) for x in by_variable))
            for rows, output in zip(chain.outputs.T, outputs, strict=True):
                buffer = buffer.at[rows].set(output, mode="promise_in_bounds")
            return buffer.at[variable].set(edges.inside(value)), (value, log_weight)

        by_variable = [x.T for x in points]
        buffer = jnp.zeros((height, points[0].shape[0]), lower.dtype)
        values, log_weights = lax.scan(visit, buffer, (structure.order, chains))[1]
        return values[structure.position].T, log_weights.sum(axis=0)

    return map_in_blocks_of(most_points(height), block, (lower, upper, levels))


def _chains(structure: Structure) -> _Chain:
    """The chain of every variable, stacked in the order of drawing."""
    dim, side = structure.dim, structure.later
    tree, _ = places(dim, structure.trees)
    edge = jnp.arange(len(tree), dtype=np.int32)

    def table(values: Array, fill: int = 0) -> Array:
        empty = jnp.full((dim, structure.trees, *values.shape[1:]), fill, values.dtype)
        return empty.at[structure.ends[edge, side], tree].set(values)[structure.order]

    return _Chain(
        table(edge),
        table(structure.dependent),
        table(side),
        table(structure.inputs[edge, 1 - side]),
        table(dim + 2 * edge[:, None] + jnp.stack([side, 1 - side], axis=1), dim + 2 * len(tree)),
        table(structure.needed[edge, 1 - side]),
    )


# A chain with its pairs and with the values of its partners.
_Steps = tuple[_Chain, AbstractCopula, Array]


def _draw(steps: _Steps, low: Array, high: Array, level: Array) -> tuple[Array, Array, _Outputs]:
    """One variable between `low` and `high`, its log weight, and the outputs of its chain."""
    # The side's ends climb the chain, and so does a point in case they are too close.
    inner = low + level * (high - low)
    start = _Climb(jnp.stack([low, high, inner]), jnp.zeros_like(low))
    bounded = jnp.any((low > 0) | (high < 1))
    ((a, b, _), log_density), at_point = _along(steps, _climb, start, bounded, reverse=False)
    point = is_point(low, high) | is_rounding(a, b)
    target = edges.inside(jnp.where(point, 0.5, a + level * (b - a)))
    found, at_draw = _along(steps, _descend, target, ~point.all(), reverse=True)
    value = jnp.where(point | (level == 0) | (level == 1), inner, clamp(found, low, high))
    mean = divide(b - a, jnp.where(point, 0, high - low), 1.0)
    outputs = jax.tree.map(partial(jnp.where, point[None]), at_point, at_draw)
    return value, jnp.where(point, log_density, jnp.log(mean)), outputs


def _along(
    steps: _Steps, cross: Callable[..., tuple[T, _Outputs]], start: T, wanted: Array, reverse: bool
) -> tuple[T, _Outputs]:
    """Scan a chain by `cross`, which gets no pair on an independent edge, nor unless `wanted`."""

    def visit(state: T, step: _Steps) -> tuple[T, _Outputs]:
        at, pair, partner = step
        turned = jax.checkpoint(partial(links.facing, cross), prevent_cse=False)
        through = partial(turned, pair, at.side, partner, at.needed, state)
        return when(at.dependent & wanted, through, cross(None, partner, at.needed, state))

    return lax.scan(visit, start, steps, reverse=reverse)


def _climb(
    pair: AbstractCopula | None, partner: Array, needed: Array, state: _Climb
) -> tuple[_Climb, _Outputs]:
    if pair is None:
        return state, _Outputs(edges.inside(state.cdfs[-1]), partner)

    def one(own: Array) -> tuple[Array, Array, Array]:
        other, cdf, log = links.up(pair, partner, edges.inside(own), (needed, True))
        return other, edges.settle(own, cdf), log

    others, cdfs, logs = lax.map(one, state.cdfs)
    return _Climb(cdfs, state.log_density + logs[-1]), _Outputs(edges.inside(cdfs[-1]), others[-1])


def _descend(
    pair: AbstractCopula | None, partner: Array, needed: Array, level: Array
) -> tuple[Array, _Outputs]:
    found, other = (level, partner) if pair is None else links.down(pair, partner, level, needed)
    return found, _Outputs(level, other)
