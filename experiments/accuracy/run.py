"""Compare the estimators' accuracy, and print the tables in Markdown.

python experiments/accuracy/run.py --quick
python experiments/accuracy/run.py --data FOLDER
"""

import argparse
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

import jax
import numpy as np
from cases import DEVELOPMENT, HELD_OUT
from estimators import DEFAULT, METHODS, RIVAL
from laws import Array
from pairs import real_pairs
from report import real_report, simulation_report
from scores import Scorer, cross_validation, simulation

SUITES = {"development": DEVELOPMENT, "held-out": HELD_OUT, "real": None}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    add("--methods", nargs="+", choices=METHODS, help=f"besides {DEFAULT} and {RIVAL}")
    add("--replications", type=int, default=20)
    add("--data", type=Path, help="a folder with the CSV files that docs/accuracy.md lists")
    add("--float32", action="store_true", help="leave x64 off, as JAX does by default")
    add("--cache", type=Path, help="keep scores here and reuse them; empty it after a change")
    add("--quick", action="store_true", help="two methods, two replications, every fourth case")
    args = parser.parse_args()
    if args.replications < 2:
        parser.error("standard errors need at least two replications")
    if args.quick:
        args.replications = 2
    args.methods = dict.fromkeys(
        [DEFAULT, RIVAL, *(args.methods or ([] if args.quick else METHODS))]
    )
    return args


def scorers(suite: str, args: argparse.Namespace) -> Iterator[tuple[str, int, Scorer]]:
    stride = 4 if args.quick else 1
    if suite == "real":
        for name, x in list(real_pairs(args.data).items())[::stride]:
            yield name, len(x), cross_validation(name, x)
    else:
        for case in SUITES[suite][::stride]:
            yield case.name, case.n, simulation(case, args.replications)


def cached(args: argparse.Namespace, name: str, method: str, score: Scorer) -> Array:
    if args.cache is None:
        return score(METHODS[method])
    key = f"{name} {method} {args.replications} float{32 if args.float32 else 64}"
    path = args.cache / f"{quote(key, safe='')}.npy"
    if not path.exists():
        args.cache.mkdir(parents=True, exist_ok=True)
        np.save(path, score(METHODS[method]))
    return np.load(path)


def main() -> None:
    args = parse()
    jax.config.update("jax_enable_x64", not args.float32)
    warnings.filterwarnings("ignore", "These data are not positively quadrant dependent")
    for suite in args.suites:
        results = {}
        for name, n, score in scorers(suite, args):
            results[name, n] = {m: cached(args, name, m, score) for m in args.methods}
            print(f"{time.process_time():5.0f} s  {name}", file=sys.stderr)
        report = real_report if suite == "real" else simulation_report
        print(f"## {suite.capitalize()}\n\n{report(results)}\n", flush=True)


if __name__ == "__main__":
    main()
