"""Tables 10 and 11: the time from raw data to an estimate on a 5 × 5 grid."""

import time

import jax
import numpy as np

import jaxcop as jc
from experiments.papers.study import print_table

# (n, N): the published seconds for the density and for the copula, in R on unstated hardware.
PUBLISHED = {
    (100, 5): (0.341, 0.368),
    (200, 5): (0.343, 0.372),
    (500, 5): (0.344, 0.377),
    (1000, 5): (0.368, 0.382),
    (500, 1): (0.07, 0.07),
    (500, 10): (0.99, 1.05),
    (500, 15): (1.98, 2.08),
}


def seconds(x, order, method):
    """The time of the first call, which may compile, and the median of the next hundred."""
    series, axis = jc.Series(jc.Legendre(order + 1), order=None, valid=False), np.arange(1, 6) / 6
    times = []
    for _ in range(101):
        start = time.perf_counter()
        jax.block_until_ready(method(jc.fit(x, series).copula, axis, axis))
        times.append(time.perf_counter() - start)
    return times[0], np.median(times[1:])


def report(study):
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 1000)
    methods = {"density": jc.Copula.pdf_grid, "copula": jc.Copula.cdf_grid}
    lines = [["n", "N", "estimate", "published", "ours", "our first call"]]
    for (n, order), published in list(PUBLISHED.items())[: 1 if study.quick else None]:
        for (name, method), theirs in zip(methods.items(), published, strict=True):
            first, later = seconds(x[:n], order, method)
            times = [f"{1e3 * theirs:.0f}", f"{1e3 * later:.2f}", f"{1e3 * first:.0f}"]
            lines.append([str(n), str(order), name, *times])
    print_table("Tables 10 and 11. Milliseconds to fit and evaluate", lines)
