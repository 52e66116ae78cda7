"""Diagonal matrices on orthonormal bases (Amblard, Girard & Menneteau 2012, 2014)."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import independent, per_axis
from jaxcop._util.arrays import float_dtype
from jaxcop._util.checks import whole
from jaxcop.bases import Basis, Cosine, Haar, Legendre, Trigonometric
from jaxcop.families._linear import linear_family, named, products


def independence(dim: int = 2, basis: Basis | Sequence[Basis] | None = None) -> Copula:
    """The density 1, on `Legendre(1)` unless you give a basis.

    Args:
        dim: The number of variables.
        basis: One basis for all axes, or one for each.

    Returns:
        A `Copula`.

    Example:
        >>> print(jc.families.independence(3).cdf([0.5, 0.5, 0.5]))
        0.125
    """
    bases = per_axis(Legendre(1) if basis is None else basis, whole(dim, "dim", least=2))
    return Copula(jnp.asarray(independent(bases), float_dtype()), bases)


def diagonal(r: Any, basis: Basis | Sequence[Basis], *, check: bool = True) -> Copula:
    """`c = 1 + Σ rₖ φₖ(u) φₖ(v)`, whose canonical correlations are the `|rₖ|`.

    Args:
        r: One number for each function after the constant.
        basis: One basis for both axes, or one for each.
        check: Whether to refuse a negative density.

    Returns:
        A `Copula`.

    Example:
        >>> print(np.diag(jc.families.diagonal([0.3, 0.1], jc.Legendre(3)).A))
        [1.  0.3 0.1]
    """
    bases, parameters = per_axis(basis, 2), named("r", r)
    if len(parameters) != (count := min(one.size for one in bases) - 1):
        raise ValueError(
            f"r needs {count} entries, one for each function after the constant, but has "
            f"{len(parameters)}."
        )
    rows = (np.eye(count, one.size, 1) for one in bases)
    return linear_family(parameters, products(*rows), bases, check)


def trigonometric(r1: ArrayLike, r2: ArrayLike, *, check: bool = True) -> Copula:
    """`c = 1 + 2r₁ cos πu cos πv + 2r₂ cos 2πu cos 2πv` (Cuadras et al. 2020, equation 21).

    Args:
        r1: The first signed canonical correlation.
        r2: The second.
        check: Whether to refuse a negative density.

    Returns:
        A `Copula` on cosines.

    Example:
        >>> print(f"{jc.families.trigonometric(0.3, 0.1).pdf([0.0, 0.0]):.3f}")
        1.800
    """
    rows = np.eye(2, 3, 1)
    return linear_family({"r1": r1, "r2": r2}, products(rows, rows), (Cosine(3),) * 2, check)


def dirichlet(theta: ArrayLike, p: int, *, check: bool = True) -> Copula:
    """`c = 1 − θ + θ Dₚ(u − v)`, with the Dirichlet kernel of the frequencies up to p.

    Its ρ is largest, 0.338, at p = 2 and θ = 4/9.

    Args:
        theta: The parameter θ, which may be traced.
        p: The highest frequency.
        check: Whether to refuse a negative density.

    Returns:
        A `Copula` on sines and cosines.

    Example:
        >>> jc.families.dirichlet(0.5, 2)
        Traceback (most recent call last):
        ValueError: The density is negative for theta = 0.5: theta must lie in [-0.25, 0.444444].
    """
    return _scaled(theta, Trigonometric(2 * whole(p, "p", least=1) + 1), 1.0, check)


def fejer(theta: ArrayLike, q: int, *, check: bool = True) -> Copula:
    """`c = 1 − θ + θ F(u − v)` with Fejér's `F(t) = (sin πqt / sin πt)² / q`.

    θ lies in `[−1 / (q − 1), 1]`, and ρ tends to θ as q grows.

    Args:
        theta: The parameter θ, which may be traced.
        q: One more than the highest frequency.
        check: Whether to refuse a negative density.

    Returns:
        A `Copula` on sines and cosines.

    Example:
        >>> print(f"{jc.spearman_rho(jc.families.fejer(1.0, 5)):.4f}")
        0.6121
    """
    weights = 1 - np.arange(1, whole(q, "q", least=1)) / q
    return _scaled(theta, Trigonometric(2 * q - 1), np.repeat(weights, 2), check)


def cosine(theta: ArrayLike, k: int, *, check: bool = True) -> Copula:
    """`c = 1 + 2θ Σ cos πju cos πjv`, for j from 1 to k.

    Args:
        theta: The parameter θ, which may be traced.
        k: The number of terms.
        check: Whether to refuse a negative density.

    Returns:
        A `Copula` on cosines.

    Example:
        >>> print(f"{jc.spearman_rho(jc.families.cosine(0.5, 1)):.4f}")
        0.4928
    """
    return _scaled(theta, Cosine(whole(k, "k", least=1) + 1), 1.0, check)


def haar(theta: ArrayLike, p: int, *, check: bool = True) -> Copula:
    """`c = 1 − θ`, plus θp on the p diagonal cells; p is a power of two.

    θ lies in `[−1 / (p − 1), 1]`, and `ρ = θ (1 − p⁻²)`.

    Args:
        theta: The parameter θ, which may be traced.
        p: The number of cells on each axis.
        check: Whether to refuse a negative density.

    Returns:
        A `Copula` on `Haar(p)`.

    Example:
        >>> print(f"{jc.spearman_rho(jc.families.haar(1.0, 4)):.4f}")
        0.9375
    """
    return _scaled(theta, Haar(p), 1.0, check)


def _scaled(theta: ArrayLike, basis: Basis, weights: Any, check: bool) -> Copula:
    direction = np.diag(np.append(0, np.broadcast_to(weights, basis.size - 1)))
    return linear_family({"theta": theta}, [direction], (basis, basis), check)
