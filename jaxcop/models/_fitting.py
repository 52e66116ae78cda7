"""From a table as users have it to a copula and its margins."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcop._copula.arguments import as_matrix
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.vine.copula import VineCopula
from jaxcop._data.censoring import Censoring, read_ranges
from jaxcop._data.columns import Content, read_content
from jaxcop._data.frames import Layout
from jaxcop._data.reading import Data, read
from jaxcop._data.sample import Sample
from jaxcop._data.table import Column, collect, named_columns, split_columns
from jaxcop._util.arrays import float_dtype, invalidate, is_concrete
from jaxcop.bases import Legendre
from jaxcop.estimation._choice import Method
from jaxcop.estimation._fit import fit_data
from jaxcop.models._cells import sharpen
from jaxcop.models._empirical import EmpiricalMargin, Wishes, estimate, read_bounds
from jaxcop.models._labels import check_text, put_in_order
from jaxcop.models._observed import Observed, observe
from jaxcop.models._scipy import fit_family, is_family
from jaxcop.models._units import Units
from jaxcop.models._vine_cells import sharpen_vine


class Table(NamedTuple):
    """A user's table, read for `Joint.fit`.

    Attributes:
        keys: The names of all the columns, or their positions.
        named: Whether they are names.
        layout: The kind of frame, if it was one.
        data: The columns that vary.
        axes: Their positions.
        columns: Every column, in the units that suit it.
    """

    keys: tuple[Any, ...]
    named: bool
    layout: Layout | None
    data: Data
    axes: tuple[int, ...]
    columns: list[tuple[Units, Observed]]


def read_table(x: Any, weights: Any, nan_policy: str, censored: Any) -> Table:
    """Read and check a table, number its labels, and set its constant columns aside."""
    if not is_concrete(x):
        return _read_traced(x, weights, nan_policy, censored)
    x = collect(x)
    keys, series = zip(*split_columns(x), strict=True)
    if len(set(keys)) < len(keys):
        raise ValueError(f"The columns need different names, but they are {list(keys)}.")
    contents = [
        check_text(*pair) for pair in zip(keys, map(read_content, keys, series), strict=True)
    ]
    counts = _frequencies(keys, contents, weights, nan_policy)
    marks = _marks(x, keys, contents, censored)
    contents = put_in_order(contents, counts)

    fixed = [_is_constant(content, counts) for content in contents]
    axes = tuple(k for k in range(len(keys)) if not fixed[k] or keys[k] in _marked(marks))
    if not axes:
        raise ValueError("Every column is constant, so there is no dependence to model.")
    # A gap in a constant column still omits its row.
    omits = nan_policy == "omit" and len(axes) < len(keys)
    gaps = np.any([content.missing for content in contents], axis=0) & omits
    table = {
        keys[k]: np.ma.array(contents[k].values, mask=contents[k].missing | gaps) for k in axes
    }
    data = read(table, weights, nan_policy, least_columns=1, boxes=True, censored=marks)
    varying = iter(observe(data, [contents[k] for k in axes]))
    columns = [next(varying) if k in axes else _constant(c, counts) for k, c in enumerate(contents)]
    return Table(keys, named_columns(x) is not None, Layout.of(x, series), data, axes, columns)


def fit_margins(
    table: Table, own: Mapping[Any, Any] | None, tails: Any, bounds: Mapping[Any, Any] | None
) -> list[Any]:
    """A margin for each column, as the arguments of `Joint.fit` ask."""
    if not isinstance(tails, Mapping):
        tails = dict.fromkeys(table.keys, tails)
    own, bounds = _by_column(own, "margins", table), _by_column(bounds, "bounds", table)
    check_names(tails, table.keys)

    def margin(key: Any, units: Units, column: Observed) -> Any:
        if key not in own:
            return estimate(key, units, column, Wishes(None, tails.get(key), bounds.get(key)))
        if is_family(own[key]):
            return fit_family(key, own[key], units, column, bounds.get(key))
        if not units.ordered:
            raise ValueError(
                f"Column {key!r} holds labels without an order, so its margin cannot be given. "
                "Make it an ordered categorical, or leave it out of margins."
            )
        read_bounds(key, units, column, bounds.get(key))
        return own[key]

    for k, key in enumerate(table.keys):
        if key in own and k not in table.axes:
            raise ValueError(f"Column {key!r} is constant, so it takes no margin. Leave it out.")
    laws = [margin(key, *column) for key, column in zip(table.keys, table.columns, strict=True)]
    if table.data.ok is True:
        return laws
    keys = table.keys
    return [
        m if k in own else invalidate(table.data.ok, m) for k, m in zip(keys, laws, strict=True)
    ]


def fit_copula(
    table: Table, method: Method, fitted: Sequence[EmpiricalMargin | None]
) -> AbstractCopula:
    """The copula of the columns that vary. One alone is paired with a constant, independently.

    `fitted` holds the empirical margins of the table's columns, as far as they are at hand.
    """
    data = table.data
    if len(table.axes) < 2:
        return independence(data.dtype)

    def with_jumps(copula: AbstractCopula, sample: Sample) -> AbstractCopula:
        if method is not None or not is_concrete(copula, sample):
            return copula
        margins = [
            fitted[k] or estimate(table.keys[k], *table.columns[k], Wishes()) for k in table.axes
        ]
        # The default is a tensor or, for many variables, a vine.
        if isinstance(copula, VineCopula):
            return sharpen_vine(copula, sample, margins)
        return sharpen(as_matrix(copula, "Joint.fit"), sample, margins)

    return fit_data(data, method, adjust=with_jumps, warns=True).copula


def independence(dtype: np.dtype) -> Copula:
    """The copula of two independent variables."""
    return Copula(jnp.diag(jnp.array([1, 0], dtype)), (Legendre(2),) * 2)


def check_names(names: Any, known: Sequence[Any]) -> None:
    """Refuse a name that is no column's."""
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"There is no column {unknown[0]!r}. The columns are {list(known)}.")


def _by_column(argument: Any, name: str, table: Table) -> Mapping[Any, Any]:
    if argument is None:
        return {}
    if not isinstance(argument, Mapping):
        raise ValueError(
            f"{name} must be a dict by column, as in {{{table.keys[0]!r}: ...}}, not "
            f"{type(argument).__name__}."
        )
    check_names(argument, table.keys)
    return argument


def _read_traced(x: Any, weights: Any, nan_policy: str, censored: Any) -> Table:
    named = isinstance(x, Mapping)
    if named:
        keys, columns = tuple(x), [jnp.asarray(column) for column in x.values()]
        x = jnp.stack(columns, axis=1, dtype=float_dtype(*columns))
        censored = _by_position(censored, keys)
    data = read(x, weights, nan_policy, boxes=True, censored=censored)
    axes = tuple(range(data.shape[1]))
    dtypes = [column.dtype for column in (columns if named else data.columns)]
    return Table(keys if named else axes, named, None, data, axes, observe(data, dtypes))


def _by_position(censored: Any, keys: tuple[Any, ...]) -> Any:
    if isinstance(censored, Censoring):
        return Censoring(*(_by_position(part, keys) for part in censored))
    if not isinstance(censored, Mapping):
        return censored
    check_names(censored, keys)
    return {keys.index(name): marks for name, marks in censored.items()}


def _frequencies(
    keys: Sequence[Any], contents: Sequence[Content], weights: Any, nan_policy: str
) -> np.ndarray:
    """How often each row counts, as far as that is known outside a trace. Gaps are checked."""
    for key, content in zip(keys, contents, strict=True):
        if content.missing.all():
            raise ValueError(
                f"Column {key!r} is wholly missing, so nothing is known of it. Leave it out."
            )
    keep = nan_policy == "keep"
    table = {
        key: np.ma.array(content.values, mask=content.missing & (not keep))
        for key, content in zip(keys, contents, strict=True)
    }
    known = weights if is_concrete(weights) else None
    policy = "omit" if keep or known is not weights else nan_policy
    counts = read(table, known, policy, whole=False, boxes=True).weights
    return np.ones(len(contents[0].values)) if counts is None else counts.astype(float)


def _marks(
    x: Any, keys: Sequence[Any], contents: Sequence[Content], censored: Any
) -> Censoring | None:
    """`censored` as dicts of plain numbers, for only the columns in which something is censored."""
    if censored is None:
        return None
    columns = [Column(key, c.values, c.missing) for key, c in zip(keys, contents, strict=True)]
    ranges, faulty = read_ranges(x, columns, censored, None)
    _, right, left, between, upper = ranges or (None,) * 5

    def some(flags: Any) -> dict[int, Any]:
        # A contradiction is marked on both sides, so that `read` still finds it.
        flags = faulty if flags is None else flags | faulty
        own = {k: flags[:, k] for k in range(len(keys))}
        return {k: x for k, x in own.items() if not is_concrete(x) or x.any()}

    parts = some(right), some(left), {k: upper[k] for k in some(between) if upper is not None}
    marked = [k for part in parts for k in part if is_concrete(part[k]) and not contents[k].ordered]
    if marked:
        raise ValueError(
            f"Column {keys[marked[0]]!r} holds labels without an order, so it cannot be censored. "
            "Make it an ordered categorical, or mark its unknown values as missing."
        )
    return Censoring(*({keys[k]: x for k, x in part.items()} or None for part in parts))


def _marked(marks: Any) -> set[Any]:
    return {key for part in marks or () for key in part or ()}


def _is_constant(content: Content, counts: np.ndarray) -> bool:
    values = content.values[~content.missing & (counts > 0)]
    # A column without values is left to the checks of `read`.
    return len(values) > 1 and bool(np.all(values == values[0]))


def _constant(content: Content, counts: np.ndarray) -> tuple[Units, Observed]:
    counts = np.where(content.missing, 0, counts)
    units, values = Units.of(content, counts > 0)
    never = np.zeros(len(values), bool)
    return units, Observed(values, values, never, never, counts, counts)
