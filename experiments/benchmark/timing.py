"""Time our code and a peer's in turns, so that both meet the same machine."""

import statistics
import time
from typing import NamedTuple

import jax


class Row(NamedTuple):
    """One line of the report. Times are in seconds; `ours` maps a dtype's name to its time."""

    work: str
    ours: dict
    first_call: float
    peer: float | None = None
    target: str = ""
    note: str = ""


def seconds(fn):
    start = time.perf_counter()
    jax.block_until_ready(fn())
    return time.perf_counter() - start


def medians(*functions, budget=2.5):
    """The median time of each function over 3 to 25 rounds, as many as `budget` seconds allow."""
    rounds, start = [], time.perf_counter()
    while len(rounds) < 3 or (len(rounds) < 25 and time.perf_counter() - start < budget):
        rounds.append([seconds(fn) for fn in functions])
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def compare(work, prepare, peer=None, *, target="", note="", peer_scale=1):
    """Time `prepare(dtype)()` beside `peer()`, whose time is multiplied by `peer_scale`."""
    fn = prepare("float64")
    jax.clear_caches()
    first_call = seconds(fn)
    double, *theirs = medians(fn, *([peer] if peer else []))
    with jax.enable_x64(False):
        fn = prepare("float32")
        seconds(fn)
        (single,) = medians(fn, budget=0.5)
    peer_time = theirs[0] * peer_scale if theirs else None
    return Row(work, {"float64": double, "float32": single}, first_call, peer_time, target, note)


def duration(value):
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


HEADER = """| work | float64 | float32 | first call | peer | peer / ours | target | note |
|---|---|---|---|---|---|---|---|"""


def line(row):
    ours = row.ours["float64"]
    peer = [duration(row.peer), f"{row.peer / ours:.3g}"] if row.peer else ["", ""]
    times = [duration(t) for t in (ours, row.ours["float32"], row.first_call)]
    return "| " + " | ".join([row.work, *times, *peer, row.target, row.note]) + " |"
