"""The log-likelihood of a family on points and boxes.

It is a sum over the points, plus terms that each cover a block of the boxes. The number of terms is
traced, so data without ties pay nothing for them, and a table of counts pays by its cells.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._data.sample import Sample
from jaxcop._util.blocks import sum_blocks
from jaxcop._util.pytree import pytree
from jaxcop._util.quadrature import gauss
from jaxcop.estimation._parametric.rows import (
    Points,
    lengths,
    merged_weights,
    narrowed,
    stable_order,
)
from jaxcop.reference._base import Reference
from jaxcop.reference._unit import Unit, flip_box

# The tiers of a pair's boxes: the Gauss nodes along the shorter side, if it is longer than so many
# logits. Each count divides the one before it, so no box straddles two blocks.
_NODES, _LONGER_THAN = np.array([32, 4, 2, 1], np.int32), (1.0, 0.25, 0.0)
# A side is a point up to so many observations or logits. More variables have costlier boxes.
_PAIR_POINT, _JOINT_POINT = (1.5, 0.02), (2.5, 0.1)
# Numbers held for each coordinate of a point, and boxes in a block of three or more variables.
_WIDTH, _JOINT_BLOCK = 8, 32


def _rules() -> np.ndarray:
    """The nodes and weights of the rule with k nodes, in columns k to 2k − 1."""
    table = np.zeros((2, 2 * _NODES[0]))
    for k in _NODES:
        t, w = gauss(np.array([0.0, 1.0]), k)
        # A long side may end at 0 or 1, or on a diagonal, so its nodes crowd towards its ends.
        table[:, k : 2 * k] = (
            (t**2 * (3 - 2 * t), 6 * t * (1 - t) * w) if k == _NODES[0] else (t, w)
        )
    return table


_RULES = _rules()


class _OnPoints:
    points: Points

    def at_points(self, copula: Reference, flips: Array) -> Array:
        """The sum over the points, reflected on the axes flagged in `flips`."""

        def block(rows: Points) -> Array:
            u = Unit(jnp.where(rows.weights[:, None] > 0, rows.u, 0.5))
            return jnp.sum(rows.weights * copula._log_density(u.flip(flips[None]).inside))

        return sum_blocks(block, self.points, _WIDTH * copula.dim)


@pytree
class PairLikelihood(_OnPoints):
    """A box's mass is the integral, along its shorter side, of the other's conditional probability.

    Nothing cancels there, as it would among the cdf's four corners. One *slot* is one node of one
    box, and a term covers a fixed number of slots.

    Attributes:
        points: The rows that are points.
        boxes: The others, in the order of their tiers and with the shorter side first.
        swapped: Whether that is the second variable's.
        counts: The boxes in each tier.
    """

    points: Points
    boxes: Sample
    swapped: Array
    counts: Array

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Arrange a sample of two variables."""
        length = lengths(sample, *_PAIR_POINT)
        wide = (length > 0).any(axis=1)
        # With uniform margins, a row with a gap has a mean density of 1.
        gap = ((sample.lower <= 0) & (sample.upper >= 1)).any(axis=1)
        weights = jnp.where(wide & ~gap, sample.weights, 0)

        def arranged() -> tuple[Sample, Array, Array]:
            boxes = narrowed(Sample(sample.lower, sample.upper, weights), length)
            merged, swapped = merged_weights(boxes), length[:, 1] < length[:, 0]
            tier = sum((length.min(axis=1) <= x).astype(np.int32) for x in _LONGER_THAN)
            tier = jnp.where(merged > 0, tier, len(_NODES))
            ends = (jnp.where(swapped[:, None], x[:, ::-1], x) for x in (boxes.lower, boxes.upper))
            order = stable_order(tier)
            rows = jax.tree.map(lambda x: x[order], (Sample(*ends, merged), swapped))
            tiers = np.arange(len(_NODES), dtype=np.int32)
            return *rows, jnp.sum(tier[None] == tiers[:, None], axis=1, dtype=np.int32)

        def none() -> tuple[Sample, Array, Array]:
            return sample, wide, jnp.zeros(len(_NODES), np.int32)

        return cls(Points.of(sample, ~wide), *lax.cond((weights > 0).any(), arranged, none))

    @property
    def _slots(self) -> int:
        return int(np.clip(1 << (len(self.swapped) // 4).bit_length(), 2**9, 2**14))

    @property
    def terms(self) -> Array:
        """How many terms there are."""
        return -(-jnp.sum(self.counts * _NODES, dtype=np.int32) // self._slots)

    @property
    def most_terms(self) -> int:
        """How many there could be."""
        return -(-len(self.swapped) * int(_NODES[0]) // self._slots)

    def term(self, copula: Reference, flips: Array, index: Array) -> Array:
        """The weighted sum of the log mean densities of one block of boxes."""
        offsets = jnp.arange(self._slots, dtype=np.int32)
        row, column, used = self._locate(index * self._slots + offsets)
        box, swapped = jax.tree.map(lambda x: x[row], (self.boxes, self.swapped))
        flags = jnp.where(swapped[:, None], flips[None, ::-1], flips[None])
        lower, upper = flip_box(Unit(box.lower), Unit(box.upper), flags)
        (start, low), (end, high) = lower.columns(), upper.columns()
        node, share = jnp.asarray(_RULES, box.lower.dtype)[:, column]
        ends = Unit.join(jnp.stack, [low, high])
        edge = (ends.value <= 0) | (ends.rest <= 0)
        given = start.towards(end, Unit(node)).inside.map(lambda x: x[None])
        inner = ends.where(~edge, Unit(jnp.full_like(ends.value, 0.5)))
        below = ends.where(edge, copula._conditional(given, inner)).map(jnp.transpose).columns()
        parts = jnp.where(used, share * below[1].minus(below[0]) / high.minus(low), 0)
        means = jax.ops.segment_sum(parts, row - row[0], self._slots, indices_are_sorted=True)
        weights = self.boxes.weights.at[row[0] + offsets].get(mode="clip")
        logs = jnp.log(jnp.maximum(means, float(jnp.finfo(means.dtype).tiny) ** 0.75))
        return jnp.sum(jnp.where(row[0] + offsets <= row[-1], weights * logs, 0))

    def _locate(self, slot: Array) -> tuple[Array, Array, Array]:
        """Each slot's box, its column of the rules, and whether it exists."""
        sizes = self.counts * _NODES
        ends = jnp.cumsum(sizes)
        used, slot = slot < ends[-1], jnp.clip(slot, 0, ends[-1] - 1)
        tier = jnp.sum(slot[None] >= ends[:-1, None], axis=0, dtype=np.int32)
        nodes, within = jnp.asarray(_NODES)[tier], slot - (ends - sizes)[tier]
        first = (jnp.cumsum(self.counts) - self.counts)[tier]
        return first + lax.div(within, nodes), nodes + lax.rem(within, nodes), used


@pytree
class JointLikelihood(_OnPoints):
    """For three or more variables, a box's mass is simulated at fixed Sobol' points.

    Attributes:
        points: The rows that are points.
        boxes: The others first, and then rows of weight zero.
    """

    points: Points
    boxes: Sample

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Arrange a sample of three or more variables."""
        length = lengths(sample, *_JOINT_POINT)
        wide = (length > 0).any(axis=1)
        boxes = Sample(sample.lower, sample.upper, jnp.where(wide, sample.weights, 0))

        def arranged() -> Sample:
            narrow = narrowed(boxes, length)
            merged = merged_weights(narrow)
            order = stable_order((merged <= 0).astype(np.int32))
            return jax.tree.map(lambda x: x[order], Sample(narrow.lower, narrow.upper, merged))

        boxes = lax.cond((boxes.weights > 0).any(), arranged, lambda: boxes)
        return cls(Points.of(sample, ~wide), boxes)

    @property
    def terms(self) -> Array:
        """How many terms there are."""
        return -(-jnp.sum(self.boxes.weights > 0, dtype=np.int32) // _JOINT_BLOCK)

    @property
    def most_terms(self) -> int:
        """How many there could be."""
        return -(-len(self.boxes.weights) // _JOINT_BLOCK)

    def term(self, copula: Reference, flips: Array, index: Array) -> Array:
        """The weighted sum of the log mean densities of one block of boxes."""
        rows = index * _JOINT_BLOCK + jnp.arange(_JOINT_BLOCK, dtype=np.int32)
        box = jax.tree.map(lambda x: x.at[rows].get(mode="fill", fill_value=0), self.boxes)
        ends = (jnp.where(box.weights[:, None] > 0, x, 0.5) for x in (box.lower, box.upper))
        lower, upper = flip_box(*map(Unit, ends), flips[None])
        # Many variables take fewer points, since each point costs more.
        count = 2**7 if copula.dim <= 10 else 2**5
        return jnp.sum(box.weights * copula._simulated_log_mean(lower.value, upper.value, count))


Likelihood = PairLikelihood | JointLikelihood


def arrange(sample: Sample) -> Likelihood:
    """The likelihood for this sample's number of variables."""
    return (PairLikelihood if sample.dim == 2 else JointLikelihood).of(sample)
