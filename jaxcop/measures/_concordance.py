"""Spearman's ρ and Kendall's τ: Propositions 6 and 7 of Amblard, Girard & Menneteau (2014)."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop._copula.copula import Copula, over_batch
from jaxcop._copula.factor import over_factor_pairs
from jaxcop._util.arrays import transform


@jax.jit
@over_factor_pairs
@over_batch
def spearman_rho(copula: Copula) -> Array:
    """Spearman's `ρ = 12 μᵀAμ − 3`; for more than two variables, the `(d, d)` matrix of pairs.

    Example:
        >>> print(f"{jc.spearman_rho(jc.from_matrix(np.diag([1.0, 0.3]), jc.Legendre(2))):.3f}")
        0.300
    """

    def rho(pair: Copula) -> Array:
        return 12 * transform(pair.coefficients, [basis.mu for basis in pair.bases]) - 3

    return _pairwise(rho, copula)


@jax.jit
@over_factor_pairs
@over_batch
def kendall_tau(copula: Copula) -> Array:
    """Kendall's `τ = 4 tr(AᵀΘAΘᵀ) − 1`; for more than two variables, the `(d, d)` matrix of pairs.

    Example:
        >>> print(f"{jc.kendall_tau(jc.from_matrix(np.diag([1.0, 0.3]), jc.Legendre(2))):.3f}")
        0.200
    """

    def tau(pair: Copula) -> Array:
        B = pair.coefficients
        return 4 * jnp.sum(B * transform(B, [basis.theta for basis in pair.bases])) - 1

    return _pairwise(tau, copula)


def _pairwise(measure: Callable[[Copula], Array], copula: Copula) -> Array:
    if copula.dim == 2:
        return measure(copula)
    matrix = jnp.eye(copula.dim, dtype=copula.coefficients.dtype)
    for i, j in itertools.combinations(range(copula.dim), 2):
        matrix = matrix.at[(i, j), (j, i)].set(measure(copula.margin(i, j)))
    return matrix
