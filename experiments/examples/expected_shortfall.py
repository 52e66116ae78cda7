"""The gradient of a portfolio's expected shortfall in the copula's matrix A, by simulation.

Two assets have normal log returns. The draws are a smooth function of A, so `jax.grad` passes
through them, and Sobol' points make the estimate sharp.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

import jaxcop as jc

BASIS = jc.Legendre(3)
A = np.array([[1.0, 0.0, 0.0], [0.0, 0.3, -0.03], [0.0, 0.02, 0.1]])
HOLDINGS, VOLATILITIES = np.array([[60.0, 40.0]]), np.array([[0.15, 0.3]])
TAIL = 0.05


def losses(u):
    return -jnp.sum(HOLDINGS * jnp.expm1(VOLATILITIES * ndtri(u)), axis=1)


def expected_shortfall(A, key, n):
    """The mean loss in the worst 5% of outcomes."""
    loss = losses(jc.montecarlo.sample(jc.from_matrix(A, BASIS, check=False), key, n))
    # This formula is stationary in the value at risk, whose own derivative therefore drops out.
    value_at_risk = jnp.quantile(jax.lax.stop_gradient(loss), 1 - TAIL)
    return value_at_risk + jnp.maximum(loss - value_at_risk, 0).mean() / TAIL


def run(n=2**14, repeats=32, seed=0):
    """Summaries of the shortfall and of its gradient in the entries that are free to move."""

    def estimate(key):
        value, gradient = jax.value_and_grad(expected_shortfall)(A, key, n)
        return {"shortfall": value, "gradient": gradient[1:, 1:]}

    return jc.montecarlo.summarize(estimate, jax.random.key(seed), repeats)


if __name__ == "__main__":
    result = jax.device_get(run())
    for name in ("shortfall", "gradient"):
        for mean, error in np.nditer([result.mean[name], result.standard_error[name]], order="C"):
            print(f"{name:10} {mean:8.4f} ± {error:.4f}")
