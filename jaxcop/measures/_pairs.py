"""Turn a measure of two variables into one of any copula."""

import itertools
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula.factor.copula import over_factor_pairs
from jaxcop._copula.tensor.copula import Copula, over_batch
from jaxcop._util.quadrature import gauss
from jaxcop.bases import Basis

Measure = Callable[[Copula], Array]


def pairwise(measure: Measure, symmetric: bool = True) -> Callable[[Any], Array]:
    """Compile `measure`, map it over batches, and give a `(d, d)` matrix for d above two."""

    @wraps(measure)
    def matrix(copula: Copula) -> Array:
        if copula.dim == 2:
            return measure(copula)
        result = jnp.eye(copula.dim, dtype=copula.coefficients.dtype)
        pairs = itertools.combinations if symmetric else itertools.permutations
        for i, j in pairs(range(copula.dim), 2):
            index = ((i, j), (j, i)) if symmetric else (i, j)
            result = result.at[index].set(measure(copula.margin(i, j)))
        return result

    batched = over_batch(matrix)
    return jax.jit(over_factor_pairs(batched) if symmetric else batched)


@lru_cache(maxsize=64)
def integral_gram(first: Basis, second: Basis, mirrored: bool = False) -> np.ndarray:
    """`∫Ψ₁(u) Ψ₂(u)ᵀ du`, or with `Ψ₂(1 − u)` if `mirrored`."""
    breaks = np.union1d(first.breaks, 1 - second.breaks if mirrored else second.breaks)
    u, weights = gauss(breaks, max(first.resolution, second.resolution))
    return (first.integrals(u).T * weights) @ second.integrals(1 - u if mirrored else u)
