"""The E step for a tensor on hat functions: where in its box each row is likely to lie."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._data.distinct import Distinct
from jaxcop._data.sample import Sample, wide_sides
from jaxcop._util.arrays import Scalar, khatri_rao, matmul, namespace
from jaxcop._util.host import detach
from jaxcop._util.pytree import pytree, static
from jaxcop.bases import Spline

# Spreading rows evenly is harmless while it biases ρ by less than this many standard errors.
_HARMLESS_BIAS = 0.25
# An interval of fewer observations than this is the rank of one.
_LONE_RANK = 1.5


def boxes_matter(sample: Sample) -> Scalar:
    """Whether ties, censoring or gaps hide enough of some column's variance to be worth EM."""
    if sample._only_points:
        return np.False_
    sample = detach(sample)
    n, wide = sample.nobs, wide_sides(sample, resolution=0, tie=_LONE_RANK)
    hidden = (sample.weights / n)[:, None] * (sample.upper - sample.lower) ** 2
    return namespace(wide).where(wide, hidden, 0).sum(axis=0).max() > _HARMLESS_BIAS / n**0.5


@pytree
class Boxes:
    """The data of a box likelihood.

    Attributes:
        rows: The boxes.
        wide: Whether they matter. If not, `rows` is not looked at.
        background: A density that is added to the model's.
        basis: The hats of every axis.
    """

    rows: Distinct
    wide: Array
    background: Array
    basis: Spline = static()

    def expected(self, table: Array) -> Array:
        """The share of the rows in each cell, given their boxes and a flat `table`.

        That is `P ∘ mean(ψ̄ ⊗ ψ̄ ⊗ … / c̄)`, where a bar is a mean over a box and each hat has been
        scaled to mass one. The background's share is spread as `table` is.
        """
        half, size = self.rows.sample.dim // 2, self.basis.size
        matrix = table.reshape(size**half, -1)

        def claims(shared: tuple[Array, Array], rows: Sample) -> Array:
            matrix, background = shared
            means = self.basis.means(rows.lower.T, rows.upper.T)
            means = (means / jnp.asarray(self.basis.mass, means.dtype)[None, None]).mT
            left, right = khatri_rao(list(means[:half])), khatri_rao(list(means[half:]))
            density = jnp.sum(left * matmul(matrix, right), axis=0) + background
            return matmul(left * (rows.weights / density)[None], right.T)

        total = self.rows.total(claims, (matrix, self.background), matrix.shape[1])
        shares = table * total.ravel() / self.rows.sample.nobs
        return shares + (1 - shares.sum()) * table
