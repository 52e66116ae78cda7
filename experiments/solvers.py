"""Time the solvers of `project` on raw series estimates, and compare their ρ.

The table is what `solver="auto"` goes by. Run it with nothing else running.
"""

import argparse
import math
import time

import jax

import jaxcop as jc

SOLVERS = ("interior-point", "gradient", "admm")
# Beyond this the interior-point method takes many seconds.
MOST_FACTORISED = 1300
# The family, its τ, the basis and the number of variables.
CASES = [
    ("Clayton", 0.55, jc.Legendre(10), 2),
    ("Gaussian", 0.8, jc.Legendre(18), 2),
    ("Clayton", 0.8, jc.Legendre(33), 2),
    ("Gaussian", 0.5, jc.Spline(20), 2),
    ("Clayton", 0.5, jc.Spline(40, degree=3), 2),
    ("Clayton", 0.5, jc.Legendre(5), 3),
    ("Gaussian", 0.5, jc.Legendre(11), 3),
    ("Gaussian", 0.4, jc.Spline(6), 4),
]


def cell(signed, solver, clock):
    """The time, the steps and the final ρ of the first two variables."""
    if solver == "interior-point" and math.prod(signed.coefficients.shape) > MOST_FACTORISED:
        return ""
    run = jax.jit(lambda signed: jc.project(signed, solver=solver)).lower(signed).compile()
    times = []
    while len(times) < 5 and sum(times) < 0.5:
        start = clock()
        result = jax.block_until_ready(run(signed))
        times.append(clock() - start)
    rho = jc.spearman_rho(result.copula.margin(0, 1))
    stopped = "" if result.converged else " (stopped)"
    return f"{1000 * min(times):,.0f} ms, {result.steps} steps{stopped}, ρ {rho:.4f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is not idle")
    clock = time.process_time if parser.parse_args().cpu_time else time.perf_counter
    jax.config.update("jax_enable_x64", True)
    print(f"| raw estimate, n = 500 | {' | '.join(SOLVERS)} |\n|---|---|---|---|")
    for family, tau, basis, dim in CASES:
        x = getattr(jc.reference, family).from_tau(tau, dim=dim).sample(jax.random.key(0), (500,))
        signed = jc.fit(x, jc.Series(basis, order=None, valid=False)).copula
        cells = " | ".join(cell(signed, solver, clock) for solver in SOLVERS)
        degree = f" of degree {basis.degree}" if isinstance(basis, jc.Spline) else ""
        name = f"`{type(basis).__name__}({basis.size})`{degree}"
        print(f"| {family} {tau}, d = {dim}, {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
