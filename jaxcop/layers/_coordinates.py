"""Unconstrained coordinates for each array of a bivariate copula.

A *chart* serves one leaf. `origin(leaf)` gives the leaf's coordinates, and `leaf(origin, numbers)`
the valid leaf that `size` further numbers lead to from there. Both keep any leading axes, and
`numbers` has all those of the result.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula.batches import ranks
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.mixture import Mixture
from jaxcop._copula.reflection import Reflection
from jaxcop._copula.switch import Switch
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.vine.crease import Creased
from jaxcop._util.arrays import clamp, eps, is_concrete, transform
from jaxcop._util.pytree import options
from jaxcop.bases._basis import Bases
from jaxcop.layers._logits import from_logits
from jaxcop.reference._base import Reference
from jaxcop.reference._parameters import Parameter

# A coordinate stops here, where float32 still tells a parameter from the end of its range.
_NEAREST = 12.0
# Towards an infinite end it stops here: at θ ≈ 400, where τ is above 0.99.
_FARTHEST = 6.0
# A parameter that starts on an end is moved this far inside, so that it has a gradient.
_INSET = 1e-3
# A crease's angle is a quarter turn at independence. Float32 cannot resolve a much smaller one.
_ANGLES = 1e-5, math.pi / 2
# A coefficient this far below zero is no rounding error.
_NEGATIVE = -1e-4


@options
class Fixed:
    """An array that picks among alternatives, and is not trained."""

    size = 0

    def origin(self, leaf: Array) -> Array:
        return leaf

    def leaf(self, origin: Array, numbers: Array) -> Array:
        return origin


@options
class Logits:
    """A vector that may take any values."""

    size: int

    def origin(self, leaf: Array) -> Array:
        return leaf

    def leaf(self, origin: Array, numbers: Array) -> Array:
        return origin + numbers


@options
class Shares:
    """`size + 1` weights that sum to one: a softmax, whose first logit stays put."""

    size: int

    def origin(self, leaf: Array) -> Array:
        shares = leaf / leaf.sum(axis=-1, keepdims=True)
        return jnp.log(jnp.where(shares == 0, _INSET, shares))

    def leaf(self, origin: Array, numbers: Array) -> Array:
        logits = origin + jnp.insert(numbers, 0, 0, axis=-1)
        # A share of zero would hide its component from the gradient for good.
        return jnp.exp(clamp(jax.nn.log_softmax(logits), -2 * _NEAREST, 0))


@options
class Between:
    """Numbers in a range: a sigmoid if it has two ends, an exponential if one, a sinh if none."""

    low: float
    high: float
    size: int = 1

    def origin(self, leaf: Array) -> Array:
        leaf = leaf.reshape(len(leaf), self.size)
        if math.isinf(self.low):
            return jnp.arcsinh(leaf / 2)
        above = jnp.log(jnp.where(leaf == self.low, _INSET, leaf - self.low))
        if math.isinf(self.high):
            return above
        return above - jnp.log(jnp.where(leaf >= self.high, _INSET, self.high - leaf))

    def leaf(self, origin: Array, numbers: Array) -> Array:
        z = origin + numbers
        z = z[..., 0] if self.size == 1 else z
        if math.isinf(self.low):
            return 2 * jnp.sinh(clamp(z, -_FARTHEST, _FARTHEST))
        if math.isinf(self.high):
            return self.low + jnp.exp(clamp(z, -_NEAREST, _FARTHEST))
        return self.low + (self.high - self.low) * jax.nn.sigmoid(clamp(z, -_NEAREST, _NEAREST))


@options
class Correlation:
    """An elliptical pair's ρ, held as a 2 × 2 matrix."""

    size = 1

    def origin(self, leaf: Array) -> Array:
        return Between(-1, 1).origin(leaf[..., 0, 1])

    def leaf(self, origin: Array, numbers: Array) -> Array:
        rho = Between(-1, 1).leaf(origin, numbers)[..., None, None]
        return jnp.where(jnp.broadcast_to(np.eye(2, dtype=bool), (*rho.shape[:-2], 2, 2)), 1, rho)


@options
class Matrix:
    """Coefficients on partitions of unity, as logits. A `rank` keeps their change smooth."""

    bases: Bases
    rank: int | None

    @property
    def sides(self) -> tuple[int, ...]:
        """The shape of the numbers, as a matrix."""
        return tuple(
            b.size if self.rank is None else min(self.rank, b.size - 1) for b in self.bases
        )

    @property
    def size(self) -> int:
        return math.prod(self.sides)

    def origin(self, leaf: Array) -> Array:
        logits = jnp.log(jnp.maximum(leaf, eps(leaf) ** 2))
        return jnp.where(leaf < _NEGATIVE, jnp.nan, logits)

    def leaf(self, origin: Array, numbers: Array) -> Array:
        change = numbers.reshape(*numbers.shape[:-1], *self.sides)
        if self.rank is not None:
            waves = [_cosines(b.size, k) for b, k in zip(self.bases, self.sides, strict=True)]
            change = transform(change, waves)
        return from_logits(origin + change, self.bases).coefficients


def _cosines(size: int, count: int) -> np.ndarray:
    """`(size, count)`: the slowest cosines of an index, but for the constant, which has no effect.

    Each is divided by its frequency. A ridge along the diagonal then takes numbers of one size at
    all frequencies, and an optimiser's step moves the logits equally far at any rank.
    """
    k = np.arange(1, count + 1)
    return math.sqrt(2) * np.cos(np.pi * np.outer(np.arange(size) + 0.5, k) / size) / k


Chart = Fixed | Logits | Shares | Between | Correlation | Matrix


def charts(pair: AbstractCopula, rank: int | None) -> list[Chart]:
    """A chart for each leaf of a batch of pairs, in the order of `jax.tree.leaves`."""
    match pair:
        case Copula():
            _check_matrix(pair)
            return [Matrix(pair.bases, rank)]
        case Creased():
            count = pair.logits.shape[-1]
            angles = Between(math.log(_ANGLES[0]), math.log(_ANGLES[1]), count)
            return [*charts(pair.smooth, rank), Fixed(), Logits(count), angles]
        case Mixture():
            parts = [chart for part in pair.components for chart in charts(part, rank)]
            return [*parts, Shares(len(pair.components) - 1)]
        case Switch():
            return [Fixed(), *(chart for option in pair.options for chart in charts(option, rank))]
        case Reflection():
            return [*charts(pair.original, rank), *(Fixed() for _ in pair.signs)]
        case Reference():
            return list(
                map(_for_parameter, pair._parameters.values(), jax.tree.leaves(pair), ranks(pair))
            )
    raise ValueError(
        f"A head cannot tell which parameters of {type(pair).__name__} are valid. Its pairs may be "
        "matrix copulas, families of jaxcop.reference, and their reflections and mixtures. For "
        "others, build a batch of pairs yourself and call models.VineCopula(structure, pairs)."
    )


def _for_parameter(parameter: Parameter, start: Array, ndim: int) -> Chart:
    if ndim:
        return Correlation()
    values, positive = parameter.valid, parameter.positive
    # One row in a hole of the density would end the training, so only a start there leads there.
    if positive and parameter.leaves_holes:
        in_holes = is_concrete(start) and np.any(np.asarray(start) < positive.low)
        values = values if in_holes else positive
    return Between(values.low, values.high)


def _check_matrix(pair: Copula) -> None:
    signed = is_concrete(pair) and np.any(np.asarray(pair.coefficients) < _NEGATIVE)
    if signed or not all(basis.partition_of_unity for basis in pair.bases):
        raise ValueError(
            "A head needs coefficients of zero or more on a partition of unity (Spline, Bernstein "
            f"or Checkerboard), which {pair!r} does not have. Use Spline.for_tails(20), or fit "
            "with LogSpline() or Vine()."
        )
