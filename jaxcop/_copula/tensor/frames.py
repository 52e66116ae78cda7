"""Build copulas from orthonormal coefficients, and say which of those are free."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula.arguments import as_matrix
from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import along, float_dtype, outer, transform
from jaxcop._util.host import dot
from jaxcop.bases._basis import Bases, Basis, cross_gram

N = TypeVar("N", np.ndarray, Array)

MAX_COEFFICIENTS = 2**24


def per_axis(basis: Basis | Sequence[Basis], dim: int) -> Bases:
    """One basis for each of `dim` axes. Refuses a tensor past the size limit."""
    bases: Any = tuple(basis) if isinstance(basis, list | tuple) else (basis,) * dim
    if not all(isinstance(one, Basis) for one in bases):
        raise ValueError(f"Expected a basis such as Legendre(8), or one per axis, not {basis!r}.")
    if len(bases) != dim:
        raise ValueError(f"Got {len(bases)} bases for {dim} variables. Give one, or one per axis.")
    count = math.prod(one.size for one in bases)
    if count > MAX_COEFFICIENTS:
        raise ValueError(
            f"This tensor would have {float(min(count, 10**300)):.3g} coefficients, and the limit "
            f"is {MAX_COEFFICIENTS:,}. Use smaller bases or, for many variables, a vine, "
            "fit(x, jaxcop.Vine()), or the one-factor model, jaxcop.estimation.OneFactor."
        )
    return bases


def from_orthonormal(A: Array, bases: Bases) -> Copula:
    """The copula with orthonormal coefficients `A`, unchecked."""
    coefficients = transform(A, [basis.from_orthonormal for basis in bases])
    return Copula(coefficients, tuple(basis.stable for basis in bases))


def independent(bases: Bases) -> np.ndarray:
    """The natural coefficients of the density 1."""
    return outer([basis.unit for basis in bases])


def dependence(copula: Copula) -> Array:
    """The natural coefficients of `c − 1`."""
    B = copula.coefficients
    return B - jnp.broadcast_to(independent(copula.bases).astype(B.dtype), B.shape)


def aligned(values: Sequence[object], name: str) -> list[Copula]:
    """Copulas of the same variables, brought to one dtype and one batch shape."""
    copulas = [as_matrix(value, name) for value in values]
    dims = [copula.dim for copula in copulas]
    if len(set(dims)) != 1:
        raise ValueError(f"{name} needs copulas of one dimension, but got dimensions {dims}.")
    dtype = float_dtype(*(copula.coefficients for copula in copulas))
    batch = jnp.broadcast_shapes(*(copula.batch_shape for copula in copulas))
    tensors = (copula.coefficients.astype(dtype) for copula in copulas)
    return [
        Copula(jnp.broadcast_to(B, batch + B.shape[-dims[0] :]), copula.bases)
        for B, copula in zip(tensors, copulas, strict=True)
    ]


def inner_product(a: Copula, b: Copula) -> Array:
    """`∫ab` for aligned copulas on any bases."""
    moved = transform(b.coefficients, list(map(cross_gram, a.bases, b.bases)))
    flat = (*a.batch_shape, math.prod(basis.size for basis in a.bases))
    return jnp.sum(a.coefficients.reshape(flat) * moved.reshape(flat), axis=-1)


def free_entries(shape: Sequence[int]) -> np.ndarray:
    """Where uniform margins leave `A` free: the entries with two or more non-zero indices."""
    indices = [along(np.arange(size) > 0, axis, len(shape)) for axis, size in enumerate(shape)]
    return sum(index.astype(np.int8) for index in indices) >= 2  # type: ignore[return-value]


def with_uniform_margins(A: Array) -> Array:
    """`A` with the entries that set the margins replaced by 1, 0, 0, …"""
    return jnp.where(free_entries(A.shape), A, 0).at[(0,) * A.ndim].set(1)


def orthonormal(basis: Basis, stable: N) -> N:
    """Values, means or integrals `(..., size)` of `basis.stable`, as those of the functions φ."""
    if (frame := basis.from_orthonormal) is None:
        return stable
    return cast(N, dot(stable, frame.astype(stable.dtype)))
