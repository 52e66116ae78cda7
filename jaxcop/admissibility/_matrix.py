"""Check a matrix on its way to becoming a copula."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import (
    free_entries,
    from_orthonormal,
    per_axis,
    with_uniform_margins,
)
from jaxcop._util.arrays import as_float, eagerly, eps, require
from jaxcop.admissibility._bound import rounding_error
from jaxcop.admissibility._grids import check_points, minimum
from jaxcop.bases import Basis

_from_orthonormal = jax.jit(from_orthonormal, static_argnums=1)


def from_matrix(A: ArrayLike, basis: Basis | Sequence[Basis], *, check: bool = True) -> Copula:
    """The copula with density `φ(u)ᵀ A φ(v)`.

    Args:
        A: Orthonormal coefficients, with one axis for each variable. For a batch, use `vmap`.
        basis: One basis for all axes, or one for each.
        check: Whether to refuse a matrix that is not finite, whose margins are not uniform, or
            whose density is negative beyond rounding at a point of a fine grid. A density that
            touches zero passes. `False` admits any signed density, and is faster.

    Returns:
        The `Copula`. For `Bernstein` it is on `Legendre`, which spans the same polynomials.

    Raises:
        ValueError: Naming the entry or the point at fault. If `A` is traced by `jit` or `vmap`,
            the coefficients are NaN instead.

    Example:
        >>> jc.from_matrix([[1, 0, 0], [0, 0.2, 0.1]], (jc.Legendre(2), jc.Cosine(3)))
        Copula(Legendre(size=2) × Cosine(size=3), float64)
    """
    with eagerly(A):
        return _from_matrix(as_float(A), basis, check)


def _from_matrix(A: Array, basis: Basis | Sequence[Basis], check: bool) -> Copula:
    if A.ndim < 2:
        raise ValueError(f"A needs one axis for each of two or more variables, but is {A.shape}.")
    bases = per_axis(basis, A.ndim)
    if A.shape != (sizes := tuple(one.size for one in bases)):
        raise ValueError(
            f"A has shape {A.shape}, but the bases have sizes {sizes}. A basis's size counts the "
            "constant. For a batch of matrices, use jax.vmap."
        )
    copula = _from_orthonormal(A, bases)
    if not check:
        return copula
    return require(_admissible(A, copula), lambda: _fault(A, copula), copula)


@jax.jit
def is_nonnegative(copula: Copula) -> Array:
    """Whether no point of a fine grid has a density below zero by more than rounding."""
    copula = jax.lax.stop_gradient(copula)
    grid = zip(copula.bases, check_points(copula.bases), strict=True)
    lowest = minimum(copula.coefficients, [basis.values(u) for basis, u in grid])
    return (lowest >= -4 * rounding_error(copula)) & jnp.isfinite(copula.coefficients).all()


def _margin_tolerance(A: Array) -> float:
    return eps(A) ** 0.6


@jax.jit
def _admissible(A: Array, copula: Copula) -> Array:
    margins = jnp.abs(A - with_uniform_margins(A)).max() <= _margin_tolerance(A)
    return margins & is_nonnegative(copula)


def _fault(A: Array, copula: Copula) -> str:
    values = np.asarray(A)
    if not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values))[0].tolist()
        return f"A{index} is {values[*index]}. Every coefficient must be finite."
    expected = np.asarray(with_uniform_margins(A))
    wrong = ~free_entries(A.shape) & (np.abs(values - expected) > _margin_tolerance(A))
    if wrong.any():
        index = np.argwhere(wrong)[0].tolist()
        return (
            f"A{index} is {values[*index]:.6g}, but uniform margins need {expected[*index]:g} "
            "there: the first row and column must be 1, 0, 0, … A holds orthonormal "
            "coefficients, not cell probabilities."
        )
    first, *rest = check_points(copula.bases)
    slices = np.array_split(first, 16 if len(first) > 16 else 1)
    first = min(slices, key=lambda u: np.asarray(copula.pdf_grid(u, *rest)).min())
    density = np.asarray(copula.pdf_grid(first, *rest))
    lowest = np.unravel_index(density.argmin(), density.shape)
    point = ", ".join(f"{u[i]:.4g}" for u, i in zip([first, *rest], lowest, strict=True))
    return (
        f"A is not admissible: the density is negative, {density.min():.4g} at ({point}). For the "
        "nearest valid copula, use project(from_matrix(A, basis, check=False)).copula."
    )
