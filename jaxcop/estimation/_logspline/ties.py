"""Bring the cells of two discrete columns within sampling error of their counts."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import divide, matmul, outer
from jaxcop._util.stages import stage, when
from jaxcop.bases import Spline
from jaxcop.estimation._logspline.binning import Boxes

# A tie's share of the rows equals its width, to this relative error.
_TIE_TOLERANCE = 0.01
# Steps of proportional fitting. Hats straddle the edges of the cells, so one is not enough.
_MATCHING_STEPS = 20
# No step takes more than this share of a coefficient, so the density stays positive.
_LARGEST_CUT = 0.5


@stage(0)
def match_ties(basis: Spline, boxes: Boxes, n: Array, density: Array) -> Array:
    """Move the cells of two discrete columns towards their counts, if chance cannot explain them.

    Smooth terms cannot follow a table that jumps from cell to cell. Each cell's error gets a prior
    whose variance comes from Pearson's statistic, in excess of its degrees of freedom.
    """
    # An interval is a tie, and not a censored value or a gap, if it holds all that lies in it.
    held = boxes.margins
    ties = jnp.abs(held - boxes.widths) < _TIE_TOLERANCE * held
    (first, second), areas = boxes.means, outer(list(jnp.where(ties, boxes.widths, 0)))

    def shares(density: Array) -> Array:
        return areas * matmul(matmul(first, density), second.T)

    fitted = shares(density)
    errors = jnp.where(areas > 0, boxes.shares - fitted, 0)
    rows, columns = jnp.maximum(ties.sum(axis=1, dtype=n.dtype) - 1, 0)
    # One more count in each cell keeps the rare ones from ruling the statistic.
    pearson = jnp.sum(n * errors**2 / (fitted + 1 / n))
    excess = jnp.maximum(pearson - jnp.maximum(rows * columns, 1), 0)
    target = fitted + errors * excess * fitted / (1 + excess * fitted)
    volumes = np.outer(basis.mass, basis.mass).astype(n.dtype)

    @partial(jax.checkpoint, prevent_cse=False)
    def scale(density: Array, _: None) -> tuple[Array, None]:
        wanted = areas * (divide(target, shares(density), 1.0) - 1)
        change = matmul(matmul(first.T, wanted), second) / volumes
        return density * (1 + jnp.maximum(change, -_LARGEST_CUT)), None

    return when(excess > 0, lambda: lax.scan(scale, density, length=_MATCHING_STEPS)[0], density)
