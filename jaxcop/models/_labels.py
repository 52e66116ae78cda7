"""Columns of labels: tell categories from other text, and give them an order."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxcop._data.columns import Content

# Digits with any separators, perhaps with a sign, a currency, an exponent or a per cent sign.
_NUMBER = re.compile(r"[(+\-−]?[$€£¥]?\s?[+\-−]?[.,]?\d[\d.,'’\s]*([eE][+-]?\d+)?\s?[%$€£¥]?\)?")
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.](\d\d?|[A-Za-z]{3})[-/.](\d{2}|\d{4}))([T ].*)?"
)
# "1", "2", "3+" are categories. With this many numbers, the odd text is a mark for a gap.
_MANY_NUMBERS = 10
# Fewer different texts than this are categories, however few rows there are.
_MANY_LABELS = 10
# The labels of another column that guide an order, counting from the most frequent.
_MOST_GUIDES = 32


def check_text(name: Any, content: Content) -> Content:
    """`content`, unless it is plain text that holds numbers, dates or identifiers."""
    if not content.text or content.labels is None:
        return content
    labels = np.array([str(label).strip() for label in content.labels], object)
    counts = np.bincount(content.values[~content.missing], minlength=len(labels))
    escape = "If these really are labels, give the column a categorical type."
    dates, numbers = (
        np.array([bool(pattern.fullmatch(label)) for label in labels])
        for pattern in (_DATE, _NUMBER)
    )
    if 2 * counts[dates].sum() > counts.sum():
        raise ValueError(
            f"Column {name!r} holds dates as text, such as {labels[dates][0]!r}. Parse them, with "
            f"pandas.to_datetime or polars' str.to_date. {escape}"
        )
    if numbers.all() or (
        numbers.sum() >= _MANY_NUMBERS and 2 * counts[numbers].sum() > counts.sum()
    ):
        example = next((label for label in labels[numbers] if "," in label), labels[numbers][0])
        odd = "" if numbers.all() else f", beside {labels[~numbers][0]!r}"
        raise ValueError(
            f"Column {name!r} holds numbers as text, such as {example!r}{odd}. Convert it to "
            "numbers: tell the reader of the file its decimal mark, thousands separator and marks "
            f'for gaps, as in pandas.read_csv(path, decimal=",", na_values=["?"]). {escape}'
        )
    if len(labels) >= _MANY_LABELS and 2 * np.sum(counts == 1) > counts.sum():
        raise ValueError(
            f"Column {name!r} looks like identifiers: it has {len(labels):,} different texts in "
            f"{counts.sum():,} rows, such as {labels[0]!r}. A label that occurs once "
            f"teaches nothing. Leave the column out, or group its values. {escape}"
        )
    return content


def put_in_order(contents: Sequence[Content], weights: np.ndarray) -> list[Content]:
    """The columns, with unordered labels renumbered so that neighbours are alike.

    A copula is smooth, so it does best where the dependence is monotone. The order is that of the
    first axis of a correspondence analysis: each label has its means of the other columns, and the
    labels are sorted along the direction in which those vary most.
    """
    if all(content.ordered for content in contents):
        return list(contents)
    guides = [_guides(content, weights) for content in contents]
    return [
        content if content.ordered else _sorted(content, guides[:k] + guides[k + 1 :], weights)
        for k, content in enumerate(contents)
    ]


def _guides(content: Content, weights: np.ndarray) -> list[np.ndarray]:
    """Standardised vectors that describe a column: its normal scores, or its labels' indicators."""
    weights = np.where(content.missing, 0, weights)
    codes = np.unique(content.values, return_inverse=True)[1]
    shares = np.bincount(codes, weights) / max(weights.sum(), np.finfo(float).tiny)
    if content.ordered:
        tables = [ndtri(np.where(shares > 0, np.cumsum(shares) - shares / 2, 0.5))]
    else:
        common = [code for code in np.argsort(-shares)[:_MOST_GUIDES] if shares[code] > 0]
        tables = [((np.arange(len(shares)) == c) - shares[c]) / shares[c] ** 0.5 for c in common]
    return [np.where(weights > 0, table[codes], 0).astype(np.float32) for table in tables]


def _sorted(content: Content, guides: list[list[np.ndarray]], weights: np.ndarray) -> Content:
    labels, weights = content.labels or (), np.where(content.missing, 0, weights)
    counts = np.bincount(content.values, weights, len(labels))
    sums = [np.bincount(content.values, weights * g, len(labels)) for own in guides for g in own]
    if not sums:
        return content
    roots = np.sqrt(np.where(counts > 0, counts, 1))
    scores = (
        np.linalg.svd(np.transpose(sums) / roots[:, None], full_matrices=False)[0][:, 0] / roots
    )
    # The sign of a singular vector is arbitrary, and may differ between machines.
    scores *= np.sign(scores[np.argmax(np.abs(scores) > np.abs(scores).max() / 2)])
    order = np.argsort(np.where(counts > 0, -scores.round(12), np.inf), kind="stable")
    codes = np.where(content.missing, 0, np.argsort(order)[content.values])
    return content._replace(values=codes, labels=tuple(labels[code] for code in order))
