"""The records of margins, joint distributions and Markov chains.

A field that the first release lacks is written only where it is needed, and holds a record of a
type that the first release lacks too. That release then asks for an upgrade.
"""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from jaxcop._copula.interface import AbstractCopula
from jaxcop._data.frames import LIBRARIES, Layout, Type
from jaxcop._files.container import DTYPES
from jaxcop._files.distributions import Named, from_named, to_named
from jaxcop._files.record import Record, plain
from jaxcop._util.pytree import with_fields
from jaxcop._util.records import check, expect, floats
from jaxcop.models._empirical import EmpiricalMargin
from jaxcop.models._joint import Joint
from jaxcop.models._lattices import CYCLES, Calendar, Grid
from jaxcop.models._markov import MarkovChain
from jaxcop.models._pareto import ParetoTail
from jaxcop.models._units import Units

_TIME = re.compile(r"(datetime|timedelta)64\[\d*([YMWDhms]|[munpfa]s)\]")
_TAIL = ("threshold", "mass", "scale", "shape", "knee", "bound")


class _Reading(NamedTuple):
    """The fields of `Units` that say how its numbers are to be read."""

    ordered: bool = True
    rounded: bool = False
    zone: str | None = None


class _Period(NamedTuple):
    """The frequency of a column of pandas' periods."""

    frequency: str


class _ByState(NamedTuple):
    """The mark of a chain that is Markov in its tied states."""


class _Constants(NamedTuple):
    """The positions of the columns that a joint distribution's copula leaves out."""

    positions: tuple[int, ...] = ()


def _unless_default(**fields: tuple[Any, Any]) -> dict[str, Any]:
    """Of pairs of a value and its default, the values that differ."""
    return {name: value for name, (value, default) in fields.items() if value != default}


def _margin_fields(margin: EmpiricalMargin) -> dict[str, Any]:
    units = margin.units
    reading = _Reading(units.ordered, units.rounded, units.zone)
    return {
        "knots": margin.knots,
        "levels": margin.levels,
        **{name: getattr(units, name) for name in ("dtype", "origin", "step", "labels")},
        **_unless_default(
            reading=(reading, _Reading()),
            tails=(margin.tails, None),
            calendar=(units.calendar, None),
            grid=(units.grid, None),
            period=(units.period and _Period(units.period), None),
        ),
    }


def _margin(
    knots: Any,
    levels: Any,
    dtype: Any,
    origin: Any,
    step: Any,
    labels: Any,
    reading: Any = None,
    tails: Any = None,
    calendar: Any = None,
    grid: Any = None,
    period: Any = None,
) -> EmpiricalMargin:
    check(
        floats(knots).shape == floats(levels).shape and knots.ndim and knots.shape[-1] >= 2,
        "knots and levels do not match",
    )
    check(not any(np.any(np.diff(x) < 0) for x in (knots, levels)), "a margin is not increasing")
    check(dtype in DTYPES or _TIME.fullmatch(dtype), "a column has an unknown dtype")
    check(
        abs(expect(origin, int | float)) < math.inf and 0 < expect(step, int) < 2**64,
        "a margin has impossible units",
    )
    if labels is not None:
        check(
            not np.any((knots < 0) | (knots > len(_names(labels)) - 1)), "a category has no label"
        )
    reading = expect(reading or _Reading(), _Reading)
    check(reading.zone is None or dtype.startswith("datetime"), "only timestamps have a time zone")
    if tails is not None:
        shapes = [expect(tail, ParetoTail).mass.shape for tail in expect(tails, tuple)]
        check(shapes == [knots.shape[:-1]] * 2 and labels is None, "the tails do not fit a margin")
    calendar, grid = expect(calendar, Calendar | None), expect(grid, Grid | None)
    frequency = None if period is None else expect(expect(period, _Period).frequency, str)
    lattices = {"calendar": calendar, "grid": grid, "period": frequency}
    units = Units(dtype, origin, step, labels, **(reading._asdict() | lattices))
    check(calendar is None or dtype.startswith("datetime"), "only timestamps have a calendar")
    check(grid is None or not units.whole, "only fractions have a grid")
    # Margins compute on the host, so their arrays stay there.
    return EmpiricalMargin(knots, levels, units, tails)


def _grid(parts: int, step: int, offset: int) -> Grid:
    check(_counts(parts, step) and 0 <= expect(offset, int) < step, "a grid is impossible")
    return Grid(parts, step, offset)


def _calendar(
    rule: str, days: tuple[int, ...], first: int, per_day: int, slots: int, stride: int
) -> Calendar:
    allowed = {"week": range(7), "month": range(-1, 31)}.get(rule, (0, -1))
    known = rule in CYCLES and _names(days) and all(expect(day, int) in allowed for day in days)
    sized = _counts(per_day, slots, stride, 1 + abs(expect(first, int))) and slots <= per_day
    check(bool(known and sized), "a calendar is impossible")
    return Calendar(rule, days, first, per_day, slots, stride)


def _counts(*numbers: int) -> bool:
    return all(0 < expect(number, int) < 2**63 for number in numbers)


def _reading(ordered: Any, rounded: Any, zone: Any) -> _Reading:
    return _Reading(expect(ordered, bool), expect(rounded, bool), expect(zone, str | None))


def _tail(**fields: Any) -> ParetoTail:
    check(len({floats(x).shape for x in fields.values()}) == 1, "a tail's fields do not match")
    tail = ParetoTail(**fields)
    impossible = (tail.mass < 0) | (tail.mass > 1) | (tail.scale <= 0) | (tail.shape == 0)
    check(not impossible.any(), "a tail has impossible parameters")
    return tail


def _frame(library: Any, types: Any) -> Layout:
    check(library in LIBRARIES, "a frame is of an unknown library")
    return Layout(library, tuple(Type(expect(a, str), expect(b, tuple)) for a, b in types))


def _names(x: Any) -> tuple[Any, ...]:
    check(len(set(expect(x, tuple))) == len(x), "a name or a label is repeated")
    return x


def _joint_fields(joint: Joint) -> dict[str, Any]:
    return {
        "copula": joint.copula,
        "margins": tuple(map(to_named, joint.margins)),
        "names": joint.names,
        **_unless_default(
            constants=(_Constants(joint._idle), _Constants()), frame=(joint._layout, None)
        ),
    }


def _joint(
    copula: Any, margins: Any, names: Any, constants: Any = None, frame: Any = None
) -> Joint:
    laws = margins if names is None else dict(zip(_names(names), margins, strict=True))
    joint = Joint(expect(copula, AbstractCopula), laws)
    positions = expect(constants or _Constants(), _Constants).positions
    check(positions == joint._idle, "the constant columns are not those of the margins")
    fits = frame is None or len(expect(frame, Layout).types) == joint.dim
    check(fits, "the frame has the wrong number of columns")
    return joint._with_layout(frame)


def _chain_fields(chain: MarkovChain) -> dict[str, Any]:
    memory = _unless_default(memory=(_ByState() if chain._by_state else None, None))
    return {"copula": chain.copula, "margin": to_named(chain.margin), **memory}


def _chain(copula: Any, margin: Any, memory: Any = None) -> MarkovChain:
    by_state = expect(memory, _ByState | None) is not None
    paired = isinstance(margin, EmpiricalMargin) and margin.knots.shape[-1] % 2 == 0
    check(paired or not by_state, "a chain's states need an empirical margin")
    return with_fields(MarkovChain(copula, margin), _by_state=by_state)


RECORDS = {
    "empirical-margin": Record(EmpiricalMargin, _margin_fields, _margin),
    "reading": plain(_Reading, *_Reading._fields, build=_reading),
    "grid": plain(Grid, "parts", "step", "offset", build=_grid),
    "calendar": plain(
        Calendar, "rule", "days", "first", "per_day", "slots", "stride", build=_calendar
    ),
    "period": plain(_Period, "frequency"),
    "pareto-tail": Record(
        ParetoTail, lambda x: {name: np.asarray(getattr(x, name)) for name in _TAIL}, _tail
    ),
    "scipy": plain(Named, *Named._fields, build=from_named),
    "joint": Record(Joint, _joint_fields, _joint),
    "constants": plain(_Constants, "positions"),
    "frame": plain(Layout, "library", "types", build=_frame),
    "markov-chain": Record(MarkovChain, _chain_fields, _chain),
    "by-state": plain(_ByState),
}
