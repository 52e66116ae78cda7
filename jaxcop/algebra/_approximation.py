"""Matrix copulas near any copula: section 4 of Amblard, Girard & Menneteau (2014)."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula.arguments import as_matrix
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import from_orthonormal, per_axis, with_uniform_margins
from jaxcop._util.arrays import as_float, axis_sums, eps, float_dtype, outer, require, transform
from jaxcop._util.checks import whole
from jaxcop._util.quadrature import grid_points
from jaxcop.admissibility._project import project_if
from jaxcop.algebra._rules import Functional, cdf_rule, pdf_rule
from jaxcop.bases._basis import Bases, Basis, overlap

Function = Callable[[Array], Any]

_MAX_POINTS = 2**24


def change_basis(copula: Copula, basis: Basis | Sequence[Basis], *, valid: bool = True) -> Copula:
    """The L² projection of a copula on other bases. It is exact if they span the old ones.

    Args:
        copula: Any signed density, or a batch.
        basis: One basis for all axes, or one for each.
        valid: Whether to go on to the nearest valid copula, by `project`.

    Returns:
        A `Copula` on the given bases, whose density may be signed unless `valid`.

    Example:
        >>> print(jc.algebra.change_basis(jc.families.fgm(0.9), jc.Haar(2)).A.round(6) + 0)
        [[1.    0.   ]
         [0.    0.225]]
    """
    copula = as_matrix(copula, "change_basis")
    return project_if(valid, nearest_on(copula, per_axis(basis, copula.dim)))


@partial(jax.jit, static_argnums=1)
def nearest_on(copula: Copula, bases: Bases) -> Copula:
    """`P_φ` of a matrix copula."""
    A = transform(copula.coefficients, list(map(overlap, bases, copula.bases)))
    return from_orthonormal(A, bases)


def from_cdf(
    cdf: Function,
    basis: Basis | Sequence[Basis],
    *,
    dim: int | None = None,
    valid: bool = True,
    cells: int | None = None,
) -> Copula:
    """The projection `P_φ` of any copula, from its cdf. With `valid=False`, its `.A` is `T_φ`.

    `A = ∫φ(u)φ(v)ᵀ dC` is integrated by parts on a mesh that is refined towards the edges, so the
    density may be unbounded, or not exist at all. The result is differentiable in whatever
    `cdf` closes over.

    Args:
        cdf: Maps points `(n, dim)` to `(n,)`. For two variables it is not called on the edges.
        basis: One basis for all axes, or one for each.
        dim: The number of variables: by default that of the bases, or 2.
        valid: Whether to go on to the nearest valid copula, by `project`.
        cells: The least number of mesh cells on an axis, each with seven points. The default is 32
            or the size of the basis for two variables, and 4 for more. Raise it for a cdf with
            kinks, or for very strong dependence.

    Returns:
        A `Copula` on the given bases, whose density may be signed unless `valid`.

    Raises:
        ValueError: If `cdf` gives a value that is not finite. Under a trace the result is NaN.

    Example:
        >>> cop = jc.algebra.from_cdf(lambda u: u.min(axis=-1), jc.Legendre(3), valid=False)
        >>> print(np.diag(cop.A).round(3))
        [1. 1. 1.]
    """
    bases = _bases(basis, dim)
    rules = [cdf_rule(one, _cells(one, len(bases), cells), len(bases) == 2) for one in bases]
    # C − Π vanishes wherever a rule has left out an edge, and loses fewer digits than C.
    values = _on_grid(cdf, "cdf", [rule.nodes for rule in rules])
    values -= outer([rule.nodes for rule in rules]).astype(values.dtype)
    return project_if(valid, _integrate(values, rules, bases))


def from_pdf(
    pdf: Function,
    basis: Basis | Sequence[Basis],
    *,
    dim: int | None = None,
    valid: bool = True,
    cells: int | None = None,
) -> Copula:
    """The projection `P_φ` of any copula, from its density.

    `A = ∬c(u, v) φ(u)φ(v)ᵀ` by Gauss's rule, which never calls `pdf` on an edge. If the density is
    unbounded or has jumps, `from_cdf` is the more accurate.

    Args:
        pdf: Maps points `(n, dim)` to `(n,)`.
        basis: One basis for all axes, or one for each.
        dim: The number of variables: by default that of the bases, or 2.
        valid: Whether to go on to the nearest valid copula, by `project`.
        cells: The least number of mesh cells on an axis, as in `from_cdf`.

    Returns:
        A `Copula` on the given bases, whose density may be signed unless `valid`.

    Example:
        >>> pdf = lambda u: 1 + 0.9 * (1 - 2 * u[:, 0]) * (1 - 2 * u[:, 1])
        >>> print(f"{jc.algebra.from_pdf(pdf, jc.Legendre(2), valid=False).A[1, 1]:.3f}")
        0.300
    """
    bases = _bases(basis, dim)
    rules = [pdf_rule(one, _cells(one, len(bases), cells), len(bases) == 2) for one in bases]
    values = _on_grid(pdf, "pdf", [rule.nodes for rule in rules])
    return project_if(valid, _integrate(values, rules, bases))


def discretize(cdf: Function, basis: Basis | Sequence[Basis], *, dim: int | None = None) -> Copula:
    """The checkerboard, Bernstein or spline approximation of a copula: equation (9) of the paper.

    Each axis is cut into cells as wide as the masses of its functions, and each product of
    functions gets the probability of its cell. The result is valid with no projection.

    Args:
        cdf: Maps points `(n, dim)` to `(n,)`. It is not called at zero.
        basis: A partition of unity for all axes, or one for each.
        dim: The number of variables: by default that of the bases, or 2.

    Returns:
        A `Copula` on the given bases.

    Raises:
        ValueError: If the cells' probabilities are not those of a copula. Under a trace the result
            is NaN.

    Example:
        >>> print(jc.algebra.discretize(lambda u: u.min(axis=-1), jc.Checkerboard(2)).coefficients)
        [[2. 0.]
         [0. 2.]]
    """
    bases = _bases(basis, dim)
    if not all(one.partition_of_unity for one in bases):
        raise ValueError(
            "discretize takes Checkerboard, Haar, Bernstein or Spline. For other bases, use "
            "algebra.from_cdf."
        )
    edges = [np.append(np.cumsum(one.mass[:-1]), 1) for one in bases]
    copula, ok = _spread(_on_grid(cdf, "cdf", edges), bases)
    return require(
        ok,
        lambda: "This is not a copula's cdf: a cell has negative mass or a margin is not uniform.",
        copula,
    )


@partial(jax.jit, static_argnums=1)
def _spread(cdf: Array, bases: Bases) -> tuple[Copula, Array]:
    cells, tolerance = cdf, eps(cdf) ** 0.5
    for axis in range(cdf.ndim):
        cells = jnp.diff(cells, axis=axis, prepend=jnp.zeros((), cdf.dtype))
    ok = cells.min() > -tolerance
    for basis, margin in zip(bases, axis_sums(cells), strict=True):
        ok &= jnp.abs(margin - basis.mass.astype(cdf.dtype)).max() < tolerance
    volumes = outer([basis.mass for basis in bases]).astype(cdf.dtype)
    return Copula(jnp.where(cells < 0, 0, cells) / volumes, bases), ok


@partial(jax.jit, static_argnums=2)
def _integrate(values: Array, rules: list[Functional], bases: Bases) -> Copula:
    A = transform(values, [rule.weights for rule in rules])
    return from_orthonormal(with_uniform_margins(A), bases)


def _bases(basis: Basis | Sequence[Basis], dim: int | None) -> Bases:
    if dim is None:
        dim = len(basis) if isinstance(basis, list | tuple) else 2
    return per_axis(basis, whole(dim, "dim", least=2))


def _cells(basis: Basis, dim: int, cells: int | None) -> int:
    if cells is None:
        return max(32, basis.size) if dim == 2 else 4
    return whole(cells, "cells", least=1)


def _on_grid(fn: Function, name: str, axes: list[np.ndarray]) -> Array:
    if not callable(fn):
        raise ValueError(f"Expected a function, such as copula.{name}, not {type(fn).__name__}.")
    shape = tuple(map(len, axes))
    if math.prod(shape) > _MAX_POINTS:
        raise ValueError(
            f"This needs the {name} at {math.prod(shape):,} points, and the limit is "
            f"{_MAX_POINTS:,}. Use fewer cells or smaller bases, or fit a sample of the copula."
        )
    points = grid_points(axes).reshape(-1, len(axes))
    values = as_float(fn(jax.device_put(points.astype(float_dtype()))))
    if values.shape != points.shape[:1]:
        raise ValueError(
            f"The {name} must map points {points.shape} to {points.shape[:1]}, but gave "
            f"{values.shape}. For a batch of copulas, use jax.vmap."
        )
    return require(
        jnp.isfinite(values).all(),
        lambda: f"The {name} is not finite at {points[np.argmin(np.isfinite(values))]}.",
        values.reshape(shape),
    )
