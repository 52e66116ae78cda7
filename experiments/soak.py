"""Fit many seeded, awkward tables, and count the results that are invalid or unconverged.

    python -m experiments.soak [--fits 120000] [--estimators default series] [--dtypes float32]

An invalid result, or an error, is a fault: it is listed with its seed, and the exit status is 1.
`table(seed, dim)` gives that table again. A fit that has not converged is listed too, and must
still be valid. The estimator `frames` is `Joint.fit` on `frame(seed)`, of 2 to 20 mixed columns.
"""

import argparse
import math
import sys
import time
import warnings
from collections import Counter

import jax
import numpy as np

import jaxcop as jc
from jaxcop import estimation

# The estimator, its number of variables, and its share of the fits.
ESTIMATORS = {
    "default": (jc.LogSpline(), 2, 16),
    "series": (jc.Series(jc.Legendre(11)), 2, 8),
    "series-gradient": (jc.Series(jc.Legendre(8), order=None, solver="gradient"), 2, 4),
    "series-admm": (jc.Series(jc.Cosine(8), order=None, solver="admm"), 2, 2),
    "series-hats": (jc.Series(jc.Spline.for_tails(20)), 2, 2),
    "series-3": (jc.Series(jc.Spline(4)), 3, 2),
    "likelihood": (estimation.MaximumLikelihood(jc.Spline(6)), 2, 2),
    "generator": (estimation.Generator(jc.Legendre(4)), 2, 2),
    "checkerboard": (estimation.EmpiricalCheckerboard(8), 2, 1),
    "bernstein": (estimation.EmpiricalBernstein(8), 2, 1),
    "tensor": (estimation.TensorSpline(), 3, 1),
    "factor": (estimation.OneFactor(), 4, 1),
    "student": (jc.reference.Student, 2, 1),
    "parametric": (estimation.Parametric(), 2, 1),
    "vine": (jc.Vine(), 4, 1),
    "frames": (None, None, 0.05),
}
# These refuse a table with no more rows than columns, so such a table has its first row repeated.
CORRELATED = ("student", "parametric")
# Ranges of rows, each of which shares one compilation, and their probabilities.
ROWS = {(2, 10): 0.25, (10, 128): 0.65, (1025, 2048): 0.1}
# How far a margin's density may be from 1.
MARGIN_ERROR = {"float64": 1e-8, "float32": 1e-3}
GRID = np.r_[0, 1e-6, 1e-3, np.linspace(0.01, 0.99, 23), 1 - 1e-3, 1 - 1e-6, 1]


def near_duplicates(rng, n, dim):
    noise = rng.choice([0, 1e-12, 1e-6, 1e-3, 0.03]) * rng.normal(size=(n, dim))
    return rng.normal(size=(n, 1)) * rng.choice([-1, 1], dim) + noise


def rings(rng, n, dim):
    x = rng.normal(size=(n, dim))
    radius = rng.integers(1, rng.integers(2, 5), (n, 1)) + rng.choice([0, 0.05]) * x[::-1, :1]
    return radius * x / np.linalg.norm(x, axis=1, keepdims=True)


def clusters(rng, n, dim):
    centres = rng.normal(size=(rng.integers(2, 9), dim))
    return rng.choice(centres, n) + rng.choice([0, 1e-3, 0.1]) * rng.normal(size=(n, dim))


def curves(rng, n, dim):
    t = rng.standard_t(2, (n, 1))
    shapes = rng.choice([np.positive, np.square, np.sin, np.sign, np.cbrt], dim)
    signal = np.hstack([shape(t) for shape in shapes])
    return signal + rng.choice([0, 0.1, 3]) * rng.normal(size=(n, dim))


def rare_flags(rng, n, dim):
    return (rng.normal(size=(n, 1)) + rng.normal(size=(n, dim)) > rng.uniform(1, 5)) * 1.0


def zero_inflated(rng, n, dim):
    return np.maximum(rng.normal(size=(n, 1)) + 0.3 * rng.normal(size=(n, dim)) - rng.random(), 0)


SHAPES = [near_duplicates, rings, clusters, curves, rare_flags, zero_inflated]


def table(seed, dim):
    """Rows of one of the `SHAPES`, often rounded into ties, and now and then their weights."""
    rng = np.random.default_rng(seed)
    n = max(rng.integers(*rng.choice(list(ROWS), p=list(ROWS.values()))), dim)
    x = SHAPES[seed % len(SHAPES)](rng, n, dim)
    for column in x.T:
        column[:] = column.round(rng.choice([0, 1, 15], p=[0.15, 0.15, 0.7]))
        if np.ptp(column.astype(np.float32)) == 0:  # `fit` refuses a constant column.
            column[rng.integers(n)] += 1
    weighted = rng.random() < 0.15
    return x, np.ceil(rng.pareto(1, n)) * rng.choice([1, 1e4], p=[0.8, 0.2]) if weighted else None


def frame(seed):
    """A survey: groups with sizes of their own, labels that exclude each other, and a few gaps."""
    import pandas as pd

    rng = np.random.default_rng(seed)
    dim, n = 2 + seed % 19, rng.choice([30, 120, 340, 1000])
    group, size = rng.choice(3, n, p=[0.5, 0.15, 0.35]), rng.normal(size=n)
    columns = {}
    for k in range(dim):
        x = (
            rng.normal(0, 3, 3)[group]
            + rng.normal() * size
            + rng.choice([0.02, 1]) * rng.normal(size=n)
        )
        cells = np.digitize(x, np.quantile(x, np.sort(rng.uniform(0.1, 0.9, rng.integers(1, 5)))))
        labels, dates = np.array(list("dbeac"))[cells], np.datetime64("2020-01") + cells
        kinds = x, x.round(), np.maximum(x - np.median(x), 0), cells, cells > 0, labels, dates
        column = pd.Series(kinds[rng.integers(len(kinds))])
        columns[f"x{k}"] = column.mask(rng.random(n) < rng.choice([0, 0, 0.01, 0.2]))
    return pd.DataFrame(columns)


def try_a_frame(seed, dtype):
    """Its number of rows, whether the fit converged, and its fault."""
    data = frame(seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        joint = jc.models.Joint.fit(data, nan_policy="keep")
    converged = not any("did not converge" in str(warning.message) for warning in caught)
    if joint.sample(jax.random.key(0), 200, as_frame=True).isna().any(axis=None):
        return len(data), converged, "a draw with a gap"
    return len(data), converged, fault(joint.copula, dtype, np.linspace(0, 1, 5))


def try_a_table(name, seed, dtype):
    """The same for an estimator."""
    estimator, dim, _ = ESTIMATORS[name]
    x, weights = table(seed, dim)
    if name in CORRELATED and len(x) == dim:
        x, weights = np.r_[x, x[:1]], None
    result = jc.fit(x, estimator, weights=weights)
    return len(x), result.converged, fault(result.copula, dtype)


@jax.jit
def probe(copula, u):
    return copula.pdf(u), copula.inverse_rosenblatt(u)


def fault(copula, dtype, grid=GRID):
    """What is wrong with a copula, or `None`. A tensor is judged in NumPy, by its coefficients."""
    if not isinstance(copula, jc.Copula):
        u = np.random.default_rng(0).choice(GRID[1:-1], (200, copula.dim)).astype(dtype)
        density, draws = jax.device_get(probe(copula, u))
        if not np.all(density >= 0):
            return "a density that is negative or NaN"
        return None if np.all((draws >= 0) & (draws <= 1)) else "a draw outside the cube"
    B = np.asarray(copula.coefficients, float)
    if not np.isfinite(B).all():
        return "coefficients that are not finite"
    values = [basis.values(grid) for basis in copula.bases]
    if (lowest := contract(B, values).min()) < 0:
        return f"a density of {lowest:.2g}"
    if jc.density_lower_bound(copula) < 0:
        return "a bound below zero"
    for axis in range(B.ndim):
        rows = [values[k] if k == axis else b.mass[None] for k, b in enumerate(copula.bases)]
        if (error := np.abs(contract(B, rows) - 1).max()) > MARGIN_ERROR[dtype]:
            return f"a margin that is off by {error:.2g}"
    return None


def contract(tensor, matrices):
    for matrix in matrices:
        tensor = np.tensordot(tensor, matrix, (0, 1))
    return tensor


def soak(name, dtype, seeds):
    """Fit one table for each seed, print each fault, and count the outcomes."""
    counts = Counter()
    for seed in seeds:
        try:
            rows, converged, found = (
                try_a_frame(seed, dtype) if name == "frames" else try_a_table(name, seed, dtype)
            )
        except Exception as error:
            rows, converged, found = "?", True, repr(error)
        for outcome, text in (("unconverged", not converged and "unconverged"), ("invalid", found)):
            if text:
                counts[outcome] += 1
                print(f"{name}, {dtype}, seed {seed}, {rows} rows: {text}", file=sys.stderr)
    return counts


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=120_000, help="over all estimators and dtypes")
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=list(ESTIMATORS))
    parser.add_argument("--dtypes", nargs="+", choices=MARGIN_ERROR, default=list(MARGIN_ERROR))
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args(argv)
    shares = sum(ESTIMATORS[name][2] for name in args.estimators) * len(args.dtypes)
    print(
        "| estimator | dtype | fits | invalid | unconverged | seconds |\n|---|---|---|---|---|---|"
    )
    invalid = 0
    for name in args.estimators:
        fits = math.ceil(args.fits * ESTIMATORS[name][2] / shares)
        for dtype in args.dtypes:
            start = time.perf_counter()
            # Many of these tables are beyond any model, and `fit` says so.
            with jax.enable_x64(dtype == "float64"), warnings.catch_warnings(action="ignore"):
                counts = soak(name, dtype, range(args.first_seed, args.first_seed + fits))
            cells = name, dtype, fits, counts["invalid"], counts["unconverged"]
            print(
                "|",
                " | ".join(map(str, cells)),
                f"| {time.perf_counter() - start:.0f} |",
                flush=True,
            )
            invalid += counts["invalid"]
        jax.clear_caches()
    return int(invalid > 0)


if __name__ == "__main__":
    sys.exit(main())
