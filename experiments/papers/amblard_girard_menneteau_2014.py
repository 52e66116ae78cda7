"""Reproduce Table 1 and Figure 1 of Amblard, Girard & Menneteau (2014): two estimators of ρ."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from matplotlib.figure import Figure

import jaxcop as jc
from experiments.papers.study import Study, mean_of, print_table, truncate

N, PUBLISHED_REPLICATIONS = 500, 100
BASIS = jc.Trigonometric(101)  # The frequencies up to 50.
MODELS = {
    "Fejer": (partial(jc.families.fejer, q=5), (0.1, 0.3, 0.5, 0.7, 0.9)),
    "Gauss": (jc.reference.Gaussian, (-0.9, -0.5, 0, 0.5, 0.9)),
    "AMH": (jc.reference.AliMikhailHaq, (-0.9, -0.5, 0, 0.5, 0.9)),
}


def draw(copula, key):
    return copula.sample(key, N)


def estimate(u, uniform_margins):
    """The ρ of the series whose top frequency, 1 or more, brings it nearest the sample's ρ.

    The margins are known: on ranks the two estimators all but coincide.
    """

    def fit(order):
        series = jc.Series(BASIS, order=order, valid=False, uniform_margins=uniform_margins)
        return jc.fit(u, series, margins="uniform")

    gaps = fit("spearman").diagnostics["scores"][2::2]  # Frequency j ends at order 2j.
    return jc.spearman_rho(truncate(fit(None).copula, 2 + 2 * jnp.argmin(gaps)))


@jax.jit
def estimates(samples):
    """`(replications, 2)`: the first estimator, and the second, which has uniform margins."""
    return jax.lax.map(lambda u: jnp.stack([estimate(u, False), estimate(u, True)]), samples)


def simulate(copula, seed, replications):
    samples = jc.replicate(Partial(draw, copula), jax.random.key(seed), replications)
    truth = jc.spearman_rho(jc.algebra.from_cdf(copula.cdf, jc.Legendre(2), valid=False))
    return {"estimates": estimates(samples), "rho": truth}


def summary(result):
    """The paper's ε is the sum of the squared errors of its 100 replications."""
    row = {}
    for j, draws in enumerate(result["estimates"].T, start=1):
        squares = PUBLISHED_REPLICATIONS * (draws - result["rho"]) ** 2
        row[f"mean{j}"] = mean_of(draws, PUBLISHED_REPLICATIONS)
        row[f"error{j}"] = mean_of(squares, PUBLISHED_REPLICATIONS)
    return row


def boxplots(results):
    figure = Figure((9, 9), layout="constrained")
    for row, family in zip(figure.subplots(3, 2, sharey=True), MODELS, strict=True):
        chosen = [result for label, result in results.items() if label.startswith(family)]
        for j, ax in enumerate(row):
            ax.axhline(0, color="grey", linewidth=0.8)
            ax.boxplot([r["estimates"][:, j] - r["rho"] for r in chosen], sym=".")
            ax.set_xticklabels([f"{r['rho']:z.2f}" for r in chosen])
            ax.set(title=f"{family}, estimator {j + 1}", xlabel="ρ", ylabel="estimate − ρ")
    return figure


def gaussian_by_spearman(study, replications):
    """The paper labels its Gaussian rows by Spearman's ρ, which may or may not be the parameter."""
    lines = [["Spearman's ρ", "mean1", "error1", "mean2", "error2"]]
    for seed, rho in enumerate((-0.9, -0.5, 0.5, 0.9)[: 1 if study.quick else None], start=100):
        copula = jc.reference.Gaussian(float(2 * np.sin(np.pi * rho / 6)))
        result = study.saved(f"spearman_{rho}", partial(simulate, copula, seed, replications))
        cells = (f"{cell.value:.3f} ± {cell.error:.3f}" for cell in summary(result).values())
        lines.append([str(rho), *cells])
    print_table("The Gaussian rows, if their labels are Spearman's ρ", lines)


def main(argv=None):
    study = Study(2014, __doc__, argv)
    replications = 100 if study.quick else 2000
    settings = [(name, theta) for name, (_, thetas) in MODELS.items() for theta in thetas]
    results = {}
    for seed, (name, theta) in enumerate(settings):
        if study.quick and theta != 0.5:
            continue
        run = partial(simulate, MODELS[name][0](float(theta)), seed, replications)
        results[f"{name} {theta}"] = study.saved(f"{name}_{theta}", run)
    ours = {label: summary(result) for label, result in results.items()}
    study.compare(1, "The mean of each estimate of ρ, and its squared errors summed", ours)
    gaussian_by_spearman(study, replications)
    study.save_figure(boxplots(results), "figure_1")
    study.finish()
    return study


if __name__ == "__main__":
    main()
