"""Prove a lower bound on a density, and mix with independence to lift that bound to zero."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula.arguments import over_batch
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import independent
from jaxcop._util.arrays import eps, invalidate, transform
from jaxcop.admissibility._grids import coarse_enclosures, enclosures, minimum
from jaxcop.bases import Enclosure


@jax.jit
@over_batch
def density_lower_bound(copula: Copula) -> Array:
    """A number that the density does not go below anywhere on the cube.

    Every ψ(u) is a convex combination of its basis's control points, up to a known remainder, so
    the density is at least its least value on the product of those points, less the remainders
    and an allowance for rounding. A bound of zero or more proves that the density is non-negative.

    The bound is exact for step and hat functions. For other bases it is a little below the
    minimum, so a density that touches zero can get a slightly negative one. For `bases.Custom` it
    holds for the tabulated functions, which are checked against yours, not proved equal to them.
    It is differentiable where one control point is lowest.

    Args:
        copula: A `Copula`, whose density may be signed; a batch; or a `Fit`.

    Returns:
        The bound, of shape `batch_shape`; NaN if a coefficient is not finite.

    Example:
        >>> cop = jc.from_matrix(np.diag([1.0, 0.25]), jc.Legendre(2))
        >>> print(jc.density_lower_bound(cop).round(6))
        0.25
    """
    # On a CPU, JAX 0.10's `min` passes over a NaN in a large array.
    return invalidate(jnp.isfinite(copula.coefficients).all(), _bound(copula, room=1))


def certify(copula: Copula, shape: tuple[int, ...] | None = None) -> tuple[Copula, Array]:
    """The least mixture with independence that is provably valid, and its share of independence.

    `shape` promises that the orthonormal coefficients beyond it are zero, which saves work.
    """
    B = copula.coefficients
    # The mixture is rounded, and so is its own bound; both need room.
    bound = _bound(copula, room=3, shape=shape)
    lift = jnp.where(bound >= 0, 0, -bound * (1 + 16 * eps(B)))
    mixed = (B + lift * jnp.asarray(independent(copula.bases), B.dtype)) / (1 + lift)
    return Copula(mixed, copula.bases), lift / (1 + lift)


def rounding_error(copula: Copula) -> Array:
    """An allowance for the rounding error of the density at any point."""
    B, hulls = copula.coefficients, enclosures(copula.bases)
    if all(basis.partition_of_unity for basis in copula.bases):
        return 4 * eps(B) * jnp.abs(B).max()
    return (
        4 * eps(B) * transform(jnp.abs(B), [np.abs(h.points).max(axis=0) + h.slack for h in hulls])
    )


def _bound(copula: Copula, room: int, shape: tuple[int, ...] | None = None) -> Array:
    bound = _bound_within(copula, enclosures(copula.bases), room, shape)
    if copula.dim == 2:
        return bound
    # Finer control points can lie outside the hull of those that `project` has constrained.
    return jnp.maximum(bound, _bound_within(copula, coarse_enclosures(copula.bases), room, shape))


def _bound_within(
    copula: Copula, hulls: list[Enclosure], room: int, shape: tuple[int, ...] | None
) -> Array:
    B, points = copula.coefficients, [hull.points for hull in hulls]
    if all(basis.partition_of_unity for basis in copula.bases):
        # Rounding is relative to each term here, so B ≥ 0 gives a bound ≥ 0, zeros or not.
        return minimum(B - room * 4 * eps(B) * jnp.abs(B), points)
    # Replace one axis at a time by its control points; each swap costs that axis's remainder.
    swapped = [np.abs(hull.points).max(axis=0) for hull in hulls]
    peaks = [peak + hull.slack for peak, hull in zip(swapped, hulls, strict=True)]
    remainder = sum(
        transform(jnp.abs(B), [*swapped[:axis], hull.slack, *peaks[axis + 1 :]])
        for axis, hull in enumerate(hulls)
    )
    if shape and all(basis.to_orthonormal is None for basis in copula.bases):
        B = B[tuple(map(slice, shape))]
        points = [matrix[:, :size] for matrix, size in zip(points, shape, strict=True)]
    return minimum(B, points) - remainder - room * rounding_error(copula)
