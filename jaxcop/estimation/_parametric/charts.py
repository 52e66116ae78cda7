"""The coordinates in which to search a family, put together from the axes that it declares."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import clamp, eps, matmul
from jaxcop._util.pytree import pytree, static
from jaxcop.reference._base import Reference
from jaxcop.reference._parameters import Axis, least_eigenvalue

Family = type[Reference]


def is_elliptical(family: Family) -> bool:
    """Whether the family has a correlation for each pair."""
    return any(parameter.pairwise for parameter in family._parameters.values())


def count_parameters(family: Family, dim: int) -> int:
    """How many numbers are estimated."""
    return sum(math.comb(dim, 2) if p.pairwise else 1 for p in family._parameters.values())


@pytree
class Scalars:
    """The chart of a family with a few numbers, each between bounds.

    Attributes:
        positive: Whether to leave out the members whose density has holes.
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
        guesses = jnp.stack([p.axis.guess(tau) for p in family._parameters.values()])
        chart = cls(guesses, family, dim, positive)
        return cls(jnp.clip(chart.start, *chart.bounds), family, dim, positive)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest coordinates."""
        low, high = [], []
        for p in self.family._parameters.values():
            stops = p.positive and (self.dim > 2 or (self.positive and p.leaves_holes))
            low.append(0.0 if stops else p.axis.low)
            high.append(p.axis.high)
        return jnp.array(low, self.start.dtype), jnp.array(high, self.start.dtype)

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
        fields = {
            name: clamp(p.axis.parameter(z[k]), *p.values(self.dim)[:2])
            for k, (name, p) in enumerate(self.family._parameters.items())
        }
        return self.family._of(self.dim, **fields)


@pytree
class Matrices:
    """The chart of an elliptical family with a full correlation matrix.

    The Cholesky factor is `anchor (I + X)` with its rows scaled to length one, for a strictly lower
    triangular X. Any other axis is a squared sine, so that its ends are ordinary optima.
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
        dim, zero = len(self.anchor), jnp.zeros((), self.anchor.dtype)
        shares = [(a.guess(zero) - a.low) / (a.high - a.low) for a in self._others.values()]
        angles = jnp.arcsin(jnp.sqrt(jnp.array(shares, zero.dtype)))
        return jnp.pad(angles * math.sqrt(dim), (math.comb(dim, 2), 0))

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Infinite."""
        return jnp.full_like(self.start, -jnp.inf), jnp.full_like(self.start, jnp.inf)

    @property
    def noise(self) -> Array:
        """What rounding the correlations does to a coordinate: much, if they are near singular."""
        return eps(self.anchor) / jnp.diag(self.anchor).min() ** 2

    def at_bound(self, z: Array) -> Array:
        """Whether the matrix is as nearly singular as it may be, or another axis at an end."""
        singular = jnp.diag(self._factor(z)).min() ** 2 < 4 * _floor(self.anchor)
        return singular | (jnp.abs(jnp.sin(2 * self._angles(z))) < 0.02).any()

    def copula(self, z: Array) -> Reference:
        """The member at these coordinates."""
        factor = self._factor(z)
        fields = {"rho": _regular(matmul(factor, factor.T))}
        for (name, axis), angle in zip(self._others.items(), self._angles(z), strict=True):
            coordinate = axis.low + (axis.high - axis.low) * jnp.sin(angle) ** 2
            fields[name] = axis.parameter(clamp(coordinate, axis.low, axis.high))
        return self.family._of(len(factor), **fields)

    @property
    def _others(self) -> dict[str, Axis]:
        """The axes of the parameters that are not in the matrix."""
        return {name: p.axis for name, p in self.family._parameters.items() if not p.pairwise}

    def _angles(self, z: Array) -> Array:
        # Their information grows with the number of variables.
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
