"""Reproduce Amblard & Girard (2005): estimating ψ in `C(u, v) = uv + ψ(u)ψ(v)`."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxcop as jc
from experiments.papers.study import Study, Value, deviation_of, mean_of, numbers, print_table
from jaxcop.estimation import Generator

N, PUBLISHED_REPLICATIONS = 100, 100
AXIS = (np.arange(400) + 0.5) / 400


@cache
def model(k):
    return jc.families.from_generator(1.0, jc.families.norm_generator(k))


def unsmoothed_rho(x):
    """`12(∫ψ)²` for the broken line through the points that ψ is fitted to, with no slope bound."""
    w = jnp.sort(jc.pseudo_obs(x).max(axis=1))
    targets = jnp.sqrt(jnp.maximum(jnp.arange(1, len(x) + 1) / (len(x) + 1) - w**2, 0))
    return 12 * jnp.trapezoid(jnp.pad(targets, 1), jnp.pad(w, 1, constant_values=(0, 1))) ** 2


@jax.jit
def estimates(samples, psi):
    def one(x):
        result = jc.fit(x, Generator())
        return {
            "rho_sp": result.diagnostics["rho_sp"],
            "rho_np": result.diagnostics["rho_np"],
            "error": jnp.sqrt(jnp.mean((Generator.psi(result, AXIS) - psi) ** 2)),
            "unsmoothed": unsmoothed_rho(x),
            "converged": result.converged,
        }

    return jax.lax.map(one, samples)


def simulate(k, replications):
    truth = model(k)
    samples = jc.replicate(lambda key: truth.sample(key, (N,)), jax.random.key(k), replications)
    result = estimates(samples, jc.families.norm_generator(k)(AXIS))
    return result | {"rho": jc.spearman_rho(truth)}


def table(study):
    ours = {}
    lines = [["k", "ρ_SP without the slope bound", "ρ_NP with the divisor n²", "converged"]]
    for k in (2,) if study.quick else (1, 2, 4, 6, 8):
        result = study.saved(f"k_{k}", partial(simulate, k, 100 if study.quick else 1000))
        row = ours[str(k)] = {"rho": Value(100 * result["rho"])}
        for name in ("rho_sp", "rho_np", "error"):
            row[f"mean {name}"] = mean_of(100 * result[name], PUBLISHED_REPLICATIONS)
            row[f"sd {name}"] = deviation_of(100 * result[name], PUBLISHED_REPLICATIONS)
        variants = result["unsmoothed"], (result["rho_np"] + 1.5) * (N - 1) / N - 1.5
        means = (f"{100 * draws.mean():.1f}" for draws in variants)
        lines.append([str(k), *means, f"{result['converged'].mean():.1%}"])
    study.compare(1, "The estimates of ρ and the L² error of ψ, × 100, for each k", ours)
    print_table("Two variants that locate the gaps (means × 100)", lines)


def basis_functions(study):
    figure = Figure((5, 3.5), layout="constrained")
    ax = figure.subplots()
    for scale, shift in [(0, 0), (1, 0), (1, 1), (1, 2)]:
        angle = np.pi / 2 * np.clip(2 ** (scale + 1) * AXIS - shift, 0, 2)
        ax.plot(AXIS, np.sin(angle), label=f"s = {scale}, ℓ = {shift}")
    ax.set(title="The first functions that make up ψ", xlabel="u")
    figure.legend(loc="outside right center")
    study.save_figure(figure, "figure_1")


def draw_regions(axes, x, result):
    """The ranks, the regions from their counts in 8 × 8 cells, and those of the fit in 30 × 30."""
    u = np.asarray(jc.pseudo_obs(x))
    axes[0].scatter(*u.T, s=5)
    axes[0].set(title="Ranks", xlabel="u", ylabel="v", xlim=(0, 1), ylim=(0, 1), aspect="equal")
    counts = np.histogram2d(*u.T, bins=8, range=[(0, 1), (0, 1)])[0]
    jc.plot.regions(counts, ax=axes[1], legend=False).set(title="Nonparametric")
    jc.plot.regions(result, ax=axes[2], cells=30).set(title="Semiparametric")


def simulated_figures(study):
    generators = Figure((6, 4.5), layout="constrained")
    ax = generators.subplots()
    for i, k in enumerate((2,) if study.quick else (2, 4, 8)):
        x = model(k).sample(jax.random.key(k), (500,))
        ax.plot(AXIS, jc.families.norm_generator(k)(AXIS), f"C{i}", label=f"k = {k}")
        ax.plot(AXIS, Generator.psi(jc.fit(x[:N], Generator()), AXIS), f"C{i}--")

        regions = Figure((13, 3.6), layout="constrained")
        *axes, truth = regions.subplots(1, 4)
        draw_regions(axes, x, jc.fit(x, Generator()))
        jc.plot.regions(model(k), ax=truth, cells=30, legend=False).set(title=f"True, k = {k}")
        study.save_figure(regions, f"figure_{3 + i}")
    ax.set(title=f"ψ (solid) and its estimate from {N} points (dashed)", xlabel="u")
    ax.legend()
    study.save_figure(generators, "figure_2")


def life_expectancy(study):
    if (data := study.dataset("life_expectancy_2002.csv")) is None:
        return
    total, female, male = numbers(data["total"], data["female"], data["male"]).T
    # Rounding keeps equal differences tied.
    x = np.column_stack([total, np.round(female - male, 2)])
    x = x[np.isfinite(x).all(axis=1)]
    result = jc.fit(x, Generator())
    ours = [result.diagnostics[name] for name in ("rho_np", "rho_sp")] + [unsmoothed_rho(x)]
    names = ["ρ_NP", "ρ_SP", "ρ_SP without the slope bound"]
    lines = [
        ["", "published", "ours"],
        ["rows", "225", str(len(x))],
        *zip(names, ("0.524", "0.407", ""), (f"{value:.3f}" for value in ours), strict=True),
        ["positively quadrant dependent", "True", str(result.diagnostics["pqd"])],
    ]
    print_table("Life expectancy against its difference between women and men", lines)

    figure = Figure((11, 7), layout="constrained")
    (raw, generator, unused), axes = figure.subplots(2, 3)
    raw.scatter(*x.T, s=5)
    raw.set(title="Data", xlabel="life expectancy (years)", ylabel="women − men (years)")
    generator.plot(AXIS, Generator.psi(result, AXIS))
    generator.set(title="Estimate of ψ", xlabel="u")
    unused.remove()
    draw_regions(axes, x, result)
    study.save_figure(figure, "figures_6_and_7")


def main(argv=None):
    study = Study(2005, __doc__, argv)
    table(study)
    basis_functions(study)
    simulated_figures(study)
    life_expectancy(study)
    study.finish()
    return study


if __name__ == "__main__":
    main()
