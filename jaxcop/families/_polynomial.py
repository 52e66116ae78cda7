"""The FGM copula and its polynomial extensions, on the Legendre basis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from numpy.polynomial import Legendre as Series

from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.checks import whole
from jaxcop.bases import Legendre
from jaxcop.families._linear import linear_family, named, products

# The polynomial u, as a Legendre series: products stay accurate at any degree.
U = Series.identity(domain=[0, 1])


def fgm(theta: ArrayLike, *, check: bool = True) -> Copula:
    """The Farlie–Gumbel–Morgenstern copula `uv + θ u(1 − u) v(1 − v)`, for θ in [−1, 1].

    Args:
        theta: The parameter θ, which may be traced.
        check: Whether to refuse a negative density.

    Returns:
        A `Copula` on Legendre's polynomials.

    Example:
        >>> print(f"{jc.spearman_rho(jc.families.fgm(0.9)):.3f}")
        0.300
    """
    return symmetric({"theta": theta}, slopes([U * (1 - U)]), check)


def iterated_fgm(theta: Any, *, check: bool = True) -> Copula:
    """`uv + Σ θⱼ (uv)^⌊j/2 + 1⌋ ((1 − u)(1 − v))^⌊(j + 1)/2⌋`, for a vector `θ₁, θ₂, …`

    Args:
        theta: One parameter for each term.
        check: Whether to refuse a negative density.

    Returns:
        A `Copula` on Legendre's polynomials.

    Example:
        >>> print(f"{jc.spearman_rho(jc.families.iterated_fgm([0.6, 1.2])):.3f}")
        0.300
    """
    parameters, terms = named("theta", theta), [U * (1 - U)]
    for j in range(2, len(parameters) + 1):
        terms.append(terms[-1] * (1 - U if j % 2 else U))
    return symmetric(parameters, slopes(terms), check)


def cubic_sections(
    a1: ArrayLike, a2: ArrayLike, b1: ArrayLike, b2: ArrayLike, *, check: bool = True
) -> Copula:
    """`uv + uv(1 − u)(1 − v) [A₁v(1 − u) + A₂(1 − v)(1 − u) + B₁uv + B₂u(1 − v)]`.

    These are the copulas with cubic sections: Example 2 of Amblard, Girard & Menneteau (2014).

    Args:
        a1: A₁.
        a2: A₂.
        b1: B₁.
        b2: B₂.
        check: Whether to refuse a negative density.

    Returns:
        A `Copula` on Legendre's polynomials.

    Example:
        >>> print(f"{jc.spearman_rho(jc.families.cubic_sections(1, 2, 0.5, 0.1)):.3f}")
        0.300
    """
    rows = slopes([U * (1 - U) ** 2, U**2 * (1 - U)])
    directions = products(rows[[0, 0, 1, 1]], rows[[1, 0, 1, 0]])
    parameters = {"a1": a1, "a2": a2, "b1": b1, "b2": b2}
    return linear_family(parameters, directions, (Legendre(3),) * 2, check)


def polynomial(r1: ArrayLike, r2: ArrayLike, degree: int = 2, *, check: bool = True) -> Copula:
    """`power` with k = `degree`, by its signed canonical correlations (Cuadras et al. 2020).

    Degree 2 is the paper's equation (17), with `A = diag(1, r₁, r₂)`. Degree 3 is (22).

    Args:
        r1: The first signed canonical correlation.
        r2: The second.
        degree: The exponent k.
        check: Whether to refuse a negative density.

    Returns:
        A `Copula` on Legendre's polynomials.

    Example:
        >>> print(jc.canonical.correlations(jc.families.polynomial(0.2, -0.1, 3))[:2].round(6))
        [0.2 0.1]
    """
    rows = power_slopes(whole(degree, "degree", least=2))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return symmetric({"r1": r1, "r2": r2}, rows, check)


def power_slopes(k: int) -> np.ndarray:
    """The `slopes` of the second extension for the auxiliary cdf uᵏ."""
    xi = U - U * Series.fromroots([0] * (k - 1), domain=[0, 1])
    return slopes([xi, (xi - xi.coef[0]).integ()])


def slopes(terms: Sequence[Series]) -> np.ndarray:
    """The orthonormal coefficients of the derivative of each polynomial, one in each row."""
    size = max(term.degree() for term in terms)
    rows = np.array([np.pad(t.deriv().coef, (0, size - t.degree())) for t in terms])
    return rows / np.sqrt(2 * np.arange(size) + 1)


def symmetric(parameters: dict[str, Any], rows: np.ndarray, check: bool) -> Copula:
    """`c = 1 + Σ θₖ fₖ(u) fₖ(v)` for the polynomials with these coefficients."""
    return linear_family(parameters, products(rows, rows), (Legendre(rows.shape[1]),) * 2, check)
