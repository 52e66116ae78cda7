"""Convex combinations of copulas."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula.arguments import as_copula, over_batch
from jaxcop._copula.batches import broadcast
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.mixture import Mixture
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import aligned, from_orthonormal, per_axis
from jaxcop._util.arrays import along, as_float, require, tensordot
from jaxcop.admissibility._project import project_if
from jaxcop.algebra._approximation import nearest_on
from jaxcop.bases._span import common_span


def mixture(copulas: Sequence[Any], weights: ArrayLike | None = None) -> Any:
    """The copula `Σ wₖ Cₖ`, exactly, whatever the kinds and the bases.

    Args:
        copulas: Copulas or `Fit`s, of one dimension. Batches broadcast.
        weights: One for each copula, non-negative; they are scaled to sum to one. Equal by default.

    Returns:
        A `Copula` if all of them are. On each axis it has the basis that spans the others or, if
        none does, their union as a `bases.Custom`, which is slower to evaluate. Otherwise an
        `AbstractCopula` whose parameters are the components' and the weights. With a vine
        among them, draws have no gradient in the weights and `rosenblatt` is numerical.

    Raises:
        ValueError: For a negative weight, or none positive. Under a trace the result is NaN.

    Example:
        >>> both = jc.algebra.mixture([jc.families.fgm(0.9), jc.families.haar(1.0, 2)], [2, 1])
        >>> print(f"{jc.spearman_rho(both):.3f}")
        0.450
    """
    if not isinstance(copulas, list | tuple) or not copulas:
        raise ValueError("mixture takes a list of one or more copulas, as in mixture([a, b]).")
    copulas = [as_copula(copula, "mixture") for copula in copulas]
    if len(dims := {copula.dim for copula in copulas}) > 1:
        raise ValueError(f"mixture needs copulas of one dimension, but got dimensions {dims}.")
    w = as_float([1] * len(copulas) if weights is None else weights, *jax.tree.leaves(copulas))
    if w.shape != (len(copulas),):
        raise ValueError(f"Give one weight for each of {len(copulas)} copulas, not {w.shape}.")
    matrices = all(isinstance(copula, Copula) for copula in copulas)
    mixed = _mix(aligned(copulas, "mixture"), w) if matrices else _general(copulas, w)
    return require(
        (w >= 0).all() & (w.sum() > 0) & jnp.isfinite(w).all(),
        lambda: f"The weights must be finite, non-negative and not all zero, but are {w}.",
        mixed,
    )


def _general(copulas: Sequence[AbstractCopula], weights: Array) -> AbstractCopula:
    mixed = Mixture(tuple(copulas), weights)
    # With the batch's axes on every leaf, `vmap` can take the result apart.
    return broadcast(mixed, mixed.batch_shape) if mixed.batch_shape else mixed


@jax.jit
def _mix(copulas: list[Copula], weights: Array) -> Copula:
    bases = copulas[0].bases
    if any(copula.bases != bases for copula in copulas):
        spans = list(map(common_span, *(copula.bases for copula in copulas)))
        copulas = [nearest_on(copula, per_axis(spans, len(bases))) for copula in copulas]
    stacked = jnp.stack([copula.coefficients for copula in copulas], dtype=weights.dtype)
    return Copula(tensordot(weights / weights.sum(), stacked, 1), copulas[0].bases)


@partial(jax.jit, static_argnames="valid")
@over_batch
def cesaro_mean(copula: Copula, *, valid: bool = True) -> Copula:
    """The mean of the copula's truncations to each order of its basis (2014, Lemma 2).

    On p polynomials this multiplies `A[i, j]` by `(p − max(i, j)) / p`. Trigonometric functions
    are cut at whole frequencies, which turns the Dirichlet kernel into Fejér's, and Haar functions
    at whole scales. A checkerboard or a spline has only one order, and is left as it is.

    Args:
        copula: Any signed density.
        valid: Whether to project the mean, which is a copula by itself if each truncation is one.

    Returns:
        A `Copula` with the same orthonormal functions.

    Example:
        >>> mean = jc.algebra.cesaro_mean(jc.algebra.kernel(jc.Trigonometric(5)), valid=False)
        >>> print(np.diag(mean.A).round(3))
        [1.    0.667 0.667 0.333 0.333]
    """
    first_step = reduce(
        np.maximum,
        (
            along(np.searchsorted(basis.orders, range(basis.size)), axis, copula.dim)
            for axis, basis in enumerate(copula.bases)
        ),
    )
    A, steps = copula.A, max(len(basis.orders) for basis in copula.bases)
    weights = (1 - first_step / steps).astype(A.dtype)
    return project_if(valid, from_orthonormal(A * weights, copula.bases))
