"""Gumbel's family. Its state is `log(−log C)` of the given variables."""

import math
from functools import reduce
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlogy

from jaxcop._copula.unit import Unit
from jaxcop._util.pytree import frozen, static
from jaxcop._util.random import open_uniform
from jaxcop.reference._archimedean import Archimedean, Order, follow, mixed_cost, triangle
from jaxcop.reference._parameters import (
    FROM_ONE,
    POSITIVE_TAUS,
    STRONGEST,
    Axis,
    Numbers,
    Parameter,
    strength,
)
from jaxcop.reference._special import horner, in_order, log_expm1, solve_below

_AXIS = Axis(low=0.0, high=STRONGEST, parameter=jnp.exp, guess=strength)


@frozen
class Gumbel(Archimedean):
    """Gumbel's copula, `C(u) = exp(−(Σ (−log uᵢ)^θ)^(1/θ))`, with `τ = 1 − 1/θ`.

    Args:
        theta: θ ≥ 1, and 1 is independence. An array is a batch.
        dim: The number of variables.

    Raises:
        ValueError: For a θ outside its interval. If traced, it gives NaN.

    Example:
        >>> round(float(jc.reference.Gumbel(2.0, dim=4).cdf(jnp.full(4, 0.5))), 6)
        0.25
    """

    theta: Numbers
    dim: int = static(default=2)

    _tag = "gumbel"
    _parameters: ClassVar = {"theta": Parameter(FROM_ONE, _AXIS)}
    _taus = POSITIVE_TAUS

    @classmethod
    def _theta(cls, tau: Array) -> Array:
        return 1 / (1 - tau)

    def _tau(self) -> Array:
        return 1 - 1 / self.theta

    def _tails(self) -> tuple[float, Array, float]:
        return 0.0, 2 - 2 ** (1 / self.theta), 0.0

    def _log_norm(self, u: Unit) -> Array:
        """`log(−log C)`."""
        powers = (self.theta * self._state(v) for v in u.columns())
        return reduce(jnp.logaddexp, powers) / self.theta

    def _unrolled_distribution(self, u: Unit) -> Array:
        return jnp.exp(-jnp.exp(self._log_norm(u)))

    def _excess(self, u: Unit, v: Unit) -> Array:
        return -u.value * jnp.expm1(u.log * jnp.expm1(self._step(self._state(u), v)))

    def _unrolled_log_density(self, u: Unit) -> Array:
        if self.dim == 2:
            return self._log_pair_density(*u.columns())
        theta, log_norm = self.theta, self._log_norm(u)
        norm = jnp.exp(log_norm)
        # ψ's derivatives are ψ times polynomials in the norm, scaled here against overflow.
        k = jnp.arange(1, self.dim + 1, dtype=theta.dtype)
        a, value = (k == 1).astype(theta.dtype), -norm
        for n in range(1, self.dim):
            a = ((n * theta - k) * a + jnp.roll(a, 1)) / (n * theta)
            value += jnp.log(n * theta) - log_norm
        for x in (-v.log for v in u.columns()):
            value += x + (theta - 1) * (jnp.log(x) - log_norm)
        return value + jnp.log(horner(a, norm))

    def _log_pair_density(self, u: Unit, v: Unit) -> Array:
        theta, (low, high) = self.theta, in_order(-u.log, -v.log)
        log_high = jnp.log(high)
        log_ratio = jnp.log(low) - log_high
        step = jnp.log1p(jnp.exp(theta * log_ratio)) / theta
        norm = high * jnp.exp(step)
        powers = (theta - 1) * (log_ratio - 2 * step)
        return low + (high - norm) + powers + jnp.log(norm + (theta - 1)) - log_high - step

    def _log_coefficients(self, most: int) -> Array:
        return triangle(most, self.theta, lambda k, j: (k * self.theta - j, jnp.ones_like(j)))

    def _log_generator(self, u: Unit) -> Array:
        return self.theta * self._state(u)

    def _log_derivative(self, k: Array, log_t: Array, most: int) -> Array:
        state = log_t / self.theta
        powers = k.astype(state.dtype) * (log_t + jnp.log(self.theta))
        return jnp.where(k > 0, state + self._log_terms(k, state, most) - powers, 0) - jnp.exp(
            state
        )

    def _state(self, u: Unit) -> Array:
        return jnp.log(-u.log)

    def _step(self, state: Array, v: Unit) -> Array:
        return jax.nn.softplus(self.theta * (self._state(v) - state)) / self.theta

    def _cost(self, order: Order, state: Array, step: Array) -> Array:
        powers = mixed_cost(order, state, lambda j: order.k * self.theta - j, step)
        return jnp.exp(state) * jnp.expm1(step) + powers

    def _conditional(self, u: Unit, v: Unit) -> Unit:
        step = self._step(self._state(u), v)
        return Unit.from_log(u.log * jnp.expm1(step) - (self.theta - 1) * step)

    def _forward(self, order: Order, state: Array, v: Unit) -> tuple[Array, Array]:
        step = self._step(state, v)
        return self._cost(order, state, step), state + step

    def _backward(self, order: Order, state: Array, cost: Array) -> tuple[Unit, Array]:
        theta, norm = self.theta, jnp.exp(state)
        # Neither the first part of the cost, nor a line below the whole, can exceed it.
        most = jnp.minimum(
            jax.nn.softplus(jnp.log(cost) - state), cost / (norm + order.k * (theta - 1))
        )
        step = solve_below(lambda x: self._cost(order, state, x), cost, lax.stop_gradient(most))
        return Unit.from_log(-jnp.exp(state + log_expm1(theta * step) / theta)), state + step

    def _draw(self, key: Array, n: int) -> Array:
        # uᵢ = ψ(Eᵢ/V), with a positive stable V from Kanter's representation.
        alpha = 1 / self.theta
        angle, w, *others = open_uniform(key, (self.dim + 2, n), alpha.dtype)
        log_frailty = (  # α log V
            alpha * jnp.log(_sinpi(alpha * angle))
            + xlogy(1 - alpha, _sinpi((1 - alpha) * angle) / -jnp.log(w))
            - jnp.log(_sinpi(angle))
        )
        u = [jnp.exp(-jnp.exp(alpha * jnp.log(-jnp.log(x)) - log_frailty)) for x in others]
        return follow(self, lax.stop_gradient(jnp.stack(u, axis=-1)))


def _sinpi(x: Array) -> Array:
    return jnp.sin(math.pi * jnp.minimum(x, 1 - x))
