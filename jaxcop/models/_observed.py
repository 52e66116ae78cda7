"""A column of a table as the estimate of its margin sees it: weighted floats."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcop._data.incomplete import row_masses
from jaxcop._data.table import Table
from jaxcop._util.arrays import Numbers, divide, is_concrete, namespace
from jaxcop.models._units import Units

# Just short of the edge of a whole number's cell, so that rounding stays in it.
_EDGE = 2.0**-10


class Observed(NamedTuple):
    """One column as `(n,)` floats: in NumPy's float64 if it is concrete.

    Attributes:
        values: What was recorded, or the upper end of an interval.
        lower: The lower end of an interval, and otherwise the same as `values`.
        left: Whether the true value is at most the recorded one.
        right: Whether it is above the recorded one.
        counts: The rows' frequencies, which are zero for gaps.
        masses: The column's estimated distribution, on the scale of `counts`. It differs from them
            where the table has censored values or gaps.
        start: Where a row's mass begins. That is its value, unless no exact value pins it down.
        end: Where it ends.
    """

    values: Numbers
    lower: Numbers
    left: Numbers
    right: Numbers
    counts: Numbers
    masses: Numbers
    start: Numbers
    end: Numbers


def observe(table: Table, k: int) -> tuple[Units, Observed]:
    """Column k, in the units that suit it."""
    column = table.columns[k]
    lower, values = column.ends
    if table.traced:
        own = column.values.dtype
        units = Units((table.dtype if jnp.issubdtype(own, jnp.floating) else own).name)
        lower, values = units.scale(lower), units.scale(values)
    else:
        used = ~column.missing & (table.used if is_concrete(table.weights) else True)
        units, lower, values = Units.of(column, used)

    xp, dtype = (np, np.dtype(float)) if table.concrete else (jnp, table.dtype)
    values, lower, weights = (xp.asarray(x, dtype) for x in (values, lower, table.frequencies))
    left, right = (xp.broadcast_to(flags, values.shape) for flags in (column.left, column.right))
    counts = masses = xp.where(column.missing, 0, weights)
    if table.incomplete:
        # What lies beyond all exact values goes to the largest that is censored.
        censored = xp.where(right, counts, 0)
        last = xp.where(values == xp.where(censored > 0, values, -np.inf).max(), censored, 0)
        masses = row_masses(table.spans.home[:, k], table.masses[:, k], weights)
        masses = masses + table.masses[-1, k] * divide(last, last.sum())
    observed = Observed(values, lower, left, right, counts, masses, values, values)
    wide = column.two_sided and units.labels is None
    return units, _spread(observed, units.whole) if wide else observed


def _spread(column: Observed, whole: bool) -> Observed:
    """Give each of Turnbull's masses its whole interval, back to the nearest lower end or value."""
    xp, x, used = namespace(column.values), column.values, column.counts > 0
    exceeded = column.right | (column.lower < x)

    def nearest(rows: Numbers, side: str) -> Numbers:
        marks = xp.sort(xp.append(xp.where(used & rows, column.lower, -np.inf), -np.inf))
        return marks[xp.searchsorted(marks, x, side=side) - 1]

    start = xp.maximum(nearest(exceeded, "left"), nearest(~exceeded & ~column.left, "right"))
    wide = ~column.right & (start > -np.inf) & (x - start > int(whole))
    if not whole:
        return column._replace(start=xp.where(wide, start, x))
    # What lies above the last interval starts at the next whole number.
    x = xp.where(column.right & wide.any(), x + 1, x)
    return column._replace(
        start=xp.where(wide, start + 0.5 + _EDGE, x), end=xp.where(wide, x + 0.5 - _EDGE, x)
    )
