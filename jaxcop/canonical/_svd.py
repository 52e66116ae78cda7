"""A singular value decomposition whose derivatives are finite everywhere."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop._util.arrays import divide, eps, matmul


@jax.custom_jvp
def svd(M: Array) -> tuple[Array, Array, Array]:
    """`U, s, V` with `M = U diag(s) Vᵀ`; the largest entry of each column of U is positive.

    Vectors that share a singular value are not unique. Their derivative leaves out the rotation
    among them, which JAX's own would give as NaN.
    """
    U, s, Vt = jnp.linalg.svd(M, full_matrices=False)
    # The tilt decides between entries that are equal in size, so that rounding does not.
    tilt = 1 + eps(M) ** 0.5 * jnp.arange(len(U), dtype=M.dtype)[:, None]
    sign = jnp.sign(jnp.take_along_axis(U, jnp.abs(U * tilt).argmax(axis=0)[None], axis=0))
    return U * sign, s, Vt.T * sign


@svd.defjvp
def _svd_jvp(primals: Any, tangents: Any) -> Any:
    (U, s, V), (dM,) = svd(*primals), tangents
    P = matmul(U.T, matmul(dM, V))
    even, odd = (P + P.T) / 2, (P - P.T) / 2
    together = even * _reciprocal(s[None] - s[:, None])
    apart = odd * _reciprocal(s[None] + s[:, None])
    inverse = _reciprocal(s)[None]
    dU = matmul(U, together + apart) + (matmul(dM, V) - matmul(U, P)) * inverse
    dV = matmul(V, together - apart) + (matmul(dM.T, U) - matmul(V, P.T)) * inverse
    return (U, s, V), (dU, jnp.diag(P), dV)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def truncate(M: Array, rank: int) -> Array:
    """The nearest matrix of this rank. Its derivative needs a gap only where the cut is made."""
    U, s, V = svd(M)
    return matmul(U[:, :rank] * s[None, :rank], V[:, :rank].T)


@truncate.defjvp
def _truncate_jvp(rank: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (U, s, V), (dM,) = svd(*primals), tangents
    P = matmul(U.T, matmul(dM, V))
    (Uk, Ur), (Vk, Vr) = ((W[:, :rank], W[:, rank:]) for W in (U, V))
    # With nothing beyond the cut, the derivative is dM less its part outside both kept spaces.
    outside = dM - matmul(Uk, matmul(Uk.T, dM))
    tangent = dM - (outside - matmul(matmul(outside, Vk), Vk.T))
    kept, rest = s[:rank, None], s[None, rank:]
    weight = rest * _reciprocal(kept - rest) * _reciprocal(kept + rest)
    upper, lower = P[:rank, rank:], P[rank:, :rank].T
    tangent += matmul(Uk, matmul(weight * (rest * upper + kept * lower), Vr.T))
    tangent += matmul(Ur, matmul((weight * (rest * lower + kept * upper)).T, Vk.T))
    return truncate(primals[0], rank), tangent


def _reciprocal(x: Array) -> Array:
    """`1 / x`, or zero where x is zero to rounding. Correlations are at most about one."""
    return divide(jnp.ones_like(x), jnp.where(jnp.abs(x) > 64 * eps(x), x, 0))
