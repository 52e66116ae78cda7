"""Take a condition on one column from the data's units to the copula's scale."""

import jax.numpy as jnp
import numpy as np

from jaxcop._copula.hooks import Side
from jaxcop._data.columns import Series
from jaxcop._util.arrays import Numbers, eps, is_concrete, namespace
from jaxcop._util.checks import check_not_a_range
from jaxcop.models._law import Law, Level
from jaxcop.models._sklar import UNKNOWN, Condition, stack_levels


def read_condition(law: Law, x: Series, dtype: np.dtype) -> Condition:
    """The condition that a column has the values x, or lies in the range x.

    Raises:
        ValueError: If that has probability zero. Where it is traced, the levels are NaN.
    """
    if isinstance(x, slice):
        return _range(law, x, dtype)
    if not law.nominal:  # A label may itself be a tuple.
        check_not_a_range(x)
    outside = law.impossible(x)
    if is_concrete(outside) and np.any(outside):
        value = np.asarray(x, object)[np.asarray(outside)][0] if outside.ndim else x
        raise ValueError(law.refusal(value))
    below, above = stack_levels(law.place(x), dtype)
    if not is_concrete(outside):
        below, above = (jnp.where(outside[..., None], jnp.nan, ends) for ends in (below, above))
    # Many copulas condition exactly on points alone, so a value that is no atom is called one.
    point = is_concrete(below, above) and not any(np.any(np.diff(x)) for x in (below, above))
    side = Side.RANGE if law.has_atoms and not point else Side.POINT
    return Condition(side, *(Level(below[..., end], above[..., end]) for end in (0, 1)))


def _range(law: Law, x: slice, dtype: np.dtype) -> Condition:
    if x.step is not None:
        raise ValueError(f"A range is slice(lower, upper), without a step, but got {x}.")
    if law.nominal and not (x.start is None and x.stop is None):
        raise ValueError("Its labels have no order, so they have no ranges. Give one label.")
    lower = UNKNOWN.lower if x.start is None else law.ends(x.start)[0]
    upper = UNKNOWN.upper if x.stop is None else law.ends(x.stop)[1]
    below, above = stack_levels([lower, upper], dtype)
    wide = (below[..., 0] < below[..., 1]) | (above[..., 0] > above[..., 1])
    if is_concrete(wide) and np.any(~wide & ~np.isnan(below).any(axis=-1)):
        raise ValueError(f"The range {x} has probability zero. Widen it.")
    start, end = _inset(below[..., 0], below[..., 1], wide)
    after_end, after_start = _inset(above[..., 1], above[..., 0], wide)
    return Condition(Side.RANGE, Level(start, after_start), Level(end, after_end))


def _inset(lower: Numbers, upper: Numbers, wide: Numbers) -> tuple[Numbers, Numbers]:
    """On an end itself, or a rounding beyond it, lies the neighbouring atom."""
    xp = namespace(lower)
    inset = xp.where(wide, xp.minimum(2 * eps(upper) * upper, (upper - lower) / 4), np.nan)
    return lower + inset * xp.sign(lower), upper - inset * xp.sign(1 - upper)
