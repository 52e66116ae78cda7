"""The symmetries of the cube, applied to any copula. All of them are exact and keep it valid."""

from typing import Any

from jaxcop._copula import reflection
from jaxcop._copula.arguments import as_copula
from jaxcop._util.checks import different_axes


def transpose(copula: Any) -> Any:
    """The copula of `(V, U)`, with matrix `Aᵀ`. More variables are put in reverse order.

    Args:
        copula: Any copula, a batch, or a `Fit`.

    Returns:
        A `Copula` for a `Copula`, and otherwise an `AbstractCopula`.

    Example:
        >>> cop = jc.from_matrix([[1, 0, 0], [0, 0.2, 0.1]], (jc.Legendre(2), jc.Cosine(3)))
        >>> jc.algebra.transpose(cop)
        Copula(Cosine(size=3) × Legendre(size=2), float64)
    """
    copula = as_copula(copula, "transpose")
    return copula.margin(*reversed(range(copula.dim)))


def reflect(copula: Any, *axes: int) -> Any:
    """The copula with `1 − Uₖ` in place of `Uₖ` on each of `axes`.

    For a pair, axis 0, both axes and axis 1 give the rotations by 90, 180 and 270 degrees.

    Args:
        copula: Any copula, a batch, or a `Fit`.
        *axes: One or more different axes.

    Returns:
        A `Copula` for a `Copula`, and otherwise an `AbstractCopula`.

    Example:
        >>> print(f"{jc.kendall_tau(jc.algebra.reflect(jc.reference.Clayton(2.0), 1)):.3f}")
        -0.500
    """
    copula = as_copula(copula, "reflect")
    checked = different_axes(axes, copula.dim, "reflect", least=1)
    return reflection.reflect(copula, frozenset(checked))


def survival(copula: Any) -> Any:
    """The copula of `1 − U`: for two variables, `u + v − 1 + C(1 − u, 1 − v)`.

    Args:
        copula: Any copula, a batch, or a `Fit`.

    Returns:
        `reflect` on every axis.
    """
    return reflect(copula, *range(as_copula(copula, "survival").dim))
