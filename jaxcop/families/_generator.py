"""The semiparametric family of Amblard & Girard (2005)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import namespace
from jaxcop.families._curves import Curve, Function, expand, on_host, slope
from jaxcop.families._linear import linear_family, products


def from_generator(
    theta: ArrayLike,
    phi: Function,
    psi: Function | None = None,
    *,
    breaks: Sequence[float] = (),
    check: bool = True,
) -> Copula:
    """`uv + θ φ(u) ψ(v)`. If the slopes of φ and ψ are within ±1, any θ in [−1, 1] is admissible.

    The slopes are tabulated as a `bases.Custom`, so the result holds no code and can be saved. Its
    validity is checked against your functions at points, not proved.

    Args:
        theta: The parameter.
        phi: A continuous function that is zero at 0 and 1 and maps a NumPy vector to a vector. With
            x64 off, write it with NumPy: `jax.numpy` would leave its slope about four digits.
        psi: The same for the second axis; by default `phi`.
        breaks: Points where a slope jumps. Others are found, at a cost in size.
        check: Whether to refuse a negative density.

    Returns:
        A `Copula`.

    Example:
        >>> cop = jc.families.from_generator(1.0, lambda u: np.sin(np.pi * u) / np.pi)
        >>> print(f"{jc.spearman_rho(cop):.4f}")
        0.4928
    """

    def slopes(fn: Function, name: str) -> list[Curve]:
        fn = on_host(fn, name)
        ends = fn(np.array([0.0, 1.0]))
        if np.abs(ends).max() > 1e-6:
            raise ValueError(f"{name} must be zero at 0 and at 1, but is {ends} there.")
        return [slope(fn, breaks, name)]

    left = slopes(phi, "phi")
    return from_slopes({"theta": theta}, left, left if psi is None else slopes(psi, "psi"), check)


def norm_generator(k: float) -> Function:
    """The generator `ψₖ(u) = 1 − (uᵏ + (1 − u)ᵏ)^(1/k)` of the 2005 paper, for k from 1 to ∞.

    With θ = 1 it runs from independence to ρ = 3/4.

    Args:
        k: The order of the norm.

    Returns:
        A function of a NumPy vector, for `from_generator`.

    Example:
        >>> cop = jc.families.from_generator(1.0, jc.families.norm_generator(4))
        >>> print(f"{jc.spearman_rho(cop):.4f}")
        0.6647
    """
    if not k >= 1:
        raise ValueError(f"k must lie in [1, inf], but got {k}.")

    def generator(u: Any) -> Any:
        xp = namespace(u)
        small, large = xp.minimum(u, 1 - u), xp.maximum(u, 1 - u)
        return 1 - large * (1 + (small / large) ** k) ** (1 / k)

    return generator


def from_slopes(
    parameters: dict[str, Any], left: list[Curve], right: list[Curve], check: bool
) -> Copula:
    """`c = 1 + Σ θₖ fₖ(u) gₖ(v)` for these curves, less their means."""
    first, a = expand(left)
    second, b = (first, a) if right is left else expand(right)
    slack = max(curve.noise for curve in left + right) ** 0.4
    return linear_family(parameters, products(a, b), (first, second), check, slack)
