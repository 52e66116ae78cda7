"""The bivariate copulas that Cuadras, Diaz and Salvo-Garrido (2020) approximate."""

import math
from abc import abstractmethod
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop._copula.unit import Unit
from jaxcop._util.arrays import columns
from jaxcop._util.pytree import frozen
from jaxcop._util.random import open_uniform
from jaxcop._util.roots import invert
from jaxcop.reference._base import OneParameter
from jaxcop.reference._parameters import (
    FROM_ONE,
    STRONGEST,
    Axis,
    Interval,
    Numbers,
    Parameter,
    strength,
)
from jaxcop.reference._special import log_expm1, solve_below


def _weak(thetas: Interval, taus: Interval, falling: bool = False) -> dict[str, Parameter]:
    """The θ of a family that stays near independence, where its information is about 1/9."""
    slope = (-1 if falling else 1) * (thetas.high - thetas.low) / (taus.high - taus.low)
    axis = Axis(thetas.low / 3, thetas.high / 3, lambda z: 3 * z, lambda tau: slope * tau / 3)
    return {"theta": Parameter(thetas, axis)}


class _Bounded(OneParameter):
    """A family on a closed interval of θ, whose τ has no formula."""

    # Whether τ falls as θ rises.
    _falling: ClassVar[bool] = False

    @classmethod
    def _theta(cls, tau: Array) -> Array:
        (low, high, _), taus = cls._parameters["theta"].valid, cls._taus
        start, end = (high, low) if cls._falling else (low, high)

        def tau_at(x: Array) -> Array:
            return cls._of(2, theta=start + (end - start) * x)._tau()

        # Shifted, because the solver wants a positive target.
        x = invert(lambda x: 1 + tau_at(x), 1 + tau, (tau - taus.low) / (taus.high - taus.low))
        return start + (end - start) * x

    def _draw(self, key: Array, n: int) -> Array:
        u, w = open_uniform(key, (2, n), self.theta.dtype)
        return jnp.stack([u, self._search(Unit(u), w)], axis=-1)

    def _search(self, u: Unit, level: Array) -> Array:
        return invert(lambda v: self._conditional(u, Unit(v)).value, level, level)


@frozen
class AliMikhailHaq(_Bounded):
    """The Ali–Mikhail–Haq copula, `C(u, v) = uv/(1 − θ(1 − u)(1 − v))`, for −1 ≤ θ ≤ 1.

    Args:
        theta: θ. An array is a batch.

    Raises:
        ValueError: For a θ outside its interval. If traced, it gives NaN.

    Example:
        >>> round(float(jc.reference.AliMikhailHaq(1.0).tau), 4)
        0.3333
    """

    theta: Numbers

    _tag = "ali-mikhail-haq"
    _taus = Interval((5 - 8 * math.log(2)) / 3, 1 / 3)
    _parameters = _weak(Interval(-1, 1), _taus)

    def _denominator(self, u: Array, v: Array | float) -> Array:
        # Expanded, so that nothing cancels at θ = 1 near the origin.
        return 1 - self.theta + self.theta * (u + v * (1 - u))

    def _tails(self) -> tuple[Array, float, float]:
        return jnp.where(self.theta == 1, 0.5, 0), 0.0, 0.0

    def _distribution(self, point: Unit) -> Array:
        u, v = columns(point.value)
        return u * (v / self._denominator(u, v))

    def _excess(self, u: Unit, v: Unit) -> Array:
        ratio = self._denominator(u.value, 0) / self._denominator(u.value, v.value)
        return u.value * v.rest * ratio

    def _conditional(self, u: Unit, v: Unit) -> Unit:
        # With r = C/u, the conditional is r (1 − θ + θv)/denominator = r (1 − θ + θur)/edge.
        theta, denominator = self.theta, self._denominator(u.value, v.value)
        r = v.value / denominator
        value = r * (self._denominator(v.value, 0) / denominator)
        return Unit(value, v.rest / denominator * (1 - theta + theta * u.value * (1 + r)))

    def _log_density(self, point: Unit) -> Array:
        u, v = columns(point.value)
        theta, denominator = self.theta, self._denominator(u, v)
        numerator = jnp.where(
            theta < 0,
            (1 + theta) * (1 + theta * (1 - u) * (1 - v)) - 2 * theta * ((1 - u) + (1 - v)),
            (1 - theta) * (1 - theta * (1 - u) * (1 - v)) + 2 * theta * u * v,
        )
        return jnp.log(numerator) - 3 * jnp.log(denominator)

    def _conditional_quantile(self, u: Unit, level: Unit) -> Unit:
        # The conditional is quadratic in r = C/u.
        theta, w, edge = self.theta, level.value, self._denominator(u.value, 0)
        root = jnp.sqrt((1 - theta) ** 2 + 4 * theta * u.value * w * edge)
        r = 2 * w * edge / (1 - theta + root)
        rest = level.rest * edge / (edge + theta * u.value * r)
        return Unit(r * edge / (rest + r * edge), rest / (rest + r * edge))

    def _search(self, u: Unit, level: Array) -> Array:
        return self._conditional_quantile(u, Unit(level)).value


@frozen
class GumbelBarnett(_Bounded):
    """The Gumbel–Barnett copula, `C(u, v) = uv exp(−θ log u log v)`, for 0 ≤ θ ≤ 1.

    Args:
        theta: θ. An array is a batch.

    Raises:
        ValueError: For a θ outside its interval. If traced, it gives NaN.

    Example:
        >>> round(float(jc.reference.GumbelBarnett(1.0).tau), 4)
        -0.3613
    """

    theta: Numbers

    _tag = "gumbel-barnett"
    _taus = Interval(-0.3613286168882226, 0)  # e² Ei(−2)
    _falling = True
    _parameters = _weak(Interval(0, 1), _taus, _falling)

    def _distribution(self, point: Unit) -> Array:
        u, v = point.columns()
        return u.value * v.value * jnp.exp(-self.theta * u.log * v.log)

    def _excess(self, u: Unit, v: Unit) -> Array:
        return -u.value * jnp.expm1(v.log * (1 - self.theta * u.log))

    def _conditional(self, u: Unit, v: Unit) -> Unit:
        y = self.theta * v.log
        value = v.value * (1 - y) * jnp.exp(-y * u.log)
        return Unit(value, -jnp.expm1(v.log + jnp.log1p(-y) - y * u.log))

    def _log_density(self, point: Unit) -> Array:
        theta, (x, y) = self.theta, (u.log for u in point.columns())
        return jnp.log(1 - theta + theta * (theta * x * y - x - y)) - theta * x * y


class _Exponential(_Bounded):
    """`C(u, v) = uv exp f(θ(1 − u)(1 − v))`, for −1 ≤ θ ≤ 1."""

    @staticmethod
    @abstractmethod
    def _exponent(x: Array) -> tuple[Array, Array | float, Array | float]:
        """`f(x)` and its first two derivatives."""

    def _distribution(self, point: Unit) -> Array:
        u, v = columns(point.value)
        return u * v * jnp.exp(self._exponent(self.theta * (1 - u) * (1 - v))[0])

    def _excess(self, u: Unit, v: Unit) -> Array:
        return -u.value * jnp.expm1(v.log + self._exponent(self.theta * u.rest * v.rest)[0])

    def _conditional(self, u: Unit, v: Unit) -> Unit:
        f, slope, _ = self._exponent(self.theta * u.rest * v.rest)
        share, loss = v.value * jnp.exp(f), self.theta * slope * u.value * v.rest
        return Unit(share * (1 - loss), v.rest - v.value * jnp.expm1(f) + share * loss)

    def _log_density(self, point: Unit) -> Array:
        theta, (u, v) = self.theta, columns(point.value)
        x = theta * (1 - u) * (1 - v)
        f, slope, curvature = self._exponent(x)
        product = (1 - theta * slope * u * (1 - v)) * (1 - theta * slope * v * (1 - u))
        # At θ = ±1 the density vanishes in a corner, where rounding could take it below zero.
        return f + jnp.log(jnp.maximum(product + theta * u * v * (slope + x * curvature), 0))


@frozen
class CelebiogluCuadras(_Exponential):
    """The Celebioglu–Cuadras copula, `C(u, v) = uv exp(θ(1 − u)(1 − v))`, for −1 ≤ θ ≤ 1.

    Args:
        theta: θ. An array is a batch.

    Raises:
        ValueError: For a θ outside its interval. If traced, it gives NaN.

    Example:
        >>> round(float(jc.reference.CelebiogluCuadras(1.0).cdf(jnp.array([0.5, 0.5]))), 4)
        0.321
    """

    theta: Numbers

    _tag = "celebioglu-cuadras"
    _taus = Interval(-0.19825264254763, 0.25532826946247)
    _parameters = _weak(Interval(-1, 1), _taus)

    @staticmethod
    def _exponent(x: Array) -> tuple[Array, float, float]:
        return x, 1, 0


@frozen
class SineExponential(_Exponential):
    """`C(u, v) = uv exp(sin(θ(1 − u)(1 − v)))`, for −1 ≤ θ ≤ 1.

    Equation (23) of Cuadras, Diaz and Salvo-Garrido (2020).

    Args:
        theta: θ. An array is a batch.

    Raises:
        ValueError: For a θ outside its interval. If traced, it gives NaN.

    Example:
        >>> round(float(jc.reference.SineExponential(1.0).cdf(jnp.array([0.5, 0.5]))), 4)
        0.3202
    """

    theta: Numbers

    _tag = "sine-exponential"
    _taus = Interval(-0.19626075285258, 0.24940822490054)
    _parameters = _weak(Interval(-1, 1), _taus)

    @staticmethod
    def _exponent(x: Array) -> tuple[Array, Array, Array]:
        return jnp.sin(x), jnp.cos(x), -jnp.sin(x)


@frozen
class Nelsen12(OneParameter):
    """`C(u, v) = 1/(1 + ((1/u − 1)^θ + (1/v − 1)^θ)^(1/θ))`, for θ ≥ 1, with `τ = 1 − 2/(3θ)`.

    Nelsen's Archimedean family 4.2.12: equation (24) of Cuadras, Diaz and Salvo-Garrido (2020).

    Args:
        theta: θ. An array is a batch.

    Raises:
        ValueError: For a θ outside its interval. If traced, it gives NaN.

    Example:
        >>> round(float(jc.reference.Nelsen12(2.0).tau), 4)
        0.6667
    """

    theta: Numbers

    _tag = "nelsen-12"
    _taus = Interval(1 / 3, 1, "[)")
    _parameters: ClassVar = {
        "theta": Parameter(
            FROM_ONE, Axis(0.0, STRONGEST, jnp.exp, lambda tau: strength(tau) - math.log(1.5))
        )
    }

    @classmethod
    def _theta(cls, tau: Array) -> Array:
        # Written about τ = 1/3, so that rounding cannot give θ < 1.
        return 1 + (tau - 1 / 3) / (1 - tau)

    def _tau(self) -> Array:
        return 1 - 2 / (3 * self.theta)

    def _tails(self) -> tuple[Array, Array, float]:
        return 2 ** (-1 / self.theta), 2 - 2 ** (1 / self.theta), 0.0

    def _log_odds(self, u: Unit, v: Unit) -> tuple[Array, Array, Array]:
        """`log(1/x − 1)` for x = u and v, and how much more it is for C(u, v) than for u."""
        x, y = (w.log_rest - w.log for w in (u, v))
        return x, y, jax.nn.softplus(self.theta * (y - x)) / self.theta

    def _distribution(self, point: Unit) -> Array:
        x, _, step = self._log_odds(*point.columns())
        return jax.nn.sigmoid(-x - step)

    def _excess(self, u: Unit, v: Unit) -> Array:
        x, _, step = self._log_odds(u, v)
        return -u.value * jax.nn.sigmoid(x + step) * jnp.expm1(-step)

    def _cost(self, u: Unit, step: Array) -> Array:
        """Minus the logarithm of the conditional."""
        # The conditional has underflowed long before the exponential would overflow.
        capped = jnp.minimum(step, math.log(jnp.finfo(step.dtype).max) - 1)
        return (self.theta - 1) * step + 2 * jnp.log1p(u.rest * jnp.expm1(capped))

    def _conditional(self, u: Unit, v: Unit) -> Unit:
        return Unit.from_log(-self._cost(u, self._log_odds(u, v)[2]))

    def _conditional_quantile(self, u: Unit, level: Unit) -> Unit:
        theta, cost = self.theta, -level.log
        # The cost is convex in the step, and at least its tangent at zero and its second part.
        second = jax.nn.softplus(log_expm1(cost / 2) - u.log_rest)
        most = lax.stop_gradient(jnp.minimum(cost / (theta - 1 + 2 * u.rest), second))
        step = solve_below(lambda step: self._cost(u, step), cost, most)
        return Unit.from_logit(u.log - u.log_rest - log_expm1(theta * step) / theta)

    def _log_density(self, point: Unit) -> Array:
        u, v = point.columns()
        x, y, step = self._log_odds(u, v)
        z = x + step
        powers = (self.theta - 1) * (x + y - 2 * z) - z
        squares = 2 * (jax.nn.softplus(z) + u.log + v.log)
        return powers - squares + jnp.log(self.theta - 1 + 2 * jax.nn.sigmoid(z))

    def _draw(self, key: Array, n: int) -> Array:
        # T = C(U, V) has the cdf t + t(1 − t)/θ, and splits φ(T) uniformly between φ(U) and φ(V).
        alpha = 1 / self.theta
        share, w = open_uniform(key, (2, n), alpha.dtype)
        root = jnp.sqrt((1 - alpha) ** 2 + 4 * alpha * (1 - w))
        odds = (1 - w) * (1 + alpha + root) / (w * (1 - alpha + root))
        u = [1 / (1 + odds * jnp.exp(alpha * jnp.log(s))) for s in (share, 1 - share)]
        return jnp.stack(u, axis=-1)
