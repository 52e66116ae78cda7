"""What the reproductions share: the command line, saved results, and the comparison with print.

The tables in `published/` keep each number as it was printed, so its digits give its rounding.
A bare number is trusted: an independent recomputation confirmed it. One followed by `!` is a
misprint or was not confirmed, and one followed by `?` had no such check.
"""

import argparse
import csv
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxcop as jc

PUBLISHED = Path(__file__).parent / "published"
STATUS = {"": "trusted", "!": "rejected", "?": "unchecked"}


class Value(NamedTuple):
    """One of our numbers, its Monte Carlo error, and that of the published number."""

    value: float
    error: float = 0.0
    published_error: float = 0.0


def mean_of(draws, published_replications):
    """The mean of the draws. Both errors use our deviation, as many printed ones are faulty."""
    draws = np.asarray(draws, float)
    deviation = draws.std(ddof=1)
    return Value(draws.mean(), *deviation / np.sqrt([len(draws), published_replications]))


def deviation_of(draws, published_replications):
    """The standard deviation of the draws, with errors by the delta method."""
    variance, *errors = mean_of((draws - np.mean(draws)) ** 2, published_replications)
    return Value(np.sqrt(variance), *np.divide(errors, 2 * np.sqrt(variance)))


def agrees(printed, ours):
    """Whether the gap is within three standard errors of the difference, plus rounding."""
    rounding = 0.5 * 10.0 ** -decimals(printed)
    allowed = 3 * np.hypot(ours.error, ours.published_error) + rounding
    return bool(abs(ours.value - float(printed)) <= allowed)


def decimals(printed):
    return len(printed.partition(".")[2])


def read_published(name):
    with open(PUBLISHED / f"{name}.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def print_table(title, rows):
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print(f"\n{title}")
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


class Study:
    """One run of one paper's script. Its files go to `<output>/papers/<year>/`."""

    def __init__(self, year, description, argv=None):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="fewer settings and replications")
        parser.add_argument("--data", type=Path, help="the folder of the real data sets")
        parser.add_argument("--output", type=Path, default=Path("output"))
        parser.add_argument("--reuse", action="store_true", help="load saved simulations")
        args = parser.parse_args(argv)
        if args.data and not args.data.is_dir():
            parser.error(f"--data must be a folder, and {args.data} is not one.")
        self.year, self.quick, self.data, self.reuse = year, args.quick, args.data, args.reuse
        self.folder = args.output / "papers" / (f"{year}-quick" if args.quick else str(year))
        self.folder.mkdir(parents=True, exist_ok=True)
        self.cells = []
        print("Cells read: published / ours ± Monte Carlo error. * marks a gap beyond three errors")
        print("of the difference plus rounding, ! a rejected published value, ? an unchecked one.")

    def saved(self, name, compute):
        """The dict of arrays `compute()`, which is saved, or with `--reuse` its saved copy."""
        path = self.folder / f"{name}.npz"
        if not (self.reuse and path.exists()):
            np.savez(path, **compute())
        with np.load(path) as file:
            return dict(file)

    def dataset(self, name):
        """The columns of a CSV file in the data folder, or `None` and a message."""
        if self.data is None or not (self.data / name).exists():
            print(f"\nSkipped: pass --data with a folder that holds {name} (see docs/papers.md).")
            return None
        with open(self.data / name, encoding="utf-8") as file:
            header, *rows = csv.reader(file)
        return dict(zip(header, np.array(rows).T, strict=True))

    def compare(self, table, title, ours):
        """Print a published table against `ours[row][column]`, for the rows that were run."""
        published = read_published(f"{self.year}_table{table}")
        columns = list(published[0])[1:]
        lines = [["", *columns]]
        for printed in published:
            if (row := printed["row"]) in ours:
                cells = (self._cell(table, row, c, printed[c], ours[row].get(c)) for c in columns)
                lines.append([row, *cells])
        print_table(f"Table {table}. {title}", lines)

    def _cell(self, table, row, column, text, ours):
        if not text or ours is None:
            return text
        printed = text.rstrip("!?")
        within, digits = agrees(printed, ours), decimals(printed) + 1
        status = STATUS[text[len(printed) :]]
        self.cells.append((table, row, column, printed, status, *map(float, ours), within))
        error = f" ± {ours.error:.{digits}f}" if ours.error else ""
        return f"{text} / {ours.value:.{digits}f}{error}{'' if within else ' *'}"

    def save_figure(self, figure, name):
        figure.savefig(self.folder / f"{name}.png", dpi=60 if self.quick else 110)

    def finish(self):
        """Write every comparison to `cells.csv`, and count those that agree."""
        header = ["table", "row", "column", "published", "status", *Value._fields, "agrees"]
        with open(self.folder / "cells.csv", "w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([header, *self.cells])
        total, agreeing = Counter(), Counter()
        for table, _, _, _, status, *_, within in self.cells:
            for name in (f"Table {table}", "All"):
                total[name, status] += 1
                agreeing[name, status] += within
        lines = [["", *STATUS.values()]]
        for name in [*sorted({name for name, _ in total} - {"All"}), "All"]:
            keys = [(name, status) for status in STATUS.values()]
            lines.append(
                [name, *(f"{agreeing[k]} of {total[k]}" if total[k] else "" for k in keys)]
            )
        print_table("Cells that agree", lines)
        print(f"\nResults and figures are in {self.folder}.")


def numbers(*columns):
    """Columns of text as one `(n, d)` array, with NaN for an empty cell."""
    table = np.column_stack(columns)
    return np.where(table == "", "nan", table).astype(float)


def product(axis, dim=2):
    """The grid `axis × … × axis`, as `(len(axis), …, len(axis), dim)`."""
    return np.stack(np.meshgrid(*[axis] * dim, indexing="ij"), axis=-1)


def truncate(series, order):
    """A series on an orthonormal basis, cut at an order that may be traced."""
    kept = np.indices(series.A.shape).max(axis=0) <= order
    return jc.Copula(jnp.where(kept, series.A, 0), series.bases)
