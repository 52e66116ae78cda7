"""Convex combinations of copulas."""

from collections.abc import Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula.tensor.copula import Copula, over_batch
from jaxcop._copula.tensor.frames import aligned, from_orthonormal, per_axis
from jaxcop._util.arrays import along, as_float, require, tensordot
from jaxcop.admissibility._project import project_if
from jaxcop.algebra._approximation import nearest_on
from jaxcop.bases._span import common_span


def mixture(copulas: Sequence[Copula], weights: ArrayLike | None = None) -> Copula:
    """The copula `Σ wₖ Cₖ`, exactly, whatever the bases.

    On each axis the result has the basis that spans the others. If none does, it has their union
    as a `bases.Custom`, which is slower to evaluate.

    Args:
        copulas: Of one dimension. Batches broadcast.
        weights: One for each copula, non-negative; they are scaled to sum to one. Equal by default.

    Raises:
        ValueError: For a negative weight, or none positive. Under a trace the result is NaN.

    Example:
        >>> both = jc.algebra.mixture([jc.families.fgm(0.9), jc.families.haar(1.0, 2)], [2, 1])
        >>> print(f"{jc.spearman_rho(both):.3f}")
        0.450
    """
    if not isinstance(copulas, list | tuple) or not copulas:
        raise ValueError("mixture takes a list of one or more copulas, as in mixture([a, b]).")
    copulas = aligned(copulas, "mixture")
    given = [1] * len(copulas) if weights is None else weights
    w = as_float(given, copulas[0].coefficients)
    if w.shape != (len(copulas),):
        raise ValueError(f"Give one weight for each of {len(copulas)} copulas, not {w.shape}.")
    return require(
        (w >= 0).all() & (w.sum() > 0) & jnp.isfinite(w).all(),
        lambda: f"The weights must be finite, non-negative and not all zero, but are {w}.",
        _mix(copulas, w),
    )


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
