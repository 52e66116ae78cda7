"""Measure the size and power of the tests and the coverage of the intervals.

python -m experiments.inference_study [--quick] [--parts size power independence coverage bands]

The tables are printed in Markdown and written to output/inference.md.
"""

import argparse
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxcop as jc
from jaxcop import inference
from jaxcop.reference import Clayton, Frank, Gaussian, Gumbel, Student

LEVEL = 0.05
FGM = partial(jc.from_matrix, np.diag([1.0, 0.2]), jc.Legendre(2))


# A law is a function from a key and a number of rows to a sample.


def law(family, tau, **options):
    return lambda key, n: family.from_tau(tau, **options).sample(key, (n,))


def independent(dim):
    return lambda key, n: jax.random.uniform(key, (n, dim))


def rounded(draw, levels):
    return lambda key, n: jnp.floor(levels * draw(key, n))


def fgm(key, n):
    return FGM().sample(key, (n,))


def regression(curve, noise):
    def draw(key, n):
        first, second = jax.random.split(key)
        t = jax.random.uniform(first, (n,), minval=-1)
        return jnp.c_[t, curve(t) + noise * jax.random.normal(second, (n,))]

    return draw


def circle(key, n):
    first, second = jax.random.split(key)
    angle = 2 * np.pi * jax.random.uniform(first, (n,))
    return jnp.c_[jnp.cos(angle), jnp.sin(angle)] + 0.25 * jax.random.normal(second, (n, 2))


def fan(key, n):
    u = jax.random.uniform(key, (n, 2))
    return jnp.c_[u[:, 0], (0.3 + u[:, 0]) * jax.scipy.special.ndtri(u[:, 1])]


def parity(dim):
    """The first three variables are independent in pairs, and their product is positive."""

    def draw(key, n):
        z = jax.random.normal(key, (n, dim))
        return z.at[:, 2].set(jnp.abs(z[:, 2]) * jnp.sign(z[:, 0] * z[:, 1]))

    return draw


def khoudraji(key, n):
    """The asymmetric copula `√u C(√u, v)`, with C Gumbel's at τ = 0.7."""
    first, second = jax.random.split(key)
    u = law(Gumbel, 0.7)(first, n)
    return u.at[:, 0].set(jnp.maximum(u[:, 0], jax.random.uniform(second, (n,))) ** 2)


def half_dependent(key, n):
    """Dependent in the lower left quarter only, so that C = uv on the other three."""
    u = jax.random.uniform(key, (n, 2))
    return jnp.where((u < 0.5).all(axis=1, keepdims=True), u[:, :1], u)


# A trial is a function from a key to a p-value.


def trial(test, draw, n, resamples=99, **options):
    def run(key):
        first, second = jax.random.split(key)
        return test(draw(first, n), key=second, resamples=resamples, **options).pvalue

    return run


def equality(*parts):
    def draw(key, _):
        keys = jax.random.split(key, len(parts))
        return [part(key, n) for key, (part, n) in zip(keys, parts, strict=True)]

    return trial(inference.equality_test, draw, None)


independence = partial(trial, inference.independence_test)
exchangeability = partial(trial, inference.exchangeability_test)
quadrant = partial(trial, inference.quadrant_dependence_test)
goodness = partial(trial, inference.goodness_of_fit_test)
# With 19 resamples the 5% level is still attained exactly, and every one of these is a fit.
generator = partial(
    trial, inference.generator_test, resamples=19, estimator=jc.estimation.Generator(jc.Legendre(4))
)
clayton, gumbel, frank = law(Clayton, 0.5), law(Gumbel, 0.5), law(Frank, 0.3)
CUBIC = jc.Series(jc.Legendre(3), order=None)

SIZE = {
    "independence | n = 20": independence(independent(2), 20),
    "independence | 3 levels, n = 50": independence(rounded(independent(2), 3), 50),
    "independence | d = 5, n = 50": independence(independent(5), 50),
    "equality | Clayton 0.5, n = 50, 120": equality((clayton, 50), (clayton, 120)),
    "equality | Frank 0.3, n = 40, 60, 100": equality((frank, 40), (frank, 60), (frank, 100)),
    "equality | Gumbel 0.8, n = 50, 120": equality(*[(law(Gumbel, 0.8), n) for n in (50, 120)]),
    "equality | Frank 0.3, 4 levels, n = 50, 120": equality(
        *[(rounded(frank, 4), n) for n in (50, 120)]
    ),
    "exchangeability | Frank 0.3, n = 100": exchangeability(frank, 100),
    "exchangeability | Clayton 0.5, n = 100": exchangeability(clayton, 100),
    "exchangeability | Gumbel 0.8, n = 100": exchangeability(law(Gumbel, 0.8), 100),
    "exchangeability | Gumbel 0.5, d = 3, n = 100": exchangeability(law(Gumbel, 0.5, dim=3), 100),
    "quadrant | independent, n = 50": quadrant(independent(2), 50),
    "quadrant | C = uv on three quarters, n = 50": quadrant(half_dependent, 50),
    "fit of a copula | Clayton 0.5, n = 50": goodness(clayton, 50, model=Clayton(2.0)),
    "fit of a family | Clayton 0.5, n = 100": goodness(clayton, 100, model=Clayton),
    "fit of a family | Gaussian 0.3, n = 100": goodness(law(Gaussian, 0.3), 100, model=Gaussian),
    "fit of a family | Gumbel 0.5, 8 levels, n = 100": goodness(
        rounded(gumbel, 8), 100, model=Gumbel
    ),
    "fit of an estimator | FGM 0.6, n = 100": goodness(fgm, 100, resamples=19, model=CUBIC),
    "generator | FGM 0.6, n = 100": generator(fgm, 100),
    "equality | Gumbel 0.8, n = 100, 240": equality(*[(law(Gumbel, 0.8), n) for n in (100, 240)]),
    "generator | FGM 0.6, n = 400": generator(fgm, 400),
}
POWER = {
    "equality | Frank 0.3 and Frank 0.5, n = 100, 200": equality(
        (frank, 100), (law(Frank, 0.5), 200)
    ),
    "equality | Clayton and Gumbel 0.5, n = 100, 200": equality((clayton, 100), (gumbel, 200)),
    "exchangeability | Khoudraji, n = 100": exchangeability(khoudraji, 100),
    "quadrant | Gaussian −0.15, n = 100": quadrant(law(Gaussian, -0.15), 100),
    "quadrant | parabola, n = 100": quadrant(regression(jnp.square, 0.3), 100),
    "fit of a family | Clayton 0.5 as Gaussian, n = 100": goodness(clayton, 100, model=Gaussian),
    "fit of a family | Gumbel 0.5 as Frank, n = 100": goodness(gumbel, 100, model=Frank),
    "fit of an estimator | Clayton 0.5, n = 100": goodness(clayton, 100, resamples=19, model=CUBIC),
    "generator | Gaussian 0.6, n = 100": generator(law(Gaussian, 0.6), 100),
}
SHAPES = {
    "independent": independent(2),
    "Gaussian 0.15": law(Gaussian, 0.15),
    "Clayton 0.15": law(Clayton, 0.15),
    "Student 0, 2 df": law(Student, 0.0, df=2.0),
    "parabola": regression(jnp.square, 0.7),
    "cosine, 2 periods": regression(lambda t: jnp.cos(2 * np.pi * t), 1.2),
    "cosine, 8 periods": regression(lambda t: jnp.cos(8 * np.pi * t), 0.7),
    "circle": circle,
    "fan": fan,
    "parity of 3, d = 3": parity(3),
    "parity of 3, d = 8": parity(8),
}
COPULAS = {
    "Frank 0.1": (Frank, 0.1),
    "Clayton 0.5": (Clayton, 0.5),
    "Gumbel 0.75": (Gumbel, 0.75),
}
# Each estimator with its number of resamples, and its share of the replications for each copula.
ESTIMATORS = {
    "raw series": (jc.Series(jc.Legendre(12), order=None, valid=False), 99, (1, 1, 1)),
    "default": (None, 39, (0.25, 0.25, 0.25)),
}
POINT = (0.3, 0.4)


def percent(hits):
    return f"{100 * np.mean(hits):.1f}"


def rejections(trials, key, replications):
    yield "test | data | rejected, %"
    for index, (name, run) in enumerate(trials.items()):
        pvalues = np.asarray(jc.replicate(run, jax.random.fold_in(key, index), replications))
        failed = f" ({np.isnan(pvalues).sum()} NaN)" if np.isnan(pvalues).any() else ""
        yield f"{name} | {percent(pvalues <= LEVEL)}{failed}"


def rivals(shapes, key, replications, n=100):
    """SciPy's tests take the first two columns, and Chatterjee's in its favourable direction."""

    def ours(xs, key):
        def one(pair):
            return jc.independence_test(*pair, resamples=199).pvalue

        return jax.lax.map(one, (xs, jax.random.split(key, len(xs))))

    compiled = jax.jit(ours)
    yield "dependence | jaxcop | Spearman | Chatterjee"
    for index, (name, draw) in enumerate(shapes.items()):
        first, second = jax.random.split(jax.random.fold_in(key, index))
        xs = np.asarray(jc.replicate(partial(draw, n=n), first, replications))
        spearman = [stats.spearmanr(x[:, 0], x[:, 1]).pvalue for x in xs]
        chatterjee = stats.chatterjeexi(xs[..., 0], xs[..., 1], axis=1).pvalue
        columns = compiled(xs, second), spearman, chatterjee
        yield " | ".join([name, *(percent(np.asarray(p) <= LEVEL) for p in columns)])


def summaries(result):
    copula = result.copula
    return jnp.stack([jc.spearman_rho(copula), jc.kendall_tau(copula), copula.pdf(POINT)])


def truth(copula):
    grid = (np.arange(500) + 0.5) / 500
    rho = 12 * copula.cdf(np.stack(np.meshgrid(grid, grid), axis=-1)).mean() - 3
    return np.array([rho, copula.tau, copula.pdf(POINT)])


def coverage(copulas, estimators, key, replications, n=200):
    yield f"estimator | copula | replications | ρ | τ | c{POINT}"
    for label, (estimator, resamples, shares) in estimators.items():
        interval = jax.jit(
            partial(inference.bootstrap, summaries, estimator=estimator, resamples=resamples)
        )
        for index, (name, (family, tau)) in enumerate(copulas.items()):
            first, second = jax.random.split(jax.random.fold_in(key, index))
            copula, count = family.from_tau(tau), max(int(shares[index] * replications), 2)
            results = list(
                map(interval, copula.sample(first, (count, n)), jax.random.split(second, count))
            )
            lower, upper = np.array([[r.lower, r.upper] for r in results]).swapaxes(0, 1)
            exact = truth(copula)
            covered = (lower <= exact) & (exact <= upper)
            yield " | ".join([label, name, str(count), *map(percent, covered.T)])


def bands(key, replications, n=200):
    points = np.array([POINT, (0.05, 0.9)])
    exact = FGM().pdf(points)

    def covered(key):
        band = inference.density_band(fgm(key, n), jc.Legendre(4), points)
        return (band.lower <= exact) & (exact <= band.upper)

    yield "point | covered, %"
    for point, hits in zip(points, jc.replicate(covered, key, replications).T, strict=True):
        yield f"{tuple(point.tolist())} | {percent(hits)}"


def main():
    parts = ["size", "power", "independence", "coverage", "bands"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--quick", action="store_true", help="20 replications of a few cases")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    def some(cases):
        return dict(list(cases.items())[:: 7 if args.quick else 1])

    keys = jax.random.split(jax.random.key(0), len(parts))
    many, few = (20, 20) if args.quick else (2000, 500)
    tables = {
        "size": rejections(some(SIZE), keys[0], many),
        "power": rejections(some(POWER), keys[1], few),
        "independence": rivals(some(SHAPES), keys[2], few),
        "coverage": coverage(some(COPULAS), some(ESTIMATORS), keys[3], many),
        "bands": bands(keys[4], many),
    }
    args.output.mkdir(parents=True, exist_ok=True)
    with (args.output / "inference.md").open("w", encoding="utf-8") as file:
        for part in args.parts:
            header = next(tables[part])
            rule = "|---" * (header.count("|") + 1) + "|"
            for stream in (None, file):
                print(f"\n## {part}\n\n| {header} |\n{rule}", file=stream)
            for row in tables[part]:
                for stream in (None, file):
                    print(f"| {row} |", file=stream, flush=True)


if __name__ == "__main__":
    main()
