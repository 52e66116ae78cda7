"""Move timestamps between UTC and the wall clock of a time zone."""

import datetime
import re
import zoneinfo
from collections.abc import Callable

import numpy as np

from jaxcop.models._lattices import GLANCE, Calendar

_OFFSET = re.compile(r"([+-])(\d\d):?(\d\d)?")
_DIVIDE_A_DAY = ("D", "h", "m", "s", "ms", "us", "ns")


def find_zone(name: str) -> datetime.tzinfo:
    """The time zone called `"Europe/Paris"`, `"+02:00"`, `"+0200"` or `"+02"`."""
    if name == "UTC":
        return datetime.UTC
    if found := _OFFSET.fullmatch(name):
        offset = datetime.timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return datetime.timezone(offset if found[1] == "+" else -offset)
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, OSError, ValueError):
        raise ValueError(f"The time zone {name!r} is unknown. Run: pip install tzdata") from None


def to_wall(times: np.ndarray, zone: str) -> np.ndarray:
    """What the clocks of a zone show at times in UTC."""
    local = find_zone(zone)
    return times + _offsets(times, lambda t: t.replace(tzinfo=datetime.UTC).astimezone(local))


def to_utc(times: np.ndarray, zone: str) -> np.ndarray:
    """The inverse of `to_wall`. A time that the clocks skip moves past the change."""
    local = find_zone(zone)
    return times - _offsets(times, lambda t: t.replace(tzinfo=local))


def ticks_per_day(time: np.dtype) -> int:
    """For timestamps whose tick divides a day. For any other type, 0."""
    unit, count = np.datetime_data(time.str) if time.kind == "M" else ("", 0)
    if unit not in _DIVIDE_A_DAY:
        return 0
    ticks, rest = divmod(int(np.array(1, "m8[D]").astype(f"m8[{unit}]").view(np.int64)), count)
    return 0 if rest else ticks


def follow_the_clock(times: np.ndarray, zone: str) -> bool:
    """Whether times in UTC keep one time of day, or a calendar, on the clocks of a zone."""

    def local(times: np.ndarray) -> bool:
        wall = to_wall(times, zone)
        clock, counts = np.unique(wall - wall.astype("M8[D]"), return_counts=True)
        # Where the clocks skip midnight, that day starts at one o'clock.
        days = wall.astype("M8[D]") + clock[counts.argmax()]
        if np.array_equal(to_utc(days, zone), times):
            return True
        found = Calendar.of(wall.view(np.int64), ticks_per_day(times.dtype))
        return found is not None and np.array_equal(to_utc(wall, zone), times)

    return zone != "UTC" and local(times[:: 1 + len(times) // GLANCE]) and local(times)


def wall_dates(times: np.ndarray, zone: str) -> np.ndarray:
    """`to_wall`, except that the first moment of a day counts as its midnight."""
    wall = to_wall(times, zone)
    midnight = wall.astype("M8[D]").astype(wall.dtype)
    return np.where(to_utc(midnight, zone) == times, midnight, wall)


def _offsets(
    times: np.ndarray, aware: Callable[[datetime.datetime], datetime.datetime]
) -> np.ndarray:
    distinct, index = np.unique(times.astype("M8[s]"), return_inverse=True)
    offsets = [None if t is None else aware(t).utcoffset() for t in distinct.tolist()]
    return np.array(offsets, "m8[s]")[index].reshape(times.shape)
