"""Data as estimators see them: weighted boxes in the unit cube."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxcop._util.arrays import khatri_rao, matmul
from jaxcop._util.blocks import sum_blocks
from jaxcop._util.pytree import pytree, static
from jaxcop.bases._basis import Bases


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


def of_points(u: Array, weights: Array) -> Sample:
    """A sample of points, for which an estimator traces none of its code for boxes."""
    return Sample(u, u, weights, _only_points=True)


def outer_sum(factors: Sequence[Array], weights: Array) -> Array:
    """`Σᵢ wᵢ aᵢ ⊗ bᵢ ⊗ …` by one matrix product between the two halves of the axes."""
    half = len(factors) // 2
    left = khatri_rao([weights[None], *(factor.T for factor in factors[:half])])
    right = khatri_rao([factor.T for factor in factors[half:]])
    return matmul(left, right.T).reshape([factor.shape[1] for factor in factors])


@partial(jax.jit, static_argnums=1)
def _moments(sample: Sample, bases: Bases) -> Array:
    return sample.average(bases, outer_sum)
