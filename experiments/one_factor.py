"""Fit a one-factor copula to 50 variables and compare its pairwise ρ with the known ones.

The links are Gaussian, Clayton and Frank copulas, a third of them reflected, so the truth lies
outside the fitted family. Its ρ come from a quadrature of the links' conditional means.
"""

import argparse
import json
import time
from pathlib import Path

import jax
import numpy as np
from scipy import special, stats

import jaxcop as jc


def link_quantile(family, strength, v, w):
    """The w-quantile of a variable given the factor v. `strength` is about Kendall's τ."""
    if family == 0:
        rho = np.sin(np.pi / 2 * strength)
        return special.ndtr(rho * special.ndtri(v) + np.sqrt(1 - rho**2) * special.ndtri(w))
    if family == 1:
        theta = 2 * strength / (1 - strength)
        return (1 + v**-theta * (w ** (-theta / (1 + theta)) - 1)) ** (-1 / theta)
    theta = 12 * strength
    return -np.log1p(w * np.expm1(-theta) / (w + (1 - w) * np.exp(-theta * v))) / theta


def simulate(rows, dim, rng):
    """A sample, and the matrix of its law's Spearman's ρ."""
    strengths, reflected = rng.uniform(0.2, 0.7, dim), rng.random(dim) < 1 / 3

    def variable(j, v, w):
        u = link_quantile(j % 3, strengths[j], v, w)
        return 1 - u if reflected[j] else u

    factor = rng.random(rows)
    x = np.column_stack([variable(j, factor, rng.random(rows)) for j in range(dim)])
    nodes, weights = special.roots_sh_legendre(200)
    means = np.array([variable(j, nodes[:, None], nodes) @ weights for j in range(dim)])
    return x, 12 * (means * weights) @ means.T - 3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--dim", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--x64", action="store_true")
    parser.add_argument("--output", type=Path, default=Path("output"))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", args.x64)

    x, truth = simulate(args.rows, args.dim, np.random.default_rng(args.seed))
    report = {"rows": args.rows, "dim": args.dim, "x64": args.x64}
    for call in ("first", "compiled"):
        wall, cpu = time.perf_counter(), time.process_time()
        result = jax.block_until_ready(jc.fit(x, jc.estimation.OneFactor()))
        report[f"{call}_wall_seconds"] = round(time.perf_counter() - wall, 1)
        report[f"{call}_cpu_seconds"] = round(time.process_time() - cpu, 1)

    pairs = np.triu_indices(args.dim, 1)
    errors = np.abs(np.asarray(jc.spearman_rho(result.copula)) - truth)[pairs]
    report |= {
        "converged": bool(result.converged),
        "steps": int(result.diagnostics["steps"]),
        "mean_rho_error": errors.mean(),
        "largest_rho_error": errors.max(),
        "sample_mean_rho_error": np.abs(stats.spearmanr(x).statistic - truth)[pairs].mean(),
    }
    text = json.dumps(report, indent=2)
    args.output.mkdir(parents=True, exist_ok=True)
    (args.output / "one_factor.json").write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main()
