"""What Frank's and Joe's families share: their generators are functions of `z = scale · e⁻ᵗ`.

`|ψ⁽ᵏ⁾|` is proportional to `(1 − z)^α Σ aⱼ oʲ`, for the odds `o = z/(1 − z)`, with α = 1/θ for Joe
and α = 0 for Frank. The state is `log o`, and a variable's *score* is `log(exp φ(v) − 1)`.
"""

from abc import abstractmethod

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import softplus

from jaxcop._copula.unit import Unit
from jaxcop.reference._archimedean import Archimedean, Order, mixed_cost, triangle
from jaxcop.reference._special import log_expm1, logrel, solve_below


class Odds(Archimedean):
    """A family whose frailty is a whole number."""

    @property
    @abstractmethod
    def _alpha(self) -> Array: ...

    @abstractmethod
    def _score(self, v: Unit) -> Array: ...

    @abstractmethod
    def _from_score(self, score: Array) -> Unit: ...

    def _log_coefficients(self, most: int) -> Array:
        return triangle(most, self.theta, lambda k, j: (j, j - 1 - self._alpha))

    def _log_generator(self, u: Unit) -> Array:
        score = self._score(u)
        small, large = jnp.where(score < 0, score, 0), jnp.where(score < 0, 0, score)
        return jnp.where(
            score < 0, small + jnp.log(logrel(jnp.exp(small))), jnp.log(softplus(large))
        )

    def _cost(self, order: Order, state: Array, step: Array, score: Array) -> Array:
        powers = mixed_cost(order, state, lambda j: j - self._alpha, step)
        return self._alpha * softplus(score) + powers

    def _forward(self, order: Order, state: Array, v: Unit) -> tuple[Array, Array]:
        score = self._score(v)
        step = softplus(score + softplus(state))
        return self._cost(order, state, step, score), state - step

    def _backward(self, order: Order, state: Array, cost: Array) -> tuple[Unit, Array]:
        shift = softplus(state)

        def cost_of(step: Array) -> Array:
            return self._cost(order, state, step, log_expm1(step) - shift)

        # The cost is at least (1 − α) step, and at least φ(v).
        most = jnp.minimum(cost / (1 - self._alpha), softplus(log_expm1(cost) + shift))
        step = solve_below(cost_of, cost, lax.stop_gradient(most))
        return self._from_score(log_expm1(step) - shift), state - step
