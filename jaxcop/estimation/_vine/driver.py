"""Run the trees and the rounds of a fit: from Python for concrete data, as one loop if traced.

Both call the same compiled steps. Python can show progress, be interrupted, and leave out the code
that these data do not need.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula import edges
from jaxcop._copula.vine.copula import VineCopula
from jaxcop._copula.vine.structure import Structure, draw_order, edge_count, places
from jaxcop._data.sample import Sample
from jaxcop._util.batching import one_at_a_time
from jaxcop._util.extras import import_extra
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._vine.latent import Latent, first_guess, redraw, wide_entries
from jaxcop.estimation._vine.trees import Edges, Plan, grow, plant


class Task(NamedTuple):
    """What a fit is compiled for: the estimator of the pairs, and the number of trees."""

    pairs: Estimator | None
    trees: int


# The stack of pairs is the bulk of the memory, and each step updates it in place.
_grow = jax.jit(grow, static_argnums=0, donate_argnums=1)
_points = jax.jit(Latent.points)


def fit_concrete(task: Task, sample: Sample, plan: Plan, order: Any, progress: bool) -> Fit:
    """Fit from Python, tree by tree."""
    tqdm = import_extra("tqdm.auto", "progress", "A progress bar").tqdm if progress else None
    latent = first_guess(sample) if wide_entries(jax.device_get(sample)).any() else None
    rounds = 1 if latent is None else int(latent.rounds)
    bar = tqdm(total=rounds * edge_count(sample.dim, task.trees), unit="edge") if tqdm else None

    def fit_once(u: Array, weights: Array) -> Fit:
        growth = plant(task.pairs, task.trees, u, weights, plan)
        for tree in range(task.trees):
            growth = _grow(task.pairs, growth, np.int32(tree), weights, plan)
            growth.empty_trees.block_until_ready()
            if bar is not None:
                bar.update(sample.dim - 1 - tree)
        return _finish(task.trees, growth.edges, plan.first, order, sample.weights, weights)

    try:
        if latent is None:
            return fit_once(_midpoints(sample), sample.weights)
        for number in range(rounds - 1):
            latent = redraw(
                fit_once(*_points(latent, sample)).copula, sample, latent, np.int32(number)
            )
        return fit_once(*_points(latent, sample))
    finally:
        if bar is not None:
            bar.close()


def fit_traced(task: Task, sample: Sample, plan: Plan, order: Any) -> Fit:
    """The same fit as one program. Only for mere points is it known that no rounds are needed."""
    fit = _fit_once if sample.lower is sample.upper else _fit_rounds
    return _compiled(fit, task, sample, plan, order)


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(fit: Callable[..., Fit], task: Task, *arguments: Any) -> Fit:
    return one_at_a_time(partial(fit, task))(*arguments)


def _fit_once(
    task: Task, sample: Sample, plan: Plan, order: Any, latent: Latent | None = None
) -> Fit:
    u, weights = (_midpoints(sample), sample.weights) if latent is None else latent.points(sample)
    growth, _ = lax.scan(
        lambda growth, tree: (grow(task.pairs, growth, tree, weights, plan), None),
        plant(task.pairs, task.trees, u, weights, plan),
        np.arange(task.trees, dtype=np.int32),
    )
    return _finish(task.trees, growth.edges, plan.first, order, sample.weights, weights)


class _Rounds(NamedTuple):
    done: Array
    latent: Latent
    fit: Fit


def _run_rounds(fit_once: Callable[[Latent], Fit], sample: Sample, but_last: bool) -> _Rounds:
    latent = first_guess(sample)

    def one_round(state: _Rounds) -> _Rounds:
        fit, done = fit_once(state.latent), state.done + 1
        again = partial(redraw, fit.copula, sample, state.latent, state.done)
        return _Rounds(done, lax.cond(done < latent.rounds, again, lambda: state.latent), fit)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(fit_once, latent))
    start, count = _Rounds(jnp.int32(0), latent, blank), latent.rounds - int(but_last)
    return lax.while_loop(lambda state: state.done < count, one_round, start)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fit_rounds(task: Task, sample: Sample, plan: Plan, order: Any) -> Fit:
    return _run_rounds(jax.jit(partial(_fit_once, task, sample, plan, order)), sample, False).fit


@_fit_rounds.defjvp
def _fit_rounds_jvp(task: Task, primals: Any, tangents: Any) -> tuple[Fit, Fit]:
    # The last round is differentiated, with each point held at its place in its box.
    sample, plan, order = lax.stop_gradient(primals)
    latent = _run_rounds(
        jax.jit(partial(_fit_once, task, sample, plan, order)), sample, True
    ).latent
    return jax.jvp(lambda x: _fit_once(task, x, plan, order, latent), primals[:1], tangents[:1])


@jax.jit
def _midpoints(sample: Sample) -> Array:
    return edges.inside(sample.midpoints)


@partial(jax.jit, static_argnums=0)
def _finish(trees: int, found: Edges, first: Array, order: Any, weights: Array, used: Array) -> Fit:
    tree, _ = places(len(first), trees)
    fits, ends, sources, dependent = jax.tree.map(lambda x: x[: len(tree)], found)
    structure = Structure(first.astype(np.int32), ends, sources, dependent, trees)
    order = draw_order(structure, ~first) if order is None else order
    diagnostics = {
        "edges": dependent.sum(dtype=np.int32),
        "trees": jnp.where(dependent, tree + 1, 0).max(),
        "loglik_trees": jnp.zeros(trees, used.dtype).at[tree].add(fits.loglik) / used.sum(),
    }
    vine = VineCopula._of(structure.drawn_in(order), fits.pair)
    return Fit(vine, fits.converged.all(), weights.sum(), diagnostics)
