"""Where in its sorted column an entry may lie, when it is censored or missing."""

from typing import NamedTuple

from jaxcop._data.columns import Column
from jaxcop._data.ranks import Counts
from jaxcop._util.arrays import Numbers, namespace


class Spans(NamedTuple):
    """Each entry as a run of *slots*, the places in its sorted column.

    Tied values keep their mass in the first of their slots. The last slot is for the mass beyond
    all recorded values.

    Attributes:
        start: The first slot that may hold the true value.
        stop: One past the last.
        home: The slot of the greatest value that the entry allows.
        exact: Whether the entry is its true value.
        known: Whether it says anything at all.
    """

    start: Numbers
    stop: Numbers
    home: Numbers
    exact: Numbers
    known: Numbers


def find_spans(flags: Column, counts: Counts, slots: int) -> Spans:
    """The spans of a table, from its `(n, d)` flags and the counts of its values and upper ends."""
    xp, n = namespace(counts.below, flags.exact), len(flags.missing)
    from_first, to_last = flags.missing | flags.left, flags.missing | flags.right
    start = xp.where(flags.right | flags.between, counts.up_to[:n], counts.below[:n])
    return Spans(
        start=xp.where(from_first, 0, start),
        stop=xp.where(to_last, slots, counts.up_to[-n:]),
        home=xp.where(to_last, slots - 1, counts.below[-n:]),
        exact=flags.exact,
        known=~flags.missing,
    )
