"""Bring the cells of two discrete columns within sampling error of their counts."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcop._util.arrays import divide, matmul, outer
from jaxcop._util.stages import stage, when
from jaxcop.estimation._loglinear.binning import Binned
from jaxcop.estimation._loglinear.grid import hats

# A tie's share of the rows equals its width, to this relative error.
_TIE_TOLERANCE = 0.01
# Steps of proportional fitting. Hats straddle the edges of the cells, so one is not enough.
_MATCHING_STEPS = 20
# No step takes more than this share of a coefficient, so the density stays positive.
_LARGEST_CUT = 0.5


@stage(0)
def match_ties(size: int, binned: Binned, density: Array) -> Array:
    """Move the cells of two discrete columns towards their counts, if chance cannot explain them.

    Smooth terms cannot follow a table that jumps from cell to cell. Each cell's error gets a prior
    whose variance comes from Pearson's statistic, in excess of its degrees of freedom.
    """
    boxes, n = binned.boxes, binned.nobs
    assert boxes is not None
    # An interval is a tie, and not a censored value or a gap, if it holds all that lies in it.
    held = boxes.spread().sum(2)
    ties = (held > 0) & (jnp.abs(held - boxes.widths) < _TIE_TOLERANCE * held)
    integrals = jnp.where(ties, boxes.widths, 0)[..., None] * boxes.means
    cells = outer(list(ties))

    def shares(density: Array) -> Array:
        return matmul(matmul(integrals[0], density), integrals[1].T)

    fitted = shares(density)
    errors = jnp.where(cells, boxes.both - fitted, 0)
    degrees = jnp.prod(jnp.maximum(ties.sum(1) - 1, 0)).astype(n.dtype)
    # One more count in each cell keeps the rare ones from ruling the statistic.
    excess = jnp.maximum(jnp.sum(n * errors**2 / (fitted + 1 / n)) - jnp.maximum(degrees, 1), 0)
    target = fitted + errors * excess * fitted / (1 + excess * fitted)
    parts = integrals / hats(size).mass.astype(n.dtype)[None, None]

    def scale(density: Array, _: None) -> tuple[Array, None]:
        ratios = divide(target, shares(density), 1.0)
        return density * (
            1 + matmul(matmul(parts[0].T, ratios - 1), parts[1]).clip(-_LARGEST_CUT)
        ), None

    return when(excess > 0, lambda: lax.scan(scale, density, length=_MATCHING_STEPS)[0], density)
