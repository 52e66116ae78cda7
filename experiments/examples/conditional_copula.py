"""Learn a copula that depends on a covariate, with a small network in Flax or Equinox.

Given x in [−1, 1] the data follow a Frank copula with τ(x) = 0.5 sin(2x) + 0.1. The network maps x
to logits, and `from_logits` turns them into one valid copula for each row.
"""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import jaxcop as jc

BASIS = jc.Spline(6)
SHAPE = (BASIS.size, BASIS.size)
WIDTH, BATCH = 16, 64


class FlaxModel(nnx.Module):
    def __init__(self, key):
        rngs = nnx.Rngs(key)
        self.hidden = nnx.Linear(1, WIDTH, rngs=rngs)
        self.output = nnx.Linear(WIDTH, BASIS.size**2, rngs=rngs)

    def __call__(self, x):
        logits = self.output(jnp.tanh(self.hidden(x[:, None])))
        return jc.from_logits(logits.reshape(-1, *SHAPE), BASIS)


class EquinoxModel(eqx.Module):
    hidden: eqx.nn.Linear
    output: eqx.nn.Linear

    def __init__(self, key):
        first, second = jax.random.split(key)
        self.hidden = eqx.nn.Linear("scalar", WIDTH, key=first)
        self.output = eqx.nn.Linear(WIDTH, BASIS.size**2, key=second)

    def __call__(self, x):
        logits = jax.vmap(lambda x: self.output(jnp.tanh(self.hidden(x))))(x)
        return jc.from_logits(logits.reshape(-1, *SHAPE), BASIS)


MODELS = {"flax": FlaxModel, "equinox": EquinoxModel}


def true_tau(x):
    return 0.5 * jnp.sin(2 * x) + 0.1


@jax.jit(static_argnums=1)
def simulate(key, n):
    """Covariates, points, and the true log density at each."""

    def row(key):
        first, second = jax.random.split(key)
        x = jax.random.uniform(first, minval=-1)
        truth = jc.reference.Frank.from_tau(true_tau(x))
        u = truth.sample(second)
        return x, u, truth.logpdf(u)

    return jax.vmap(row)(jax.random.split(key, n))


@jax.jit(static_argnums=4)
def train(model, key, x, u, steps):
    """Both kinds of model are pytrees, so one loop serves them."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps))

    def step(carry, rows):
        model, state = carry
        gradient = jax.grad(lambda model: -model(x[rows]).logpdf(u[rows]).mean())(model)
        updates, state = optimizer.update(gradient, state)
        return (optax.apply_updates(model, updates), state), None

    batches = jax.random.randint(key, (steps, BATCH), 0, len(x))
    return jax.lax.scan(step, (model, optimizer.init(model)), batches)[0][0]


@jax.jit
def score(model, x, u):
    copulas = model(x)
    return copulas.logpdf(u).mean(), jnp.abs(jc.kendall_tau(copulas) - true_tau(x)).mean()


def run(library="flax", n=10_000, steps=3000, seed=0):
    """Held-out log-likelihoods for each row, and the mean absolute error of τ(x)."""
    data_key, model_key, train_key = jax.random.split(jax.random.key(seed), 3)
    x, u, truth = (np.split(np.asarray(a), 2) for a in simulate(data_key, 2 * n))
    start = MODELS[library](model_key)
    network, tau_error = score(train(start, train_key, x[0], u[0], steps), x[1], u[1])
    # The same network, with x hidden from it, is the best constant copula on the basis.
    constant, _ = score(train(start, train_key, 0 * x[0], u[0], steps), 0 * x[1], u[1])
    return {
        "truth": truth[1].mean(),
        "network": network,
        "constant": constant,
        "tau_error": tau_error,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--library", choices=MODELS, default="flax")
    for name, value in run(**vars(parser.parse_args())).items():
        print(f"{name:10} {value:.3f}")
