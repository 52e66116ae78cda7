"""Series estimation on data that come in pieces."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

from jaxcop._data.margins import RANK_RULES, Margins, known_margins
from jaxcop._data.reading import read
from jaxcop._data.sample import Sample
from jaxcop._data.sources import check_shape
from jaxcop._util.arrays import invalidate, is_concrete
from jaxcop._util.blocks import pad_rows, rounded_rows
from jaxcop._util.closures import Closure, capture
from jaxcop._util.pytree import pytree, static
from jaxcop.estimation._estimator import Fit
from jaxcop.estimation._series.series import Series, Statistics, from_statistics, sums

# The total weight, the products and their squares.
Sums = tuple[Array, Array, Array | None]


@pytree
class SeriesSums:
    """The result of `accumulate`: a pytree whose size does not depend on the number of rows.

    Add those of different rows with `+` or `sum`, in any order, and call `fit`.

    Attributes:
        nobs: The total weight.
        products: The weighted sum of `φ(u) φ(v)ᵀ`.
        squares: That of its squared entries, if the order is cross-validated.
        lowest: The least value of each column on the copula scale.
        highest: The greatest.
        series: The estimator.
        lost: What rounding has taken from `nobs`, `products` and `squares` while pieces were added.
            The next addition gives it back, so that float32 neither drifts nor stops at 2²⁴.
    """

    nobs: Array
    products: Array
    squares: Array | None
    lowest: Array
    highest: Array
    series: Series = static()
    lost: Sums | None = None

    @property
    def _sums(self) -> Sums:
        return self.nobs, self.products, self.squares

    def __add__(self, other: "SeriesSums") -> "SeriesSums":
        if not isinstance(other, SeriesSums):
            return NotImplemented
        if self.series != other.series or self.products.shape != other.products.shape:
            raise ValueError(
                "Only sums for the same estimator and columns can be added, but these are for "
                f"{self.series} with shape {self.products.shape} and {other.series} with shape "
                f"{other.products.shape}."
            )
        if is_concrete(self, other) and isinstance(self.nobs, Array):
            other = jax.device_put(other, self.nobs.sharding)
        return _add(self, other)

    def __radd__(self, other: int) -> "SeriesSums":
        return self if other == 0 else NotImplemented

    def fit(self) -> Fit:
        """What `jaxcop.fit` gives for all the rows at once, and with the same faults."""
        if is_concrete(self):
            if self.nobs == 0 or (self.series.uses_nobs and self.nobs < 2):
                raise ValueError(
                    f"The weights sum to {self.nobs:.6g}, which is too few observations. Add more "
                    "rows, or scale the weights to sum to the sample size."
                )
            if np.any(constant := np.asarray(self.highest) <= np.asarray(self.lowest)):
                raise ValueError(f"Column {constant.argmax()} is constant. Leave it out.")
        stats, ok = _means(self)
        result = from_statistics(self.series, stats)
        return result if is_concrete(ok) and ok else invalidate(ok, result)


def accumulate(
    x: Any,
    series: Series,
    *,
    weights: Any = None,
    margins: Margins = "uniform",
    nan_policy: str = "raise",
) -> SeriesSums:
    """The sums that a `Series` needs of some of the rows. Add the pieces, then call `.fit()`.

    The result equals `fit` on all the rows, to rounding, cross-validation included. Pieces may have
    any size, even none, and lie on any device. An array whose rows are sharded over devices or
    hosts is summed where it lies. Transformations and faults are as in `fit`.

    Args:
        x: `(n, d)`, in any form that `fit` takes.
        series: The estimator. `order="spearman"` needs ranks, and is refused.
        weights: `(n,)` frequencies.
        margins: `"uniform"`, or each column's known distribution function, which for sharded rows
            must be written in JAX. Ranks need all the rows at once.
        nan_policy: `"raise"` or `"omit"`.

    Returns:
        A `SeriesSums`, whose size does not depend on the number of rows.

    Example:
        >>> u = jc.reference.Clayton(1.0).sample(jax.random.key(0), (500,))
        >>> series = jc.Series(jc.Legendre(4), valid=False)
        >>> total = sum(jc.estimation.accumulate(rows, series) for rows in (u[:400], u[400:]))
        >>> np.allclose(total.fit().copula.A, jc.fit(u, series, margins="uniform").copula.A)
        True
    """
    if not isinstance(series, Series):
        raise ValueError(f"accumulate takes a Series, not {type(series).__name__}.")
    if series.order == "spearman" or (isinstance(margins, str) and margins in RANK_RULES):
        raise ValueError(
            'Ranks need all the rows at once. Pass margins="uniform" or distribution functions, '
            'and an order other than "spearman"; or use fit.'
        )
    sharding = getattr(x if is_concrete(x) else jax.typeof(jnp.asarray(x)), "sharding", None)
    if not (isinstance(sharding, NamedSharding) and sharding.spec and sharding.spec[0]):
        return _piece(series, margins, nan_policy, x, weights)

    check_shape(x.shape, whole=False)
    if weights is not None and np.shape(weights) != (len(x),):
        raise ValueError(f"weights must have shape ({len(x)},), but got {np.shape(weights)}.")
    rows = sharding.update(spec=P(sharding.spec[0]))
    data = jax.device_put((x, weights), rows)
    # The margins may close over values that change from call to call.
    summed = partial(_sharded, series, margins, nan_policy, rows)
    total = _call(capture(summed, *data, differentiable=not is_concrete(data)), *data)
    if not is_concrete(total):
        return total
    if jax.sharding.get_abstract_mesh().empty:  # Under `set_mesh` every array lives on the mesh.
        total = jax.tree.map(lambda leaf: leaf.addressable_data(0), total)
    if np.isnan(total.nobs):
        raise ValueError(
            "A shard holds a missing or infinite value, a value outside [0, 1] on the copula scale "
            "or a negative weight. To find its row, pass that shard as a NumPy array."
        )
    return total


def _piece(series: Series, margins: Margins, nan_policy: str, x: Any, weights: Any) -> SeriesSums:
    data = read(x, weights, nan_policy, whole=False)
    n, series = data.shape[0], series.resolve(*data.shape)
    u, inside = known_margins(data, margins)
    # Concrete pieces of nearby sizes share compiled code.
    rows = rounded_rows(max(n, 1)) if data.ok is True else max(n, 1)
    u, weights = pad_rows(u, rows, 0.5), pad_rows(data.frequencies, rows, 0)
    return _sum(series, Sample(u, u, weights), data.ok & inside)


def _fresh(totals: Sums, ends: tuple[Array, Array], series: Series) -> SeriesSums:
    """With room for what will be lost, so that adding keeps the structure, as a `scan` needs."""
    return SeriesSums(*totals, *ends, series, jax.tree.map(jnp.zeros_like, totals))


@jax.jit
def _sum(series: Series, sample: Sample, ok: Array) -> SeriesSums:
    u, used = lax.stop_gradient(sample.lower), sample.weights[:, None] > 0
    ends = u.min(axis=0, where=used, initial=1), u.max(axis=0, where=used, initial=0)
    return invalidate(ok, _fresh((sample.nobs, *sums(series, sample)), ends, series))


@jax.jit
def _call(fn: Closure, *args: Any) -> SeriesSums:
    return fn(*args)


def _sharded(
    series: Series, margins: Margins, nan_policy: str, rows: Any, x: Array, weights: Any
) -> SeriesSums:
    def shard(x: Array, weights: Any) -> SeriesSums:
        own, axis = _piece(series, margins, nan_policy, x, weights), rows.spec[0]
        lowest, highest = lax.stop_gradient((own.lowest, own.highest))
        ends = lax.pmin(lowest, axis), lax.pmax(highest, axis)
        return _fresh(lax.psum(own._sums, axis), ends, series)

    specs: Any = {"in_specs": rows.spec, "out_specs": P(), "check_vma": False}
    return jax.shard_map(shard, mesh=rows.mesh, **specs)(x, weights)


@jax.jit
def _add(a: SeriesSums, b: SeriesSums) -> SeriesSums:
    def remainder(x: Array, y: Array) -> Array:
        """What rounding takes from `x + y`, exactly (Knuth's two-sum)."""
        share = (x + y) - x
        return lax.stop_gradient((x - ((x + y) - share)) + (y - share))

    rounded = jax.tree.map(jnp.add, a._sums, b._sums)
    parts = [jax.tree.map(remainder, a._sums, b._sums), *(x.lost for x in (a, b) if x.lost)]
    lost = jax.tree.map(lambda *terms: sum(terms), *parts)
    totals, lost = (jax.tree.map(fn, rounded, lost) for fn in (jnp.add, remainder))
    ends = jnp.minimum(a.lowest, b.lowest), jnp.maximum(a.highest, b.highest)
    nobs, products, squares = totals
    return SeriesSums(nobs, products, squares, *ends, a.series, lost)


@jax.jit
def _means(total: SeriesSums) -> tuple[Statistics, Array]:
    series, n = total.series, total.nobs
    A, squares = jax.tree.map(lambda x: x / n, (total.products, total.squares))
    ok = jnp.all(total.highest > total.lowest) & (n >= 2 if series.uses_nobs else True)
    return Statistics(A, n, squares, None), ok
