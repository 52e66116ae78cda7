"""Frank's family."""

import math
from functools import reduce
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import log_sigmoid

from jaxcop._copula.unit import Unit
from jaxcop._util.arrays import eps, side_by_side
from jaxcop._util.pytree import frozen, static, with_fields
from jaxcop._util.quadrature import gauss
from jaxcop._util.random import open_uniform
from jaxcop._util.roots import invert
from jaxcop.reference._archimedean import follow, positive
from jaxcop.reference._odds import Odds
from jaxcop.reference._parameters import (
    NON_NEGATIVE,
    SIGNED_TAUS,
    STRONGEST,
    Axis,
    Interval,
    Numbers,
    Parameter,
    strength,
)
from jaxcop.reference._special import exprel, horner, in_order, log_exprel, logrel, sign

_AXIS = Axis(
    low=-STRONGEST,
    high=STRONGEST,
    parameter=lambda z: 8 * jnp.sinh(z),
    guess=lambda tau: jnp.sign(tau) * strength(jnp.abs(tau)),
)


@frozen
class Frank(Odds):
    """Frank's copula, `C(u) = −log(1 + Π (e^(−θuᵢ) − 1)/(e^−θ − 1)^(d−1))/θ`.

    Args:
        theta: Any real θ for two variables and θ ≥ 0 for more; 0 is independence. An array is a
            batch.
        dim: The number of variables.

    Raises:
        ValueError: For a θ outside its interval. If traced, it gives NaN.

    Example:
        >>> round(float(jc.reference.Frank.from_tau(-0.5).theta), 4)
        -5.7363
    """

    theta: Numbers
    dim: int = static(default=2)

    _tag = "frank"
    _parameters: ClassVar = {
        "theta": Parameter(Interval(-math.inf, math.inf, "()"), _AXIS, NON_NEGATIVE)
    }
    _taus = SIGNED_TAUS

    @staticmethod
    def _holds_reflections(dim: int) -> bool:
        return dim == 2

    @classmethod
    def _theta(cls, tau: Array) -> Array:
        size = sign(tau) * tau
        x = invert(lambda x: _frank_tau(4 * x / (1 - x)), size, size)
        return sign(tau) * 4 * x / (1 - x)

    def _tau(self) -> Array:
        return sign(self.theta) * _frank_tau(sign(self.theta) * self.theta)

    def _reflect(self, axes: frozenset[int]) -> "Frank | None":
        if self.dim > 2:
            return None
        return with_fields(self, theta=-self.theta) if len(axes) == 1 else self

    def _log_factor(self, u: Array) -> Array:
        """`log a(u)`, for `a(u) = e^−φ(u) = (1 − e^(−θu))/(1 − e^−θ)`."""
        return jnp.log(u) + log_exprel(-self.theta * u) - log_exprel(-self.theta)

    def _logs(self, u: Unit) -> tuple[Array, Array]:
        """`log Πa(uᵢ)` and `−θC`."""
        # e^(−θC) = e^−θ Πa + (1 − Πa), and the bracket telescopes into positive terms, each with
        # a factor 1 − a(u) = e^(−θu) a(1 − u).
        terms, product = [], jnp.zeros_like(u.value[:, 0])
        for v in u.columns():
            terms.append(product - self.theta * v.value + self._log_factor(v.rest))
            product += self._log_factor(v.value)
        return product, reduce(jnp.logaddexp, terms, product - self.theta)

    def _unrolled_distribution(self, u: Unit) -> Array:
        return _frank_value(self.theta, *self._logs(u))

    def _excess(self, u: Unit, v: Unit) -> Array:
        mirrored = with_fields(self, theta=-self.theta)
        return mirrored._distribution(Unit.join(side_by_side, [u, v.flipped]))

    def _unrolled_log_density(self, u: Unit) -> Array:
        if self.dim == 2:
            return self._log_pair_density(*u.columns())
        exponent = self._logs(u)[1]
        value = (1 - self.dim) * log_exprel(-self.theta)
        value -= sum(self.theta * v.value + exponent for v in u.columns())
        # ψ's derivatives are polylogarithms of negative order, whose numerators are Eulerian.
        k = np.arange(self.dim - 1)
        a = (k == 0).astype(float)
        for n in range(2, self.dim):
            a = ((k + 1) * a + (n - k) * np.roll(a, 1)) / n
        return value + math.lgamma(self.dim) + jnp.log(horner(a.tolist(), -jnp.expm1(exponent)))

    def _log_pair_density(self, u: Unit, v: Unit) -> Array:
        # A negative θ is a reflection, after which no exponential overflows.
        theta, x = sign(self.theta) * self.theta, jnp.where(self.theta < 0, u.rest, u.value)
        low, high = in_order(x, v.value)
        gap = theta * (high - low)
        beyond = jnp.exp(-gap) * (1 - high) * exprel(-theta * (1 - high))
        return log_exprel(-theta) - gap - 2 * jnp.log(high * exprel(-theta * high) + beyond)

    @property
    def _alpha(self) -> Array:
        return jnp.zeros_like(self.theta)

    def _state(self, u: Unit) -> Array:
        theta = positive(self.theta)
        return jnp.log(theta) + jnp.log(u.value) + log_exprel(theta * u.value)

    def _score(self, v: Unit) -> Array:
        # log((1 − a)/a), of which the part that could overflow is taken out.
        size = sign(self.theta) * self.theta
        ratio = exprel(-size * v.rest) / exprel(-size * v.value)
        slope = jnp.where(self.theta < 0, -v.rest, v.value)
        return jnp.log(v.rest * ratio) - jnp.log(v.value) - size * slope

    def _log_derivative(self, k: Array, log_t: Array, most: int) -> Array:
        theta = positive(self.theta)
        # log(o/θ), which has a limit at independence.
        scaled = log_exprel(-theta) - jnp.logaddexp(log_t + log_exprel(jnp.exp(log_t)), -theta)
        terms = scaled + self._log_terms(k, scaled + jnp.log(theta), most)
        value = self._from_score(log_t + log_exprel(jnp.exp(log_t)))
        return jnp.where(k > 0, terms, value.inside.log)

    def _from_score(self, score: Array) -> Unit:
        def solve(theta: Array, log_a: Array, log_rest: Array) -> Array:
            return _frank_value(theta, log_a, jnp.logaddexp(log_a - theta, log_rest))

        logs = log_sigmoid(-score), log_sigmoid(score)
        return Unit(solve(self.theta, *logs), solve(-self.theta, *logs[::-1]))

    def _conditional(self, u: Unit, v: Unit) -> Unit:
        return Unit.from_logit(-self._score(v) - self.theta * u.value)

    def _conditional_quantile(self, u: Unit, level: Unit) -> Unit:
        return self._from_score(level.log_rest - level.log - self.theta * u.value)

    def _draw(self, key: Array, n: int) -> Array:
        if self.dim == 2:
            return super()._draw(key, n)
        # uᵢ = ψ(Eᵢ/V), with a logarithmic V: geometric, with failure probability 1 − e^(−θw).
        theta = self.theta
        w, wait, *others = open_uniform(key, (self.dim + 2, n), theta.dtype)
        success = jnp.exp(-theta * w)
        log_rate = jnp.log(logrel(-success)) - theta * w
        log_frailty = jnp.log(-jnp.log(wait)) - log_rate
        huge = log_frailty > -math.log(eps(theta))
        count = 1 + jnp.floor(jnp.exp(jnp.where(huge, 0, log_frailty)))
        log_frailty = jnp.where(huge, log_frailty, jnp.log(count))
        log_t = jnp.log(-jnp.log(jnp.stack(others))) - log_frailty[None]
        t = jnp.exp(log_t)
        u = _frank_value(theta, -t, jnp.logaddexp(log_t + log_exprel(-t), -theta - t))
        return follow(self, lax.stop_gradient(u.T))


def _frank_value(theta: Array, log_a: Array, exponent: Array) -> Array:
    """`−log(1 − (1 − e^−θ) a)/θ`, given that logarithm as `exponent`, good only away from 0."""
    small = jnp.abs(exponent) < 0.5
    y = jnp.exp(jnp.where(small, log_a + log_exprel(-theta), -jnp.inf))
    return jnp.where(small, y * logrel(-theta * y), -exponent / jnp.where(small, 1, theta))


def _frank_tau(theta: Array) -> Array:
    """`1 − 4/θ + (4/θ²) ∫ t/(eᵗ − 1) dt` over [0, θ], for θ ≥ 0."""
    small, large = jnp.where(theta < 2, theta, 0), jnp.where(theta < 2, 2, theta)
    # Lambert's continued fraction for x coth x − 1 takes the cancellation out of the integrand.
    s, weights = (jnp.asarray(x, theta.dtype) for x in gauss(np.array([0.0, 1.0]), 10))
    fraction = jnp.full_like(s, 19)
    for odd in range(17, 1, -2):
        fraction = odd + (small * s / 2) ** 2 / fraction
    k = jnp.arange(1, 19, dtype=theta.dtype)
    debye = math.pi**2 / 6 - jnp.sum(jnp.exp(-k * large) * (large / k + 1 / k**2))
    return jnp.where(
        theta < 2, small * jnp.sum(weights * s**2 / fraction), 1 - 4 / large + 4 * debye / large**2
    )
