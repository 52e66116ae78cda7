"""Choose where to cut an orthonormal series."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula.tensor.frames import orthonormal
from jaxcop._data.ranks import count_traced, intervals
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import along, eps, outer
from jaxcop.bases._basis import Bases


def lscv_terms(A: Array, squares: Array, n: Array) -> Array:
    """Each coefficient's part of `∫ĉ² − (2/n) Σᵢ ĉ₋ᵢ(uᵢ)`: Proposition 7 of the 2023 paper.

    `A` and `squares` are the means of the products `φ(u)φ(v)` and of their squares.
    """
    return A**2 - 2 * (n * A**2 - squares) / (n - 1)


def rho_terms(A: Array, bases: Bases) -> Array:
    """Each coefficient's part of `ρ + 3 = 12 μᵀAμ`."""
    mus = [orthonormal(basis, basis.stable.mu) for basis in bases]
    return 12 * A * jnp.asarray(outer(mus), A.dtype)


def partial_sums(terms: Array) -> Array:
    """The sum of the terms up to each combination of orders."""
    for axis in range(terms.ndim):
        terms = jnp.cumsum(terms, axis=axis)
    return terms


def sample_spearman(sample: Sample) -> Array:
    """The weighted correlation of the midranks of two columns."""
    lower, upper = intervals(count_traced(sample.midpoints), sample.weights)
    u, v = (lower + upper - 1).T
    w = sample.weights
    return jnp.sum(w * u * v) / jnp.sqrt(jnp.sum(w * u * u) * jnp.sum(w * v * v))


def common_orders(bases: Bases) -> np.ndarray:
    """For N = 0, 1, …, the highest order of each basis up to N, or failing that its lowest."""
    limits = np.arange(max(basis.size for basis in bases))
    columns = [
        np.take(basis.orders, np.searchsorted(basis.orders, limits, side="right") - 1, mode="clip")
        for basis in bases
    ]
    return np.stack(columns, axis=1)


def best_common(scores: Array, bases: Bases) -> tuple[Array, Array]:
    """The common order with the least score, as one order for each axis, and the curve over N."""
    candidates = common_orders(bases)
    curve = scores[tuple(candidates.T)]
    return jnp.asarray(candidates, jnp.int32)[_first_least(curve)], curve


def best_per_axis(scores: Array, bases: Bases) -> tuple[Array, Array]:
    """The combination of orders with the least score, and the scores; ∞ where not a candidate."""
    allowed = outer([np.isin(np.arange(basis.size), basis.orders) for basis in bases])
    scores = jnp.where(allowed, scores, jnp.inf)
    order = jnp.unravel_index(_first_least(scores.ravel()), scores.shape)
    return jnp.stack(order).astype(jnp.int32), scores


def within(order: Array, shape: tuple[int, ...]) -> Array:
    """The entries whose index is at most `order` on every axis."""
    kept = jnp.ones(shape, bool)
    for axis, size in enumerate(shape):
        kept &= along(jnp.arange(size, dtype=jnp.int32) <= order[axis], axis, len(shape))
    return kept


def _first_least(scores: Array) -> Array:
    """Rounding must not decide between equal scores: the lowest order wins."""
    least = scores.min()
    return jnp.argmax(scores <= least + 16 * eps(scores) * jnp.maximum(1, jnp.abs(least)))
