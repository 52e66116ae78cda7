"""Tables 1 to 9: the errors of the estimators, at the order N that the paper prints."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pyvinecopulib as pv
from jax.tree_util import Partial

import jaxcop as jc
from experiments.papers.ngounou_bakam_2023 import estimators
from experiments.papers.ngounou_bakam_2023.laws import SETTINGS, on_grid
from experiments.papers.study import mean_of, print_table, product

MEASURES = ("MIAE", "MISE", "MKSE")
# The densities use this grid too, although the text says that they use j/36.
WIDE_AXIS = np.linspace(0.01, 0.99, 17)
# The paper gives no grid for six variables.
CDF_AXES = {2: np.arange(1, 36) / 36, 3: WIDE_AXIS, 6: np.arange(1, 6) / 6}
MAIN = [setting for setting in SETTINGS if setting.dim == 2 and setting.n >= 500]
QUICK = {
    (2, "500 Clayton 0.3"),
    (2, "500 Clayton 0.55"),
    (2, "100 Galambos 0.3"),
    (3, "200 Clayton 0.3"),
    (6, "100 Clayton 0.3"),
}


def draw(n, copula, key):
    return copula.sample(key, n)


@cache
def sampler(n):
    """One function for each n, so that `replicate` compiles once for all the τ of a family."""
    return partial(draw, n)


def samples(setting, replications):
    key = jax.random.key(setting.seed)
    return jc.replicate(Partial(sampler(setting.n), setting.copula), key, replications)


def errors(estimate, truth):
    """The mean absolute, mean squared and largest error on the grid."""
    gap = jnp.abs(estimate - truth)
    return jnp.stack([gap.mean(), jnp.mean(gap**2), gap.max()])


@partial(jax.jit, static_argnames=("size", "density"))
def scores(xs, kernels, axis, truth, order, *, size, density):
    """Every estimator's errors on every sample. Drawing apart lets all families share this code."""

    def score(x):
        u, axes = jc.pseudo_obs(x), [axis] * truth.ndim
        series = estimators.legendre(u, order, size)
        grids = {name: estimators.smooth(kernel, u) for name, kernel in kernels.items()}
        grids["Legendre"] = series.pdf_grid(*axes) if density else series.cdf_grid(*axes)
        result = {name: errors(grid, truth) for name, grid in grids.items()}
        return result | ({"order": estimators.selected_order(u, size)} if density else {})

    return jax.lax.map(score, xs)


def simulate(setting, replications, *, density):
    """The errors `(replications, 3)` of each estimator, and the norms that make them relative."""
    axis, copula = WIDE_AXIS if density else CDF_AXES[setting.dim], setting.copula
    truth = on_grid(copula.pdf if density else copula.cdf, axis, setting.dim)
    kernels = (estimators.pdf_kernels if density else estimators.cdf_kernels)(setting.n, axis)
    if setting.dim > 2:
        kernels = {name: kernels[name] for name in ("Emp", "Beta", "Check")}
    size = 1 + max(other.order for other in SETTINGS if other[:2] == setting[:2])
    size = 21 if density else size  # Cross-validation chooses N up to 20.
    xs = samples(setting, replications)
    result = scores(xs, kernels, axis, truth, setting.order, size=size, density=density)
    return result | {"norms": np.array([truth.mean(), np.mean(truth**2), truth.max()])}


def local_likelihood(setting, replications):
    """The errors of pyvinecopulib's probit estimators.

    The paper ran those of R's kdecopula, whose bandwidths are chosen otherwise.
    """
    truth, points = on_grid(setting.copula.pdf, WIDE_AXIS, 2), product(WIDE_AXIS, 2).reshape(-1, 2)
    us = [pv.to_pseudo_obs(x) for x in np.asarray(samples(setting, replications), float)]

    def score(degree):
        controls = pv.FitControlsBicop([pv.BicopFamily.tll], nonparametric_method=degree)
        grids = np.array([pv.Bicop.from_data(u, controls).pdf(points) for u in us])
        return jax.vmap(errors, (0, None))(grids, truth.ravel())

    return {"TLL1": score("linear"), "TLL2": score("quadratic")}


def run(study, name, settings, replications, compute):
    return {
        setting: study.saved(
            f"{name} {setting.dim}d {setting.label}".replace(" ", "_"),
            partial(compute, setting, replications),
        )
        for setting in settings
        if not study.quick or (setting.dim, setting.label) in QUICK
    }


def summary(result, measure, scale, published_replications, *, relative=True):
    k = MEASURES.index(measure)
    scale = scale / result["norms"][k] if relative else scale
    return {
        name: mean_of(scale * draws[:, k], published_replications)
        for name, draws in result.items()
        if draws.ndim == 2
    }


def distribution_functions(study):
    replications = 100 if study.quick else 1000
    results = run(study, "cdf", SETTINGS, replications, partial(simulate, density=False))
    for table, measure, power in [(1, "MIAE", 2), (2, "MISE", 4), (3, "MKSE", 2)]:
        ours = {
            s.label: summary(r, measure, 10**power, 1000) for s, r in results.items() if s in MAIN
        }
        study.compare(table, f"Relative {measure} × 1e{power} of the copula (n, family, τ)", ours)

    def by_measure(dim, powers, relative):
        return {
            f"{setting.label} {measure}": summary(
                result, measure, 10**power, 100, relative=relative
            )
            for setting, result in results.items()
            for measure, power in zip(MEASURES, powers, strict=True)
            if setting.dim == dim
        }

    # The captions of Tables 4 and 5 say "relative", but the numbers are absolute errors.
    for table in (4, 5):
        title = "Three variables: absolute MIAE × 1e3, MISE × 1e5 and MKSE × 1e3"
        study.compare(table, title, by_measure(3, (3, 5, 3), relative=False))
    study.compare(8, "Extreme values: relative errors × 100", by_measure(2, (2, 2, 2), True))
    study.compare(9, "Six variables: relative errors × 100", by_measure(6, (2, 2, 2), True))


def densities(study):
    settings = MAIN if not study.quick else [s for s in MAIN if s.tau == 0.3]
    results = run(
        study, "pdf", settings, 100 if study.quick else 1000, partial(simulate, density=True)
    )
    rivals = run(study, "tll", settings, 5 if study.quick else 50, local_likelihood)
    for table, measure in [(6, "MISE"), (7, "MKSE")]:
        ours = {s.label: summary(r | rivals[s], measure, 100, 100) for s, r in results.items()}
        study.compare(table, f"Relative {measure} × 100 of the density (n, family, τ)", ours)

    lines = [["", "published", "ours", "share of samples"]]
    for setting, result in results.items():
        counts = np.bincount(result["order"])
        share = f"{counts.max() / counts.sum():.0%}"
        lines.append([setting.label, str(setting.order), str(counts.argmax()), share])
    print_table("The order that cross-validation chooses most often", lines)


def other_settings(study):
    """Rerun the rows that miss as a whole at another N or τ. These are not counted as cells."""
    printed = {setting.label: setting for setting in SETTINGS if setting.dim == 2}
    lines = [["setting", "N", "estimator", *MEASURES]]
    for label, change, density, names in [
        ("500 Joe 0.3", {"order": 10}, True, ["Legendre"]),
        ("1000 Joe 0.3", {"order": 10}, True, ["Legendre"]),
        ("100 Galambos 0.3", {"tau": 0.1}, False, ["Emp", "Berns10", "Legendre"]),
        ("100 Husler-Reiss 0.3", {"tau": 0.85}, False, ["Emp", "Berns10", "Legendre"]),
    ]:
        setting = printed[label]._replace(**change)
        results = run(study, "other", [setting], 1000, partial(simulate, density=density))
        rows = [summary(results[setting], measure, 100, 100) for measure in MEASURES]
        for name in names:
            cells = (f"{row[name].value:.3f} ± {row[name].error:.3f}" for row in rows)
            lines.append([setting.label, str(setting.order), name, *cells])
    print_table("Relative errors × 100 in other settings than the printed ones", lines)
