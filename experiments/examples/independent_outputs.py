"""Train through raw data: a penalty on the mutual information of a network's two outputs.

The network has to reconstruct its input from two numbers. Left alone it makes them dependent. The
copula of each batch of outputs is fitted inside the loss, on soft margins.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcop as jc

MIXING = np.array([[1.0, 0.8], [0.3, 1.0]], np.float32)
HIDDEN = 16


@jax.jit
def information(x):
    """The mutual information of two columns, differentiable in them."""
    return jc.measures.mutual_information(jc.fit(x, margins="soft").copula)


def mixing_slopes(weights, key, n=1000):
    """dI/dw for the pair `(a, b + w a)` of normals, fitted and in closed form."""
    a, b = jax.random.normal(key, (2, n))
    slope = jax.grad(lambda w: information(jnp.stack([a, b + w * a], axis=1)))
    return np.array([slope(w) for w in weights]), np.array([w / (1 + w**2) for w in weights])


def layers(key, sizes):
    keys = jax.random.split(key, len(sizes) - 1)
    shapes = zip(keys, sizes, sizes[1:], strict=False)
    return [(jax.random.normal(key, (m, n)) / m**0.5, jnp.zeros((1, n))) for key, m, n in shapes]


def apply(network, x):
    for matrix, bias in network[:-1]:
        x = jnp.tanh(x @ matrix + bias)
    return x @ network[-1][0] + network[-1][1]


def inputs(key, n):
    return jax.random.uniform(key, (n, 2), minval=-1) @ MIXING


def train(penalties, key, n=1000, steps=200):
    """For each weight of the penalty, the outputs on new inputs and their reconstruction error."""
    first, second, data, held_out = jax.random.split(key, 4)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, steps))

    @jax.jit
    def error(parameters, x):
        outputs = apply(parameters["encoder"], x)
        return jnp.mean((apply(parameters["decoder"], outputs) - x) ** 2), outputs

    def loss(parameters, x, penalty):
        value, outputs = error(parameters, x)
        return value + penalty * information(outputs) if penalty else value

    @jax.jit
    def update(parameters, state, gradient):
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(parameters, updates), state

    # This could be compiled whole. Its parts are, so that it shares `information` with the above.
    def step(parameters, state, key, penalty):
        gradient = jax.grad(loss)(parameters, inputs(key, n), penalty)
        return update(parameters, state, gradient)

    results = []
    for penalty in penalties:
        sizes = (2, HIDDEN, 2)
        parameters = {"encoder": layers(first, sizes), "decoder": layers(second, sizes)}
        state = optimiser.init(parameters)
        for key in jax.random.split(data, steps):
            parameters, state = step(parameters, state, key, penalty)
        results.append(jax.device_get(error(parameters, inputs(held_out, 2000))))
    return results


if __name__ == "__main__":
    weights = (0.3, 0.5, 1.0, 2.0)
    ratios = [np.divide(*mixing_slopes(weights, jax.random.key(seed))) for seed in range(20)]
    for w, ratio in zip(weights, np.transpose(ratios), strict=True):
        print(f"w = {w}: fitted over exact slope {ratio.mean():.2f}, spread {ratio.std():.2f}")
    for penalty, (error, x) in zip((0.0, 1.0), train((0.0, 1.0), jax.random.key(0)), strict=True):
        found = jc.measures.mutual_information(jc.fit(x).copula)
        print(f"penalty {penalty}: error {error:.4f}, mutual information {found:.4f}")
