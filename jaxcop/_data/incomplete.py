"""The margins of a table with censored values or gaps, and the boxes that they give its rows.

Concrete columns are worked by NumPy, each as far as it needs. Only Turnbull's iteration is
compiled, for one column, so that tables of any width share it.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxcop._data.gaps import normal_scores, stand_in_weights
from jaxcop._data.ranks import levels
from jaxcop._data.spans import Spans
from jaxcop._data.survival import kaplan_meier, turnbull
from jaxcop._util.arrays import Numbers, divide, namespace
from jaxcop._util.blocks import pad_rows, rounded_rows
from jaxcop._util.host import by_column, host_or_jit
from jaxcop._util.stages import when
from jaxcop._util.stencil import lookup
from jaxcop._util.tally import tally


class Needs(NamedTuple):
    """What is static about a table's margins.

    Attributes:
        slots: How many each column has.
        reweigh: Whether recorded values stand in for the gaps.
        censored: Whether any column is.
        two_sided: For each column, whether it needs Turnbull's estimate.
    """

    slots: int
    reweigh: bool
    censored: bool
    two_sided: tuple[bool, ...]


@host_or_jit(0)
def slot_masses(needs: Needs, spans: Spans, weights: Numbers) -> Numbers:
    """`(slots, d)`: each column's distribution, scaled to the total weight."""
    xp, dtype, slots = namespace(weights), weights.dtype, needs.slots
    weights = weights.astype(float) if xp is np else weights
    if needs.reweigh:
        scores = by_column(partial(normal_scores, weights=weights, slots=slots), spans)

    def column(own: Numbers, spans: Spans) -> Numbers:
        recorded = xp.where(spans.known, weights, 0)
        if needs.reweigh:
            stand_ins = partial(stand_in_weights, scores, own, spans.known, weights)
            recorded = when(xp.any(recorded != weights), stand_ins, recorded)
        if needs.two_sided[own.argmax()] if xp is np else any(needs.two_sided):
            masses = _padded_turnbull(spans, recorded.astype(dtype), slots)
        elif needs.censored:
            masses = kaplan_meier(spans, recorded, slots)
        else:
            masses = tally(spans.start, recorded, slots)
        return masses * (weights.sum() / masses.sum())

    return by_column(column, xp.eye(len(needs.two_sided), dtype=bool), spans, in_turn=True)


def _padded_turnbull(spans: Spans, weights: Numbers, slots: int) -> Numbers:
    if namespace(weights) is not np:
        return turnbull(spans, weights, slots)
    pad = partial(pad_rows, rows=rounded_rows(len(weights)), value=0)
    return np.asarray(turnbull(jax.tree.map(pad, spans), pad(weights), slots), float)


@host_or_jit()
def boxes(spans: Spans, masses: Numbers) -> tuple[Numbers, Numbers]:
    """The corners `(n, d)` of the entries' boxes."""
    lower, upper = by_column(levels, masses, spans.start, spans.stop)
    return lower, namespace(upper).where(spans.stop == len(masses), 1, upper)


@host_or_jit()
def row_masses(home: Numbers, masses: Numbers, weights: Numbers) -> Numbers:
    """One column's `masses`, shared among the rows at home in each slot but the last."""
    own = namespace(weights).where(home < len(masses) - 1, weights, 0)
    return own * lookup(divide(masses, tally(home, own, len(masses))), home)
