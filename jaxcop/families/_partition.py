"""Copulas on a partition of unity."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import per_axis
from jaxcop._util.arrays import as_float, axis_sums, eps, outer, require
from jaxcop.bases import Basis


def partition(M: ArrayLike, basis: Basis | Sequence[Basis], *, check: bool = True) -> Copula:
    """`c = p ξ(u)ᵀ M ξ(v)` for a doubly stochastic M: Proposition 10 of the 2014 paper.

    In general `M / M.sum()` is the law of a pair of indices `(i, j)`, and given those, U and V are
    independent with densities proportional to ξᵢ and ξⱼ. So M may have any scale and any number of
    axes, and its margins must be proportional to the masses `basis.mass`. They are equal on
    `Checkerboard` and `Bernstein`, but not on `Spline`.

    Args:
        M: Non-negative, with one axis for each variable.
        basis: A partition of unity for all axes, or one for each.
        check: Whether to refuse a negative entry or wrong margins.

    Returns:
        A `Copula`.

    Raises:
        ValueError: For a negative entry or wrong margins. Under a trace the result is NaN.

    Example:
        >>> print(f"{jc.spearman_rho(jc.families.partition(np.eye(3), jc.Bernstein(3))):.3f}")
        0.500
    """
    M = as_float(M)
    bases = per_axis(basis, max(M.ndim, 2))
    if not all(one.partition_of_unity for one in bases):
        raise ValueError("partition takes Checkerboard, Haar, Bernstein or Spline.")
    if M.shape != (sizes := tuple(one.size for one in bases)):
        raise ValueError(f"M has shape {M.shape}, but the bases have sizes {sizes}.")
    masses = [one.mass.astype(M.dtype) for one in bases]
    law = M / M.sum()
    copula = Copula(law / outer(masses), bases)
    if not check:
        return copula
    copula = require(
        (M >= 0).all(),
        lambda: f"M{np.argwhere(~np.asarray(M >= 0))[0].tolist()} must be zero or more.",
        copula,
    )
    for axis, (mass, margin) in enumerate(zip(masses, axis_sums(law), strict=True)):
        copula = require(
            (jnp.abs(margin / mass - 1) <= eps(M) ** 0.6).all(),
            lambda axis=axis, mass=mass, margin=margin: (  # type: ignore[misc]
                f"Along axis {axis}, M must share its total as {mass}, but does so as {margin}. "
                "To rescale its rows and columns, use from_logits(log(M), basis)."
            ),
            copula,
        )
    return copula
