"""Time and memory against the number of points, the basis size, the dimension and replications."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxcop as jc
from experiments.benchmark.cases import RAW_SERIES, data, one_replication, points
from experiments.benchmark.timing import medians


def measure(fn, *args):
    """Seconds once compiled, and the bytes of the program's inputs, temporaries and outputs."""
    compiled = jax.jit(fn).lower(*args).compile()
    use = compiled.memory_analysis()
    memory = use.argument_size_in_bytes + use.temp_size_in_bytes + use.output_size_in_bytes
    return medians(partial(compiled, *args), budget=0.3)[0], memory


def fitted(basis, dim=2):
    x = jnp.asarray(points(500, dim) + points(500, 1))
    return jc.fit(x, jc.Series(basis, order=None, valid=False)).copula


def pdf(copula, u):
    return copula.pdf(u)


def series(basis):
    return lambda u: jc.fit(u, jc.Series(basis, valid=False), margins="uniform").copula


def sweeps(quick):
    """For each axis of the plot: its values, and what to measure at a value."""
    default, key, n = jc.fit(data(500)).copula, jax.random.key(0), 1000 if quick else 10**5

    def u(n, dim=2):
        return jnp.asarray(points(n, dim))

    def replicated(count):
        return measure(lambda k: jc.replicate(partial(one_replication, RAW_SERIES), k, count), key)

    return {
        "points n": (
            [10**3, 10**4, 10**5, 10**6, 10**7],
            {
                "default pdf": lambda n: measure(pdf, default, u(n)),
                "default sample": lambda n: measure(lambda c, k: c.sample(k, (n,)), default, key),
                "series, p = 11": lambda n: measure(series(jc.Legendre(11)), u(n)),
            },
        ),
        f"basis size p (n = {n:,})": (
            [4, 8, 16, 32, 64],
            {
                "Legendre pdf": lambda p: measure(pdf, fitted(jc.Legendre(p)), u(n)),
                "hat pdf": lambda p: measure(pdf, fitted(jc.Spline(p)), u(n)),
                "Legendre series": lambda p: measure(series(jc.Legendre(p)), u(n)),
            },
        ),
        f"variables d (p = 4, n = {n:,})": (
            [2, 3, 4, 5, 6],
            {
                "Legendre pdf": lambda d: measure(pdf, fitted(jc.Legendre(4), d), u(n, d)),
                "Legendre series": lambda d: measure(series(jc.Legendre(4)), u(n, d)),
            },
        ),
        "replications (n = 500)": ([10, 100, 1000, 10**4], {"raw series study": replicated}),
    }


# The work that each sweep's value stands for: the number of points or of coefficients.
WORK = (lambda n: n, lambda p: p**2, lambda d: 4**d, lambda count: count)


def report(quick, picture):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 4, figsize=(13, 5.6), sharex="col", layout="constrained")
    yield "| against | work | time for ten times the work: overall | steepest step |"
    yield "|---|---|---|---|"
    for column, work, (label, (values, jobs)) in zip(
        axes.T, WORK, sweeps(quick).items(), strict=True
    ):
        values = np.array(values[: 2 if quick else None])
        for name, job in list(jobs.items())[: 1 if quick else None]:
            times, memory = np.array([job(int(value)) for value in values]).T
            column[0].plot(values, 1000 * times, "o-", label=name)
            column[1].plot(values, memory / 1e6, "o-")
            slopes = np.diff(np.log10(times)) / np.diff(np.log10(work(values)))
            at = slopes.argmax()
            step = f"{values[at]:,} to {values[at + 1]:,}"
            overall = np.average(slopes, weights=np.diff(np.log10(work(values))))
            yield f"| {label} | {name} | {10**overall:.1f} × | {10 ** slopes[at]:.1f} × ({step}) |"
        scale = "linear" if label.startswith("variables") else "log"
        column[0].set(yscale="log", xscale=scale)
        column[1].set(yscale="log", xlabel=label)
        column[1].set_xticks(values, [f"{value:.6g}" for value in values])
        column[1].set_xticks([], minor=True)
        column[0].legend(fontsize="small")
    axes[0, 0].set_ylabel("time (ms)")
    axes[1, 0].set_ylabel("buffers of the compiled program (MB)")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=80)
