"""The log-likelihood of a family on points and boxes.

It is a sum over the points, plus terms that each cover a block of the boxes. The number of terms is
traced, so data without ties pay nothing for them, and a table of counts pays by its cells.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._data.sample import Sample
from jaxcop._util.arrays import columns, is_concrete
from jaxcop._util.blocks import sum_blocks
from jaxcop._util.quadrature import gauss
from jaxcop.estimation._parametric.rows import distinct, lengths, narrowed
from jaxcop.reference._base import Reference
from jaxcop.reference._unit import Unit, flip_box

# The tiers of a pair's boxes: the Gauss nodes along the shorter side, if it is longer than so many
# logits. Each count divides the one before it, so no box straddles two blocks.
_NODES, _LONGER_THAN = np.array([32, 4, 2, 1], np.int32), (1.0, 0.25, 0.0)
# A side is a point up to so many observations or logits. More variables have costlier boxes.
_PAIR_POINT, _JOINT_POINT = (1.5, 0.02), (2.5, 0.1)
# Numbers held for each coordinate of a point, and boxes in a block of three or more variables.
_WIDTH, _JOINT_BLOCK = 8, 32
# The least and the most slots in a term of a pair. Between them, it is about half the rows.
_SLOTS = 2**9, 2**14


def _rules() -> np.ndarray:
    """The nodes and weights of the rule with k nodes, in rows k to 2k − 1."""
    table = np.zeros((2, 2 * _NODES[0]))
    for k in _NODES:
        t, w = gauss(np.array([0.0, 1.0]), k)
        # A long side may end at 0 or 1, or on a diagonal, so its nodes crowd towards its ends.
        table[:, k : 2 * k] = (
            (t**2 * (3 - 2 * t), 6 * t * (1 - t) * w) if k == _NODES[0] else (t, w)
        )
    return table.T


_RULES = _rules()


class PairBoxes(NamedTuple):
    """A box's mass is the integral, along its shorter side, of the other's conditional probability.

    Nothing cancels there, as it would among the cdf's four corners. One *slot* is one node of one
    box, and a term covers a fixed number of slots.

    Attributes:
        table: `(n, 5)`: the ends of the shorter side, those of the longer, and 1 if the shorter is
            the second variable's.
        weights: `(n,)`.
        order: The rows of the distinct boxes, tier by tier.
        first_boxes: Where each tier begins in `order`, and where the last ends.
        first_slots: The same among the slots.
    """

    table: Array
    weights: Array
    order: Array
    first_boxes: Array
    first_slots: Array

    @classmethod
    def of(cls, boxes: Sample, length: Array) -> Self:
        """Arrange boxes whose sides have these lengths."""
        # With uniform margins, a row with a gap has a mean density of 1.
        gap = ((boxes.lower <= 0) & (boxes.upper >= 1)).any(axis=1)
        boxes = Sample(boxes.lower, boxes.upper, jnp.where(gap, 0, boxes.weights))
        tiers = sum((length.min(axis=1) <= x).astype(np.int32) for x in _LONGER_THAN)
        order, weights, counts = distinct(boxes, tiers, len(_NODES))
        swapped, sides = length[:, 1] < length[:, 0], (boxes.lower, boxes.upper)
        ends = [jnp.where(swapped, x[:, 1 - k], x[:, k]) for k in range(2) for x in sides]
        table = jnp.stack([*ends, swapped.astype(weights.dtype)], axis=1)
        starts = (jnp.pad(jnp.cumsum(x), (1, 0)) for x in (counts, counts * _NODES))
        return cls(table, weights, order, *starts)

    @property
    def _slots(self) -> int:
        return int(np.clip(1 << (len(self.order) // 4).bit_length(), *_SLOTS))

    @property
    def terms(self) -> Array:
        """How many terms there are."""
        return -(-self.first_slots[-1] // self._slots)

    @property
    def most_terms(self) -> int:
        """How many there could be."""
        return -(-len(self.order) * int(_NODES[0]) // self._slots)

    def term(self, copula: Reference, flips: Array, index: Array) -> Array:
        """The weighted sum of the log mean densities of one block of boxes."""
        offsets = jnp.arange(self._slots, dtype=np.int32)
        slot = index * self._slots + offsets
        box, column = self._locate(jnp.minimum(slot, self.first_slots[-1] - 1))
        *corners, swapped = columns(_take(self.table, _take(self.order, box)))
        (start, end), (low, high) = (
            flip_box(
                *map(Unit, corners[2 * k : 2 * k + 2]),
                jnp.where(swapped > 0, flips[1 - k], flips[k]),
            )
            for k in range(2)
        )
        node, share = columns(_take(jnp.asarray(_RULES, swapped.dtype), column))
        ends = Unit.join(jnp.stack, [low, high])
        edge = (ends.value <= 0) | (ends.rest <= 0)
        given = start.towards(end, Unit(node)).inside.map(lambda x: x[None])
        inner = ends.where(~edge, Unit(jnp.full_like(ends.value, 0.5)))
        below = ends.where(edge, copula._conditional(given, inner)).map(jnp.transpose).columns()
        parts = share * below[1].minus(below[0]) / high.minus(low)
        parts = jnp.where(slot < self.first_slots[-1], parts, 0)
        means = jnp.zeros_like(parts).at[box - box[0]].add(parts, mode="promise_in_bounds")
        weights = _take(self.weights, _take(self.order, box[0] + offsets))
        logs = jnp.log(jnp.maximum(means, float(jnp.finfo(means.dtype).tiny) ** 0.75))
        return jnp.sum(jnp.where(box[0] + offsets <= box[-1], weights * logs, 0))

    def _locate(self, slot: Array) -> tuple[Array, Array]:
        """Each slot's place in `order`, and its row of the rules."""
        box = column = jnp.zeros_like(slot)
        for tier, nodes in enumerate(_NODES):
            within = slot - self.first_slots[tier]
            box = jnp.where(within >= 0, self.first_boxes[tier] + lax.div(within, nodes), box)
            column = jnp.where(within >= 0, nodes + lax.rem(within, nodes), column)
        return box, column


class JointBoxes(NamedTuple):
    """For three or more variables, a box's mass is simulated at fixed Sobol' points.

    Attributes:
        boxes: With merged weights.
        order: The rows of the distinct boxes first.
        size: How many those are.
    """

    boxes: Sample
    order: Array
    size: Array

    @classmethod
    def of(cls, boxes: Sample, length: Array) -> Self:
        """Arrange boxes."""
        order, weights, counts = distinct(boxes, jnp.zeros(len(length), np.int32), 1)
        return cls(Sample(boxes.lower, boxes.upper, weights), order, counts[0])

    @property
    def terms(self) -> Array:
        """How many terms there are."""
        return -(-self.size // _JOINT_BLOCK)

    @property
    def most_terms(self) -> int:
        """How many there could be."""
        return -(-len(self.order) // _JOINT_BLOCK)

    def term(self, copula: Reference, flips: Array, index: Array) -> Array:
        """The weighted sum of the log mean densities of one block of boxes."""
        places = index * _JOINT_BLOCK + jnp.arange(_JOINT_BLOCK, dtype=np.int32)
        rows = _take(self.order, jnp.minimum(places, self.size - 1))
        box = jax.tree.map(lambda x: _take(x, rows), self.boxes)
        lower, upper = flip_box(Unit(box.lower), Unit(box.upper), flips[None])
        # Many variables take fewer points, since each point costs more.
        logs = copula._simulated_log_mean(
            lower.value, upper.value, 2**7 if copula.dim <= 10 else 2**5
        )
        return jnp.sum(jnp.where(places < self.size, box.weights * logs, 0))


class Likelihood(NamedTuple):
    """A sample, arranged.

    Attributes:
        points: `(n, d)`.
        weights: Theirs, and zero for the rows that are boxes.
        boxes: `None` if there are known to be none.
    """

    points: Array
    weights: Array
    boxes: PairBoxes | JointBoxes | None

    @classmethod
    def of(cls, sample: Sample, tied: bool) -> Self:
        """Arrange a sample, which has only points unless it may be `tied`."""
        if not tied:
            return cls(sample.midpoints, sample.weights, None)
        length = lengths(sample, *(_PAIR_POINT if sample.dim == 2 else _JOINT_POINT))
        wide = (length > 0).any(axis=1)
        boxes = narrowed(
            Sample(sample.lower, sample.upper, jnp.where(wide, sample.weights, 0)), length
        )
        arranged = (PairBoxes if sample.dim == 2 else JointBoxes).of(boxes, length)
        return cls(sample.midpoints, jnp.where(wide, 0, sample.weights), arranged)

    def at_points(self, copula: Reference, flips: Array) -> Array:
        """The sum over the points, reflected on the axes flagged in `flips`."""

        def block(rows: tuple[Array, Array]) -> Array:
            u, weights = rows
            u = jnp.where(weights[:, None] > 0, u, 0.5)
            return jnp.sum(weights * copula._log_density(Unit(u).flip(flips[None]).inside))

        return sum_blocks(block, (self.points, self.weights), _WIDTH * copula.dim)


def may_be_tied(sample: Sample) -> bool:
    """False if every row is known to be a point, which halves the code to compile."""
    if not is_concrete(sample):
        return sample.lower is not sample.upper
    lower, upper, weights = map(np.asarray, (sample.lower, sample.upper, sample.weights))
    return bool(np.any((upper - lower) * weights.sum() > _PAIR_POINT[0]))


def _take(table: Array, rows: Array) -> Array:
    return table.at[rows].get(mode="clip")
