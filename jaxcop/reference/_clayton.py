"""Clayton's family. Its state is `−log C` of the given variables."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.nn import softplus

from jaxcop._copula.unit import Unit
from jaxcop._util.pytree import frozen, static
from jaxcop.reference._archimedean import Archimedean, Order, positive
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
from jaxcop.reference._special import exprel, in_order, log_exprel, logrel

# Below this θ the density is infinite on the edge of its support, and so is the likelihood.
_LEAST_FITTED = -0.5
_AXIS = Axis(
    low=math.log1p(_LEAST_FITTED / 2),
    high=STRONGEST,
    parameter=lambda z: 2 * jnp.expm1(z),
    guess=lambda tau: strength(jnp.maximum(tau, 0)),  # Where the support is the whole square.
)


@frozen
class Clayton(Archimedean):
    """Clayton's copula, `C(u) = max(Σ uᵢ^−θ − d + 1, 0)^(−1/θ)`, with `τ = θ/(θ + 2)`.

    Args:
        theta: θ > −1 for two variables and θ ≥ 0 for more; 0 is independence. An array is a batch.
        dim: The number of variables.

    Raises:
        ValueError: For a θ outside its interval. If traced, it gives NaN.

    Example:
        >>> print(jc.reference.Clayton.from_tau(0.5).theta)
        2.0
    """

    theta: Numbers
    dim: int = static(default=2)

    _tag = "clayton"
    _parameters: ClassVar = {
        "theta": Parameter(Interval(-1, math.inf, "()"), _AXIS, NON_NEGATIVE, leaves_holes=True)
    }
    _taus = SIGNED_TAUS

    @classmethod
    def _theta(cls, tau: Array) -> Array:
        return 2 * tau / (1 - tau)

    def _tau(self) -> Array:
        return self.theta / (self.theta + 2)

    def _tails(self) -> tuple[Array, float, float]:
        tail = self.theta > 0
        return jnp.where(tail, 2 ** (-1 / jnp.where(tail, self.theta, 1)), 0), 0.0, 0.0

    def _step(self, state: Array, v: Unit) -> tuple[Array, Array]:
        """What v adds to the state where `C > 0` and something finite elsewhere, and which."""
        theta, y = self.theta, -v.log
        low, high = in_order(y, state)
        rest = jnp.exp(theta * (low - high)) * low * exprel(-theta * low)
        support = theta * rest > -1
        rest = jnp.where(support, rest, 0)
        return (high - state) + rest * logrel(theta * rest), support

    def _log_cdf(self, u: Unit) -> tuple[Array, Array]:
        first, *others = u.columns()
        state, support = self._state(first), jnp.asarray(True)
        for v in others:
            step, inside = self._step(state, v)
            state, support = state + step, support & inside
        return -state, support

    def _unrolled_distribution(self, u: Unit) -> Array:
        log_cdf, support = self._log_cdf(u)
        return jnp.where(support, jnp.exp(log_cdf), 0)

    def _excess(self, u: Unit, v: Unit) -> Array:
        step, support = self._step(self._state(u), v)
        return u.value * jnp.where(support, -jnp.expm1(-step), 1)

    def _unrolled_log_density(self, u: Unit) -> Array:
        log_cdf, support = self._log_cdf(u)
        value = log_cdf
        for k, x in enumerate(v.log for v in u.columns()):
            value += jnp.log1p(k * self.theta) + self.theta * (log_cdf - x) - x
        return jnp.where(support, value, -jnp.inf)

    def _log_coefficients(self, most: int) -> None:
        return None

    def _log_generator(self, u: Unit) -> Array:
        # φ(u) = (u^−θ − 1)/θ.
        return jnp.log(-u.log) + log_exprel(-self.theta * u.log)

    def _log_derivative(self, k: Array, log_t: Array, most: int) -> Array:
        theta = self.theta
        weak = log_t + jnp.log(positive(theta)) < 0
        t, large = jnp.exp(jnp.where(weak, log_t, 0)), jnp.where(weak, 1, theta)
        state = jnp.where(weak, t * logrel(theta * t), softplus(log_t + jnp.log(large)) / large)
        factors = jnp.cumsum(jnp.log1p(jnp.arange(most, dtype=theta.dtype) * theta))
        return factors[jnp.maximum(k - 1, 0)] - (1 + k.astype(theta.dtype) * theta) * state

    def _state(self, u: Unit) -> Array:
        return -u.log

    def _forward(self, order: Order, state: Array, v: Unit) -> tuple[Array, Array]:
        step, support = self._step(state, v)
        return jnp.where(support, (1 + order.k * self.theta) * step, jnp.inf), state + step

    def _backward(self, order: Order, state: Array, cost: Array) -> tuple[Unit, Array]:
        # v^−θ − 1 = e^(θ state) (e^(θ step) − 1).
        theta, step = self.theta, cost / (1 + order.k * self.theta)
        weak = theta * (state + step) < 1
        small, large = jnp.where(weak, theta, 0), jnp.where(weak, 1, theta)
        y = jnp.exp(small * state) * step * exprel(small * step)
        mild, state = y * logrel(jnp.maximum(small * y, -1)), state + step
        gain = -jnp.expm1(-large * step)
        # The first form is the quicker, and the second keeps its digits when v is near 1.
        rough = state + jnp.log(jnp.exp(-large * state) + gain) / large
        fine = softplus(large * state + jnp.log(gain)) / large
        value, rest = (Unit.from_log(-jnp.where(weak, mild, x)) for x in (rough, fine))
        return Unit(value.value, rest.rest), state
