"""Turn a measure of two variables into one of any copula."""

from collections.abc import Callable
from functools import lru_cache, wraps

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula import expansion
from jaxcop._copula.arguments import CopulaLike, as_copula, compiled, over_any_batch
from jaxcop._copula.hooks import Measure
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.vine.copula import VineCopula
from jaxcop._util.quadrature import gauss
from jaxcop.bases import Basis


def pairwise(
    measure: Callable[[Copula], Array], symmetric: bool = True
) -> Callable[[CopulaLike], Array]:
    """Extend a measure of one matrix pair to every kind of copula, to batches and to all pairs."""

    described = Measure(measure.__name__, measure, symmetric)

    @compiled
    @over_any_batch
    @wraps(measure)
    def in_one_program(copula: AbstractCopula) -> Array:
        return jnp.where(copula._admissible(), expansion.pairwise(copula, described), jnp.nan)

    @wraps(measure)
    def matrix(copula: CopulaLike) -> Array:
        copula = as_copula(copula, measure.__name__)
        value = copula._pairwise_now(described) if isinstance(copula, VineCopula) else None
        return in_one_program(copula) if value is None else value

    return matrix


@lru_cache(maxsize=64)
def integral_gram(first: Basis, second: Basis, mirrored: bool = False) -> np.ndarray:
    """`∫Ψ₁(u) Ψ₂(u)ᵀ du`, or with `Ψ₂(1 − u)` if `mirrored`."""
    breaks = np.union1d(first.breaks, 1 - second.breaks if mirrored else second.breaks)
    u, weights = gauss(breaks, max(first.resolution, second.resolution))
    return (first.integrals(u).T * weights) @ second.integrals(1 - u if mirrored else u)
