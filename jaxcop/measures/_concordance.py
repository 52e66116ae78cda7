"""Measures of concordance. For more than two variables each gives the `(d, d)` matrix of pairs."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula.arguments import compiled, over_any_batch
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import matmul, transform
from jaxcop.measures._pairs import integral_gram, pairwise


@pairwise
def spearman_rho(copula: Copula) -> Array:
    """Spearman's `ρ = 12 μᵀAμ − 3`; for more than two variables, the `(d, d)` matrix of pairs.

    This is Proposition 6 of Amblard, Girard & Menneteau (2014).

    Args:
        copula: Any copula, a batch, or a `Fit`.

    Returns:
        `(*batch_shape,)` for two variables, and `(*batch_shape, d, d)` for more.

    Example:
        >>> print(f"{jc.spearman_rho(jc.families.fgm(0.9)):.3f}")
        0.300
    """
    return 12 * transform(copula.coefficients, [basis.mu for basis in copula.bases]) - 3


@pairwise
def kendall_tau(copula: Copula) -> Array:
    """Kendall's `τ = 4 tr(AᵀΘAΘᵀ) − 1`; for more than two variables, the `(d, d)` matrix of pairs.

    This is Proposition 7 of Amblard, Girard & Menneteau (2014).

    Args:
        copula: Any copula, a batch, or a `Fit`.

    Returns:
        `(*batch_shape,)` for two variables, and `(*batch_shape, d, d)` for more.

    Example:
        >>> print(f"{jc.kendall_tau(jc.families.fgm(0.9)):.3f}")
        0.200
    """
    B = copula.coefficients
    return 4 * jnp.sum(B * transform(B, [basis.theta for basis in copula.bases])) - 1


@pairwise
def blomqvist_beta(copula: Copula) -> Array:
    """Blomqvist's `β = 4 C(½, ½) − 1`, or the matrix of pairs.

    Args:
        copula: Any copula, a batch, or a `Fit`.

    Returns:
        `(*batch_shape,)` for two variables, and `(*batch_shape, d, d)` for more.

    Example:
        >>> print(f"{jc.measures.blomqvist_beta(jc.families.fgm(0.9)):.3f}")
        0.225
    """
    halves = [basis.integrals(np.array([0.5]))[0] for basis in copula.bases]
    return 4 * transform(copula.coefficients, halves) - 1


@pairwise
def spearman_footrule(copula: Copula) -> Array:
    """Spearman's footrule `6 ∫C(u, u) du − 2`, or the matrix of pairs.

    Args:
        copula: Any copula, a batch, or a `Fit`.

    Returns:
        `(*batch_shape,)` for two variables, and `(*batch_shape, d, d)` for more.

    Example:
        >>> print(f"{jc.measures.spearman_footrule(jc.families.fgm(0.9)):.3f}")
        0.180
    """
    return 6 * _along_diagonal(copula, mirrored=False) - 2


@pairwise
def gini_gamma(copula: Copula) -> Array:
    """Gini's `γ = 4 ∫(C(u, u) + C(u, 1 − u)) du − 2`, or the matrix of pairs.

    Args:
        copula: Any copula, a batch, or a `Fit`.

    Returns:
        `(*batch_shape,)` for two variables, and `(*batch_shape, d, d)` for more.

    Example:
        >>> print(f"{jc.measures.gini_gamma(jc.families.fgm(0.9)):.3f}")
        0.240
    """
    return 4 * (_along_diagonal(copula, mirrored=False) + _along_diagonal(copula, True)) - 2


@partial(compiled, static_argnames="orthant")
@over_any_batch
def multivariate_spearman(copula: AbstractCopula, *, orthant: str = "both") -> Array:
    """One ρ for all d variables: `(d + 1) (2ᵈ m − 1) / (2ᵈ − d − 1)`.

    It is 0 at independence, 1 for comonotone variables, and Spearman's ρ for d = 2.

    Args:
        copula: Any number of variables.
        orthant: `"lower"` takes `m = ∫C = E ∏(1 − Uₖ)`, `"upper"` takes `m = E ∏Uₖ`, and `"both"`
            their mean. For d = 3, `"both"` is the mean of the three pairwise ρ.

    Returns:
        One number for each copula of a batch.

    Example:
        >>> print(f"{jc.measures.multivariate_spearman(jc.families.fgm(0.9)):.3f}")
        0.300
    """
    if orthant not in ("lower", "upper", "both"):
        raise ValueError(f"orthant must be 'lower', 'upper' or 'both', not {orthant!r}.")
    uppers = [side == "upper" for side in ("lower", "upper") if orthant in (side, "both")]
    if isinstance(copula, Copula):
        vectors = ([2 * (b.mu if up else b.mass - b.mu) for b in copula.bases] for up in uppers)
        means = [transform(copula.coefficients, factors) for factors in vectors]
    else:
        u, weights = copula._rule()
        means = [matmul(weights, jnp.prod(2 * (u if up else 1 - u), axis=1)) for up in uppers]
    return (copula.dim + 1) * (jnp.stack(means).mean() - 1) / (2.0**copula.dim - copula.dim - 1)


def _along_diagonal(copula: Copula, mirrored: bool) -> Array:
    B, (first, second) = copula.coefficients, copula.bases
    return jnp.sum(B * integral_gram(first, second, mirrored).astype(B.dtype))
