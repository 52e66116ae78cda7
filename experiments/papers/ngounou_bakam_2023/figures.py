"""Figures 1 to 8: a Gumbel density of three variables, insurance claims and exchange rates."""

import itertools

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy import stats

import jaxcop as jc
from experiments.papers.study import numbers, print_table, product

AXIS = np.arange(1, 36) / 36
RAW = jc.Series(jc.Legendre(21), valid=False)


def contours(ax, density, title, top):
    """Filled contours on a common scale, with the negative part in red."""
    colours = colormaps["Blues"].with_extremes(under="tab:red")
    filled = ax.contourf(
        AXIS, AXIS, density.T, np.linspace(0, top, 13), cmap=colours, extend="both"
    )
    ax.set(title=title, aspect="equal", xticks=[0.1, 0.5, 0.9], yticks=[0.1, 0.5, 0.9])
    return filled


def trivariate_gumbel(study):
    truth = jc.reference.Gumbel(4.0, dim=3)
    x = truth.sample(jax.random.key(0), 1000)
    orders = [(4, 4, 4), (4, 5, 4), (4, 5, 1)][: 1 if study.quick else None]
    fits = {N: jc.fit(x, jc.Series(jc.Legendre(6), order=N, valid=False)).copula for N in orders}
    figure = Figure((3 * len(fits) + 4, 9), layout="constrained")
    for row, w in zip(figure.subplots(3, 1 + len(fits)), (0.1, 0.5, 0.9), strict=True):
        points = np.insert(product(AXIS, 2), 2, w, axis=-1)
        filled = contours(row[0], truth.pdf(points), f"Gumbel(4) at w = {w}", 12)
        for ax, (order, copula) in zip(row[1:], fits.items(), strict=True):
            contours(ax, copula.pdf_grid(AXIS, AXIS, np.array([w]))[..., 0], f"N = {order}", 12)
    figure.colorbar(filled, ax=figure.axes, label="density (red: negative)", shrink=0.5)
    study.save_figure(figure, "figures_1_to_3")


def insurance_claims(study):
    if (data := study.dataset("loss_alae.csv")) is None:
        return
    x = numbers(data["loss"], data["alae"])[data["censored"] == "0"]
    gumbel, points = jc.reference.Gumbel(1.45), product(AXIS, 2)
    fits = {rule: jc.fit(x, RAW, margins=rule) for rule in ("rank/n", "rank/(n+1)", "interval")}
    lines = [["margins", "N", "Gumbel θ from τ", "mean |c − Gumbel|", "max |C − Gumbel|"]]
    for rule, result in fits.items():
        copula = result.copula
        values = (
            1 / (1 - jc.kendall_tau(copula)),
            np.abs(copula.pdf_grid(AXIS, AXIS) - gumbel.pdf(points)).mean(),
            np.abs(copula.cdf_grid(AXIS, AXIS) - gumbel.cdf(points)).max(),
        )
        lines.append([rule, str(result.diagnostics["order"][0]), *(f"{v:.3f}" for v in values)])
    print_table(f"Loss-ALAE, {len(x):,} uncensored claims. Published: N = 5, Gumbel 1.45", lines)

    result = fits["rank/(n+1)"]
    figure = Figure((12, 7.5), layout="constrained")
    (left, middle, ranks), (criterion, *pairs) = figure.subplots(2, 3)
    order, copula = result.diagnostics["order"][0], result.copula
    contours(left, gumbel.pdf(points), "Gumbel(1.45)", 3)
    figure.colorbar(contours(middle, copula.pdf_grid(AXIS, AXIS), f"Series, N = {order}", 3))
    ranks.scatter(*np.asarray(jc.pseudo_obs(x)).T, s=3)
    ranks.set(title="Ranks", xlabel="loss", ylabel="ALAE", aspect="equal")
    criterion.plot(result.diagnostics["scores"], marker=".")
    criterion.set(title="Cross-validation", xlabel="N", ylabel="LSCV", xticks=range(0, 21, 5))
    grids = {
        "Density": (gumbel.pdf(points), copula.pdf_grid(AXIS, AXIS)),
        "Copula": (gumbel.cdf(points), copula.cdf_grid(AXIS, AXIS)),
    }
    for ax, (name, (theirs, ours)) in zip(pairs, grids.items(), strict=True):
        ax.axline((0, 0), slope=1, color="grey", linewidth=1)
        ax.scatter(theirs, ours, s=4)
        ax.set(title=f"{name} at 35 × 35 points", xlabel="Gumbel(1.45)", ylabel="series")
    study.save_figure(figure, "figures_4_to_6")


def exchange_rates(study):
    """The paper's rates are the IMF's, to 2020. These are the Federal Reserve's, to 2017."""
    if (data := study.dataset("fx_usd_fed_1994_2017.csv")) is None:
        return
    names = ["EUR", "GBP", "JPY", "CAD", "CHF", "AUD"]
    rates = numbers(*(data[name] for name in names))
    returns = np.diff(np.log(rates[np.isfinite(rates).all(axis=1)]), axis=0)
    published = {"EUR/CHF": "N = 16, the largest; |τ| = 0.6309", "EUR/JPY": "N = 3, the smallest"}
    lines = [["pair", "N", "sample τ", "τ of the fit", "published"]]
    figure = Figure((14, 8.5), layout="constrained")
    for ax, pair in zip(
        figure.subplots(3, 5).flat, itertools.combinations(range(6), 2), strict=True
    ):
        name, x = "/".join(names[k] for k in pair), returns[:, pair]
        result = jc.fit(x, RAW, margins="rank/(n+1)")
        order, copula = result.diagnostics["order"][0], result.copula
        taus = stats.kendalltau(*x.T).statistic, jc.kendall_tau(copula)
        lines.append([name, str(order), *(f"{tau:.4f}" for tau in taus), published.get(name, "")])
        filled = contours(ax, copula.pdf_grid(AXIS, AXIS), f"{name}, N = {order}", 3)
    figure.colorbar(filled, ax=figure.axes, label="density (red: negative)", shrink=0.5)
    print_table(f"Exchange rates against the dollar, {len(returns):,} daily log returns", lines)
    study.save_figure(figure, "figures_7_and_8")
