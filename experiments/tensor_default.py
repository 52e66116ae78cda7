"""Measure estimators for three or more variables: held-out log-likelihood and pairwise ρ.

    python -m experiments.tensor_default DATA_FOLDER

The folder holds daily exchange rates, a date and six currencies a row: fx_usd_fed_1994_2017.csv
(Federal Reserve H.10) and fx_eur_ecb_1999_2020.csv (European Central Bank).
"""

import argparse
import csv
import time
from functools import partial
from pathlib import Path

import numpy as np
import pyvinecopulib as pv
from scipy import stats

import jaxcop as jc

RATES = {"dollar": "fx_usd_fed_1994_2017.csv", "euro": "fx_eur_ecb_1999_2020.csv"}
# EUR, GBP and AUD come first: the three dollar returns whose pairwise ρ are nearest 0.6.
COLUMNS = [0, 1, 5, 3, 4, 2]


def returns(path, rng, n, dim):
    rates = np.genfromtxt(path, delimiter=",", skip_header=1)[:, 1:]
    rates = rates[~np.isnan(rates).any(axis=1)]
    return rng.permutation(np.diff(np.log(rates), axis=0)[-n:, COLUMNS[:dim]]) if dim <= 6 else None


def normal(rng, n, dim, loadings):
    loadings = np.resize(loadings, dim)
    return rng.normal(size=(n, 1)) * loadings + rng.normal(size=(n, dim)) * np.sqrt(1 - loadings**2)


def student(rng, n, dim):
    return normal(rng, n, dim, [0.9, -0.8, 0.7, -0.6]) / np.sqrt(rng.chisquare(4, (n, 1)))


def clayton(rng, n, dim):
    return -rng.exponential(size=(n, dim)) / rng.gamma(1 / 1.5, size=(n, 1))


def curved(rng, n, dim):
    x = rng.normal(size=(n, dim))
    for k in range(1, dim):
        x[:, k] = 0.6 * x[:, k] + (np.abs(x[:, k - 1] - 0.3) if k % 2 else -x[:, k - 1])
    return x


def cases(folder):
    return {name: partial(returns, folder / file) for name, file in RATES.items()} | {
        "independent": partial(normal, loadings=[0.0]),
        "normal 0.6": partial(normal, loadings=[0.62**0.5]),
        "normal 0.9": partial(normal, loadings=[0.91**0.5]),
        "Student ±": student,
        "Clayton": clayton,
        "curved": curved,
    }


def matrix_copula(estimator, x, u):
    result = jc.fit(x, estimator)
    scores = np.asarray(result.copula.logpdf(u))
    valid = result.converged & (jc.density_lower_bound(result.copula) >= 0)
    return scores, np.asarray(jc.spearman_rho(result.copula)), bool(valid)


def gaussian(x, u):
    R, z = np.corrcoef(stats.norm.ppf(pv.to_pseudo_obs(x)).T), stats.norm.ppf(u)
    scores = stats.multivariate_normal(cov=R).logpdf(z) - stats.norm.logpdf(z).sum(axis=1)
    return scores, 6 / np.pi * np.arcsin(R / 2), True


def vine(x, u):
    controls = pv.FitControlsVinecop(
        family_set=[pv.BicopFamily.tll], nonparametric_method="quadratic"
    )
    model = pv.Vinecop.from_data(pv.to_pseudo_obs(x), controls=controls)
    return np.log(model.pdf(np.asfortranarray(u))), np.nan, True


def methods(dim):
    order = {3: 6, 4: 4, 5: 3}.get(dim, 2)
    return {
        "default": partial(matrix_copula, None),
        "Gaussian": gaussian,
        "vine": vine,
        "Bernstein": partial(matrix_copula, jc.estimation.EmpiricalBernstein()),
        "series": partial(matrix_copula, jc.Series(jc.Legendre(order + 1))),
    }


def study(folder, dims, names, n, seed):
    for dim in dims:
        for case, draw in cases(folder).items():
            if (data := draw(np.random.default_rng([seed, dim]), 2 * n, dim)) is None:
                continue
            x, u = data[:n], stats.rankdata(data[n:], axis=0) / (n + 1)
            for name in names:
                start = time.process_time()
                scores, rho, valid = methods(dim)[name](x, u)
                yield {
                    "d": dim,
                    "case": case,
                    "method": name,
                    "log_likelihood": round(scores.mean(), 3),
                    "standard_error": round(stats.sem(scores), 3),
                    "rho_error": round(np.abs(rho - stats.spearmanr(x)[0]).max(), 3),
                    "converged_and_valid": valid,
                    "cpu_seconds": round(time.process_time() - start, 2),
                }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--dims", type=int, nargs="+", default=[3, 4, 5, 6])
    parser.add_argument("--methods", nargs="+", choices=methods(3), default=list(methods(3)))
    parser.add_argument("--rows", type=int, default=2000, help="to fit, and as many held out")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("output/tensor_default.csv"))
    args = parser.parse_args()
    rows = []
    for row in study(args.data, args.dims, args.methods, args.rows, args.seed):
        rows.append(row)
        print(*(f"{value!s:12}" for value in row.values()), flush=True)
    args.output.parent.mkdir(parents=True, exist_ok=True)
    with args.output.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


if __name__ == "__main__":
    main()
