"""Deal a sample's distinct boxes into blocks of equal work.

A box takes one *slot* for each node of its rule, and belongs to the *tier* of boxes that take as
many. Those numbers are falling powers of two, so no box straddles two blocks.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._data.sample import Sample
from jaxcop._util.arrays import columns
from jaxcop._util.blocks import RUN, split
from jaxcop._util.pytree import pytree, static

# Odd multipliers for two rounds of hashing: 2³² times the fractional parts of φ and √2.
_MULTIPLIERS = np.array([0x9E3779B9, 0x6A09E667], np.uint32)


class Block(NamedTuple):
    """Vectors of one length: the first three by slot, and the last by box.

    Attributes:
        row: The box's row in the sample.
        node: For node i of a rule with k, the number k + i.
        box: The box's place in this block, or past the end for a slot that is left over.
        weights: Those of the block's boxes, and then zeros.
    """

    row: Array
    node: Array
    box: Array
    weights: Array

    def sums(self, parts: Array) -> Array:
        """The total of each box's slots."""
        return jnp.zeros_like(parts).at[self.box].add(parts, mode="drop")


@pytree
class Slots:
    """The slots of all boxes.

    Attributes:
        weights: By row, with those of equal boxes moved onto one of them.
        order: The rows of the distinct boxes, tier by tier.
        first_boxes: Where each tier begins in `order`, and where the last ends.
        first_slots: The same among the slots.
        nodes: The slots of a box in each tier.
        size: The slots in a block.
    """

    weights: Array
    order: Array
    first_boxes: Array
    first_slots: Array
    nodes: tuple[int, ...] = static()
    size: int = static()

    @classmethod
    def of(
        cls, boxes: Sample, tiers: Callable[[Array], Array], nodes: tuple[int, ...], size: int
    ) -> Self:
        """The slots of the boxes of positive weight, given their `tiers` by merged weight."""
        n, fixed = len(boxes.weights), lax.stop_gradient(boxes)
        own, ranks = jnp.arange(n, dtype=np.int32), np.arange(len(nodes) + 1, dtype=np.int32)

        def merge(weights: Array, leaders: Array) -> Array:
            return jnp.zeros_like(weights).at[leaders].add(weights, mode="promise_in_bounds")

        def arrange(*_: object) -> tuple[Array, Array, Array]:
            leaders = _leaders(fixed)
            merged = merge(fixed.weights, leaders)
            tier = jnp.where(merged > 0, tiers(merged), ranks[-1])
            # One array of keys sorts several times faster than `argsort`'s two.
            order = lax.sort(tier * n + own, is_stable=False) % n
            return leaders, order, jnp.sum(tier[None] < ranks[:, None], axis=1, dtype=np.int32)

        # A loop of at most one pass, unlike `cond`, is skipped under `vmap` if no member needs it.
        passes, none = (fixed.weights > 0).any().astype(np.int32), (own, own, 0 * ranks)
        leaders, order, first = lax.fori_loop(np.int32(0), passes, arrange, none)
        ends = jnp.cumsum(jnp.diff(first) * np.array(nodes, np.int32))
        return cls(merge(boxes.weights, leaders), order, first, jnp.pad(ends, (1, 0)), nodes, size)

    @property
    def blocks(self) -> Array:
        """How many blocks there are."""
        return -(-self.first_slots[-1] // self.size)

    @property
    def most_blocks(self) -> int:
        """How many there could be."""
        return -(-len(self.order) * self.nodes[0] // self.size)

    def block(self, index: Array) -> Block:
        """One of them. Its slots that are left over repeat the last."""
        offsets = jnp.arange(self.size, dtype=np.int32)
        wanted = index * self.size + offsets
        slot = jnp.minimum(wanted, self.first_slots[-1] - 1)
        place = node = jnp.zeros_like(slot)
        for tier, nodes in enumerate(np.array(self.nodes, np.int32)):
            within = slot - self.first_slots[tier]
            place = jnp.where(within >= 0, self.first_boxes[tier] + lax.div(within, nodes), place)
            node = jnp.where(within >= 0, nodes + lax.rem(within, nodes), node)
        places = place[0] + offsets
        weights = jnp.where(places <= place[-1], take(self.weights, take(self.order, places)), 0)
        box = jnp.where(wanted == slot, place - place[0], self.size)
        return Block(take(self.order, place), node, box, weights)


def take(table: Array, rows: Array) -> Array:
    """`table[rows]`, with the nearest row for one out of range."""
    return table.at[rows].get(mode="clip")


def _leaders(sample: Sample) -> Array:
    """For each row, one with the same box, which will carry its weight.

    Boxes meet through a hash table. A few stay apart, which costs only time. So do those of
    different runs, so that no float32 weight is a long sum.
    """

    def within(run: Sample) -> Array:
        corners, size = jnp.hstack([run.lower, run.upper]), len(run.weights)
        own = jnp.arange(size, dtype=np.int32)
        bits = lax.bitcast_convert_type(corners.astype(np.float32), np.uint32)

        def attempt(found: Array, multiplier: Array) -> tuple[Array, None]:
            code = jnp.zeros(size, np.uint32)
            for column in columns(bits):
                code = (code ^ column) * multiplier
                code ^= code >> 15
            cell, waiting = (code % (2 * size)).astype(np.int32), (found < 0) & (run.weights > 0)
            table = jnp.full(2 * size, size - 1, np.int32)
            leader = table.at[cell].min(jnp.where(waiting, own, size - 1))[cell]
            return jnp.where(
                waiting & (corners[leader] == corners).all(axis=1), leader, found
            ), None

        found = lax.scan(attempt, jnp.full(size, -1, np.int32), jnp.asarray(_MULTIPLIERS))[0]
        return jnp.where(found < 0, own, found)

    local = jax.vmap(within)(split(sample, RUN, "constant"))
    starts = np.arange(0, local.size, local.shape[1], dtype=np.int32)
    return (local + starts[:, None]).ravel()[: len(sample.weights)]
