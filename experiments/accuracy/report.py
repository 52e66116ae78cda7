"""Markdown tables of means, with standard errors in brackets."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from estimators import DEFAULT, RIVAL
from laws import Array

# Scores by (name of the case, n), then by method.
Results = dict[tuple[str, int], dict[str, Array]]


def simulation_report(results: Results) -> str:
    """Geometric means against the rival; the default case by case; then every method's means."""
    methods = list(next(iter(results.values())))
    summary = []
    for method in methods:
        pairs = [_ratio(scores[method], scores[RIVAL]) for scores in results.values()]
        ratios, errors = np.swapaxes(_entered(pairs), 0, 1)
        mean = np.exp(np.log(ratios).mean(axis=0))
        error = mean * np.linalg.norm(errors / ratios, axis=0) / len(ratios)
        worst = [f"{ratio:.2f}" for ratio in ratios.max(axis=0)]
        summary.append([method, len(ratios), *map(cell, mean, error, [2, 2]), *worst])
    detail = [
        [*case, *map(cell, *_ratio(scores[DEFAULT], scores[RIVAL]), [2, 2])]
        for case, scores in results.items()
    ]
    tables = [
        table([f"over {RIVAL}", "cases", "IAE", "loss", "worst IAE", "worst loss"], summary),
        table([f"{DEFAULT} over {RIVAL}", "n", "IAE", "loss"], detail),
    ]
    for k, (title, digits) in enumerate([("IAE", 3), ("loss", 4)]):
        rows = [
            [*case, *(cell(*mean_and_error(scores[method][:, k]), digits) for method in methods)]
            for case, scores in results.items()
        ]
        tables.append(table([title, "n", *methods], rows))
    return "\n\n".join(tables)


def real_report(results: Results) -> str:
    """Held-out log-likelihood per row: each method's gain over the rival, in all and by pair."""
    others = [method for method in next(iter(results.values())) if method != RIVAL]
    gains = {
        m: np.array([mean_and_error(s[m] - s[RIVAL]) for s in results.values()]) for m in others
    }
    summary = [
        [method, f"{np.sum(gain[:, 0] > 0)} of {len(gain)}", cell(*mean_and_error(gain[:, 0]), 3)]
        for method, gain in zip(gains, map(_entered, gains.values()), strict=True)
    ]
    rows = [
        [*case, f"{scores[RIVAL].mean():.3f}", *(cell(*gains[m][k], 3) for m in others)]
        for k, (case, scores) in enumerate(results.items())
    ]
    return "\n\n".join(
        [
            table([f"against {RIVAL}", "better in", "mean gain"], summary),
            table(["pair", "n", RIVAL, *(f"gain of {method}" for method in others)], rows),
        ]
    )


def _entered(rows: Iterable[Any]) -> Array:
    """Without the cases that a method sat out or failed on, which NaN marks."""
    return np.array([row for row in rows if not np.isnan(row).any()])


def mean_and_error(x: Array) -> tuple[Array, Array]:
    return x.mean(axis=0), x.std(axis=0, ddof=1) / np.sqrt(len(x))


def _ratio(x: Array, y: Array) -> tuple[Array, Array]:
    """The ratio of the means of paired scores, and its standard error by the delta method."""
    ratio = x.mean(axis=0) / y.mean(axis=0)
    return ratio, mean_and_error(x - ratio * y)[1] / y.mean(axis=0)


def cell(value: Array, error: Array, digits: int) -> str:
    return "–" if np.isnan(value) else f"{value:.{digits}f} ({error:.{digits}f})"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
