"""What a table that has been read says about one of its columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcop._data.columns import Content
from jaxcop._data.incomplete import Atoms, margin_atoms
from jaxcop._data.reading import Data
from jaxcop._util.arrays import is_concrete
from jaxcop.models._units import Units


class Observed(NamedTuple):
    """One column as `(n,)` floats: in NumPy's float64 if it is concrete.

    Attributes:
        values: What was recorded, or the upper end of an interval.
        lower: The lower end of an interval, and otherwise the same as `values`.
        left: Whether the true value is at most the recorded one.
        right: Whether it is above the recorded one.
        counts: The rows' frequencies, which are zero for gaps.
        masses: The column's estimated distribution, on the scale of `counts`. It differs from them
            where the table has censored values or gaps.
    """

    values: Any
    lower: Any
    left: Any
    right: Any
    counts: Any
    masses: Any


def observe(data: Data, sources: Sequence[Any]) -> list[tuple[Units, Observed]]:
    """Each column in the units that suit it.

    Args:
        data: The table.
        sources: For each column its `Content` if it is concrete, and otherwise its dtype.
    """
    atoms = [None] * len(sources) if data.ranges is None else margin_atoms(data)
    missing = data.missing
    return [_column(data, k, sources[k], atoms[k], missing[:, k]) for k in range(len(sources))]


def _column(
    data: Data, k: int, source: Any, atoms: Atoms | None, missing: Any
) -> tuple[Units, Observed]:
    lower = data.columns[k]
    values = lower if atoms is None else atoms.values
    weights = np.ones(data.shape[0]) if data.weights is None else data.weights
    if isinstance(source, Content) and is_concrete(values):
        used = ~missing & (weights > 0) if is_concrete(weights) else ~missing
        values = values if source.labels is None else values.astype(np.int64)
        units, values = Units.of(source._replace(values=values), used)
        exact = data.ranges is None or data.ranges.between is None
        lower = values if exact else units.scale(lower)
    else:
        own = source.values.dtype if isinstance(source, Content) else source
        units = Units((data.dtype if jnp.issubdtype(own, jnp.floating) else own).name)
        values, lower = units.scale(values), units.scale(lower)

    xp = np if is_concrete(values, weights, atoms) else jnp
    dtype = np.dtype(float) if xp is np else data.dtype
    values, lower, weights = (xp.asarray(x, dtype) for x in (values, lower, weights))
    left, right = (_flags(data, side, k) for side in ("left", "right"))
    counts = masses = xp.where(missing, 0, weights)
    if atoms is not None:
        # What lies beyond all exact values goes to the largest that is censored.
        censored = xp.where(right, counts, 0)
        last = xp.where(values == xp.where(censored > 0, values, -np.inf).max(), censored, 0)
        share = last / xp.where(last.sum() > 0, last.sum(), 1)
        masses = atoms.weights.astype(dtype) + atoms.beyond.astype(dtype) * share
    return units, Observed(values, lower, left, right, counts, masses)


def _flags(data: Data, side: str, k: int) -> Any:
    flags = getattr(data.ranges, side, None)
    return np.zeros(data.shape[0], bool) if flags is None else flags[:, k]
