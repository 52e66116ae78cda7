"""Lattices that are more than whole numbers: fractions such as cents, and calendars."""

import functools
import math
from collections.abc import Iterator
from typing import final

import numpy as np

from jaxcop._util.arrays import Numbers, namespace
from jaxcop._util.pytree import options

# The parts into which people cut a unit: decimals, and the minutes and seconds of hours and days.
_PARTS = (10, 60, 100, 1000, 1440, 3600, 10**4, 86_400, 10**5, 10**6)
# A look at this many values rules out nearly every column that is on no lattice.
GLANCE = 256
# The log likelihood ratio that a lattice must earn. One sample in 8,000 does so by chance.
_EVIDENCE = 9.0
# The days after which a rule repeats. The Gregorian calendar does so every 400 years.
CYCLES = {"week": 7, "month": 146_097, "business-month": 146_097}


@final
@options
class Grid:
    """The numbers `(offset + step * k) / parts`, for whole k. Cents have 100 parts."""

    parts: int
    step: int
    offset: int

    @classmethod
    def of(cls, values: np.ndarray) -> "Grid | None":
        """The coarsest grid that holds these floats, if that is no accident of their precision."""
        noise, size = 2 * float(np.finfo(values.dtype).eps), float(abs(values).max())

        def reach(parts: int, ticks: np.ndarray) -> np.ndarray:
            return noise * abs(ticks) + _slack(values.dtype) * min(parts * size, 1)

        def holds(parts: int, x: np.ndarray) -> bool:
            x = parts * x.astype(float)
            return bool(np.all(abs(x - x.round()) <= reach(parts, x)) and parts * size < 2**52)

        glance = values[:: 1 + len(values) // GLANCE].astype(float)
        for parts in _PARTS:
            if holds(parts, glance) and holds(parts, values):
                seen = np.unique(np.round(parts * glance))
                chances = np.minimum(2 * reach(parts, seen[seen != 0]), 1)
                if len(seen) < 2 or np.log(chances).sum() > -_EVIDENCE:
                    return None
                ticks = np.round(parts * values.astype(float)).astype(np.int64)
                step = int(np.gcd.reduce(ticks - ticks[0])) or 1
                return cls(parts, step, int(ticks[0] % step))
        return None

    def slack(self, dtype: str) -> float:
        """How far apart two floats can lie that stand for the same point."""
        return 2 * _slack(np.dtype(dtype)) / self.parts

    def merge(self, values: np.ndarray) -> np.ndarray:
        """The values, with the one that is nearest to each point in place of the others there."""
        k = self.index(values.astype(float)).round()
        order = np.argsort(abs(values - self.point(k)), kind="stable")
        points, first = np.unique(k[order], return_index=True)
        return values[order[first]][np.searchsorted(points, k)]

    def index(self, x: Numbers) -> Numbers:
        """The k of x, which is fractional between points."""
        return (x * float(self.parts) - float(self.offset)) / float(self.step)

    def point(self, k: Numbers) -> Numbers:
        """The inverse of `index`. One division gives the float that the decimal is read as."""
        return (k * float(self.step) + float(self.offset)) / float(self.parts)


def _slack(dtype: np.dtype) -> float:
    """The share of a part by which arithmetic may miss it, as 5.2 − 5.1 misses a tenth."""
    return 4 * math.sqrt(np.finfo(dtype).eps)


@final
@options
class Calendar:
    """Some times of some days, numbered in order, within a lattice of `per_day` points a day.

    Attributes:
        rule: What `days` are: of the `"week"`, from Monday as 0; of the `"month"`, from 0 or
            back from −1; or likewise of the Mondays to Fridays in a `"business-month"`.
        days: Those that occur.
        first: The day since 1970 that starts at the lattice's point 0. It has the number 0.
        per_day: The lattice's points in a day.
        slots: How many of those occur, from the first.
        stride: Only every `stride`-th time is counted, as for quarters.
    """

    rule: str
    days: tuple[int, ...]
    first: int
    per_day: int
    slots: int
    stride: int = 1

    @classmethod
    def of(cls, ticks: np.ndarray, day: int) -> "tuple[Calendar, int, int] | None":
        """The likeliest calendar, with its lattice's origin and step, if it beats an even lattice.

        Args:
            ticks: Times since 1970.
            day: The ticks in a day.
        """
        ticks = np.unique(ticks)
        dates, clock = np.divmod(ticks, day)
        opens, closes = int(clock.min()), int(clock.max())
        step = math.gcd(int(np.gcd.reduce(clock - opens)), day)
        if 1440 * step < day:  # Among seconds, the first and the last are seldom seen.
            quarter = day // 96
            opens, closes = opens - opens % quarter // step * step, closes + -closes % quarter
        per_day, slots = day // step, (closes - opens) // step + 1
        if len(ticks) * math.log(per_day / slots) < _EVIDENCE:
            opens, slots = opens % step, per_day
        first = int(dates[0])
        x = (dates - first) * float(per_day) + (clock - opens) // step

        def cost(places: Numbers, choices: float) -> float:
            return len(ticks) * math.log1p(places[-1] - places[0]) + _EVIDENCE * choices

        even = int(np.gcd.reduce(np.diff(ticks))) or 1
        best, least = None, cost(ticks[[0, -1]] / even, 0)
        for rule, days in _rules(np.unique(dates)):
            places = cls(rule, days, first, per_day, slots).index(x if slots == 1 else x[[0, -1]])
            stride = int(np.gcd.reduce(places.astype(np.int64))) or 1 if slots == 1 else 1
            choices = (slots < per_day) + (len(days) < 7 if rule == "week" else len(days))
            if choices and (found := cost(places / stride, choices)) < least:
                best, least = cls(rule, days, first, per_day, slots, stride), found
        return best and (best, first * day + opens, step)

    def index(self, x: Numbers) -> Numbers:
        """The number of the lattice's point x, which is fractional off the calendar."""
        xp, finite = namespace(x), namespace(x).isfinite(x)
        table, start = self._table(x)
        day, slot = xp.divmod(xp.where(finite, x, 0), float(self.per_day))
        cycle, day = xp.divmod(day + self.first, CYCLES[self.rule])
        place = xp.searchsorted(table, day, side="right") - 1
        closed = self.slots - 0.5
        slot = xp.where(table[place] == day, xp.minimum(slot, closed), closed)
        days = cycle * len(table) + place.astype(x.dtype) - start
        return xp.where(finite, (days * float(self.slots) + slot) / self.stride, x)

    def point(self, k: Numbers) -> Numbers:
        """The inverse of `index`, for whole k."""
        xp, finite = namespace(k), namespace(k).isfinite(k)
        table, start = self._table(k)
        days, slot = xp.divmod(xp.where(finite, k, 0) * self.stride, float(self.slots))
        cycle, place = xp.divmod(days + start, len(table))
        day = cycle * CYCLES[self.rule] + table[place.astype(np.int32)] - self.first
        return xp.where(finite, day * float(self.per_day) + slot, k)

    def _table(self, like: Numbers) -> tuple[Numbers, int]:
        """The days of the cycle that starts in 1970, and how many come before `first`."""
        table = _days_of_cycle(self.rule, self.days)
        cycle, day = divmod(self.first, CYCLES[self.rule])
        start = cycle * len(table) + int(np.searchsorted(table, day))
        return namespace(like).asarray(table, like.dtype), start


def _rules(dates: np.ndarray) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The rules that all these days since 1970 obey."""
    yield "week", tuple(range(7))
    yield "week", tuple(np.unique(_weekday(dates)).tolist())
    days = dates.astype("M8[D]")
    start, end = ((days.astype("M8[M]") + k).astype("M8[D]") for k in (0, 1))
    numbers = (days - start).astype(int)
    for found in map(np.unique, (numbers, np.where(days + 1 == end, -1, numbers))):
        if len(found) <= 2:  # Wages come twice a month at most.
            yield "month", tuple(found.tolist())
    if np.array_equal(days, np.busday_offset(start, 0, "forward")):
        yield "business-month", (0,)
    if np.array_equal(days, np.busday_offset(end, -1, "forward")):
        yield "business-month", (-1,)


def _weekday(dates: np.ndarray) -> np.ndarray:
    return (dates + 3) % 7  # 1970 began on a Thursday.


@functools.lru_cache(16)
def _days_of_cycle(rule: str, days: tuple[int, ...]) -> np.ndarray:
    if rule == "week":
        return np.flatnonzero(np.isin(_weekday(np.arange(7)), days))
    months = np.arange(12 * 400).astype("M8[M]")
    mask = "1111111" if rule == "month" else "1111100"
    found = []
    for day in days:
        dates = np.busday_offset((months + (day < 0)).astype("M8[D]"), day, "forward", mask)
        found.append(dates[dates.astype("M8[M]") == months])
    return np.unique(np.concatenate(found)).astype(np.int64)
