"""Simpler copulas near a given one: sections 3.2 and 8 of the 2020 paper."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxcop._copula.arguments import as_matrix, over_batch
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import from_orthonormal, per_axis, with_uniform_margins
from jaxcop._util.checks import whole
from jaxcop.admissibility._bound import certify
from jaxcop.admissibility._project import project_within
from jaxcop.algebra._approximation import nearest_on
from jaxcop.bases import Basis
from jaxcop.bases._basis import Bases
from jaxcop.canonical._svd import truncate


def reduce_rank(copula: Copula, rank: int, *, valid: bool = True) -> Copula:
    """The first `rank` terms of the diagonal expansion: the nearest density of that rank, in L².

    Args:
        copula: Two variables, or a batch.
        rank: Static, zero or more.
        valid: The terms need not add up to a copula. If so, scale them all down until they do
            (Theorem 2), which keeps the rank. `project` would stay nearer, but raise the rank.

    Returns:
        A `Copula` with the same orthonormal functions.

    Example:
        >>> reduced = jc.canonical.reduce_rank(jc.families.trigonometric(0.3, 0.1), 1)
        >>> print(jc.canonical.correlations(reduced).round(6))
        [0.3 0. ]
    """
    return _reduce(
        as_matrix(copula, "reduce_rank", bivariate=True), whole(rank, "rank", least=0), valid
    )


def diagonal_fit(copula: Copula, basis: Basis | Sequence[Basis], *, valid: bool = True) -> Copula:
    """The nearest `1 + Σ rₖ φₖ(u) φₖ(v)` in L²: by Theorem 6, `rₖ = cor(φₖ(U), φₖ(V))`.

    The rₖ are `diag(result.A)[1:]`. The paper's models are on `Cosine(3)`, on `Legendre(3)` and on
    `bases.Custom([lambda u: u**2, lambda u: u**3 - u])`.

    Args:
        copula: Two variables, or a batch. For any other copula pass
            `algebra.from_cdf(cdf, basis, valid=False)`, and for data a `Series` fit.
        basis: One basis for both axes, or one for each.
        valid: Whether to move to the nearest admissible rₖ, as the paper's section 9.4 advises.

    Returns:
        A `Copula` whose matrix is diagonal.

    Example:
        >>> fit = jc.canonical.diagonal_fit(jc.families.fgm(0.9), jc.Cosine(3), valid=False)
        >>> print(np.diag(fit.A).round(4) + 0)
        [1.     0.2957 0.    ]
    """
    return _diagonal(as_matrix(copula, "diagonal_fit", bivariate=True), per_axis(basis, 2), valid)


@partial(jax.jit, static_argnums=(1, 2))
@over_batch
def _reduce(copula: Copula, rank: int, valid: bool) -> Copula:
    A = with_uniform_margins(copula.A)
    if rank < min(A.shape) - 1:
        A = A.at[1:, 1:].set(truncate(A[1:, 1:], rank))
    reduced = from_orthonormal(A, copula.bases)
    return certify(reduced)[0] if valid else reduced


@partial(jax.jit, static_argnums=(1, 2))
@over_batch
def _diagonal(copula: Copula, bases: Bases, valid: bool) -> Copula:
    A = nearest_on(copula, bases).A
    kept = jnp.asarray(np.eye(*A.shape, dtype=bool))
    if valid:
        return project_within(A, bases, kept).copula
    return from_orthonormal(jnp.where(kept, A, 0), bases)
