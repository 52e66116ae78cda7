"""The bivariate copulas that Cuadras, Diaz and Salvo-Garrido (2020) approximate."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.pytree import frozen
from jaxcop._util.quadrature import gauss
from jaxcop._util.random import open_uniform
from jaxcop._util.roots import invert
from jaxcop.reference._base import Interval, OneParameter

# Pieces shrink towards 0, where the conditionals have logarithms or no limit.
_RULE = gauss(np.append(0, 4.0 ** np.arange(-10, 1)), 12)


class _Bounded(OneParameter):
    """A family on a closed interval of θ, whose τ comes from its conditionals by quadrature."""

    @classmethod
    def _theta(cls, tau: Array) -> Array:
        thetas, taus = cls._thetas(2), cls._taus(2)
        start, end = cls._ends(thetas)
        structure = jax.tree.structure(cls(0))  # type: ignore

        def tau_at(x: Array) -> Array:
            return jax.tree.unflatten(structure, [start + (end - start) * x])._tau()

        # Shifted, because the solver wants a positive target.
        x = invert(lambda x: 1 + tau_at(x), 1 + tau, (tau - taus.low) / (taus.high - taus.low))
        return start + (end - start) * x

    @staticmethod
    def _ends(thetas: Interval) -> tuple[float, float]:
        """The ends of the interval, in the order of their τ."""
        return thetas.low, thetas.high

    def _tau(self) -> Array:
        # τ = 1 − 4∬ ∂₁C ∂₂C, and 1 = 4∬uv.
        nodes, weights = (jnp.asarray(x, self.theta.dtype) for x in _RULE)
        u, v = nodes[:, None], nodes[None, :]
        h = self._hfunc(u, v)
        return 4 * jnp.sum(jnp.outer(weights, weights) * (u * v - h * h.T))

    def _columns(self, key: Array, n: int) -> Sequence[Array]:
        u, w = open_uniform(key, (2, n), self.theta.dtype)
        return u, self._hinv(u, w)

    def _hinv(self, u: Array, w: Array) -> Array:
        return invert(lambda v: self._hfunc(u, v), w, w)


@frozen
class AliMikhailHaq(_Bounded):
    """The Ali–Mikhail–Haq copula, `C(u, v) = uv/(1 − θ(1 − u)(1 − v))`, for −1 ≤ θ ≤ 1.

    >>> from jaxcop.reference import AliMikhailHaq
    >>> round(float(AliMikhailHaq(1.0).tau), 4)
    0.3333
    """

    theta: Any

    _tag = "ali-mikhail-haq"

    @staticmethod
    def _thetas(dim: int) -> Interval:
        return Interval(-1, 1)

    @staticmethod
    def _taus(dim: int) -> Interval:
        return Interval((5 - 8 * math.log(2)) / 3, 1 / 3)

    def _denominator(self, u: Array, v: Array | float) -> Array:
        # Expanded, so that nothing cancels at θ = 1 near the origin.
        return 1 - self.theta + self.theta * (u + v * (1 - u))

    def _distribution(self, *point: Array) -> Array:
        u, v = point
        return u * (v / self._denominator(u, v))

    def _hfunc(self, u: Array, v: Array) -> Array:
        denominator = self._denominator(u, v)
        return (v / denominator) * (self._denominator(v, 0) / denominator)

    def _log_density(self, *point: Array) -> Array:
        u, v = point
        theta, denominator = self.theta, self._denominator(u, v)
        numerator = jnp.where(
            theta < 0,
            (1 + theta) * (1 + theta * (1 - u) * (1 - v)) - 2 * theta * ((1 - u) + (1 - v)),
            (1 - theta) * (1 - theta * (1 - u) * (1 - v)) + 2 * theta * u * v,
        )
        return jnp.log(numerator) - 3 * jnp.log(denominator)

    def _hinv(self, u: Array, w: Array) -> Array:
        # The conditional is quadratic in r = C/u.
        theta, edge = self.theta, self._denominator(u, 0)
        r = 2 * w * edge / (1 - theta + jnp.sqrt((1 - theta) ** 2 + 4 * theta * u * w * edge))
        return r * edge / (1 - r + r * edge)


@frozen
class GumbelBarnett(_Bounded):
    """The Gumbel–Barnett copula, `C(u, v) = uv exp(−θ log u log v)`, for 0 ≤ θ ≤ 1.

    >>> from jaxcop.reference import GumbelBarnett
    >>> round(float(GumbelBarnett(1.0).tau), 4)
    -0.3613
    """

    theta: Any

    _tag = "gumbel-barnett"

    @staticmethod
    def _thetas(dim: int) -> Interval:
        return Interval(0, 1)

    @staticmethod
    def _taus(dim: int) -> Interval:
        return Interval(-0.3613286168882226, 0)  # e² Ei(−2)

    @staticmethod
    def _ends(thetas: Interval) -> tuple[float, float]:
        return thetas.high, thetas.low

    def _distribution(self, *point: Array) -> Array:
        u, v = point
        return u * v * jnp.exp(-self.theta * jnp.log(u) * jnp.log(v))

    def _hfunc(self, u: Array, v: Array) -> Array:
        y = self.theta * jnp.log(v)
        return v * (1 - y) * jnp.exp(-y * jnp.log(u))

    def _log_density(self, *point: Array) -> Array:
        theta, (x, y) = self.theta, map(jnp.log, point)
        return jnp.log(1 - theta + theta * (theta * x * y - x - y)) - theta * x * y


class _Exponential(_Bounded):
    """`C(u, v) = uv exp f(θ(1 − u)(1 − v))`, for −1 ≤ θ ≤ 1."""

    @staticmethod
    @abstractmethod
    def _exponent(x: Array) -> tuple[Array, Array | float, Array | float]:
        """`f(x)` and its first two derivatives."""

    @staticmethod
    def _thetas(dim: int) -> Interval:
        return Interval(-1, 1)

    def _distribution(self, *point: Array) -> Array:
        u, v = point
        return u * v * jnp.exp(self._exponent(self.theta * (1 - u) * (1 - v))[0])

    def _hfunc(self, u: Array, v: Array) -> Array:
        f, slope, _ = self._exponent(self.theta * (1 - u) * (1 - v))
        return v * jnp.exp(f) * (1 - self.theta * slope * u * (1 - v))

    def _log_density(self, *point: Array) -> Array:
        theta, (u, v) = self.theta, point
        x = theta * (1 - u) * (1 - v)
        f, slope, curvature = self._exponent(x)
        product = (1 - theta * slope * u * (1 - v)) * (1 - theta * slope * v * (1 - u))
        # At θ = ±1 the density vanishes in a corner, where rounding could take it below zero.
        return f + jnp.log(jnp.maximum(product + theta * u * v * (slope + x * curvature), 0))


@frozen
class CelebiogluCuadras(_Exponential):
    """The Celebioglu–Cuadras copula, `C(u, v) = uv exp(θ(1 − u)(1 − v))`, for −1 ≤ θ ≤ 1.

    >>> from jaxcop.reference import CelebiogluCuadras
    >>> round(float(CelebiogluCuadras(1.0).cdf(jnp.array([0.5, 0.5]))), 4)
    0.321
    """

    theta: Any

    _tag = "celebioglu-cuadras"

    @staticmethod
    def _taus(dim: int) -> Interval:
        return Interval(-0.19825264254763, 0.25532826946247)

    @staticmethod
    def _exponent(x: Array) -> tuple[Array, float, float]:
        return x, 1, 0


@frozen
class SineExponential(_Exponential):
    """`C(u, v) = uv exp(sin(θ(1 − u)(1 − v)))`, for −1 ≤ θ ≤ 1.

    Equation (23) of Cuadras, Diaz and Salvo-Garrido (2020).

    >>> from jaxcop.reference import SineExponential
    >>> round(float(SineExponential(1.0).cdf(jnp.array([0.5, 0.5]))), 4)
    0.3202
    """

    theta: Any

    _tag = "sine-exponential"

    @staticmethod
    def _taus(dim: int) -> Interval:
        return Interval(-0.19626075285258, 0.24940822490054)

    @staticmethod
    def _exponent(x: Array) -> tuple[Array, Array, Array]:
        return jnp.sin(x), jnp.cos(x), -jnp.sin(x)


@frozen
class Nelsen12(OneParameter):
    """`C(u, v) = 1/(1 + ((1/u − 1)^θ + (1/v − 1)^θ)^(1/θ))`, for θ ≥ 1, with `τ = 1 − 2/(3θ)`.

    Nelsen's Archimedean family 4.2.12: equation (24) of Cuadras, Diaz and Salvo-Garrido (2020).

    >>> from jaxcop.reference import Nelsen12
    >>> round(float(Nelsen12(2.0).tau), 4)
    0.6667
    """

    theta: Any

    _tag = "nelsen-12"

    @staticmethod
    def _thetas(dim: int) -> Interval:
        return Interval(1, math.inf, "[)")

    @staticmethod
    def _taus(dim: int) -> Interval:
        return Interval(1 / 3, 1, "[)")

    @classmethod
    def _theta(cls, tau: Array) -> Array:
        # Written about τ = 1/3, so that rounding cannot give θ < 1.
        return 1 + (tau - 1 / 3) / (1 - tau)

    def _tau(self) -> Array:
        return 1 - 2 / (3 * self.theta)

    def _log_odds(self, u: Array, v: Array) -> tuple[Array, Array, Array]:
        """`log(1/x − 1)` for x = u, v and C(u, v)."""
        x, y = (jnp.log1p(-w) - jnp.log(w) for w in (u, v))
        return x, y, jnp.logaddexp(self.theta * x, self.theta * y) / self.theta

    def _distribution(self, *point: Array) -> Array:
        return jax.nn.sigmoid(-self._log_odds(*point)[2])

    def _hfunc(self, u: Array, v: Array) -> Array:
        x, _, z = self._log_odds(u, v)
        return jnp.exp((self.theta - 1) * (x - z) - 2 * (jax.nn.softplus(z) + jnp.log(u)))

    def _log_density(self, *point: Array) -> Array:
        u, v = point
        x, y, z = self._log_odds(u, v)
        powers = (self.theta - 1) * (x + y - 2 * z) - z
        squares = 2 * (jax.nn.softplus(z) + jnp.log(u) + jnp.log(v))
        return powers - squares + jnp.log(self.theta - 1 + 2 * jax.nn.sigmoid(z))

    def _columns(self, key: Array, n: int) -> Sequence[Array]:
        # T = C(U, V) has the cdf t + t(1 − t)/θ, and splits φ(T) uniformly between φ(U) and φ(V).
        alpha = 1 / self.theta
        share, w = open_uniform(key, (2, n), alpha.dtype)
        root = jnp.sqrt((1 - alpha) ** 2 + 4 * alpha * (1 - w))
        odds = (1 - w) * (1 + alpha + root) / (w * (1 - alpha + root))
        return [1 / (1 + odds * jnp.exp(alpha * jnp.log(s))) for s in (share, 1 - share)]
