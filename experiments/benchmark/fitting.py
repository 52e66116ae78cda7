"""Fitting, studies of many fits, and the projection."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pyvinecopulib as pv

import jaxcop as jc
from experiments.benchmark.cases import (
    RAW_SERIES,
    THREADS,
    cast,
    data,
    fit_tll,
    one_replication,
    study,
)
from experiments.benchmark.timing import compare, seconds


def single_fits(large):
    for n in (500, large):
        x = data(n)
        yield compare(f"default fit, n = {n:,}", partial(_fit, x), partial(fit_tll, x))
    # The first needs the default's fine grid. The others are timed beside our own untied fit.
    strong = pv.Bicop(family=pv.BicopFamily.clayton, parameters=np.array([[8.0]]))
    x = strong.sample(500, seeds=[1])
    yield compare("default fit, n = 500, τ = 0.8", partial(_fit, x), partial(fit_tll, x))
    for n in (500, large):
        x = data(n)
        tied = {"five levels": np.floor(5 * x), "a flag": np.c_[x[:, 0], x[:, 1] > 0.9]}
        for name, y in tied.items():
            work, note = f"default fit, n = {n:,}, {name}", "the peer is our fit without ties"
            yield compare(work, partial(_fit, y), _fit(x, "float64"), note=note)


def _fit(x, dtype):
    return partial(jc.fit, x.astype(dtype))


def studies(replications):
    fewer = 10

    def tll_loop():
        # One fit cannot use a second core, so the loop is spread over threads.
        with ThreadPoolExecutor(THREADS) as pool:
            seeds = range(1, 1 + replications // fewer)
            return list(pool.map(lambda seed: fit_tll(data(500, seed), threads=1).tau, seeds))

    def mapped(estimator, _):
        keys = jax.random.split(jax.random.key(0), replications)
        return partial(jax.jit(jax.vmap(partial(one_replication, estimator))), keys)

    estimators = {
        "raw series, LSCV up to p = 11": RAW_SERIES,
        "the same, projected": jc.Series(jc.Legendre(11)),
        "the default": None,
    }
    peer = {
        "peer": tll_loop,
        "note": f"TLL on {THREADS} threads, timed on 1/{fewer} of them",
        "peer_scale": fewer,
    }
    for name, estimator in estimators.items():
        work = f"{replications:,} replications: {name}"
        yield compare(work, lambda _, estimator=estimator: study(estimator, replications), **peer)
        if estimator is not RAW_SERIES:
            yield compare(f"{work}, by vmap", partial(mapped, estimator), **peer)


def logits(count):
    """`from_logits` with its gradient, beside a softmax of the same array."""
    noise, probe = np.random.default_rng(0).normal(size=(2, count, 20, 20))

    @jax.jit
    @jax.value_and_grad
    def head(logits, probe):
        return jnp.sum(jc.from_logits(logits, jc.Spline(20)).coefficients * probe)

    for scale in (1, 3):

        def ours(dtype, scale=scale):
            return partial(head, jnp.asarray(scale * noise, dtype), jnp.asarray(probe, dtype))

        work = f"from_logits and its gradient, {count:,} × 20 × 20, deviation {scale}"
        softmax = partial(jax.jit(jax.nn.softmax), jnp.asarray(noise))
        yield compare(work, ours, softmax, note="the peer is a softmax")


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
