"""A column of a table as the estimate of its margin sees it: weighted floats."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcop._data.incomplete import row_masses
from jaxcop._data.table import Table
from jaxcop._util.arrays import Numbers, divide, is_concrete
from jaxcop.models._units import Units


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
    """

    values: Numbers
    lower: Numbers
    left: Numbers
    right: Numbers
    counts: Numbers
    masses: Numbers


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
        units, values = Units.of(column._replace(values=values), used)
        lower = values if column.upper is None else units.scale(lower)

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
    return units, Observed(values, lower, left, right, counts, masses)
