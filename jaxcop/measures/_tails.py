"""Dependence in the four corners, laid out as in Amblard, Girard & Menneteau (2014)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula.tensor.copula import Copula, over_batch, require_bivariate
from jaxcop._util.arrays import as_float, is_concrete, require

# Which variables are high in each corner: [[LU, UU], [LL, UL]], as the square is drawn.
_HIGH = np.array([[[0, 1], [1, 1]], [[0, 0], [1, 0]]], bool)


@over_batch
def tail_matrix(copula: Copula) -> Array:
    """The limit of `tail_concentration` as the level falls: zero, by Proposition 8.

    A bounded density has no tail dependence, however strong the dependence at finite levels.
    """
    B = require_bivariate(copula, "tail_matrix").coefficients
    return jnp.where(jnp.isfinite(B).all(), jnp.zeros((2, 2), B.dtype), jnp.nan)


def tail_concentration(copula: Copula, level: ArrayLike) -> Array:
    """The chance that V is in a tail of probability `level`, given that U is.

    The result is `(*batch, *level.shape, 2, 2)`, laid out as the square is drawn:
    `[[low U and high V, both high], [both low, high U and low V]]`. Independence gives `level`.

    Raises:
        ValueError: Unless the levels lie in (0, 1]. Under a trace those entries are NaN.

    Example:
        >>> print(jc.measures.tail_concentration(jc.families.haar(1.0, 4), 0.05).round(3))
        [[0.  0.2]
         [0.2 0. ]]
    """
    level = as_float(level, require_bivariate(copula, "tail_concentration").coefficients)
    if is_concrete(level):
        require(_inside(level), lambda: f"level must lie in (0, 1], but got {level}.", None)
    return _concentration(copula, level)


@jax.jit
@over_batch
def _concentration(copula: Copula, level: Array) -> Array:
    high, t = jnp.broadcast_arrays(_HIGH, level[..., None, None, None])
    mass = copula.probability(jnp.where(high, 1 - t, 0), jnp.where(high, 1, t))
    return jnp.where(_inside(t[..., 0]), mass / t[..., 0], jnp.nan)


def _inside(level: Array) -> Array:
    return (level > 0) & (level <= 1)
