"""Read the data of a test, which sees nothing but ranks."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcop._data.ranks import Counts, count_on_host
from jaxcop._data.reading import read
from jaxcop._data.sample import Sample
from jaxcop.montecarlo._runner import read_key

# With fewer rows than this, a method that is only valid asymptotically has nothing to go on.
FEWEST_ROWS = 10


class Ranked(NamedTuple):
    """`(n, d)` counts, n unit weights in the working dtype, and the verdict on traced data."""

    counts: Counts
    ones: Array
    ok: Any

    @property
    def sample(self) -> Sample:
        """The rows as boxes, by the interval rule."""
        lower, upper = (count.astype(self.ones.dtype) / len(count) for count in self.counts)
        return Sample(lower, upper, self.ones)


def rank(x: Any, nan_policy: str, fewest_rows: int = 2) -> Ranked:
    """Check and rank `x`. Unlike `fit` this cannot pad, since a resample moves whole rows."""
    ok: Any
    data = read(x, None, nan_policy)
    if not data.traced:
        kept = slice(None) if data.weights is None else data.weights
        counts, ok = count_on_host([column.values[kept] for column in data.columns]), np.True_
    elif nan_policy == "omit":
        raise ValueError(
            'A test cannot use nan_policy="omit" under jit or vmap, where the number of rows is '
            "fixed. Drop the incomplete rows first."
        )
    else:
        counts, ok = data.counts, data.ok
    check_rows(rows := len(counts.below), fewest_rows)
    ones: Any = np.ones(rows, data.dtype)
    return Ranked(counts, ones, ok)


def check_rows(rows: float, fewest: int) -> None:
    """Refuse a sample that is too small."""
    if rows < fewest:
        raise ValueError(f"Too few rows: got {rows:g}, and this method needs at least {fewest}.")


def split_key(key: Any, count: int) -> Array:
    """`count` keys from one, which is checked as `replicate` would check it."""
    return jax.random.split(read_key(key), count)
