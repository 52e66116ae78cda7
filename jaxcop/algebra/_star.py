"""The semigroup of the ⋆-product: section 2 of Amblard, Girard & Menneteau (2014)."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop._copula.arguments import as_matrix
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import aligned, from_orthonormal, inner_product, per_axis
from jaxcop._util.arrays import matmul, transform
from jaxcop._util.checks import whole
from jaxcop.admissibility._matrix import is_nonnegative
from jaxcop.algebra._symmetries import transpose
from jaxcop.bases._basis import Basis, cross_gram


@jax.jit
def star(a: Copula, b: Copula) -> Copula:
    """The copula with density `∫a(u, s) b(s, v) ds`: two steps of a Markov chain.

    Its coefficients are `B₁ Γ B₂`, where Γ is the cross-Gram matrix of the two inner bases, which
    may differ. The product of valid copulas is valid. Batches broadcast.

    Args:
        a: The `Copula` of the first step.
        b: That of the second.

    Returns:
        A `Copula` on the first basis of `a` and the second of `b`.

    Example:
        >>> cop = jc.from_matrix(np.diag([1.0, 0.3]), jc.Legendre(2))
        >>> print(f"{jc.spearman_rho(jc.star(cop, cop)):.3f}")
        0.090
    """
    a, b = aligned(
        [as_matrix(a, "star", bivariate=True), as_matrix(b, "star", bivariate=True)], "star"
    )
    left = transform(a.coefficients, [cross_gram(a.bases[1], b.bases[0]).T])
    return Copula(matmul(left, b.coefficients), (a.bases[0], b.bases[1]))


def star_power(copula: Copula, k: int) -> Copula:
    """`c ⋆ … ⋆ c` with k factors, for a static k of 1 or more. On one basis its matrix is `Aᵏ`.

    Args:
        copula: A `Copula` of two variables, a batch, or a `Fit`.
        k: The number of factors.

    Returns:
        A `Copula` on the same bases.

    Example:
        >>> print(f"{jc.spearman_rho(jc.algebra.star_power(jc.families.fgm(0.9), 3)):.3f}")
        0.027
    """
    return _power(as_matrix(copula, "star_power", bivariate=True), whole(k, "k", least=1))


@partial(jax.jit, static_argnums=1)
def _power(copula: Copula, k: int) -> Copula:
    result = copula
    for digit in f"{k:b}"[1:]:
        result = star(result, result)
        result = star(result, copula) if digit == "1" else result
    return result


def kernel(basis: Basis) -> Copula:
    """`q(u, v) = φ(u)ᵀφ(v)`, the identity of ⋆ on this basis. It may be a signed density.

    Args:
        basis: The basis of both axes.

    Returns:
        A `Copula` whose matrix is the identity.

    Example:
        >>> print(f"{jc.algebra.kernel(jc.Legendre(2)).pdf([0.0, 1.0]):.3f}")
        -2.000
    """
    bases = per_axis(basis, 2)
    return from_orthonormal(jnp.eye(bases[0].size), bases)


def identity_is_admissible(basis: Basis) -> Array:
    """Whether `q ≥ 0`. Then, and only then, the projection of every copula is a copula (Lemma 3).

    Args:
        basis: The basis of both axes.

    Returns:
        A boolean, from the density on a fine grid.

    Example:
        >>> print(*map(jc.algebra.identity_is_admissible, [jc.Haar(8), jc.Trigonometric(3)]))
        True False
    """
    return is_nonnegative(kernel(basis))


@jax.jit
def scalar_product(a: Copula, b: Copula) -> Array:
    """`≺a, b≻ = ∫(a ⋆ b)(u, u) du`, which on one basis is `tr(AB)` (Lemma 4).

    The L² product `∬ab = tr(ABᵀ)` is `measures.affinity`. The two agree if `b` is symmetric.

    Args:
        a: A `Copula` of two variables, a batch, or a `Fit`.
        b: Another. The bases may differ, and batches broadcast.

    Returns:
        One number for each copula of a batch.

    Example:
        >>> print(f"{jc.algebra.scalar_product(jc.families.fgm(0.9), jc.families.fgm(-0.6)):.3f}")
        0.940
    """
    b = transpose(as_matrix(b, "scalar_product", bivariate=True))
    return inner_product(*aligned([a, b], "scalar_product"))
