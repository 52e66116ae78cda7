"""The E step for a tensor on hat functions: where in its box each row is likely to lie."""

import math

import jax.numpy as jnp
from jax import Array

from jaxcop._data.distinct import Distinct
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import khatri_rao, matmul
from jaxcop._util.blocks import dot_rows
from jaxcop._util.pytree import pytree, static
from jaxcop.bases import Spline

# Spreading rows evenly is harmless while it biases ρ by less than this many standard errors.
_HARMLESS_BIAS = 0.25


def has_wide_boxes(sample: Sample) -> Array:
    """Whether ties, censoring or gaps hide enough of some column's variance to matter."""
    n, widths = sample.nobs, sample.upper - sample.lower
    hidden = dot_rows(sample.weights / n, jnp.where(n * widths > 1.5, widths**2, 0))
    return hidden.max() > _HARMLESS_BIAS / jnp.sqrt(n)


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
        """The share of the rows in each cell, given their boxes and the cells' probabilities.

        That is `P ∘ mean(ψ̄ ⊗ ψ̄ ⊗ … / c̄)`, where a bar is a mean over a box and each hat has been
        scaled to mass one. The background's share is spread as `table` is.
        """
        half, size = table.ndim // 2, self.basis.size
        matrix = table.reshape(size**half, -1)

        def claims(shared: tuple[Array, Array], rows: Sample) -> Array:
            matrix, background = shared
            means = self.basis.means(rows.lower.T, rows.upper.T)
            means = (means / jnp.asarray(self.basis.mass, means.dtype)[None, None]).mT
            left, right = khatri_rao(list(means[:half])), khatri_rao(list(means[half:]))
            density = jnp.sum(left * matmul(matrix, right), axis=0) + background
            return matmul(left * (rows.weights / density)[None], right.T)

        total = self.rows.total(claims, (matrix, self.background), math.prod(matrix.shape[1:]))
        shares = table * total.reshape(table.shape) / self.rows.sample.nobs
        return shares + (1 - shares.sum()) * table
