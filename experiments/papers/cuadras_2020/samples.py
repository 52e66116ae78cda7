"""What the paper does with samples: Table 4, Figure 5 and the prostate data."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import special, stats

import jaxcop as jc
from experiments.papers.cuadras_2020.quadrature import BASES, rank_two
from experiments.papers.study import mean_of, numbers, print_table, product, read_published

AXIS = np.arange(1, 100) / 100


def trigonometric_fit(u):
    """The model (21) at the sample correlations of `cos πU`, `cos πV` and `cos 2πU`, `cos 2πV`."""
    r1, r2 = (jnp.corrcoef(jnp.cos(k * jnp.pi * u).T)[0, 1] for k in (1, 2))
    return jc.families.trigonometric(r1, r2, check=False)


def simulate(n, rho, seed, replications):
    truth = jc.reference.Gaussian(rho)
    exact = truth.cdf(product(AXIS))

    def one(key):
        fit = trigonometric_fit(truth.sample(key, n))
        eta = jnp.abs(fit.cdf_grid(AXIS, AXIS) - exact).max()
        return {"r1": fit.A[1, 1], "r2": fit.A[2, 2], "eta": eta}

    return jc.replicate(one, jax.random.key(seed), replications)


def gaussian_simulations(study):
    """Each published row is a single sample, so its error is our standard deviation."""
    ours = {}
    for seed, row in enumerate(read_published("2020_table4")[: 1 if study.quick else None]):
        name, n, rho = row["row"].split()
        run = partial(simulate, int(n), float(rho), seed, 100 if study.quick else 1000)
        ours[row["row"]] = {k: mean_of(x, 1) for k, x in study.saved(name, run).items()}
    study.compare(4, "Gaussian samples (name, n, ρ). S stands in for the stock returns", ours)


def scatter_plots(study):
    truth = jc.reference.GumbelBarnett(1.0)
    copulas = {
        "Gumbel–Barnett(1)": truth,
        "Its quadratic fit": rank_two(truth.cdf, BASES["quadratic"]),
    }
    figure = Figure((8, 4.2), layout="constrained")
    for seed, (ax, title) in enumerate(zip(figure.subplots(1, 2), copulas, strict=True)):
        ax.scatter(*np.asarray(copulas[title].sample(jax.random.key(seed), (1000,))).T, s=4)
        ax.set(title=title, xlabel="u", ylabel="v", aspect="equal")
    study.save_figure(figure, "figure_5")


def kernel_cdf(x):
    """The cdf of Matlab's `ksdensity`, with its default bandwidth, at the data."""
    bandwidth = stats.median_abs_deviation(x) / 0.6745 * (4 / (3 * len(x))) ** 0.2
    return special.ndtr((x[:, None] - x[None]) / bandwidth).mean(axis=1)


def prostate(study):
    if (data := study.dataset("prostate.csv")) is None:
        return
    x = numbers(data["PSA"], data["VOL"])
    x = x[x[:, 1] > 0]
    smoothed = np.apply_along_axis(kernel_cdf, 0, x)
    lines = [
        ["margins", "r1", "r2", "largest gap to the empirical copula", "mean gap"],
        ["published", "0.1249", "-0.0203", "0.0392", "0.0076"],
    ]
    for name, u in {"kernel": smoothed, "ranks": jc.pseudo_obs(x)}.items():
        fit = trigonometric_fit(u)
        empirical = jc.estimation.empirical_copula(x, product(AXIS))
        gaps = jnp.abs(fit.cdf_grid(AXIS, AXIS) - empirical)
        values = fit.A[1, 1], fit.A[2, 2], gaps.max(), gaps.mean()
        lines.append([name, *(f"{value:.4f}" for value in values)])
    print_table(f"Prostate antigen against tumour volume, {len(x)} patients", lines)

    figure = Figure((8, 4.2), layout="constrained")
    raw, uniform = figure.subplots(1, 2)
    raw.scatter(*x.T, s=6)
    raw.set(title="Data", xlabel="antigen", ylabel="tumour volume (cm³)")
    uniform.scatter(*smoothed.T, s=6)
    uniform.set(title="On kernel-smoothed margins", xlabel="u", ylabel="v", aspect="equal")
    study.save_figure(figure, "figure_6")
