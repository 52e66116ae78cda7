"""Columns of labels: tell categories from other text, and give them an order."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxcop._data.columns import Column
from jaxcop._util.warn import warn

# Digits with any separators, perhaps with a sign, a currency, an exponent or a per cent sign.
_NUMBER = re.compile(r"[(+\-−]?[$€£¥]?\s?[+\-−]?[.,]?\d[\d.,'’\s]*([eE][+-]?\d+)?\s?[%$€£¥]?\)?")
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?"  # 2024-02-01
    r"|\d\d?[-/.]\d\d?[-/.](\d{2}|\d{4})"  # 1.2.24
    r"|\d\d?[-/. ]+[^\W\d]{3,9}[-/. ]+(\d{2}|\d{4})"  # 1 Feb 2024
    r"|[^\W\d]{3,9}\.? \d\d?, \d{4})([T ].*)?"  # February 1, 2024, and any time of day
)
# "1", "2", "3+" are categories. With this many numbers, the odd text is a mark for a gap.
_MANY_NUMBERS = 10
# Fewer different texts than this are categories, however few rows there are.
_MANY_LABELS = 10
# The labels of another column that guide an order, counting from the most frequent.
_MOST_GUIDES = 32


def check_text(column: Column) -> None:
    """Refuse plain text that holds numbers, dates or identifiers."""
    if not column.text or column.labels is None:
        return
    name = column.name
    labels = np.array([str(label).strip() for label in column.labels], object)
    counts = np.bincount(column.values[~column.missing], minlength=len(labels))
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
    _warn_of_twins(name, column.labels)


def _warn_of_twins(name: Hashable, labels: Sequence[Hashable]) -> None:
    first: dict[str, Hashable] = {}
    for label in labels:
        twin = first.setdefault(unicodedata.normalize("NFC", str(label).strip()), label)
        if twin is not label:
            warn(
                f"Column {name!r} has the labels {twin!a} and {label!a}, which look alike but "
                "count as different categories. If they are one, strip and normalise the text."
            )
            return


def put_in_order(columns: Sequence[Column], weights: np.ndarray) -> list[Column]:
    """The columns, with unordered labels renumbered so that neighbours are alike.

    A copula is smooth, so it does best where the dependence is monotone. The order is that of the
    first axis of a correspondence analysis: each label has its means of the other columns, and the
    labels are sorted along the direction in which those vary most.
    """
    if all(column.ordered for column in columns):
        return list(columns)
    guides = [_guide(column, weights) for column in columns]
    return [
        column if column.ordered else _sorted(column, guides[:k] + guides[k + 1 :], weights)
        for k, column in enumerate(columns)
    ]


class _Guide(NamedTuple):
    """A column as standardised vectors: its normal scores, or the indicators of its labels.

    Attributes:
        scores: `(n,)`, the scores; for labels, 1 where there is one. A gap has 0.
        codes: For labels, each row's place among the most frequent ones.
        vectors: For labels, the value of each indicator at each place.
    """

    scores: np.ndarray
    codes: np.ndarray | int = 0
    vectors: np.ndarray = np.ones((1, 1))

    def sums(self, groups: np.ndarray, size: int, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of each vector over each of `size` groups of rows."""
        places = len(self.vectors)
        table = np.bincount(groups * places + self.codes, weights * self.scores, size * places)
        return table.reshape(size, places) @ self.vectors


def _guide(column: Column, weights: np.ndarray) -> _Guide:
    weights = np.where(column.missing, 0, weights)
    codes = np.unique(column.values, return_inverse=True)[1]
    shares = np.bincount(codes, weights) / max(weights.sum(), np.finfo(float).tiny)
    if column.ordered:
        scores = ndtri(np.where(shares > 0, np.cumsum(shares) - shares / 2, 0.5))
        return _Guide(scores[codes] * (weights > 0))
    order = np.argsort(-shares, kind="stable")
    common = shares[order][: min(_MOST_GUIDES, np.count_nonzero(shares))]
    vectors = (np.eye(len(common) + 1, len(common)) - common) / np.sqrt(common)
    return _Guide(weights > 0, np.minimum(np.argsort(order), len(common))[codes], vectors)


def _sorted(column: Column, guides: Sequence[_Guide], weights: np.ndarray) -> Column:
    labels, weights = column.labels or (), np.where(column.missing, 0, weights)
    groups = np.asarray(column.values, np.int64)
    counts = np.bincount(groups, weights, len(labels))
    sums = np.hstack([guide.sums(groups, len(labels), weights) for guide in guides])
    roots = np.sqrt(np.where(counts > 0, counts, 1))
    scores = np.linalg.svd(sums / roots[:, None], full_matrices=False)[0][:, 0] / roots
    # The sign of a singular vector is arbitrary, and may differ between machines.
    scores *= np.sign(scores[np.argmax(np.abs(scores) > np.abs(scores).max() / 2)])
    order = np.argsort(np.where(counts > 0, -scores.round(12), np.inf), kind="stable")
    codes = np.where(column.missing, 0, np.argsort(order)[column.values])
    return column._replace(values=codes, labels=tuple(labels[code] for code in order))
