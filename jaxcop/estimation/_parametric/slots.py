"""Deal a sample's distinct boxes into blocks of equal work.

A box takes one *slot* for each node of its rule, and belongs to the *tier* of boxes that take as
many. Those numbers are falling powers of two, so no box straddles two blocks.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import namespace
from jaxcop._util.pytree import pytree, static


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
        weights: By row.
        order: The rows of positive weight, tier by tier.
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
    def of(cls, weights: Array, tiers: Array, nodes: tuple[int, ...], size: int) -> Self:
        """The slots of the boxes of positive weight, given each row's tier."""
        xp, n, ranks = namespace(weights), len(weights), np.arange(len(nodes) + 1, dtype=np.int32)
        tiers = xp.where(weights > 0, tiers, ranks[-1])
        # One array of keys sorts several times faster than `argsort`'s two.
        keys = tiers * n + xp.arange(n, dtype=np.int32)
        order = (np.sort(keys) if xp is np else lax.sort(keys, is_stable=False)) % n
        first = xp.sum(tiers[None] < ranks[:, None], axis=1, dtype=np.int32)
        counts = xp.diff(first) * np.array(nodes, np.int32)
        ends = xp.cumulative_sum(counts, dtype=np.int32, include_initial=True)
        return cls(weights, order, first, ends, nodes, size)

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
