"""The families that Cuadras, Diaz & Salvo-Garrido (2020) build from two auxiliary cdfs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxcop._copula.tensor.copula import Copula
from jaxcop.families._curves import Curve, Function, inverse, on_host, sample, slope
from jaxcop.families._generator import from_slopes
from jaxcop.families._polynomial import power_slopes, symmetric

_MAX_EXACT_POWER = 32


def rank_one(
    lam: ArrayLike,
    Q: Function,
    R: Function | None = None,
    *,
    conjugate: bool = False,
    breaks: Sequence[float] = (),
    check: bool = True,
) -> Copula:
    """`uv + λ (u − Q(u)) (v − R(v))`: the copula of `H = FG + λ (F − Φ)(G − Ψ)`, equation (1).

    Args:
        lam: The parameter λ, whose interval is that of Theorem 1.
        Q: The cdf `Φ ∘ F⁻¹` on [0, 1], continuous. It is tabulated as in `from_generator`.
        R: The cdf `Ψ ∘ G⁻¹`; by default `Q`.
        conjugate: Give the copula of the conjugate family, in which `(Φ, Ψ)` are the margins and
            `(F, G)` auxiliary. Its density is bounded only if the slopes of Q and R stay above
            zero. For `Q = u²` no λ but zero is admissible.
        breaks: Points where the slope of Q or R jumps.
        check: Whether to refuse a negative density.

    Returns:
        A `Copula`.

    Example:
        >>> print(f"{jc.spearman_rho(jc.families.rank_one(0.4, np.square, lambda v: v**3)):.3f}")
        0.200
    """
    return _build({"lam": lam}, lambda axis: [axis.slope], Q, R, conjugate, breaks, check)


def first_extension(
    lam1: ArrayLike,
    lam2: ArrayLike,
    Q: Function,
    R: Function | None = None,
    *,
    conjugate: bool = False,
    breaks: Sequence[float] = (),
    check: bool = True,
) -> Copula:
    """`rank_one` plus `λ₂ ξξ′(u) ηη′(v)`, where `ξ = u − Q` and `η = v − R`: equation (15).

    The slopes of Q and R must be continuous. The conjugate adds the same two terms to `ΦΨ`; unless
    λ₂ = 0, its ρ and τ differ from this copula's.

    Args:
        lam1: The weight λ₁ of the first term.
        lam2: The weight λ₂ of the second.
        Q: As in `rank_one`.
        R: As in `rank_one`.
        conjugate: As in `rank_one`.
        breaks: Points where the slope of Q or R is not smooth.
        check: Whether to refuse a negative density.

    Returns:
        A `Copula`.

    Example:
        >>> print(f"{jc.kendall_tau(jc.families.first_extension(0.45, 1.0, np.square)):.3f}")
        0.104
    """

    def terms(axis: _Axis) -> list[Curve]:
        first = axis.slope
        xi = replace(axis, conjugate=False).slope if axis.conjugate else first
        second = slope(
            lambda s: _product(axis.cdf, xi, axis.original(s)),
            np.clip(axis.cdf(xi.breaks), 0, 1) if axis.conjugate else xi.breaks,
            f"The slope of {axis.name}",
        )
        return [first, second]

    return _build({"lam1": lam1, "lam2": lam2}, terms, Q, R, conjugate, breaks, check)


def second_extension(
    lam1: ArrayLike,
    lam2: ArrayLike,
    Q: Function,
    R: Function | None = None,
    *,
    conjugate: bool = False,
    breaks: Sequence[float] = (),
    check: bool = True,
) -> Copula:
    """`rank_one` with `λ₂ (ξ(u) − ∫ξ)(η(v) − ∫η)` added to its density: equation (16).

    Here `ξ = u − Q` and `η = v − R`. The two terms are canonical (Theorem 4). Unless λ₂ = 0, the
    conjugate's ρ and τ differ from this copula's.

    Args:
        lam1: The weight λ₁ of the first term.
        lam2: The weight λ₂ of the second.
        Q: As in `rank_one`.
        R: As in `rank_one`.
        conjugate: As in `rank_one`.
        breaks: Points where the slope of Q or R is not smooth.
        check: Whether to refuse a negative density.

    Returns:
        A `Copula`.

    Example:
        >>> cop = jc.families.second_extension(0.6, 18.0, np.square)
        >>> print(jc.canonical.correlations(cop).round(6))
        [0.2 0.1]
    """

    def terms(axis: _Axis) -> list[Curve]:
        return [axis.slope, sample(axis.xi, axis.own_breaks)]

    return _build({"lam1": lam1, "lam2": lam2}, terms, Q, R, conjugate, breaks, check)


def power(lam1: ArrayLike, lam2: ArrayLike, k: float, *, check: bool = True) -> Copula:
    """`second_extension` for `Q = R = uᵏ` with a static k above 1: equation (18).

    For a whole k it is exact, on the Legendre basis.

    Args:
        lam1: The weight λ₁ of the first term.
        lam2: The weight λ₂ of the second.
        k: The exponent.
        check: Whether to refuse a negative density.

    Returns:
        A `Copula`.

    Example:
        >>> jc.families.power(0.2, 1.0, 3)
        Copula(Legendre(size=4) × Legendre(size=4), float64)
    """
    if not isinstance(k, int | float | np.number) or not 1 < k < np.inf:
        raise ValueError(f"k must be a static number above 1, but got {k!r}.")
    if k == int(k) and k <= _MAX_EXACT_POWER:
        return symmetric({"lam1": lam1, "lam2": lam2}, power_slopes(int(k)), check)
    return second_extension(lam1, lam2, lambda u: u**k, check=check)


@dataclass
class _Axis:
    """An auxiliary cdf, seen from the margin `u` or, for the conjugate, from `s = cdf(u)`."""

    cdf: Function
    name: str
    conjugate: bool
    breaks: Sequence[float]

    def original(self, s: np.ndarray) -> np.ndarray:
        return inverse(self.cdf)(s) if self.conjugate else s

    def xi(self, s: np.ndarray) -> np.ndarray:
        values = (inverse(self.cdf) if self.conjugate else self.cdf)(s)
        return s.astype(values.dtype) - values

    @property
    def own_breaks(self) -> Any:
        return self.cdf(np.asarray(self.breaks, float)) if self.conjugate else self.breaks

    @property
    def slope(self) -> Curve:
        return slope(self.xi, self.own_breaks, "The inverse of " * self.conjugate + self.name)


def _product(cdf: Function, xi_slope: Curve, u: np.ndarray) -> np.ndarray:
    """`ξξ′`, in the precision of the cdf."""
    values = cdf(u.astype(float))
    return ((u - values) * xi_slope(u)).astype(values.dtype)


def _build(
    parameters: dict[str, Any],
    terms: Callable[[_Axis], list[Curve]],
    Q: Function,
    R: Function | None,
    conjugate: bool,
    breaks: Sequence[float],
    check: bool,
) -> Copula:
    def curves(fn: Function, name: str) -> list[Curve]:
        cdf = on_host(fn, name)
        values = cdf(np.linspace(0, 1, 1025))
        if max(abs(values[0]), abs(values[-1] - 1), -np.diff(values).min()) > 1e-6:
            raise ValueError(
                f"{name} must be a cdf on [0, 1], rising from 0 to 1. For a cdf Φ in the units of "
                "a margin F, pass lambda u: Φ(F⁻¹(u)); for other functions, use from_generator."
            )
        return terms(_Axis(cdf, name, bool(conjugate), breaks))

    left = curves(Q, "Q")
    return from_slopes(parameters, left, left if R is None else curves(R, "R"), check)
