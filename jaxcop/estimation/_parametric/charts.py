"""Coordinates in which to search a family: each has a Fisher information near 1.

A search can then take the identity for its first Hessian, and one tolerance serves all families.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop import reference
from jaxcop._util.arrays import clamp, eps, matmul
from jaxcop._util.pytree import assemble, pytree, static
from jaxcop.reference._base import Reference
from jaxcop.reference._parameters import least_eigenvalue

Family = type[Reference]

# Beyond this a Student copula is Gaussian to any sample, and its derivative in df is rounding.
MOST_DF = 200.0
_FIRST_DF = 6.0
# The unbounded coordinates are about −log(1 − τ), and end near τ = 0.996.
_FAR = 5.5
# Below this Clayton's density is infinite on the edge of its support, and so is the likelihood.
_LEAST_CLAYTON = -0.5


class Axis(NamedTuple):
    """One coordinate z in `[low, high]`, with its parameter and a rough z for a Kendall's τ."""

    low: float
    high: float
    parameter: Callable[[Array], Array]
    guess: Callable[[Array], Array]


def _strength(tau: Array) -> Array:
    return -jnp.log1p(-tau)


def _bounded(family: type[reference.AliMikhailHaq]) -> Axis:
    # These families are weak: θ itself has an information of about 1/9.
    thetas, taus = family._thetas(2), family._taus(2)
    slope = (np.diff(family._ends(thetas)) / (taus.high - taus.low)).item()
    return Axis(thetas.low / 3, thetas.high / 3, lambda z: 3 * z, lambda tau: slope * tau / 3)


_RHO = Axis(-6.0, 6.0, jnp.tanh, lambda tau: jnp.arctanh(jnp.sin(math.pi / 2 * tau)))
_DF = Axis(1 / MOST_DF, 1.0, lambda z: 1 / z, lambda tau: jnp.full_like(tau, 1 / _FIRST_DF))
_BOUNDED = ("AliMikhailHaq", "GumbelBarnett", "CelebiogluCuadras", "SineExponential")

AXES: dict[Family, dict[str, Axis]] = {
    reference.Gaussian: {"rho": _RHO},
    reference.Student: {"rho": _RHO, "df": _DF},
    reference.Clayton: {
        # The search starts where the support is the whole square.
        "theta": Axis(
            math.log1p(_LEAST_CLAYTON / 2),
            _FAR,
            lambda z: 2 * jnp.expm1(z),
            lambda tau: _strength(jnp.maximum(tau, 0)),
        )
    },
    reference.Gumbel: {"theta": Axis(0.0, _FAR, jnp.exp, _strength)},
    reference.Frank: {
        "theta": Axis(
            -_FAR, _FAR, lambda z: 8 * jnp.sinh(z), lambda t: jnp.sign(t) * _strength(jnp.abs(t))
        )
    },
    reference.Joe: {"theta": Axis(0.0, _FAR, lambda z: 2 * jnp.exp(z) - 1, _strength)},
    reference.Nelsen12: {"theta": Axis(0.0, _FAR, jnp.exp, lambda t: _strength(t) - math.log(1.5))},
    **{
        getattr(reference, name): {"theta": _bounded(getattr(reference, name))} for name in _BOUNDED
    },
}


def is_elliptical(family: Family) -> bool:
    """Whether the family has a correlation for each pair."""
    return "rho" in AXES[family]


def count_parameters(family: Family, dim: int) -> int:
    """How many numbers are estimated."""
    return len(AXES[family]) + (math.comb(dim, 2) - 1) * is_elliptical(family)


@pytree
class Scalars:
    """The chart of a family with one or two numbers, each between bounds.

    Attributes:
        positive: Whether Clayton's θ stops at zero, as it must beyond two variables, with Frank's.
    """

    start: Array
    family: Family = static()
    dim: int = static()
    positive: bool = static()

    @classmethod
    def near(cls, correlations: Array, family: Family, positive: bool) -> Self:
        """The chart that starts from the `(d, d)` correlations of the normal scores."""
        dim = len(correlations)
        mean = jnp.clip((correlations.sum() - dim) / (dim * (dim - 1)), -0.9999, 0.9999)
        tau = jnp.arcsin(mean) * (2 / math.pi)
        chart = cls(jnp.stack([a.guess(tau) for a in AXES[family].values()]), family, dim, positive)
        return cls(jnp.clip(chart.start, *chart.bounds), family, dim, positive)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest coordinates."""
        axes, dtype = AXES[self.family].values(), self.start.dtype
        low, high = (jnp.array(ends, dtype) for ends in zip(*(a[:2] for a in axes), strict=True))
        stops = self.dim > 2 or (self.positive and self.family is reference.Clayton)
        return jnp.maximum(low, 0) if stops else low, high

    @property
    def noise(self) -> float:
        """What rounding the parameters does to a coordinate."""
        return eps(self.start)

    def at_bound(self, z: Array) -> Array:
        """Whether the search ended on the edge of what it may return."""
        low, high = self.bounds
        return ((z <= low) | (z >= high)).any()

    def copula(self, z: Array) -> Reference:
        """The member at these coordinates."""
        fields = {name: a.parameter(z[k]) for k, (name, a) in enumerate(AXES[self.family].items())}
        if is_elliptical(self.family):
            return assemble(self.family, **fields, dim=self.dim, _matrix=False)
        thetas = self.family._thetas(self.dim)  # type: ignore[attr-defined]
        return assemble(self.family, theta=clamp(fields["theta"], *thetas[:2]), dim=self.dim)


@pytree
class Matrices:
    """The chart of an elliptical family with a full correlation matrix.

    The Cholesky factor is `anchor (I + X)` with its rows scaled to length one, for a strictly lower
    triangular X. Student's `1/df` is a squared sine, so that its ends are ordinary optima.
    """

    anchor: Array
    family: Family = static()

    @classmethod
    def near(cls, correlations: Array, family: Family) -> Self:
        """The chart that starts from these correlations."""
        return cls(jnp.linalg.cholesky(_regular(correlations)), family)

    @property
    def start(self) -> Array:
        """The coordinates of the anchor."""
        dim = len(self.anchor)
        z = jnp.zeros(count_parameters(self.family, dim), self.anchor.dtype)
        return z.at[math.comb(dim, 2) :].set(math.asin(_FIRST_DF**-0.5) * math.sqrt(dim))

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Infinite."""
        return jnp.full_like(self.start, -jnp.inf), jnp.full_like(self.start, jnp.inf)

    @property
    def noise(self) -> Array:
        """What rounding the correlations does to a coordinate: much, if they are near singular."""
        return eps(self.anchor) / jnp.diag(self.anchor).min() ** 2

    def at_bound(self, z: Array) -> Array:
        """Whether the matrix is as nearly singular as it may be, or `df` at an end."""
        singular = jnp.diag(self._factor(z)).min() ** 2 < 4 * _floor(self.anchor)
        return singular | (jnp.abs(jnp.sin(2 * self._angles(z))) < 0.02).any()

    def copula(self, z: Array) -> Reference:
        """The member at these coordinates."""
        factor = self._factor(z)
        fields = {"rho": _regular(matmul(factor, factor.T))}
        for angle in self._angles(z):
            fields["df"] = 1 / clamp(_DF.low + (_DF.high - _DF.low) * jnp.sin(angle) ** 2)
        return assemble(self.family, **fields, dim=len(factor), _matrix=True)

    def _angles(self, z: Array) -> Array:
        # The information in df grows with the number of variables.
        return z[math.comb(len(self.anchor), 2) :] / math.sqrt(len(self.anchor))

    def _factor(self, z: Array) -> Array:
        dim = len(self.anchor)
        change = (
            jnp.eye(dim, dtype=z.dtype).at[np.tril_indices(dim, -1)].set(z[: math.comb(dim, 2)])
        )
        factor = matmul(self.anchor, change)
        return factor / jnp.linalg.norm(factor, axis=1, keepdims=True)


Chart = Scalars | Matrices


def _floor(matrix: Array) -> float:
    """The least eigenvalue of an estimate, safely above the least that a family accepts."""
    return 4 * least_eigenvalue(len(matrix), matrix)


def _regular(correlations: Array) -> Array:
    shrunk = (1 - _floor(correlations)) * (correlations + correlations.T) / 2
    return jnp.where(np.eye(len(correlations), dtype=bool), 1, shrunk)
