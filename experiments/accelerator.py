"""Check that JAX's default device gives the CPU's numbers, and then print the benchmark.

    python -m experiments.accelerator [--no-benchmark]

The CPU's numbers come from a second process that sees no other device. The exit status is 1 if any
computation differs by more than its tolerance.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxcop as jc

# The largest error, relative to the largest entry. A product with TF32's ten bits would miss these.
ROUNDING = {"float32": 1e-4, "float64": 1e-10}
# An iteration may stop a step sooner or later.
ITERATED = {"float32": 5e-3, "float64": 1e-4}
# A batch of projections has another solver on an accelerator.
OTHER_SOLVER = {"float32": 1e-2, "float64": 1e-2}
# Rounding can turn a latent point's move from taken to refused.
RANDOM = {"float32": 2e-2, "float64": 2e-2}
# Enough points for a CPU and an accelerator to cut them into different blocks.
POINTS = 300_000


def tables(count, rows, dim, dtype):
    z = np.random.default_rng(1).normal(size=(count, rows, dim))
    return (z + np.abs(z[..., :1] + 0.7)).astype(dtype)


def evaluate(copula, dtype):
    u = np.random.default_rng(0).uniform(0.01, 0.99, (POINTS, 2)).astype(dtype)
    draws = copula.sample(jax.random.key(0), POINTS)
    return copula.pdf(u), copula.cdf(u), copula.hfunc1(u), copula.hinv1(u), draws


def hats(dtype):
    logits = np.random.default_rng(0).normal(size=(12, 12)).astype(dtype) / 2
    return jc.from_logits(logits, jc.Spline(12))


def polynomials(dtype):
    A = np.array([[1, 0, 0], [0, 0.15, 0.05], [0, -0.03, 0.05]], dtype)
    return jc.from_matrix(A, jc.Legendre(3))


def gradient(dtype):
    u = np.random.default_rng(0).random((POINTS, 2)).astype(dtype)
    return jax.grad(lambda copula: copula.logpdf(u).mean())(hats(dtype)).coefficients


def fitted(estimator, dim=2, rows=500):
    """A computation that fits four tables under `vmap`, and transforms a few points by each fit."""

    def compute(dtype):
        points = np.linspace(0.2, 0.8, 4, dtype=dtype)[:, None] * np.ones((1, dim), dtype)

        def one(x):
            return jc.fit(x, estimator).copula.rosenblatt(points)

        return jax.jit(jax.vmap(one))(tables(4, rows, dim, dtype))

    return compute


def vine(dtype):
    """A fit outside `jit`, with gaps, and what is done with it."""
    x = tables(1, 500, 5, dtype)[0]
    x[::10, 0] = np.nan
    copula = jc.fit(x, jc.Vine(level=0.01, truncation=2), nan_policy="keep").copula
    return np.mean(copula.logpdf(copula.sample(jax.random.key(0), 10_000)))


def given_vine(dtype):
    trees = [[(0, 1), (1, 2), (1, 3)], [(0, 2), (2, 3)]]
    copula = jc.models.VineCopula(trees, [[hats(dtype)] * 3, [hats(dtype), None]])
    u = np.random.default_rng(0).uniform(0.01, 0.99, (POINTS, 4)).astype(dtype)
    return copula.logpdf(u), copula.rosenblatt(u), copula.sample(jax.random.key(0), POINTS)


def replications(dtype):
    copula = hats(dtype)

    def mean(key):
        return copula.sample(key, 100).prod(axis=1).mean()

    key = jax.random.key(0)
    return jc.replicate(mean, key, 1000, chunk_size=64), jc.montecarlo.summarize(
        mean, key, 1000
    ).mean


def series(**options):
    return jc.Series(jc.Legendre(8), order=None, **options)


CHECKS = {
    "hats: evaluation and draws": (lambda dtype: evaluate(hats(dtype), dtype), ROUNDING),
    "polynomials: the same": (lambda dtype: evaluate(polynomials(dtype), dtype), ROUNDING),
    "gradient of the likelihood": (gradient, ROUNDING),
    "replicate and summarize": (replications, ROUNDING),
    "raw series, 10⁵ rows": (fitted(series(valid=False), rows=100_000), ROUNDING),
    "series, interior point": (fitted(series(solver="interior-point")), ITERATED),
    "series, projected gradient": (fitted(series(solver="gradient")), OTHER_SOLVER),
    "series, automatic": (fitted(series()), OTHER_SOLVER),
    "default fit": (fitted(None), ITERATED),
    "Student's family": (fitted(jc.reference.Student), ITERATED),
    "vine: evaluation and draws": (given_vine, ROUNDING),
    "vine with gaps, outside jit": (vine, RANDOM),
    "vine": (fitted(jc.Vine(), dim=4), ITERATED),
}


def results(names):
    """The arrays of each check in each dtype, by `name|dtype|position`."""
    found = {}
    for name in names:
        for dtype in ROUNDING:
            with jax.enable_x64(dtype == "float64"):
                leaves = jax.device_get(jax.tree.leaves(CHECKS[name][0](dtype)))
            found |= {f"{name}|{dtype}|{k}": leaf for k, leaf in enumerate(leaves)}
    return found


def on_the_cpu(names):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cpu.npz"
        command = [sys.executable, "-m", __spec__.name, "--save", path, "--only", *names]
        subprocess.run(command, env=os.environ | {"JAX_PLATFORMS": "cpu"}, check=True)
        with np.load(path) as arrays:
            return dict(arrays)


def report(names, found, expected):
    """Print the table of errors, and return whether all are within their tolerances."""
    print("| computation | dtype | error | tolerance | |\n|---|---|---|---|---|")
    passed = True
    for name in names:
        for dtype, tolerance in CHECKS[name][1].items():
            keys = [key for key in expected if key.startswith(f"{name}|{dtype}|")]
            errors = [
                np.abs(found[k] - expected[k]).max() / np.abs(expected[k]).max() for k in keys
            ]
            passed &= (ok := bool(np.max(errors) <= tolerance))
            verdict = "ok" if ok else "**DIFFERS**"
            print(f"| {name} | {dtype} | {np.max(errors):.1e} | {tolerance:.0e} | {verdict} |")
    return passed


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CHECKS, default=list(CHECKS), metavar="NAME")
    parser.add_argument("--no-benchmark", action="store_true")
    parser.add_argument("--save", type=Path, help="only write this device's numbers to a file")
    args = parser.parse_args(argv)
    if args.save:
        np.savez(args.save, **results(args.only))
        return 0
    print(f"{jax.devices()[0].device_kind} beside the CPU, with JAX {jax.__version__}\n")
    if jax.default_backend() == "cpu":
        print("JAX finds no accelerator, so this compares the CPU with itself.\n")
    passed = report(args.only, results(args.only), on_the_cpu(args.only))
    if not args.no_benchmark:
        from experiments.benchmark.__main__ import main as benchmark  # It needs the peers.

        benchmark(["--only", "evaluation", "fitting"])
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
