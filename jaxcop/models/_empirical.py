"""A margin estimated from one column."""

from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np

from jaxcop._data.reading import Data, read
from jaxcop._util.arrays import eps, float_dtype, invalidate, is_concrete, namespace
from jaxcop._util.derivatives import with_value
from jaxcop._util.pytree import pytree, static
from jaxcop.models._units import Units

# The most distinct values that a margin keeps.
MAX_VALUES = 256
# By Good's rule, the share of values seen once is the chance that the next one is new.
_MOST_UNSEEN = 0.05
_LEAST_TIES = 5


@final
@pytree
class EmpiricalMargin:
    """The distribution of one column, as a polygon through at most 256 of its values.

    A discrete column keeps every value as an atom. Any other keeps about 2√n order statistics,
    crowded towards the tails, and is uniform between them; a heavily tied value, such as the zero
    of a zero-inflated column, stays an atom. Integers and times stay on their lattice. There is
    no mass beyond the extremes of the sample. The size does not depend on the sample's.

    Outside `jit` and `vmap` the methods compute in float64 and return NumPy arrays, and `quantile`
    gives the column's own type. Inside them all values are floats: categories are their codes and
    times are ticks since 1970.

    Attributes:
        knots: The corners of the graph of the distribution function, in `units`.
        levels: Their heights. A repeated knot is an atom.
        units: The column's type and offset.

    Example:
        >>> margin = jc.models.EmpiricalMargin.fit([0, 0, 0, 1, 1, 5, 5, 5])
        >>> print(margin.cdf(1), margin.quantile([0.2, 0.5, 0.9]))
        0.625 [0 1 5]
    """

    knots: Any
    levels: Any
    units: Units = static()

    @classmethod
    def fit(
        cls, x: Any, *, weights: Any = None, discrete: bool | None = None, nan_policy: str = "raise"
    ) -> "EmpiricalMargin":
        """Estimate the margin of a vector or series. `weights` and `nan_policy` are as in `fit`.

        By default categories and booleans are `discrete`, as is a column with at most 256
        distinct values if no more than 5% of its observations are values seen once.
        """
        data = read_series(x, weights, nan_policy)
        margin = from_column(data, 0, x, discrete)
        return margin if data.ok is True else invalidate(data.ok, margin)

    def cdf(self, x: Any) -> Any:
        """`P(X ≤ x)`."""
        return self._sides(x)[1]

    def quantile(self, q: Any) -> Any:
        """The least x with `cdf(x) ≥ q`. Levels are clamped to [0, 1]."""
        q, knots, levels = self._arrays(q)
        x = _polygon(levels, knots, q, "left")[0]
        return self.units.decode(namespace(x).round(x) if self.units.whole else x)

    def logpdf(self, x: Any) -> Any:
        """The log density; for atoms, integers and times, the log probability of the value."""
        x, knots, levels = self._arrays(self.units.encode(x))
        xp, atom = namespace(x), _jump(knots, levels, x)
        left, right = (_polygon(knots, levels, x, side)[1] for side in ("left", "right"))
        if self.units.whole:
            density = xp.where(x == xp.round(x), atom + (left + right) / 2, 0)
        else:
            density = xp.where(atom > 0, atom, xp.where(right > 0, right, left))
        log = xp.where(density == 0, -np.inf, xp.log(xp.where(density == 0, 1, density)))
        return xp.where(xp.isnan(x + levels[0]), np.nan, log)

    def _sides(self, x: Any) -> tuple[Any, Any]:
        """`P(X < x)` and `P(X ≤ x)`."""
        x, knots, levels = self._arrays(self.units.encode(x))
        xp = namespace(x)
        # A whole number stands for all that rounds to it.
        low, high = (xp.ceil(x) - 0.5, xp.floor(x) + 0.5) if self.units.whole else (x, x)
        lower, upper = (
            _polygon(knots, levels, low, "left")[0],
            _polygon(knots, levels, high, "right")[0],
        )
        return xp.where(lower < upper, lower, upper), upper

    def _arrays(self, x: Any) -> list[Any]:
        if np.ndim(self.knots) != 1:
            raise ValueError("This is a batch of margins. Call the model under jax.vmap.")
        if is_concrete(self, x):
            return [np.asarray(array, float) for array in (x, self.knots, self.levels)]
        dtype = float_dtype(x, self.knots)
        return [jnp.asarray(array, dtype) for array in (x, self.knots, self.levels)]

    def __repr__(self) -> str:
        labels = self.units.labels
        return f"EmpiricalMargin({self.units.dtype if labels is None else list(labels)})"


def read_series(x: Any, weights: Any, nan_policy: str) -> Data:
    """`read` for a single column."""
    if np.ndim(x) != 1:
        raise ValueError(f"Expected a single series of shape (n,), but got {np.shape(x)}.")
    table = {getattr(x, "name", None) or 0: x} if is_concrete(x) else jnp.asarray(x)[:, None]
    return read(table, weights, nan_policy, least_columns=1)


def from_column(data: Data, k: int, series: Any, discrete: bool | None = None) -> EmpiricalMargin:
    """The margin of column k of checked data. `series` is that column as the user gave it."""
    weights = np.ones(data.shape[0]) if data.weights is None else data.weights
    if isinstance(data.values, list):
        _, values, missing = data.values[k]
        used = values[weights > 0 if is_concrete(weights) else ~missing]
        units = Units.of(series, used)
        if discrete and len(np.unique(used)) > MAX_VALUES:
            raise ValueError(
                f"A discrete margin has at most {MAX_VALUES} values. Pass discrete=False."
            )
    else:
        values = data.values[:, k]
        own = getattr(series, "dtype", values.dtype)
        units = Units((data.dtype if jnp.issubdtype(own, jnp.floating) else own).name)
    if discrete is None and (units.labels is not None or units.dtype == "bool"):
        discrete = True
    x = units.scale(values)
    if is_concrete(x, weights):
        dtype = np.float32 if units.dtype == "float32" else np.float64
        knots, levels = _graph(x, weights.astype(float), discrete)
        return EmpiricalMargin(knots.astype(dtype), levels.astype(dtype), units)
    x, weights = (jnp.asarray(array, data.dtype) for array in (x, weights))
    knots, levels = _compiled_graph(x, weights, discrete)
    return EmpiricalMargin(knots, levels, units)


def _graph(x: Any, weights: Any, discrete: bool | None) -> tuple[Any, Any]:
    """Two corners for each of `MAX_VALUES` values, the last of which may be repeated."""
    xp = namespace(x)
    order = xp.argsort(x)
    x, running = x[order], xp.cumulative_sum(weights[order], include_initial=True)
    first, n = xp.searchsorted(x, x, side="left"), running[-1]
    below, up_to = running[first], running[xp.searchsorted(x, x, side="right")]
    ties = up_to - below

    seen = xp.cumsum((first == xp.arange(len(x), dtype=first.dtype)) & (ties > 0), dtype=np.int32)
    if discrete is None:
        discrete = xp.where(ties < 2, weights[order], 0).sum() <= _MOST_UNSEEN * n
    discrete = (seen[-1] <= MAX_VALUES) & discrete
    every = xp.searchsorted(
        seen, xp.minimum(np.arange(1, MAX_VALUES + 1, dtype=np.int32), seen[-1])
    )

    bins = xp.clip(xp.ceil(2 * xp.sqrt(n)), 8, MAX_VALUES - 1)
    index = np.arange(MAX_VALUES, dtype=x.dtype)
    t = xp.where(index < bins, index / bins, 1)
    # A target that falls on a step must not be carried past it by rounding.
    shares = xp.where(t == 1, 1, t**3 / (t**3 + (1 - t) ** 3) * (1 - 16 * eps(x)))
    targets = xp.maximum(n * shares, np.finfo(x.dtype).tiny)
    kept = xp.where(discrete, every, xp.searchsorted(running[1:], targets))

    lower, upper, ties = below[kept] / n, up_to[kept] / n, ties[kept]
    # The targets are at most 3 / bins apart, so they miss no value that weighs this much.
    atom = discrete | (ties >= xp.maximum(_LEAST_TIES, 3 * n / bins))
    middle = xp.where(lower == 0, 0, xp.where(up_to[kept] == n, 1, (lower + upper) / 2))
    levels = xp.stack([xp.where(atom, end, middle) for end in (lower, upper)], axis=1)
    return xp.repeat(x[kept], 2), xp.maximum.accumulate(levels.ravel())


_compiled_graph = jax.jit(_graph, static_argnums=2)


def _polygon(xs: Any, ys: Any, x: Any, side: str) -> tuple[Any, Any]:
    """The value and the slope of a rising polygon as x is approached from one side."""
    xp = namespace(xs)
    after = xp.searchsorted(xs, x, side=side)
    i, j = xp.maximum(after - 1, 0), xp.minimum(after, len(xs) - 1)
    slope = (ys[j] - ys[i]) / xp.where(i == j, 1, xs[j] - xs[i])
    y = xp.where(i == j, ys[i], ys[i] + slope * xp.where(i == j, 0, x - xs[i]))
    # Rounding must not turn a corner into a small atom.
    exact = xp.where(x == xs[j], ys[j], xp.minimum(y, ys[j]))
    y = exact if xp is np else with_value(y, exact)
    return xp.where(xp.isnan(x), np.nan, y), slope


def _jump(xs: Any, ys: Any, x: Any) -> Any:
    xp = namespace(xs)
    i, j = (xp.searchsorted(xs, x, side=side) for side in ("left", "right"))
    return xp.where(j > i, ys[j - 1] - ys[xp.minimum(i, len(xs) - 1)], 0)
