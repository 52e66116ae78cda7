"""Tuned kernels for a pair on hat functions, which is what a fitted vine spends its time on.

An edge needs up to three functions of the same two inputs. So each input is located once, as a
*position*: the number of its cell plus the fraction of the way across. The tables are padded to
powers of two, which lets a mask stand in for the bounds check of every look-up. Inputs lie strictly
inside the unit interval, or are NaN. There are no derivatives here: see `links`.
"""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import eps, matmul, once
from jaxcop._util.stencil import lookup
from jaxcop.bases import Spline

# Knots closer than one over this are left to the general kernels.
_MOST_BUCKETS = 2**12
# Terms of the series of the logarithm that float64 needs.
_LOG_TERMS = 10


def serves(pair: Any) -> bool:
    """Whether these kernels can evaluate `pair`."""
    return isinstance(pair, Copula) and all(
        isinstance(basis, Spline) and basis.degree == 1 and _bucket_count(basis) <= _MOST_BUCKETS
        for basis in pair.bases
    )


@cache
def _bucket_count(basis: Spline) -> int:
    """A power of two of equal buckets, so narrow that none holds two knots."""
    return 1 << int(-np.log2(np.diff(basis.knots).min()) + 1)


def position(basis: Any, u: Array) -> Array:
    """The position of each value, from one knot near its bucket and the slopes on both sides."""
    count = _bucket_count(basis)
    knots, slopes = np.array(basis.knots), np.pad(1 / np.diff(basis.knots), 1, mode="edge")
    near = np.searchsorted(knots, np.arange(1, count + 1) / count) - 1
    table = np.stack([near, knots[near], slopes[near], slopes[near + 1]], axis=1).ravel()
    start = 4 * _index(jnp.floor(u * count), count)
    number, knot, left, right = (lookup(table.astype(u.dtype), start + k) for k in range(4))
    return once(number + (u - knot) * jnp.where(u < knot, left, right))


def log_density(pair: Copula, p: Array, q: Array) -> Array:
    """`pair.logpdf` at the positions p and q."""
    rows, t = _Rows.at(pair.coefficients, p), q - jnp.floor(q)
    cell = rows.cell(jnp.floor(q))
    low, high = rows.read(cell), rows.read(cell + 1)
    density = low + t * (high - low)
    logs = jnp.where(density > 0, _log(density), jnp.nan)
    return jnp.where((density <= 0) & (density > -256 * eps(p)), -jnp.inf, logs)


def cdf(pair: Copula, p: Array, q: Array) -> Array:
    """`pair.hfunc1` at the positions p and q."""
    rows, t = _Rows.at(pair.coefficients, p), q - jnp.floor(q)
    cell = rows.cell(jnp.floor(q))
    low, high = rows.read(cell), rows.read(cell + 1)
    width = lookup(_padded(np.diff(pair.bases[1].breaks), rows, p), cell & (rows.stride - 1))
    return _Rows.at(_areas(pair), p).read(cell) + width * t * (low + t / 2 * (high - low))


def quantile(pair: Copula, p: Array, level: Array) -> tuple[Array, Array]:
    """`pair.hinv1` given the position p, and the result's own position."""
    rows, knots, areas = _Rows.at(pair.coefficients, p), pair.bases[1].breaks, _areas(pair)
    # Every row is scaled to end at one, and what lies past its end must never be chosen.
    sums = _Rows.at(areas[:, :-1] / areas[:, -1:], p, fill=2.0, stride=rows.stride)

    def halve(cell: Array, step: Array) -> tuple[Array, None]:
        ahead = (cell | step) & (rows.cells - 1)
        return jnp.where(sums.read(ahead) < level, ahead, cell), None

    steps = rows.stride >> np.arange(1, rows.stride.bit_length(), dtype=np.int32)
    cell = lax.scan(halve, rows.cell(jnp.zeros_like(p)), steps)[0] & (rows.cells - 1)
    column = cell & (rows.stride - 1)
    rows = _Rows.at(pair.coefficients / areas[:, -1:], p)
    low, high = rows.read(cell), rows.read(cell + 1)
    widths = _padded(np.diff(knots), rows, p)
    rest = (level - sums.read(cell)) * lookup(1 / widths, column)
    root = low + jnp.sqrt(jnp.maximum(low**2 + 2 * (high - low) * rest, 0))
    t = once(jnp.clip(2 * rest / jnp.maximum(root, jnp.finfo(p.dtype).tiny), 0, 1))
    value = lookup(_padded(knots, rows, p), column) + t * lookup(widths, column)
    return value, once(column.astype(p.dtype) + t)


class _Rows(NamedTuple):
    """A table's rows, interpolated at one position for each point."""

    table: Array
    row: Array
    fraction: Array
    stride: int
    cells: int

    @classmethod
    def at(cls, table: Array, p: Array, fill: float = 0.0, stride: int | None = None) -> "_Rows":
        height, width = (1 << (size - 1).bit_length() for size in table.shape)
        stride = stride or width
        # Two more rows keep the neighbours of every cell in range.
        padding = [(0, height + 2 - len(table)), (0, stride - table.shape[1])]
        flat = once(jnp.pad(table, padding, constant_values=fill).ravel())
        return cls(flat, jnp.floor(p), p - jnp.floor(p), stride, height * stride)

    def cell(self, column: Array) -> Array:
        return _index(self.row * self.stride + column, self.cells)

    def read(self, cell: Array) -> Array:
        near = lookup(self.table, cell)
        return near + self.fraction * (lookup(self.table, cell + self.stride) - near)


def _areas(pair: Copula) -> Array:
    """Each row's integral up to each knot."""
    basis = pair.bases[1]
    return matmul(pair.coefficients, basis.integrals(basis.breaks).T.astype(pair.coefficients.dtype))


def _padded(values: np.ndarray, rows: _Rows, like: Array) -> np.ndarray:
    return np.pad(values, (0, rows.stride - len(values)), mode="edge").astype(like.dtype)


def _index(whole: Array, count: int) -> Array:
    """A whole number in a float, modulo a power of two. A conversion would check its range."""
    bits = (whole + 2.0 ** jnp.finfo(whole.dtype).nmant).view(f"i{whole.dtype.itemsize}")
    return (bits & (count - 1)).astype(np.int32)


def _log(x: Array) -> Array:
    """The logarithm of a positive number. In float64, XLA's own is not vectorised on a CPU."""
    if x.dtype != np.float64:
        return jnp.log(x)
    # x = 2ᵉ m with m between √½ and √2, and log m = 2 artanh s.
    bits = x.view(np.int64)
    exponent = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    m = (bits - (exponent << 52)).view(np.float64)
    s, series = (m - 1) / (m + 1), jnp.zeros_like(x)
    for k in range(_LOG_TERMS, -1, -1):
        series = series * s**2 + 2 / (2 * k + 1)
    return exponent.astype(x.dtype) * float(np.log(2)) + s * series
