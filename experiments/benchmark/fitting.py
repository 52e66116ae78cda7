"""Fitting, studies of many fits, and the projection."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pyvinecopulib as pv

import jaxcop as jc
from experiments.benchmark.cases import RAW_SERIES, THREADS, cast, data, fit_tll, study
from experiments.benchmark.timing import compare, seconds


def single_fits(large):
    for n, target in ((500, "≥ 0.5"), (large, "≥ 10")):
        x = data(n)

        def ours(dtype, x=x):
            return partial(jc.fit, x.astype(dtype))

        yield compare(f"default fit, n = {n:,}", ours, partial(fit_tll, x), target=target)


def studies(replications):
    fewer = 10

    def tll_loop():
        # One fit cannot use a second core, so the loop is spread over threads.
        with ThreadPoolExecutor(THREADS) as pool:
            seeds = range(1, 1 + replications // fewer)
            return list(pool.map(lambda seed: fit_tll(data(500, seed), threads=1).tau, seeds))

    estimators = {
        "raw series, LSCV up to p = 11": (RAW_SERIES, "≥ 10"),
        "the same, projected": (jc.Series(jc.Legendre(11)), "≥ 1"),
        "the default": (None, "≥ 1"),
    }
    for name, (estimator, target) in estimators.items():
        yield compare(
            f"{replications:,} replications: {name}",
            lambda _, estimator=estimator: study(estimator, replications),
            tll_loop,
            target=target,
            note=f"TLL on {THREADS} threads, timed on 1/{fewer} of them",
            peer_scale=fewer,
        )


def against_torch(replications):
    import torch
    from pyvinecopulib.torch import TorchTllBicop

    u = np.stack([pv.to_pseudo_obs(data(500, seed + 1)) for seed in range(replications)])
    batched = jax.jit(jax.vmap(jc.fit))
    yield compare(
        f"{replications} default fits under vmap, n = 500",
        lambda dtype: partial(batched, jnp.asarray(u, dtype)),
        partial(TorchTllBicop.from_data_batched, torch.tensor(u)),
        note="torch backend, which has only the local-constant fit",
    )


def clarabel_projection(A, rows):
    """A call that solves the projection with the constraints `rows` on both axes."""
    import clarabel
    from scipy import sparse

    target, matrix = A[1:, 1:].ravel(), sparse.csc_matrix(-np.kron(rows[:, 1:], rows[:, 1:]))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    identity, ones = sparse.eye(len(target), format="csc"), np.ones(matrix.shape[0])
    cones = [clarabel.NonnegativeConeT(len(ones))]
    return clarabel.DefaultSolver(identity, -target, matrix, ones, cones, settings).solve()


def projections(cases):
    for family, tau, p in cases:
        source = getattr(jc.reference, family).from_tau(tau)
        basis = jc.Legendre(p)
        x = source.sample(jax.random.key(0), (500,))
        raw = jc.fit(x, jc.Series(basis, order=None, valid=False)).copula
        row = compare(
            f"project, {family} τ = {tau}, p = {p}",
            lambda dtype, raw=raw: partial(jc.project, cast(raw, dtype)),
            target="≥ 50",
        )
        # Clarabel takes seconds to minutes, so it runs once, on the rows that `project` uses.
        solved = []
        problem = np.asarray(raw.A), basis.constraints(max(6 * p, 48))
        peer = seconds(lambda: solved.append(clarabel_projection(*problem)))  # noqa: B023
        gap = solved[0].x[0] - float(jc.spearman_rho(jc.project(raw).copula))
        yield row._replace(peer=peer, note=f"Clarabel; final ρ is {gap:.4f} below its optimum")
