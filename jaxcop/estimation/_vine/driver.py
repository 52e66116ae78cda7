"""Run the trees and the rounds of a fit: from Python for concrete data, as one loop if traced.

Both call the same compiled steps. Python can use every core, show progress and be interrupted. It
also compiles the pairs' estimator apart, once for any number of variables.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Compiled

from jaxcop._copula import edges
from jaxcop._copula.vine.copula import VineCopula
from jaxcop._copula.vine.structure import Structure, draw_order, edge_count, places
from jaxcop._data.sample import Sample
from jaxcop._util.batching import one_at_a_time
from jaxcop._util.blocks import pad_rows, rounded_rows
from jaxcop._util.extras import import_extra
from jaxcop._util.launching import cores, find_lapack, on_threads, one_blas_thread
from jaxcop._util.stages import when
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._vine.latent import Latent, first_guess, redraw, wide
from jaxcop.estimation._vine.pairs import PairFit, fit_edge
from jaxcop.estimation._vine.trees import Edges, Growth, Plan, Tree, add_tree, next_tree, plant

# Below this many rows a default pair's cost is its solver's, so such samples share a program.
_LEAST_ROWS = 2048


class Task(NamedTuple):
    """What a fit is compiled for: the estimator of the pairs, and the number of trees."""

    pairs: Estimator | None
    trees: int


# The stack of pairs is the bulk of the memory, and each step updates it in place.
_add_tree = jax.jit(add_tree, donate_argnums=0)
_points = jax.jit(Latent.points)


def fit_concrete(task: Task, sample: Sample, plan: Plan, order: Any, progress: bool) -> Fit:
    """Fit from Python, with the edges of each tree shared among the cores."""
    tqdm = import_extra("tqdm.auto", "progress", "A progress bar").tqdm if progress else None
    latent = first_guess(sample) if wide(jax.device_get(sample)).any() else None
    rounds = 1 if latent is None else int(latent.rounds)
    total = rounds * edge_count(sample.dim, task.trees)
    with tqdm(total=total, unit="edge") if tqdm else nullcontext() as bar:

        def fit_once(u: Array, weights: Array) -> Fit:
            found = _grow_concrete(
                task, u, weights, plan, (lambda _: None) if bar is None else bar.update
            )
            return _finish(task.trees, found, plan.first, order, sample.weights, weights)

        if latent is None:
            return fit_once(_midpoints(sample), sample.weights)
        for number in np.arange(rounds - 1, dtype=np.int32):
            latent = redraw(fit_once(*_points(latent, sample)).copula, sample, latent, number)
        return fit_once(*_points(latent, sample))


def _grow_concrete(
    task: Task, u: Array, weights: Array, plan: Plan, report: Callable[[int], Any]
) -> Edges:
    n, dim = u.shape
    rows = rounded_rows(max(n, _LEAST_ROWS) if task.pairs is None else n)
    program = _compile_edge(task.pairs, rows, u.dtype, jax.config.read("jax_enable_x64"))
    padded = pad_rows(np.asarray(weights), rows, 0)

    def fit_all(tree: Tree, count: int) -> tuple[PairFit, Array]:
        def launch(k: int) -> Any:
            return program.run(pad_rows(tree.inputs[k].T, rows, 0.5).T, padded, tree.rho[k])

        results, wanted = [program.blank] * (dim - 1), np.flatnonzero(tree.wanted)
        report(count - len(wanted))
        for k, result in zip(wanted, on_threads(launch, wanted, program.threads), strict=True):
            results[k] = result
            report(1)
        fits, outputs = jax.tree.map(lambda *x: np.stack(x), *results)
        return fits, outputs[..., :n]

    growth = plant(task.trees, u, program.blank[0], plan.first)
    with one_blas_thread() if program.calls_lapack else nullcontext():
        for number in np.arange(task.trees, dtype=np.int32):
            tree = next_tree(growth.columns, growth.empty_trees, number, weights, plan)
            fitted = fit_all(jax.device_get(tree), dim - 1 - int(number))
            growth = _add_tree(growth, number, tree, *fitted)
    return growth.edges


class _Program(NamedTuple):
    """`fit_edge` compiled, zeros in the shape of its result, and how it may be run."""

    run: Compiled
    blank: Any
    threads: int
    calls_lapack: bool


@lru_cache(maxsize=32)
def _compile_edge(pairs: Estimator | None, rows: int, dtype: np.dtype, x64: bool) -> _Program:
    """`x64` only tells the cached programs apart."""
    lowered = fit_edge.lower(pairs, *_edge_shapes(rows, dtype))
    lapack = find_lapack(lowered)
    threads = 1 if lapack.may_deadlock else cores()
    return _Program(lowered.compile(), _zeros(lowered.out_info), threads, lapack.called)


def _edge_shapes(rows: int, dtype: np.dtype) -> list[jax.ShapeDtypeStruct]:
    """Those of the arguments of `fit_edge`."""
    return [jax.ShapeDtypeStruct(shape, dtype) for shape in [(2, rows), (rows,), ()]]


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)


def fit_traced(task: Task, sample: Sample, plan: Plan, order: Any) -> Fit:
    """The same fit as one program. Only for mere points is it known that no rounds are needed."""
    fit = _fit_once if sample._only_points else _fit_rounds
    return _compiled(fit, task, sample, plan, order)


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(fit: Callable[..., Fit], task: Task, *arguments: Any) -> Fit:
    return one_at_a_time(partial(fit, task))(*arguments)


def _fit_once(
    task: Task, sample: Sample, plan: Plan, order: Any, latent: Latent | None = None
) -> Fit:
    u, weights = (_midpoints(sample), sample.weights) if latent is None else latent.points(sample)
    blank = _zeros(fit_edge.eval_shape(task.pairs, *_edge_shapes(len(u), u.dtype)))

    def one(edge: Tree) -> tuple[PairFit, Array]:
        return when(
            edge.wanted, partial(fit_edge, task.pairs, edge.inputs, weights, edge.rho), blank
        )

    def grow(growth: Growth, number: Array) -> tuple[Growth, None]:
        tree = next_tree(growth.columns, growth.empty_trees, number, weights, plan)
        return add_tree(growth, number, tree, *lax.map(one, tree)), None

    start = plant(task.trees, u, blank[0], plan.first)
    growth, _ = lax.scan(grow, start, jnp.arange(task.trees, dtype=np.int32))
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
