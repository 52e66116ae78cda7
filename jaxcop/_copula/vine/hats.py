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

from jaxcop._copula.edges import safe_log
from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import eps, matmul, once
from jaxcop._util.stencil import lookup
from jaxcop.bases import Spline
from jaxcop.bases._basis import Bases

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
    size = 1 << (basis.size - 1).bit_length()
    number = lookup(near.astype(np.int16), _index(jnp.floor(u * count), count))
    number = number.astype(np.int32) & (size - 1)
    tables = (np.resize(x, size).astype(u.dtype) for x in (knots, slopes[:-1], slopes[1:]))
    knot, left, right = (lookup(table, number) for table in tables)
    return number.astype(u.dtype) + (u - knot) * jnp.where(u < knot, left, right)


class Table(NamedTuple):
    """A pair's coefficients, padded. Two spare rows keep every cell's neighbours in range."""

    bases: Bases
    padded: Array

    @classmethod
    def of(cls, pair: Copula, normalised: bool = False) -> "Table":
        """If `normalised`, each row is scaled to integrate to one, as a copula's do."""
        B = pair.coefficients
        if normalised:
            B = B / jnp.sum(B * pair.bases[1].mass.astype(B.dtype)[None], axis=1, keepdims=True)
        height, width = (1 << (size - 1).bit_length() for size in B.shape)
        return cls(
            pair.bases, once(jnp.pad(B, [(0, height + 2 - len(B)), (0, width - B.shape[1])]))
        )

    def density(self, p: Array, q: Array) -> Array:
        """`pdf` at the positions p and q."""
        cell, s, t = self._cell(p, q)
        low, high = (_between(self.padded, cell + k, self._stride, s) for k in (0, 1))
        return low + t * (high - low)

    def cdf(self, axis: int, p: Array, q: Array) -> Array:
        """The conditional cdf of the variable on `axis`, at the positions p and q."""
        (cell, s, t), stride = self._cell(p, q), self._stride
        integrals = self._integrals(axis)
        if axis == 0:
            areas, along, across, s, t = matmul(integrals, self.padded), stride, 1, t, s
        else:
            areas, along, across = matmul(self.padded, integrals.T), 1, stride
        low, high = (_between(self.padded, cell + k, across, s) for k in (0, along))
        width = lookup(self._widths(axis), cell & (stride - 1) if axis else cell >> _bits(stride))
        return _between(areas, cell, across, s) + width * t * (low + t / 2 * (high - low))

    def quantile(self, p: Array, level: Array) -> tuple[Array, Array]:
        """`hinv1` of a normalised table given the position p, and the result's own position."""
        (first, s, _), stride = self._cell(p, jnp.zeros_like(p)), self._stride
        knots, mask = self.bases[1].breaks, self.padded.size - 2 * stride - 1
        # The last knot and the padding get an area of two, so that they start no cell.
        integrals = self._integrals(1)
        integrals[len(knots) - 1 :] = 2 * integrals[len(knots) - 1]
        areas = matmul(self.padded, integrals.T)

        def halve(cell: Array, step: Array) -> tuple[Array, None]:
            ahead = (cell | step) & mask
            return jnp.where(_between(areas, ahead, stride, s) < level, ahead, cell), None

        steps = stride >> np.arange(1, _bits(stride) + 1, dtype=np.int32)
        cell = lax.scan(halve, first, jnp.asarray(steps))[0] & mask
        column, widths = cell & (stride - 1), self._widths(1)
        low, high = (_between(self.padded, cell + k, stride, s) for k in (0, 1))
        rest = (level - _between(areas, cell, stride, s)) * lookup(1 / widths, column)
        root = low + jnp.sqrt(jnp.maximum(low**2 + 2 * (high - low) * rest, 0))
        t = jnp.clip(2 * rest / jnp.maximum(root, jnp.finfo(p.dtype).tiny), 0, 1)
        start = lookup(np.resize(knots, stride).astype(p.dtype), column)
        return start + t * lookup(widths, column), column.astype(p.dtype) + t

    @property
    def _stride(self) -> int:
        return self.padded.shape[1]

    def _cell(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        """The flat index of each point's cell, and the fractions of the way across it."""
        row, column, count = jnp.floor(p), jnp.floor(q), self.padded.size - 2 * self._stride
        return _index(row * self._stride + column, count), p - row, q - column

    def _integrals(self, axis: int) -> np.ndarray:
        """Each function's integral, along the columns, up to each knot."""
        basis = self.bases[axis]
        integrals = np.pad(basis.integrals(basis.breaks), (0, self.padded.shape[axis] - basis.size))
        return integrals.astype(self.padded.dtype)

    def _widths(self, axis: int) -> np.ndarray:
        widths = np.diff(self.bases[axis].breaks)
        return np.resize(widths, self.padded.shape[axis]).astype(self.padded.dtype)


def _between(table: Array, cell: Array, step: int, fraction: Array) -> Array:
    """Interpolate between an entry of the flattened table and the one `step` further on."""
    near = lookup(table.ravel(), cell)
    return near + fraction * (lookup(table.ravel(), cell + step) - near)


def _bits(power: int) -> int:
    return power.bit_length() - 1


def _index(whole: Array, count: int) -> Array:
    """A whole number in a float, modulo a power of two. A conversion would check its range."""
    bits = (whole + 2.0 ** jnp.finfo(whole.dtype).nmant).view(f"i{whole.dtype.itemsize}")
    return (bits & (count - 1)).astype(np.int32)


def log(density: Array) -> Array:
    """`edges.safe_log`. In float64, XLA's own logarithm is not vectorised on a CPU."""
    if density.dtype != np.float64:
        return safe_log(density)
    otherwise = jnp.where(density > -256 * eps(density), -jnp.inf, jnp.nan)
    return jnp.where(density > 0, _log(density), otherwise)


def _log(x: Array) -> Array:
    # x = 2ᵉ m with m between √½ and √2, and log m = 2 artanh s.
    bits = x.view(np.int64)
    exponent = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    m = (bits - (exponent << 52)).view(np.float64)
    s, series = (m - 1) / (m + 1), jnp.zeros_like(x)
    for k in range(_LOG_TERMS, -1, -1):
        series = series * s**2 + 2 / (2 * k + 1)
    return exponent.astype(x.dtype) * float(np.log(2)) + s * series
