"""Heads of several outputs on Clayton data, beside a Gaussian-copula head and a spline flow.

Given x in [−1, 1], the d outputs follow Clayton's copula with τ = 0.5 + 0.3 x. Each value of x is
observed `repeats` times, and those rows share a vine. A model is scored by its share of the true
held-out log-likelihood, and by its 1% tails `P(Uₖ < 0.01 | U₀ < 0.01)` at τ = 0.2, 0.5 and 0.8.
The flow needs FlowJAX, from the extra `jaxcop[benchmark]`.
"""

import argparse
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import ndtri
from jax.scipy.stats import norm

import jaxcop as jc
from jaxcop.layers import VineHead
from jaxcop.reference import Clayton, Gaussian

WIDTH, ROWS_IN_A_STEP, HELD_OUT = 16, 256, 8192
LEVEL, PROBES = 0.01, np.array([-1.0, 0.0, 1.0], np.float32)


class HeadModel(eqx.Module):
    """One hidden layer and a head. The last layer starts at zero, and so at the head's start."""

    hidden: eqx.nn.Linear
    weights: jax.Array
    head: VineHead

    def __init__(self, key, head):
        self.hidden, self.head = eqx.nn.Linear("scalar", WIDTH, key=key), head
        self.weights = jnp.zeros((WIDTH + 1, head.size))

    def __call__(self, x):
        return self.head(jnp.tanh(jax.vmap(self.hidden)(x)) @ self.weights[1:] + self.weights[0])

    def logpdf(self, x, u):
        return self(x).logpdf(u)

    def tails(self, key):
        vines = self(PROBES)
        # Variable 0 is drawn first, so scaling its uniform conditions on its tail.
        w = jax.random.uniform(key, (4096, len(PROBES), vines.dim)).at[..., 0].multiply(LEVEL)
        return jnp.mean(vines.inverse_rosenblatt(w)[..., 1:] < LEVEL, axis=0)


class FlowModel(eqx.Module):
    """A masked autoregressive spline flow on normal scores. Its margins need not be uniform."""

    flow: eqx.Module

    def __init__(self, key, dim):
        from flowjax import bijections, distributions, flows

        self.flow = flows.masked_autoregressive_flow(
            key,
            base_dist=distributions.StandardNormal((dim,)),
            transformer=bijections.RationalQuadraticSpline(knots=8, interval=4),
            cond_dim=1,
            flow_layers=2,
            nn_width=64,
        )

    def logpdf(self, x, u):
        z = ndtri(u)
        return self.flow.log_prob(z, x[:, None]) - norm.logpdf(z).sum(axis=-1)

    def tails(self, key):
        low = self.flow.sample(key, (30_000,), PROBES[:, None]) < ndtri(LEVEL)
        return (low[..., :1] & low[..., 1:]).sum(axis=0) / low[..., :1].sum(axis=0)


MODELS = {
    "matrix": lambda key, dim: HeadModel(key, VineHead(dim, jc.Spline.for_tails(32), rank=24)),
    "clayton+matrix": lambda key, dim: HeadModel(
        key, VineHead(dim, jc.Spline.for_tails(8), family=Clayton, rank=2)
    ),
    "gaussian": lambda key, dim: HeadModel(key, VineHead(dim, family=Gaussian)),
    "flow": FlowModel,
}
# The first learning rate and the number of steps. A bare matrix is slow to learn its corner.
SCHEDULES = {
    "matrix": (0.08, 3000),
    "clayton+matrix": (0.03, 1000),
    "gaussian": (0.03, 1000),
    "flow": (0.01, 1000),
}


def true_theta(x):
    tau = 0.5 + 0.3 * x
    return 2 * tau / (1 - tau)


def simulate(rng, rows, repeats, dim):
    """Covariates `(m,)`, points `(repeats, m, d)` by a gamma frailty, and their log-likelihood."""
    x = rng.uniform(-1, 1, rows // repeats)
    theta = true_theta(x)[:, None]
    frailty = rng.gamma(1 / theta, size=(repeats, len(x), 1))
    ratios = rng.exponential(size=(repeats, len(x), dim)) / frailty
    log_u = -np.log1p(ratios) / theta
    terms = np.log1p(np.arange(dim) * theta) - (1 + theta) * log_u
    logpdf = terms.sum(-1) - (dim + 1 / theta[:, 0]) * np.log1p(ratios.sum(-1))
    return np.float32(x), np.float32(np.minimum(np.exp(log_u), 1 - 1e-7)), logpdf.mean()


ADAM = optax.chain(optax.clip_by_global_norm(10.0), optax.scale_by_adam(b2=0.99))


@eqx.filter_jit
def step(model, state, x, u, rate):
    gradient = eqx.filter_grad(lambda model: -model.logpdf(x, u).mean())(model)
    updates, state = ADAM.update(gradient, state)
    return eqx.apply_updates(model, jax.tree.map(lambda x: -rate * x, updates)), state


@eqx.filter_jit
def score(model, key, x, u):
    return model.logpdf(x, u).mean(), model.tails(key)


def run(name, dim, rows=2**17, repeats=32, steps=None, seed=0):
    """Train one model. The time of a step is the median, so compilation is left out."""
    rng, (first, second) = np.random.default_rng(seed), jax.random.split(jax.random.key(seed))
    x, u, _ = simulate(rng, rows, repeats, dim)
    *held_out, truth = simulate(rng, HELD_OUT, repeats, dim)
    model, times = MODELS[name](first, dim), []
    state = ADAM.init(eqx.filter(model, eqx.is_inexact_array))
    first_rate, usual_steps = SCHEDULES[name]
    for rate in first_rate * (1 + np.cos(np.linspace(0, np.pi, steps or usual_steps))) / 2:
        batch = rng.integers(len(x), size=ROWS_IN_A_STEP // repeats)
        start = time.perf_counter(), time.process_time()
        model, state = step(model, state, x[batch], u[:, batch], np.asarray(rate, np.float32))
        jax.block_until_ready(state)
        times.append((time.perf_counter() - start[0], time.process_time() - start[1]))
    loglik, tails = jax.device_get(score(model, second, *held_out))
    theta = true_theta(np.float64(PROBES))[:, None]
    errors = tails - (2 - LEVEL**theta) ** (-1 / theta)
    wall, cpu = 1000 * np.median(times, axis=0)
    return {
        "truth": truth,
        "share": loglik / truth,
        "tail_at_0.8": tails[-1].mean(),
        "neighbour_error": np.abs(errors[:, 0]).max(),
        "worst_error": np.abs(errors).max(),
        "step_ms": wall,
        "step_cpu_ms": cpu,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--dims", nargs="+", type=int, default=[2, 5, 10])
    parser.add_argument("--repeats", type=int, choices=[1, 2, 4, 8, 16, 32], default=32)
    parser.add_argument("--steps", type=int)
    options = parser.parse_args()
    for name in options.models:
        for dim in options.dims:
            result = run(name, dim, repeats=options.repeats, steps=options.steps)
            print(f"{name:15} d={dim:<3}", *(f"{k}={v:.3f}" for k, v in result.items()), flush=True)
