"""How much antithetic and Sobol' draws reduce the variance of an average.

Each figure is the variance with independent draws over that with the method, at the same n. The
copula is a projected Legendre series, fitted to draws from Clayton's with τ = 0.5.
"""

import argparse
import json
from pathlib import Path

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

import jaxcop as jc


def averages(u):
    x, y = ndtri(u).T
    values = {
        "product uv": u[:, 0] * u[:, 1],
        "centred product": (u[:, 0] - 0.5) * (u[:, 1] - 0.5),
        "basket call": jnp.maximum((jnp.exp(0.2 * x) + jnp.exp(0.3 * y)) / 2 - 1, 0),
        "joint tail": (u < 0.1).all(axis=1).astype(u.dtype),
    }
    return jax.tree.map(jnp.mean, values)


def run(sizes=(256, 4096), repeats=1000):
    data_key, key = jax.random.split(jax.random.key(0))
    data = jc.reference.Clayton.from_tau(0.5).sample(data_key, (5000,))
    copula = jc.fit(data, jc.Series(jc.Legendre(8), order=None)).copula

    def variances(n, method=None):
        def draw(key):
            if method is None:
                return copula.sample(key, n)
            return jc.montecarlo.sample(copula, key, n, method=method)

        return jc.montecarlo.summarize(lambda key: averages(draw(key)), key, repeats).variance

    ratios = {}
    for n in sizes:
        plain = variances(n)
        for method in ("antithetic", "sobol"):
            reduced = variances(n, method)
            ratios[f"{method}, n = {n}"] = {k: float(plain[k] / reduced[k]) for k in plain}
    return ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--output", type=Path, default=Path("output"))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    text = json.dumps(run(repeats=args.repeats), indent=2)
    args.output.mkdir(parents=True, exist_ok=True)
    (args.output / "variance_reduction.json").write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main()
