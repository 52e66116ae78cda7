"""Measure the bias of τ under censoring and gaps, and what ties cost in time.

    python -m experiments.incomplete_data bias [--estimator default] [--dim 2] [--repeats 20]
    python -m experiments.incomplete_data cost [--estimator default] [--dim 3] [--rows 2000]

Every law has τ = 0.5 in each pair. Censoring hits 30% of every column, and gaps 30% of the second.
The error is taken against the τ of the same sample before anything was hidden.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from scipy import special, stats

import jaxcop as jc
from experiments.benchmark.timing import duration, medians, seconds
from jaxcop.estimation import Censoring, MaximumLikelihood, OneFactor

SHARE = 0.3
ESTIMATORS = {
    "default": None,
    "factor": OneFactor(),
    "likelihood": MaximumLikelihood(jc.Spline.for_tails(8)),
}


def normal(rng, n, dim):
    z, rho = rng.normal(size=(n, dim + 1)), np.sin(np.pi / 4)
    return special.ndtr(rho**0.5 * z[:, :1] + (1 - rho) ** 0.5 * z[:, 1:])


def clayton(rng, n, dim):
    return (1 + rng.exponential(size=(n, dim)) / rng.gamma(0.5, size=(n, 1))) ** -0.5


def turned_clayton(rng, n, dim):
    return 1 - clayton(rng, n, dim)


def right(rng, u):
    limits = rng.random(u.shape) ** (SHARE / (1 - SHARE))
    return np.minimum(u, limits), {"censored": u > limits}


def left(rng, u):
    x, options = right(rng, 1 - u)
    return 1 - x, {"censored": Censoring(left=options["censored"])}


def intervals(rng, u):
    hidden, shift = rng.random(u.shape) < SHARE, rng.random(u.shape)
    lower = (np.floor(2 * u + shift) - shift) / 2
    return np.where(hidden, lower, u), {
        "censored": Censoring(upper=np.where(hidden, lower + 0.5, u))
    }


def gaps(chance, rng, u):
    x = u.copy()
    x[rng.random(len(u)) < chance(u[:, 0]), 1] = np.nan
    return x, {"nan_policy": "keep"}


LAWS = {"normal": normal, "Clayton": clayton, "Clayton, turned": turned_clayton}
HIDING = {
    "right-censored": right,
    "left-censored": left,
    "intervals": intervals,
    "gaps by chance": partial(gaps, lambda u: SHARE),
    "gaps, chance 0.6u": partial(gaps, lambda u: 2 * SHARE * u),
    "gaps, logistic in 2z": partial(gaps, lambda u: special.expit(2 * special.ndtri(u) - 1.4)),
    "gaps wherever u > 0.7": partial(gaps, lambda u: u > 1 - SHARE),
}
TYING = {
    "no ties": lambda rng, u: (u, {}),
    "five levels": lambda rng, u: (np.digitize(u, [0.2, 0.5, 0.7, 0.9]), {}),
    "one column of flags": lambda rng, u: (np.c_[u[:, 0] > 0.8, u[:, 1:]], {}),
    "right-censored": right,
}


def bias(estimator, rows, dim, repeats):
    print(f"| data | {' | '.join(LAWS)} |\n|---|---|---|---|")
    for name, hide in HIDING.items():
        cells = []
        for law in LAWS.values():
            errors = []
            for rng in map(np.random.default_rng, range(repeats)):
                u = law(rng, rows, dim)
                x, options = hide(rng, u)
                tau = np.asarray(jc.kendall_tau(jc.fit(x, estimator, **options).copula))
                errors.append(tau.flat[min(1, tau.size - 1)] - stats.kendalltau(*u.T[:2])[0])
            cells.append(f"{np.mean(errors):+.3f} ± {stats.sem(errors):.3f}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def cost(estimator, rows, dim, repeats):
    print(f"| law | {' | '.join(TYING)} |\n|---|---|---|---|---|")
    for name in ("normal", "Clayton"):
        rng = np.random.default_rng(0)
        u = LAWS[name](rng, rows, dim)
        cases = [tie(rng, u) for tie in TYING.values()]
        fits = [partial(jc.fit, x, estimator, **options) for x, options in cases]
        for fit in fits:
            seconds(fit)
        plain, *tied = medians(*fits)
        print(
            f"| {name} | {duration(plain)} |", *(f"{t / plain:.1f} × |" for t in tied), flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["bias", "cost"])
    parser.add_argument("--estimator", choices=ESTIMATORS, default="default")
    for option, default in {"--rows": 2000, "--dim": 2, "--repeats": 20}.items():
        parser.add_argument(option, type=int, default=default)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".* does not fit these data")
    study = bias if args.study == "bias" else cost
    study(ESTIMATORS[args.estimator], args.rows, args.dim, args.repeats)
