"""Dependence in the four corners, laid out as in Amblard, Girard & Menneteau (2014)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula.arguments import as_copula, compiled, over_any_batch
from jaxcop._copula.hooks import Measure
from jaxcop._copula.interface import AbstractCopula, check_pair
from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import as_float, clamp, divide, dtype_of, is_concrete, require

# Which variables are high in each corner: [[LU, UU], [LL, UL]], as the square is drawn.
_HIGH = np.array([[[0, 1], [1, 1]], [[0, 0], [1, 0]]], bool)
# Levels from which a limit is extrapolated. Float32 has three digits left at the last.
_LEVELS = {4: (1e-2, 1e-3, 1e-4), 8: (1e-4, 1e-6, 1e-8)}


@compiled
@over_any_batch
def tail_matrix(copula: AbstractCopula) -> Array:
    """The coefficients of tail dependence: the limit of `tail_concentration` as the level falls.

    For a `Copula` they are zero, by Proposition 8: a bounded density has no tail dependence,
    however strong the dependence at finite levels. The reference families have closed forms. For
    any other copula the limit is extrapolated from three small levels by Aitken's rule, which is
    good to about 0.01 if it is approached as a power of the level, and too high if more slowly.

    Args:
        copula: Any copula of two variables, a batch, or a `Fit`.

    Returns:
        `(*batch_shape, 2, 2)`, laid out as in `tail_concentration`.

    Example:
        >>> print(jc.measures.tail_matrix(jc.reference.Clayton(1.0))[1, 0].round(3))
        0.5
    """
    value = check_pair(copula, "tail_matrix")._closed_form(Measure("tail_matrix", _no_tails))
    if value is None:
        a, b, c = _concentration(
            copula, jnp.array(_LEVELS[dtype_of(copula).itemsize], dtype_of(copula))
        )
        converging = jnp.abs(c - b) < jnp.abs(b - a)
        value = clamp(c - divide((c - b) ** 2, jnp.where(converging, c - 2 * b + a, 0)))
    return jnp.where(copula._admissible(), value, jnp.nan)


def tail_concentration(copula: AbstractCopula, level: ArrayLike) -> Array:
    """The chance that V is in a tail of probability `level`, given that U is.

    Args:
        copula: Any copula of two variables, a batch, or a `Fit`.
        level: One or more probabilities. Independence gives `level` back.

    Returns:
        `(*batch_shape, *level.shape, 2, 2)`, laid out as the square is drawn:
        `[[low U and high V, both high], [both low, high U and low V]]`.

    Raises:
        ValueError: Unless the levels lie in (0, 1]. Under a trace those entries are NaN.

    Example:
        >>> print(jc.measures.tail_concentration(jc.families.haar(1.0, 4), 0.05).round(3))
        [[0.  0.2]
         [0.2 0. ]]
    """
    copula = as_copula(copula, "tail_concentration", bivariate=True)
    level = as_float(level, *jax.tree.leaves(copula))
    if is_concrete(level):
        require(_inside(level), lambda: f"level must lie in (0, 1], but got {level}.", None)
    return _concentration(copula, level)


@jax.jit
@over_any_batch
def _concentration(copula: AbstractCopula, level: Array) -> Array:
    high, t = jnp.broadcast_arrays(_HIGH, level[..., None, None, None])
    mass = copula.probability(jnp.where(high, 1 - t, 0), jnp.where(high, 1, t))
    return jnp.where(_inside(t[..., 0]), mass / t[..., 0], jnp.nan)


def _no_tails(copula: Copula) -> Array:
    B = copula.coefficients
    return jnp.where(jnp.isfinite(B).all(), jnp.zeros((2, 2), B.dtype), jnp.nan)


def _inside(level: Array) -> Array:
    return (level > 0) & (level <= 1)
