"""Fill the gaps of a table. Each row is a box, so all patterns of gaps share one program."""

from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula.hooks import Side
from jaxcop._copula.interface import AbstractCopula
from jaxcop._data.columns import Series
from jaxcop._util.arrays import Numbers, dtype_of, eps, is_concrete, namespace
from jaxcop._util.blocks import rounded_rows
from jaxcop._util.warn import warn
from jaxcop.models import _sklar as sklar
from jaxcop.models._law import Law, Level
from jaxcop.models._variables import Variables

# The likeliest label is the one that most of this many conditional quantiles fall on.
_VOTES = 25
# Each row has a pool of hundreds where conditioning is not exact, so rows go in blocks.
_POOLED_ROWS = 2048


def fill_gaps(
    copula: AbstractCopula, variables: Variables, columns: list[Series], key: Array | None
) -> tuple[list[Numbers], list[Numbers]]:
    """For each column, flags for its gaps and a value for each row, to be used where they hold."""
    ends = variables.each(lambda law, x: law.place(x), columns)
    xp = np if is_concrete(ends, key, copula) else jnp
    gaps = [xp.isnan(xp.asarray(upper.below)) for _, upper in ends]
    dtype = dtype_of(copula)

    def unknown(k: int) -> Numbers:
        # A label that has no order and never occurred has no neighbour to stand for it.
        law = variables.laws[k]
        return gaps[k] | law.impossible(columns[k]) if law.nominal else gaps[k]

    given = [_condition(xp, unknown(k), ends[k], dtype) for k in variables.axes]
    if xp is jnp:
        return gaps, _values(copula, variables, given, key)

    (rows,) = np.nonzero(np.any(gaps, axis=0))
    if not len(rows):
        return gaps, [np.zeros(len(gap)) for gap in gaps]
    _warn_if_outside(variables, columns, rows)
    labels = [gap.any() for gap in gaps]
    exact = copula._conditions_exactly((Side.RANGE,) * len(given), key is not None)
    size = len(rows) if exact else _POOLED_ROWS

    def solve(start: int) -> list[Numbers]:
        # Only rows with a gap are solved, and nearby numbers of them share compiled code.
        own = rows[start : start + size]
        chosen = np.resize(own, rounded_rows(min(size, len(rows))))
        ends = [
            c._replace(lower=_take(c.lower, chosen), upper=_take(c.upper, chosen)) for c in given
        ]
        own_key = jax.random.fold_in(key, start) if key is not None and start else key
        return [values[: len(own)] for values in _values(copula, variables, ends, own_key, labels)]

    blocks = zip(*map(solve, range(0, len(rows), size)), strict=True)
    places = np.minimum(np.searchsorted(rows, np.arange(len(gaps[0]))), len(rows) - 1)
    return gaps, [np.concatenate(parts)[places] for parts in blocks]


def _condition(
    xp: ModuleType, gap: Numbers, ends: tuple[Level, Level], dtype: np.dtype
) -> sklar.Condition:
    def level(known: Level, unknown: Level) -> Level:
        pairs = zip(known, unknown, strict=True)
        return Level(*(xp.where(gap, end, xp.asarray(x, dtype)) for x, end in pairs))

    start, end = level(ends[0], sklar.UNKNOWN.lower), level(ends[1], sklar.UNKNOWN.upper)
    return sklar.Condition(Side.RANGE, start, end)


def _take(level: Level, rows: np.ndarray) -> Level:
    return Level(level.below[rows], level.above[rows])


def _values(
    copula: AbstractCopula,
    variables: Variables,
    given: list[sklar.Condition],
    key: Array | None,
    needed: Sequence[bool] | None = None,
) -> list[Numbers]:
    unbounded = variables.unbounded
    if key is not None:
        u, complement = sklar.conditional_sample(copula, key, given, (), unbounded)
        return variables.values(*_off_the_edges(u, complement), {})
    u, complement = _off_the_edges(*sklar.conditional_quantile(copula, 0.5, given, unbounded))
    values = variables.values(u, complement, {})
    nominal = [
        (axis, k)
        for axis, k in enumerate(variables.axes)
        if variables.laws[k].nominal and (needed is None or needed[k])
    ]
    if nominal:
        levels = ((np.arange(_VOTES) + 0.5) / _VOTES).astype(u.dtype)[:, None]
        votes = sklar.conditional_quantile(copula, levels, given, False)[0]
        votes = np.asarray(votes) if is_concrete(votes) else votes
        for axis, k in nominal:
            values[k] = _likeliest(variables.laws[k], votes[..., axis])
    return values


def _off_the_edges(u: Array, complement: Array | None) -> tuple[Array, Array | None]:
    """A known value beyond the support has the level 0 or 1, where a quantile may be infinite."""
    complement = None if complement is None else jnp.where(complement == 0, eps(u), complement)
    return jnp.where((u == 0) | (u == 1), jnp.clip(u, eps(u), 1 - eps(u)), u), complement


def _likeliest(law: Law, levels: Numbers) -> Numbers:
    """For each row, the label on which most of the levels `(votes, n)` fall."""
    xp = namespace(levels)
    cells = law.cells(levels)
    support = (cells[:, None] == cells[None]).sum(axis=1)
    return law.quantile(xp.take_along_axis(levels, support.argmax(axis=0)[None], axis=0)[0])


def _warn_if_outside(variables: Variables, columns: list[Series], rows: np.ndarray) -> None:
    for k, name in enumerate(variables.keys):
        outside = np.asarray(variables.laws[k].impossible(columns[k]))[rows]
        if outside.any():
            treatment = (
                "unknown"
                if variables.laws[k].nominal
                else 'at the nearest possible value; tails="pareto" extends a margin'
            )
            warn(
                f"Column {name!r} is outside the support of its margin in {outside.sum()} row(s) "
                f"with gaps, first in row {rows[outside.argmax()]}. Those are filled as if it were "
                f"{treatment}."
            )
