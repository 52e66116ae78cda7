"""Figures 1 to 4: the correlations that give a copula, and the curves of the fitted families."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxcop as jc
from experiments.papers.cuadras_2020.quadrature import BASES, FAMILIES, rank_two
from experiments.papers.study import print_table, read_published

MODELS = {
    "cosine": (jc.families.trigonometric, "21%"),
    "quadratic": (partial(jc.families.polynomial, degree=2), "12%"),
    "cubic": (partial(jc.families.polynomial, degree=3), ""),
}


def clayton(theta, u):
    """The Clayton–Oakes cdf, for negative θ too. θ is not zero."""
    return jnp.maximum(jnp.sum(u**-theta, axis=-1) - 1, 0) ** (-1 / theta)


def cdf_of(family):
    return lambda theta, u: family(theta).cdf(u)


# Each family's cdf, its range of θ, and the bases on which it is drawn.
CURVES = {
    "Gumbel-Barnett": (cdf_of(FAMILIES["Gumbel-Barnett"]), (0, 1), ("cosine", "quadratic")),
    "Gaussian": (cdf_of(jc.reference.Gaussian), (-0.95, 0.95), ("cosine",)),
    "AMH": (cdf_of(FAMILIES["AMH"]), (-1, 1), ("quadratic",)),
    "Clayton": (clayton, (-0.995, 3.005), ("quadratic", "cubic")),
    "Sine-exponential": (cdf_of(FAMILIES["Sine-exponential"]), (-1, 1), ("cubic",)),
    "Nelsen-12": (cdf_of(FAMILIES["Nelsen-12"]), (1, 4), ("cubic",)),
}


@cache
def region(basis):
    return jc.admissibility.admissible_region(MODELS[basis][0])


def curve(cdf, basis, thetas):
    """`(r₁, r₂)` at each θ."""
    return np.asarray(
        jax.lax.map(lambda theta: jnp.diag(rank_two(partial(cdf, theta), basis).A)[1:], thetas)
    )


def admissible_regions(study):
    bases = list(MODELS)[: 1 if study.quick else None]
    figure = Figure((5 * len(bases), 5), layout="constrained")
    axes = dict(zip(bases, figure.subplots(1, len(bases), squeeze=False)[0], strict=True))
    areas = [["basis", "published", "ours"]]
    ranges = [["copula", "basis", "θ tried", "θ whose fit is a copula"]]
    for basis, ax in axes.items():
        areas.append([basis, MODELS[basis][1], f"{region(basis).area / 4:.2%}"])
        jc.plot.admissible_region(region(basis), ax=ax, color="grey")
        ax.set(title=basis, xlabel="r₁", ylabel="r₂", xlim=(-1, 1), ylim=(-1, 1), aspect="equal")
    for name, (cdf, (low, high), drawn_on) in list(CURVES.items())[: 1 if study.quick else None]:
        thetas = np.linspace(low, high, round((high - low) * (10 if study.quick else 100)) + 1)
        for basis in filter(axes.__contains__, drawn_on):
            r = curve(cdf, BASES[basis], thetas)
            axes[basis].plot(*r.T, label=name)
            valid = thetas[np.asarray(region(basis).contains(r))]
            ranges.append([name, basis, f"{low:g} to {high:g}", f"{valid[0]:g} to {valid[-1]:g}"])
    for row in read_published("2020_table4"):
        point = [float(row[column].rstrip("?")) for column in ("r1", "r2")]
        axes["cosine"].plot(*point, "k.")
        axes["cosine"].annotate(row["row"][0], point, (3, 3), textcoords="offset points")
    for ax in axes.values():
        ax.legend(loc="lower left")
    print_table("The admissible share of the square [−1, 1]²", areas)
    print_table("Where the fit of rank two is admissible. Published for Clayton: −0.5 to 1", ranges)
    study.save_figure(figure, "figures_1_to_4")
