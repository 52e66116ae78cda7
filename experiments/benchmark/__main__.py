"""Time jaxcop beside its peers, on whatever device JAX finds, and print the tables as Markdown.

Run it with nothing else running. The rows for OpenTURNS and for pyvinecopulib's torch backend are
left out if those are not installed.
"""

import argparse
import importlib.util
import platform
from importlib.metadata import version
from pathlib import Path

import jax

from experiments.benchmark import (
    evaluation,
    first_calls,
    fitting,
    parametric,
    processes,
    scaling,
    timing,
)

PARTS = (
    "evaluation",
    "first",
    "fitting",
    "logits",
    "parametric",
    "peers",
    "projection",
    "processes",
    "scaling",
)
PROJECTIONS = [("Clayton", 0.55, 10), ("Gaussian", 0.8, 11), ("Clayton", 0.8, 18)]


def rows(part, quick):
    n = 10**3 if quick else 10**6
    if part == "evaluation":
        yield from evaluation.against_tll(n)
        yield from evaluation.gradients(n)
    elif part == "fitting":
        yield from fitting.single_fits(1000 if quick else 10**5)
        yield from fitting.studies(10 if quick else 1000)
    elif part == "parametric":
        yield from parametric.batches(2, ["Frank"]) if quick else parametric.batches(200)
    elif part == "logits":
        yield from fitting.logits(4 if quick else 1024)
    elif part == "projection":
        yield from fitting.projections([("Clayton", 0.55, 4)] if quick else PROJECTIONS)
    else:
        if importlib.util.find_spec("openturns"):
            yield from evaluation.against_openturns(n)
        if importlib.util.find_spec("torch"):
            yield from evaluation.against_torch(n)
            yield from fitting.against_torch(2 if quick else 100)


def lines(part, args):
    if part == "first":
        yield from first_calls.report(args.quick, args.baseline)
    elif part == "commands":
        yield from first_calls.report_commands(args.baseline)
    elif part == "processes":
        yield from processes.report(args.quick)
    elif part == "scaling":
        yield from scaling.report(args.quick, args.picture)
    else:
        yield timing.HEADER
        yield from map(timing.line, rows(part, args.quick))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*PARTS, "commands"], default=PARTS)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--baseline", type=Path, help="a checkout whose first calls to time too")
    parser.add_argument("--picture", type=Path, default="output/scaling.png")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "pyvinecopulib"))
    print(f"Python {platform.python_version()}, {versions}, {jax.devices()[0].device_kind}")
    for part in args.only:
        print(f"\n### {part.capitalize()}\n")
        for line in lines(part, args):
            print(line, flush=True)


if __name__ == "__main__":
    main()
