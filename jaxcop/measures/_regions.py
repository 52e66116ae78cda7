"""Minimum-volume regions: section 4 of Amblard & Girard (2005)."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula.arguments import as_copula, over_any_batch
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import as_float, dtype_of, eps, is_concrete, transform
from jaxcop._util.checks import whole

_MAX_CELLS = 2**24


def high_probability_region(source: Any, level: ArrayLike, *, cells: int = 30) -> Array:
    """The fewest cells of an even grid that together hold a probability of at least `level`.

    Args:
        source: Any copula or a `Fit`, or an array of the cells' counts or probabilities, such as
            `numpy.histogram2d(*pseudo_obs(x).T, bins=8, range=[(0, 1), (0, 1)])[0]`.
        level: One or more probabilities.
        cells: How many an axis has, if `source` is a copula.

    Returns:
        A boolean array `(*batch, *level.shape, cells, …, cells)`, whose entry `[i, j]` is the i-th
        cell of U and the j-th of V. Its mean over the cells is the region's volume. Regions of
        different levels are nested. Of equally likely cells, the first is taken first.

    Raises:
        ValueError: For a level outside [0, 1], or counts that are negative or all zero. Under a
            trace that region is empty.

    Example:
        >>> print(jc.measures.high_probability_region([[5, 1], [1, 3]], 0.75))
        [[ True False]
         [False  True]]
    """
    if is_concrete(level) and not np.all((np.asarray(level) >= 0) & (np.asarray(level) <= 1)):
        raise ValueError(f"level must lie in [0, 1], but got {level}.")
    if hasattr(source, "cdf") or hasattr(source, "copula"):
        source = as_copula(source, "high_probability_region")
        return _high_probability_region(source, as_float(level), whole(cells, "cells", least=1))
    counts = as_float(source)
    if counts.ndim < 2:
        raise ValueError(f"Counts need an axis for each variable, but have shape {counts.shape}.")
    if is_concrete(counts) and not _usable(counts):
        raise ValueError("The counts must be finite, non-negative and not all zero.")
    return _smallest(counts, as_float(level))


@partial(jax.jit, static_argnums=2)
@over_any_batch
def _high_probability_region(copula: AbstractCopula, level: Array, cells: int) -> Array:
    if cells**copula.dim > _MAX_CELLS:
        raise ValueError(f"Use cells={int(_MAX_CELLS ** (1 / copula.dim))} or fewer.")
    edges = np.linspace(0, 1, cells + 1)
    if not isinstance(copula, Copula):
        masses = copula.cdf_grid(*[edges.astype(dtype_of(copula))] * copula.dim)
        for axis in range(copula.dim):
            masses = jnp.diff(masses, axis=axis)
        return _smallest(jnp.maximum(masses, 0), level)
    sides = [np.diff(basis.integrals(edges), axis=0) for basis in copula.bases]
    return _smallest(jnp.maximum(transform(copula.coefficients, sides), 0), level)


@jax.jit
def _smallest(counts: Array, level: Array) -> Array:
    flat = counts.ravel()
    order = jnp.argsort(-flat, stable=True)
    sums = jnp.cumulative_sum(flat[order], include_initial=True)
    before = jnp.zeros_like(flat).at[order].set(sums[:-1]).reshape(counts.shape)
    level = jnp.expand_dims(level.astype(flat.dtype), range(-counts.ndim, 0))
    before, level = jnp.broadcast_arrays(before, level)
    # Cells that hold exactly the level are enough, whichever way their sum was rounded.
    return (before < level * sums[-1] * (1 - 4 * eps(flat))) & (level <= 1) & _usable(counts)


def _usable(counts: Array) -> Array:
    return (counts >= 0).all() & (counts.sum() > 0) & jnp.isfinite(counts).all()
