"""Joe's family."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log_sigmoid, softplus
from jax.scipy.special import gammaln

from jaxcop._copula.unit import Unit
from jaxcop._util.arrays import eps
from jaxcop._util.pytree import frozen, static
from jaxcop._util.random import open_uniform
from jaxcop._util.roots import invert
from jaxcop.reference._archimedean import follow
from jaxcop.reference._odds import Odds
from jaxcop.reference._parameters import (
    FROM_ONE,
    POSITIVE_TAUS,
    STRONGEST,
    Axis,
    Numbers,
    Parameter,
    strength,
)
from jaxcop.reference._special import in_order, log_expm1, log_exprel

_AXIS = Axis(low=0.0, high=STRONGEST, parameter=lambda z: 2 * jnp.exp(z) - 1, guess=strength)


@frozen
class Joe(Odds):
    """Joe's copula, `C(u) = 1 − (1 − Π (1 − (1 − uᵢ)^θ))^(1/θ)`.

    Args:
        theta: θ ≥ 1, and 1 is independence. An array is a batch.
        dim: The number of variables.

    Raises:
        ValueError: For a θ outside its interval. If traced, it gives NaN.

    Example:
        >>> round(float(jc.reference.Joe(2.0).tau), 4)
        0.3551
    """

    theta: Numbers
    dim: int = static(default=2)

    _tag = "joe"
    _parameters: ClassVar = {"theta": Parameter(FROM_ONE, _AXIS)}
    _taus = POSITIVE_TAUS

    @classmethod
    def _theta(cls, tau: Array) -> Array:
        return 1 / (1 - invert(lambda x: _joe_tau(1 - x), tau, tau))

    def _tau(self) -> Array:
        return _joe_tau(1 / self.theta)

    def _tails(self) -> tuple[float, Array, float]:
        return 0.0, 2 - 2 ** (1 / self.theta), 0.0

    def _logs(self, u: Unit) -> tuple[Array, Array]:
        """`z = Π (1 − (1 − uᵢ)^θ)` and `log(1 − z)`."""
        first, *others = (self.theta * v.log_rest for v in u.columns())
        z, log_q = -jnp.expm1(first), first
        for x in others:
            # Once z underflows, only the other branch below is used.
            log_q = jnp.logaddexp(log_q, x + jnp.log(jnp.where(z > 0.25, z, 1)))
            z *= -jnp.expm1(x)
        return z, jnp.where(z < 0.5, jnp.log1p(-jnp.where(z < 0.5, z, 0)), log_q)

    def _unrolled_distribution(self, u: Unit) -> Array:
        return -jnp.expm1(self._logs(u)[1] / self.theta)

    def _gain(self, u: Unit, v: Unit) -> Array:
        """`θ log((1 − C)/(1 − u))`."""
        return softplus(self.theta * v.log_rest + self._state(u))

    def _excess(self, u: Unit, v: Unit) -> Array:
        return u.rest * jnp.expm1(self._gain(u, v) / self.theta)

    def _conditional(self, u: Unit, v: Unit) -> Unit:
        first = Unit.from_log(self.theta * v.log_rest).flipped
        second = Unit.from_log((self._alpha - 1) * self._gain(u, v))
        return Unit(first.value * second.value, first.rest + first.value * second.rest)

    @property
    def _alpha(self) -> Array:
        return 1 / self.theta

    def _state(self, u: Unit) -> Array:
        return log_expm1(-self.theta * u.log_rest)

    def _score(self, v: Unit) -> Array:
        return -self._state(v)

    def _log_derivative(self, k: Array, log_t: Array, most: int) -> Array:
        state = -log_t - log_exprel(jnp.exp(log_t))
        log_rest = -self._alpha * softplus(state)
        terms = state + self._log_terms(k, state, most) - jnp.log(self.theta)
        return jnp.where(k > 0, terms + log_rest, Unit.from_log(log_rest).inside.log_rest)

    def _from_score(self, score: Array) -> Unit:
        return Unit.from_log(log_sigmoid(score) / self.theta).flipped

    def _unrolled_log_density(self, u: Unit) -> Array:
        if self.dim == 2:
            return self._log_pair_density(*u.columns())
        theta, (z, log_q) = self.theta, self._logs(u)
        # ψ's derivatives hold homogeneous polynomials in z and 1 − z, scaled against overflow.
        k = jnp.arange(1, self.dim + 1, dtype=theta.dtype)
        a, value = (k == 1).astype(theta.dtype), (1 / theta - self.dim) * log_q
        for n in range(1, self.dim):
            a = (k * a + (k - 1 - 1 / theta) * jnp.roll(a, 1)) / n
            value += jnp.log(n * theta)
        q = jnp.exp(log_q)
        polynomial = sum(a[j] * z**j * q ** (self.dim - 1 - j) for j in range(self.dim))
        return value + (theta - 1) * sum(v.log_rest for v in u.columns()) + jnp.log(polynomial)

    def _log_pair_density(self, u: Unit, v: Unit) -> Array:
        alpha, (low, high) = self._alpha, in_order(self.theta * u.log_rest, self.theta * v.log_rest)
        gain = jnp.log1p(-jnp.exp(low - high) * jnp.expm1(high))
        powers = (1 - alpha) * (low - high) + (alpha - 2) * gain - alpha * high
        return powers + jnp.log(self.theta - 1 + jnp.exp(high + gain))

    def _draw(self, key: Array, n: int) -> Array:
        # uᵢ = ψ(Eᵢ/V), with Sibuya's V. Its tail P(V > k) = Γ(k + 1 − α)/(k! Γ(1 − α)) is so near
        # k^−α/Γ(1 − α) that inverting the latter leaves two candidates.
        alpha = 1 / self.theta
        w, *others = open_uniform(key, (self.dim + 1, n), alpha.dtype)
        level = jnp.log(w) + gammaln(1 - alpha)
        huge = -level / alpha > -math.log(eps(alpha))
        k = jnp.floor(jnp.exp(jnp.where(huge, 0, -level / alpha)))
        count = jnp.where(level < gammaln(k + 1 - alpha) - gammaln(k + 1), k + 1, k)
        log_frailty = jnp.where(huge, -level / alpha, jnp.log(jnp.maximum(count, 1)))
        log_t = jnp.log(-jnp.log(jnp.stack(others))) - log_frailty[None]
        t = jnp.exp(log_t)
        log_q = jnp.where(t < 1, log_t + log_exprel(-t), jnp.log1p(-jnp.exp(-jnp.maximum(t, 0.5))))
        return follow(self, lax.stop_gradient(-jnp.expm1(alpha * log_q).T))


def _joe_tau(alpha: Array) -> Array:
    """`1 − Σ 2α/((k + 1)(k + 2α))` over k ≥ 1, for α = 1/θ."""
    # Subtracting the series at α = 1, which sums to 1, makes independence exact.
    count = 256
    k = jnp.arange(1, count + 1, dtype=alpha.dtype)
    head = jnp.sum(k / ((k + 1) * (k + 2) * (k + 2 * alpha)))
    # The rest nearly telescopes; this sums it with an error of order count⁻⁵.
    middle = count + 1 + alpha
    tail = (count + 1) / ((count + 2) * middle) + alpha**2 / (3 * middle**3)
    return 2 * (1 - alpha) * (head + tail)
