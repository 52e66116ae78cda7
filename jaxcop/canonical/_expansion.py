"""The diagonal expansion, which is the singular value decomposition of `A[1:, 1:]`."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula.arguments import as_matrix, over_batch
from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import as_float, divide, eps, matmul
from jaxcop.canonical._svd import svd


def core(copula: Copula, name: str) -> Array:
    """`A[1:, 1:]`. A basis with only the constant counts as having one function, unused."""
    M = as_matrix(copula, name, bivariate=True).A[1:, 1:]
    return M if M.size else jnp.zeros([max(size, 1) for size in M.shape], M.dtype)


@jax.jit
@over_batch
def correlations(copula: Copula) -> Array:
    """The canonical correlations `ρ₁ ≥ ρ₂ ≥ … ≥ 0`, one fewer than the smaller basis's size.

    Where two are equal or one is zero, as at independence, there is no derivative, and the one
    returned is finite.

    Args:
        copula: A `Copula` of two variables, a batch, or a `Fit`.

    Returns:
        `(*batch_shape, n)`, largest first.

    Example:
        >>> print(jc.canonical.correlations(jc.families.trigonometric(0.1, -0.3)).round(6))
        [0.3 0.1]
    """
    return svd(core(copula, "correlations"))[1]


def maximal_correlation(copula: Copula) -> Array:
    """`ρ₁`: the largest correlation between any function of U and any function of V.

    Args:
        copula: A `Copula` of two variables, a batch, or a `Fit`.

    Returns:
        One number for each copula of a batch.
    """
    return correlations(copula)[..., 0]


def rank(copula: Copula, *, tolerance: float | None = None) -> Array:
    """The number of canonical correlations above `tolerance`, by default a multiple of rounding.

    Args:
        copula: A `Copula` of two variables, a batch, or a `Fit`.
        tolerance: The largest correlation that counts as zero.

    Returns:
        An integer for each copula of a batch.

    Example:
        >>> print(jc.canonical.rank(jc.families.iterated_fgm([0.5, 0.0, 0.3])))
        2
    """
    rho = correlations(copula)
    return (rho > (16 * rho.shape[-1] * eps(rho) if tolerance is None else tolerance)).sum(axis=-1)


@jax.jit
def explained_share(copula: Copula) -> Array:
    """`Pₖ = (ρ₁² + … + ρₖ²) / φ²` for each k: equation (11). It is 1 at independence.

    Args:
        copula: A `Copula` of two variables, a batch, or a `Fit`.

    Returns:
        Shaped as `correlations`, and rising to 1.

    Example:
        >>> print(jc.canonical.explained_share(jc.families.trigonometric(0.3, 0.1)).round(6))
        [0.9 1. ]
    """
    sums = jnp.cumsum(correlations(copula) ** 2, axis=-1)
    return divide(sums, sums[..., -1:], otherwise=1.0)


@partial(jax.jit, static_argnames="axis")
@over_batch
def functions(copula: Copula, u: ArrayLike, axis: int = 0) -> Array:
    """The canonical functions `aₙ(u)` of axis 0 or `bₙ(u)` of axis 1, as `(*batch, *u.shape, n)`.

    They are orthonormal with mean zero, and `aₙ(U)` has correlation ρₙ with `bₙ(V)`. Functions that
    share a correlation are unique only up to a rotation, which their derivative leaves out.

    Args:
        copula: A `Copula` of two variables, a batch, or a `Fit`.
        u: Points in [0, 1], of any shape.
        axis: 0 for the first variable and 1 for the second.

    Returns:
        One function in each entry of the last axis, in the order of `correlations`.

    Example:
        >>> print(jc.canonical.functions(jc.families.fgm(-0.5), 1.0, axis=1).round(3))
        [-1.732]
    """
    if axis not in (0, 1):
        raise ValueError(f"axis must be 0 or 1, not {axis!r}.")
    U, _, V = svd(core(copula, "functions"))
    values = copula.bases[axis](as_float(u, U))[..., 1:]
    vectors = (V if axis else U)[: values.shape[-1]].astype(values.dtype)
    return matmul(values, vectors)


@partial(jax.jit, static_argnames="axis")
@over_batch
def principal_coordinates(copula: Copula, u: ArrayLike, axis: int = 0) -> Array:
    """`ρₙ aₙ(u)`, shaped as `functions`: Proposition 4.

    The squared distance between the coordinates of u and u′ is their chi-square distance,
    `∫(c(u, v) − c(u′, v))² dv`.

    Args:
        copula: A `Copula` of two variables, a batch, or a `Fit`.
        u: Points in [0, 1], of any shape.
        axis: 0 for the first variable and 1 for the second.

    Returns:
        `(*batch_shape, *u.shape, n)`.

    Example:
        >>> print(jc.canonical.principal_coordinates(jc.families.fgm(0.6), 1.0).round(3))
        [0.346]
    """
    values = functions(copula, u, axis)
    return matmul(values, jnp.diag(correlations(copula)).astype(values.dtype))
