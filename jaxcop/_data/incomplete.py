"""The margins of a table with censored values or gaps, and the boxes that they give its rows."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._data.censoring import Spans
from jaxcop._data.gaps import normal_scores, stand_in_weights
from jaxcop._data.reading import Data
from jaxcop._data.survival import kaplan_meier, turnbull
from jaxcop._util.arrays import clamp, divide, is_concrete
from jaxcop._util.blocks import pad_rows
from jaxcop._util.stencil import lookup
from jaxcop._util.tally import tally


class Atoms(NamedTuple):
    """The estimated distribution of one column, as weights on recorded values.

    Attributes:
        values: `(n,)`, in the column's own dtype: the data, or the upper end of an interval.
        weights: `(n,)`, zero for a gap and for a right-censored value.
        beyond: The weight above all values, which is positive if the largest is censored. With
            `weights` it adds up to the number of observations.
    """

    values: Any
    weights: Any
    beyond: Any


def margin_atoms(data: Data) -> list[Atoms]:
    """The margins that `fit` uses for a table that has `ranges`. NumPy arrays if it is concrete."""
    assert data.ranges is not None
    n, dim = data.shape
    weights, beyond = _row_masses(*_arguments(data))
    if is_concrete(weights):
        weights, beyond = np.asarray(weights), np.asarray(beyond)
    values = data.ranges.upper or data.columns
    return [Atoms(values[k], weights[:n, k], beyond[k]) for k in range(dim)]


def incomplete_boxes(data: Data, *, reweigh: bool = True) -> tuple[Array, Array]:
    """The corners `(rows, d)` of the boxes of a table that has `ranges`, padding included.

    Without `reweigh`, each margin is that of its own column's recorded values alone.
    """
    return _boxes(*_arguments(data, reweigh))


class _Plan(NamedTuple):
    """What is static about a table's margins."""

    slots: int
    two_sided: bool
    reweigh: bool


def _arguments(data: Data, reweigh: bool = True) -> tuple[_Plan, Spans, Any]:
    assert data.ranges is not None and data.spans is not None
    n, ranges = data.shape[0], data.ranges
    rows = data.padded_rows
    weights = np.ones(n, data.dtype) if data.weights is None else data.weights.astype(data.dtype)
    # The slots are padded too: those that lie past the last stay empty.
    plan = _Plan(
        slots=rows * (1 if ranges.upper is None else 2) + 1,
        two_sided=ranges.left is not None or ranges.between is not None,
        reweigh=reweigh and ranges.missing is not None and data.shape[1] > 1,
    )
    last = n * (1 if ranges.upper is None else 2)
    spans = data.spans._replace(
        stop=data.spans.stop + (data.spans.stop > last).astype(np.int32) * (plan.slots - 1 - last),
        home=data.spans.home + (data.spans.home == last).astype(np.int32) * (plan.slots - 1 - last),
    )
    return plan, Spans(*(pad_rows(field, rows, 0) for field in spans)), pad_rows(weights, rows, 0)


def _slot_masses(plan: _Plan, spans: Spans, weights: Array) -> Array:
    """`(slots, d)`: each column's distribution, scaled to the total weight."""

    columns, estimate = (
        jax.tree.map(jnp.transpose, spans),
        turnbull if plan.two_sided else kaplan_meier,
    )
    scores = jax.vmap(partial(normal_scores, weights=weights, slots=plan.slots), 0, 1)(columns)

    def column(item: tuple[Array, Spans]) -> Array:
        k, spans = item
        own = jnp.where(spans.known, weights, 0)
        if plan.reweigh:
            gaps = jnp.any(own != weights)
            own = lax.cond(
                gaps, partial(stand_in_weights, scores, k, spans.known, weights), lambda: own
            )
        masses = estimate(spans, own, plan.slots)
        return masses * (weights.sum() / masses.sum())

    return lax.map(column, (jnp.arange(scores.shape[1], dtype=jnp.int32), columns)).T


def _corners(spans: Spans, masses: Array) -> tuple[Array, Array]:
    def column(spans: Spans, masses: Array) -> tuple[Array, Array]:
        cdf = jnp.cumulative_sum(masses, include_initial=True)
        lower = clamp(lookup(cdf, spans.start) / cdf[-1])
        upper = clamp(lookup(cdf, spans.stop) / cdf[-1], lower)
        return lower, jnp.where(spans.stop == len(masses), 1, upper)

    return jax.vmap(column, 1, 1)(spans, masses)


@partial(jax.jit, static_argnums=0)
def _boxes(plan: _Plan, spans: Spans, weights: Array) -> tuple[Array, Array]:
    return _corners(spans, _slot_masses(plan, spans, weights))


@partial(jax.jit, static_argnums=0)
def _row_masses(plan: _Plan, spans: Spans, weights: Array) -> tuple[Array, Array]:
    def column(spans: Spans, masses: Array) -> Array:
        own = jnp.where(spans.home < plan.slots - 1, weights, 0)
        return own * lookup(divide(masses, tally(spans.home, own, plan.slots)), spans.home)

    masses = _slot_masses(plan, spans, weights)
    return jax.vmap(column, 1, 1)(spans, masses), masses[-1]
