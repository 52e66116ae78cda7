"""Take a condition on one column from the data's units to the copula's scale."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcop._copula.hooks import Side
from jaxcop._util.arrays import eps, is_concrete, namespace
from jaxcop._util.checks import check_not_a_range
from jaxcop.models import _margins as law
from jaxcop.models._empirical import EmpiricalMargin
from jaxcop.models._margins import Level
from jaxcop.models._sklar import UNKNOWN, Condition, stack_levels


def read_condition(margin: Any, x: Any, dtype: np.dtype) -> Condition:
    """The condition that a column has the values x, or lies in the range x.

    Raises:
        ValueError: If that has probability zero. Where it is traced, the levels are NaN.
    """
    if isinstance(x, slice):
        return _range(margin, x, dtype)
    if not law.is_nominal(margin):  # A label may itself be a tuple.
        check_not_a_range(x)
    outside = law.impossible(margin, x)
    if is_concrete(outside) and np.any(outside):
        raise ValueError(_refusal(margin, x, np.asarray(outside)))
    below, above = stack_levels(law.ends(margin, x), dtype)
    if not is_concrete(outside):
        below, above = (jnp.where(outside[..., None], jnp.nan, ends) for ends in (below, above))
    # Many copulas condition exactly on points alone, so a value that is no atom is called one.
    point = is_concrete(below, above) and not any(np.any(np.diff(x)) for x in (below, above))
    side = Side.RANGE if law.may_have_atoms(margin) and not point else Side.POINT
    return Condition(side, *(Level(below[..., end], above[..., end]) for end in (0, 1)))


def _range(margin: Any, x: slice, dtype: np.dtype) -> Condition:
    if x.step is not None:
        raise ValueError(f"A range is slice(lower, upper), without a step, but got {x}.")
    if law.is_nominal(margin) and not (x.start is None and x.stop is None):
        raise ValueError("Its labels have no order, so they have no ranges. Give one label.")
    lower = UNKNOWN.lower if x.start is None else law.ends(margin, x.start)[0]
    upper = UNKNOWN.upper if x.stop is None else law.ends(margin, x.stop)[1]
    below, above = stack_levels([lower, upper], dtype)
    wide = (below[..., 0] < below[..., 1]) | (above[..., 0] > above[..., 1])
    if is_concrete(wide) and np.any(~wide & ~np.isnan(below).any(axis=-1)):
        raise ValueError(f"The range {x} has probability zero. Widen it.")
    start, end = _inset(below[..., 0], below[..., 1], wide)
    after_end, after_start = _inset(above[..., 1], above[..., 0], wide)
    return Condition(Side.RANGE, Level(start, after_start), Level(end, after_end))


def _inset(lower: Any, upper: Any, wide: Any) -> tuple[Any, Any]:
    """On an end itself, or a rounding beyond it, lies the neighbouring atom."""
    xp = namespace(lower)
    inset = xp.where(wide, xp.minimum(2 * eps(upper) * upper, (upper - lower) / 4), np.nan)
    return lower + inset * xp.sign(lower), upper - inset * xp.sign(1 - upper)


def _refusal(margin: Any, x: Any, outside: np.ndarray) -> str:
    values = np.asarray(x, object) if outside.ndim else None
    value = x if values is None else values[outside][0]
    if not isinstance(margin, EmpiricalMargin):
        return f"The given value {value} is outside the support of the margin. Give one inside it."
    if margin.units.labels is not None:
        seen = list(dict.fromkeys(margin.quantile(margin.levels[1::2])))
        return f"The category {value!r} never occurred. Give one that did, such as {seen[:5]}."
    low, high = margin.quantile([0, 1]) if margin.tails is None else (None, None)
    span = "" if low is None else f", which runs from {low} to {high}"
    return (
        f"The given value {value} is outside the support of the margin{span}. Give a value that "
        'can occur, or a range slice(lower, upper). With tails="pareto", Joint.fit goes on past '
        "the extremes of the sample."
    )
