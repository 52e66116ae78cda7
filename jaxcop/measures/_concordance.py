"""Measures of concordance. For more than two variables each gives the `(d, d)` matrix of pairs."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula.tensor.copula import Copula, over_batch
from jaxcop._util.arrays import transform
from jaxcop.measures._pairs import integral_gram, pairwise


@pairwise
def spearman_rho(copula: Copula) -> Array:
    """Spearman's `ρ = 12 μᵀAμ − 3`; for more than two variables, the `(d, d)` matrix of pairs.

    This is Proposition 6 of Amblard, Girard & Menneteau (2014).

    Example:
        >>> print(f"{jc.spearman_rho(jc.families.fgm(0.9)):.3f}")
        0.300
    """
    return 12 * transform(copula.coefficients, [basis.mu for basis in copula.bases]) - 3


@pairwise
def kendall_tau(copula: Copula) -> Array:
    """Kendall's `τ = 4 tr(AᵀΘAΘᵀ) − 1`; for more than two variables, the `(d, d)` matrix of pairs.

    This is Proposition 7 of Amblard, Girard & Menneteau (2014).

    Example:
        >>> print(f"{jc.kendall_tau(jc.families.fgm(0.9)):.3f}")
        0.200
    """
    B = copula.coefficients
    return 4 * jnp.sum(B * transform(B, [basis.theta for basis in copula.bases])) - 1


@pairwise
def blomqvist_beta(copula: Copula) -> Array:
    """Blomqvist's `β = 4 C(½, ½) − 1`, or the matrix of pairs.

    Example:
        >>> print(f"{jc.measures.blomqvist_beta(jc.families.fgm(0.9)):.3f}")
        0.225
    """
    halves = [basis.integrals(np.array([0.5]))[0] for basis in copula.bases]
    return 4 * transform(copula.coefficients, halves) - 1


@pairwise
def spearman_footrule(copula: Copula) -> Array:
    """Spearman's footrule `6 ∫C(u, u) du − 2`, or the matrix of pairs.

    Example:
        >>> print(f"{jc.measures.spearman_footrule(jc.families.fgm(0.9)):.3f}")
        0.180
    """
    return 6 * _along_diagonal(copula, mirrored=False) - 2


@pairwise
def gini_gamma(copula: Copula) -> Array:
    """Gini's `γ = 4 ∫(C(u, u) + C(u, 1 − u)) du − 2`, or the matrix of pairs.

    Example:
        >>> print(f"{jc.measures.gini_gamma(jc.families.fgm(0.9)):.3f}")
        0.240
    """
    return 4 * (_along_diagonal(copula, mirrored=False) + _along_diagonal(copula, True)) - 2


@partial(jax.jit, static_argnames="orthant")
@over_batch
def multivariate_spearman(copula: Copula, *, orthant: str = "both") -> Array:
    """One ρ for all d variables: `(d + 1) (2ᵈ m − 1) / (2ᵈ − d − 1)`.

    It is 0 at independence, 1 for comonotone variables, and Spearman's ρ for d = 2.

    Args:
        copula: Any number of variables.
        orthant: `"lower"` takes `m = ∫C = E ∏(1 − Uₖ)`, `"upper"` takes `m = E ∏Uₖ`, and `"both"`
            their mean. For d = 3, `"both"` is the mean of the three pairwise ρ.

    Example:
        >>> print(f"{jc.measures.multivariate_spearman(jc.families.fgm(0.9)):.3f}")
        0.300
    """
    vectors = {
        "lower": [2 * (basis.mass - basis.mu) for basis in copula.bases],
        "upper": [2 * basis.mu for basis in copula.bases],
    }
    if orthant not in (*vectors, "both"):
        raise ValueError(f"orthant must be 'lower', 'upper' or 'both', not {orthant!r}.")
    means = [transform(copula.coefficients, vectors[k]) for k in vectors if orthant in (k, "both")]
    return (copula.dim + 1) * (jnp.stack(means).mean() - 1) / (2**copula.dim - copula.dim - 1)


def _along_diagonal(copula: Copula, mirrored: bool) -> Array:
    B, (first, second) = copula.coefficients, copula.bases
    return jnp.sum(B * integral_gram(first, second, mirrored).astype(B.dtype))
