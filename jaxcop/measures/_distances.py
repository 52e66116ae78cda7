"""How near two copulas are: section 7 of Cuadras, Diaz & Salvo-Garrido (2020)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula.arguments import CopulaLike, as_copula, holds_copula, typed_jit
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import aligned, dependence, inner_product
from jaxcop._util.arrays import as_float, dtype_of, invalidate
from jaxcop._util.checks import whole
from jaxcop._util.derivatives import with_value
from jaxcop._util.quadrature import grid_points

_MAX_POINTS = 2**24


@typed_jit
def affinity(a: CopulaLike, b: CopulaLike) -> Array:
    """Pearson's affinity, the L² product `∫ab`.

    Args:
        a: A `Copula`, a batch, or a `Fit`.
        b: Another, of as many variables. The bases may differ, and batches broadcast.

    Returns:
        One number for each copula of a batch.

    Example:
        >>> print(f"{jc.measures.affinity(jc.families.fgm(0.9), jc.families.fgm(0.6)):.3f}")
        1.060
    """
    return inner_product(*aligned([a, b], "affinity"))


@typed_jit
def association(a: CopulaLike, b: CopulaLike) -> Array:
    """The association coefficient `(∫ab)² / (∫a² ∫b²)`, which is 1 only if `a = b`.

    Args:
        a: A `Copula`, a batch, or a `Fit`.
        b: Another, of as many variables. The bases may differ, and batches broadcast.

    Returns:
        One number for each copula of a batch.
    """
    a, b = aligned([a, b], "association")
    return inner_product(a, b) ** 2 / (inner_product(a, a) * inner_product(b, b))


@typed_jit
def chi_square_distance(a: CopulaLike, b: CopulaLike) -> Array:
    """`δ² = ∫(a − b)²`. From independence it is Pearson's φ².

    Args:
        a: A `Copula`, a batch, or a `Fit`.
        b: Another, of as many variables. The bases may differ, and batches broadcast.

    Returns:
        One number for each copula of a batch.

    Example:
        >>> a, b = jc.families.fgm(0.9), jc.families.fgm(0.6)
        >>> print(f"{jc.measures.chi_square_distance(a, b):.3f}")
        0.010
    """
    a, b = aligned([a, b], "chi_square_distance")
    if a.bases == b.bases:
        gap = Copula(a.coefficients - b.coefficients, a.bases)
        return inner_product(gap, gap)
    a, b = (Copula(dependence(copula), copula.bases) for copula in (a, b))
    distance = inner_product(a, a) + inner_product(b, b) - 2 * inner_product(a, b)
    return with_value(distance, jnp.maximum(distance, 0))


def sup_distance(a: Any, b: Any, *, cells: int = 100) -> Array:
    """`η = max |Cₐ − C_b|` over a grid. No point off the grid adds more than `d / cells`.

    Args:
        a: Any copula or a `Fit`, or anything else with `.cdf` and `.dim`.
        b: The same, or a function from points `(n, d)` to `(n,)`. For batches, use `vmap`.
        cells: The grid has the points `1 / cells, 2 / cells, …, 1` on each axis.

    Returns:
        A scalar, which is NaN if either cdf is anywhere on the grid.

    Example:
        >>> print(f"{jc.measures.sup_distance(jc.families.fgm(0.8), lambda u: u.prod(-1)):.3f}")
        0.050
    """
    a = as_copula(a, "sup_distance", single=True) if holds_copula(a) or not hasattr(a, "cdf") else a
    if holds_copula(b) or not (hasattr(b, "cdf") or callable(b)):
        b = as_copula(b, "sup_distance", single=True)
    if getattr(b, "dim", a.dim) != a.dim:
        raise ValueError(f"sup_distance takes copulas of one dimension, not {a.dim} and {b.dim}.")
    if whole(cells, "cells", least=1) ** a.dim > _MAX_POINTS:
        raise ValueError(f"Use cells={int(_MAX_POINTS ** (1 / a.dim))} or fewer for {a.dim} axes.")
    grid = grid_points([np.arange(1, cells + 1) / cells] * a.dim)
    points = grid.reshape(-1, a.dim).astype(dtype_of(a))
    first, second = (getattr(c, "cdf", c)(jnp.asarray(points)) for c in (a, b))
    gaps = jnp.abs(as_float(first, second) - as_float(second, first))
    return invalidate(~jnp.isnan(gaps).any(), gaps.max())
