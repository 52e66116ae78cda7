"""The log-likelihood of a family on points and boxes.

It is a sum over the points, plus terms that each cover a block of the boxes. The number of terms is
traced, so data without ties pay nothing for them, and a table of counts pays by its cells.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.numerical import even_points
from jaxcop._copula.unit import Unit, flip_box
from jaxcop._data.distinct import Distinct
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import columns, namespace
from jaxcop._util.blocks import Tree, sum_blocks
from jaxcop._util.host import host_or_jit
from jaxcop._util.quadrature import gauss
from jaxcop._util.stages import when
from jaxcop.estimation._parametric.rows import centres, lengths, narrowed, rough_correlations
from jaxcop.estimation._parametric.slots import Slots, take
from jaxcop.reference._base import Reference
from jaxcop.reference._special import LOG_ZERO, least

# The tiers of a pair's boxes: the Gauss nodes along the shorter side, if it is longer than so many
# logits.
_PAIR_NODES, _LONGER_THAN = (32, 4, 2, 1), (1.0, 0.25, 0.0)
# A box whose shorter side is wider than this has half of the mass, which leaves nothing to cancel.
_MOST = 0.75
# The least and the most slots in a block of a pair. Between them, it is about half the rows.
_PAIR_BLOCK = 2**9, 2**14
# For more variables a slot is 8 Sobol' points. A box that holds this share of the sample gets 256
# of them. One with a single side to integrate gets the fewest, since it is exact with any.
_JOINT_NODES, _CHUNK, _HEAVY, _JOINT_BLOCK = (32, 4, 1), 8, 1 / 256, 128
# Numbers held for each coordinate of a point.
_WIDTH = 8


def _gauss_rules() -> np.ndarray:
    """A node and its weight in each row, numbered as in `Block`."""
    table = np.zeros((2 * _PAIR_NODES[0], 2))
    for k in _PAIR_NODES:
        t, w = gauss(np.array([0.0, 1.0]), k)
        if k == _PAIR_NODES[0]:
            # A long side may end at 0 or 1, or on a diagonal, so its nodes crowd towards its ends.
            t, w = t**2 * (3 - 2 * t), 6 * t * (1 - t) * w
        table[k : 2 * k] = np.column_stack([t, w])
    return table


class Points(NamedTuple):
    """Rows `(n, d)` that count by the density, and their weights."""

    u: Array
    weights: Array

    def term(self, copula: Reference, flips: Array) -> Array:
        """The weighted sum of the log densities, reflected on the axes flagged in `flips`."""
        u = Unit(jnp.where(self.weights[:, None] > 0, self.u, 0.5))
        return jnp.sum(self.weights * copula._log_density(u.flip(flips[None]).inside))


class PairBoxes(NamedTuple):
    """A box's mass is the integral, along its shorter side, of the other's conditional probability.

    Nothing cancels there, as it would among the cdf's four corners. A side that is most of the unit
    interval differs from the whole only near its end, so its complement is integrated instead.

    Attributes:
        table: `(n, 6)`: the ends of the shorter side and of the longer; 1 if the shorter is the
            second variable's; and, if its complement stands in for it, the ratio of their widths.
        slots: One for each node of Gauss's rule.
    """

    table: Array
    slots: Slots

    @classmethod
    def of(cls, boxes: Sample) -> Self:
        """Arrange distinct boxes."""
        xp, length = namespace(boxes.weights), lengths(boxes)
        # With uniform margins, a row with a gap has a mean density of 1.
        weights = xp.where(_gaps(boxes).any(axis=1), 0, boxes.weights)
        swapped, sides = length[:, 1] < length[:, 0], (boxes.lower, boxes.upper)
        start, end, *longer = (
            xp.where(swapped, x[:, 1 - k], x[:, k]) for k in (0, 1) for x in sides
        )
        most = ((start <= 0) | (end >= 1)) & (end - start > _MOST)
        ratio = 1 / xp.where(most, end - start, 1) - 1
        shorter = (
            xp.where(most, xp.where(start <= 0, end, 0), start),
            xp.where(most, xp.where(start <= 0, 1, start), end),
        )
        tiers = xp.stack([length.min(axis=1) <= x for x in _LONGER_THAN]).sum(0, np.int32)
        size = int(np.clip(1 << (len(length) // 4).bit_length(), *_PAIR_BLOCK))
        slots = Slots.of(weights, tiers, _PAIR_NODES, size)
        return cls(xp.stack([*shorter, *longer, swapped.astype(ratio.dtype), ratio], axis=1), slots)

    def term(self, copula: Reference, flips: Array, index: Array) -> Array:
        """The weighted sum of the log mean densities of one block of boxes."""
        block = self.slots.block(index)
        *corners, swapped, ratio = columns(take(self.table, block.row))
        first, second = (jnp.where(swapped > 0, flips[1 - k], flips[k]) for k in range(2))
        start, end = flip_box(Unit(corners[0]), Unit(corners[1]), first)
        low, high = flip_box(Unit(corners[2]), Unit(corners[3]), second)
        node, share = columns(take(jnp.asarray(_gauss_rules(), swapped.dtype), block.node))
        ends = Unit.join(jnp.stack, [low, high])
        given = start.towards(end, Unit(node)).inside.map(lambda x: x[None])
        inner = Unit(jnp.full_like(ends.value, 0.5)).where(ends.on_edge, ends)
        levels = copula._swapped_where(swapped[None] > 0)._conditional(given, inner)
        below, up_to = ends.where(ends.on_edge, levels).rows()
        density = up_to.minus(below) / high.minus(low)
        means = block.sums(share * jnp.where(ratio > 0, 1 + ratio * (1 - density), density))
        return jnp.sum(block.weights * jnp.log(jnp.maximum(means, least(means))))


class JointBoxes(NamedTuple):
    """For three or more variables, a box's mass is simulated at fixed Sobol' points."""

    lower: Array
    upper: Array
    slots: Slots

    @classmethod
    def of(cls, boxes: Sample, nobs: Array) -> Self:
        """Arrange the distinct boxes of a sample of this size."""
        lower, upper, weights = boxes.lower, boxes.upper, boxes.weights
        exact = ((lower < upper) & ~_gaps(boxes)).sum(axis=1) <= 1
        tiers = namespace(weights).where(exact, 2, (weights < _HEAVY * nobs).astype(np.int32))
        return cls(lower, upper, Slots.of(weights, tiers, _JOINT_NODES, _JOINT_BLOCK))

    def term(self, copula: Reference, flips: Array, index: Array) -> Array:
        """The weighted sum of the log mean densities of one block of boxes."""
        block, dim, dtype = self.slots.block(index), copula.dim, self.lower.dtype
        lower, upper = (Unit(take(x, block.row)) for x in (self.lower, self.upper))
        lower, upper = flip_box(lower, upper, flips[None])
        levels, shares = (
            jnp.zeros((2 * _JOINT_NODES[0], _CHUNK, dim), dtype),
            np.ones(2 * _JOINT_NODES[0]),
        )
        for k in _JOINT_NODES:
            points = even_points(k * _CHUNK, dim, dtype).reshape(k, _CHUNK, dim)
            levels, shares[k : 2 * k] = levels.at[k : 2 * k].set(points), 1 / (k * _CHUNK)
        logs = copula._log_weights(lower.value, upper.value, take(levels, block.node))
        highest = lax.stop_gradient(logs.max(axis=1))
        peaks = jnp.full_like(highest, LOG_ZERO).at[block.box].max(highest, mode="drop")
        ratios = jnp.exp(jnp.minimum(logs - take(peaks, block.box)[:, None], 1)).sum(axis=1)
        means = block.sums(take(jnp.asarray(shares, dtype), block.node) * ratios)
        used = block.weights > 0
        return jnp.sum(
            block.weights * jnp.where(used, peaks + jnp.log(jnp.where(used, means, 1)), 0)
        )


class Likelihood(NamedTuple):
    """A sample, arranged.

    Attributes:
        points: All the rows, with weight zero for those that are boxes.
        boxes: `None` if there are known to be none.
        nobs: The total weight.
        correlations: `(d, d)`, rough ones from which to start.
    """

    points: Points
    boxes: PairBoxes | JointBoxes | None
    nobs: Array
    correlations: Array

    def over_points(self, fn: Callable[[Points], Tree]) -> Tree:
        """The sum of `fn` over blocks of the points."""
        return sum_blocks(fn, self.points, _WIDTH * len(self.correlations))


@host_or_jit(1)
def arrange(sample: Sample, tied: bool) -> Likelihood:
    """The likelihood of a sample, which has only points unless it may be `tied`."""
    xp, nobs = namespace(sample.weights), sample.nobs
    u, correlations = centres(sample), rough_correlations(sample)
    if not tied:
        return Likelihood(Points(u, sample.weights), None, nobs, correlations)
    rows = narrowed(sample)
    wide = rows.weights > 0
    if xp is np:
        boxes = _boxes(rows, nobs)
    else:
        none = jax.tree.map(jnp.zeros_like, jax.eval_shape(_boxes, rows, nobs))
        boxes = when(wide.any(), lambda: _boxes(rows, nobs), none)
    return Likelihood(Points(u, xp.where(wide, 0, sample.weights)), boxes, nobs, correlations)


@host_or_jit()
def _boxes(rows: Sample, nobs: Array) -> PairBoxes | JointBoxes:
    merged = Distinct.of(rows).merged
    return PairBoxes.of(merged) if rows.dim == 2 else JointBoxes.of(merged, nobs)


def _gaps(boxes: Sample) -> Array:
    return (boxes.lower <= 0) & (boxes.upper >= 1)
