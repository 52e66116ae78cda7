"""Data as estimators see them: weighted boxes in the unit cube."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcop._util.arrays import Numbers, is_concrete, khatri_rao, matmul, namespace
from jaxcop._util.blocks import sum_blocks
from jaxcop._util.host import detach
from jaxcop._util.pytree import pytree, static
from jaxcop.bases._basis import Bases

# A tie of up to this many observations is small. In a tiny sample it is one for so many rows.
_SMALL_TIE, _ROWS_PER_SMALL_TIE = 6, 16
# Unless some side is wider than this, there are no boxes. Heavy weights then make no ties.
_LEAST_WIDTH = 0.0075


@pytree
class Sample:
    """Observations on the copula scale, each spread evenly over a box.

    By the interval rule a row's box is `[F(x−), F(x)]` on each axis, so the boxes add up to exactly
    uniform margins whatever the ties and weights. Other rules give points: `lower == upper`.

    Weights are frequencies. Rows of weight zero may have been added as padding, so an estimator
    must take the sample size from `nobs`, never from the shape.

    Attributes:
        lower: `(n, d)`.
        upper: `(n, d)`.
        weights: `(n,)`.
    """

    lower: Array
    upper: Array
    weights: Array
    # Whether every box is known, even under a trace, to be a point. See `of_points`.
    _only_points: bool = static(default=False, repr=False)
    # Whether every box is known, even under a trace, to be a tie, and not censored or a gap.
    _complete: bool = static(default=False, repr=False)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.lower.shape[-1]

    @property
    def nobs(self) -> Array:
        """The total weight."""
        return self.weights.sum()

    @property
    def midpoints(self) -> Array:
        """The centres of the boxes, `(n, d)`."""
        return (self.lower + self.upper) / 2

    def moments(self, bases: Bases) -> Array:
        """The mean of `ψ(u₁) ⊗ ψ(u₂) ⊗ …`. On partitions of unity, the table of binned shares."""
        return _moments(self, bases)

    def average(self, bases: Bases, fn: Callable[[list[Array], Array], Any]) -> Any:
        """`total(bases, fn)` divided by `nobs`."""
        return jax.tree.map(lambda total: total / self.nobs, self.total(bases, fn))

    def total(self, bases: Bases, fn: Callable[[list[Array], Array], Any]) -> Any:
        """Sum `fn(means, weights)` over blocks of rows.

        `means` holds, for each axis, the `(rows, size)` means of ψ over the boxes.
        """

        def block(rows: Sample) -> Any:
            axes = zip(bases, rows.lower.T, rows.upper.T, strict=True)
            return fn([basis.means(lower, upper) for basis, lower, upper in axes], rows.weights)

        sizes, half = [basis.size for basis in bases], len(bases) // 2
        width = math.prod(sizes[:half]) + math.prod(sizes[half:])
        return sum_blocks(block, self, width)


def of_points(u: Numbers, weights: Numbers) -> Sample:
    """A sample of points, for which an estimator traces none of its code for boxes."""
    return Sample(u, u, weights, _only_points=True, _complete=True)  # type: ignore[arg-type]


def wide_sides(sample: Sample, resolution: float, tie: float | None = None) -> Array:
    """`(n, d)`: the sides that count as intervals. Any other stands for its midpoint.

    This is the one rule by which estimators tell a box from a point. NumPy input stays on the host.

    Args:
        sample: The rows. Those of weight zero have no wide side.
        resolution: The length in logits over which the estimator's densities hardly bend.
        tie: A side that holds no more observations than this is narrow however long it is, as the
            rank of an extreme value is. The default passes the copies that a bootstrap makes.
    """
    lower, upper, n = sample.lower, sample.upper, sample.nobs
    if tie is None:
        xp = namespace(lower)
        tie = xp.minimum(xp.floor(n / _ROWS_PER_SMALL_TIE) + 1, _SMALL_TIE) + 0.5
    long = upper * (1 - lower) > math.exp(resolution) * lower * (1 - upper)
    return long & ((upper - lower) * n > tie) & (sample.weights > 0)[:, None]


def has_boxes(
    sample: Sample, resolution: float, tie: float | None = None, least: float = _LEAST_WIDTH
) -> Array | np.bool_:
    """Whether some wide side is wider than `least`. For concrete data this compiles nothing."""
    if sample._only_points:
        return np.False_
    sample = detach(sample)
    large = sample.upper - sample.lower > least
    if is_concrete(large) and not large.any():
        return np.False_
    return (large & wide_sides(sample, resolution, tie)).any()


def outer_sum(factors: Sequence[Array], weights: Array) -> Array:
    """`Σᵢ wᵢ aᵢ ⊗ bᵢ ⊗ …` by one matrix product between the two halves of the axes."""
    half = len(factors) // 2
    left = khatri_rao([weights[None], *(factor.T for factor in factors[:half])])
    right = khatri_rao([factor.T for factor in factors[half:]])
    return matmul(left, right.T).reshape([factor.shape[1] for factor in factors])


@partial(jax.jit, static_argnums=1)
def _moments(sample: Sample, bases: Bases) -> Array:
    return sample.average(bases, outer_sum)
