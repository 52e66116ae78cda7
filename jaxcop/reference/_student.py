"""Student's distribution for `x = t/√ν`, with derivatives in ν, which `betainc` lacks.

The score `s = √(ν log(1 + x²))` is nearly normal: its density is proportional to
`exp(−s²/2) g(s)`, with `g(s) = exprel(−s²/ν)^(−1/2)`. Its Mills ratio is smooth in s and in 1/ν,
so a table of polynomials gives both tails to relative accuracy at the cost of one of them a point.
"""

import math
from functools import cache
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.unit import Unit
from jaxcop._util.quadrature import chebyshev, gauss
from jaxcop.reference._special import exprel, horner, logrel, sign

# Cells are equal in log(1 + s), and end where the tail underflows in float64.
_CELLS, _DEGREE, _LAST_SCORE = 32, 8, 39.0
_WIDTH = math.log1p(_LAST_SCORE) / _CELLS
# Bands of ν are equal in log(1 + _BEND/ν), since the last cell changes fastest near ν = _BEND.
_BANDS, _BAND_DEGREE, _BEND = 12, 12, 200.0
_BAND_WIDTH = math.log1p(_BEND) / _BANDS
_NEWTON_STEPS = 5


def _log_mills(s: np.ndarray, inverse_df: np.ndarray) -> np.ndarray:
    """`log ∫ exp((s² − r²)/2) g(r) dr` over r ≥ s, by quadrature."""
    nodes, weights = gauss(np.array([0.0, 1.0]), 32)
    # Over this length the exponent falls by 36.
    length = 72 / (s + np.sqrt(s**2 + 72))
    step = length[..., None] * nodes
    y = np.maximum((s[..., None] + step) ** 2 * inverse_df[..., None], 1e-300)
    integrand = np.exp(-step * (s[..., None] + step / 2)) * np.sqrt(y / -np.expm1(-y))
    return np.log(length * np.sum(integrand * weights, axis=-1))


def _to_powers(values: np.ndarray) -> np.ndarray:
    """From values at Chebyshev points along the first axis to powers of a variable in [−1, 1]."""
    vander = np.vander(2 * chebyshev(len(values)) - 1, increasing=True)
    # Each polynomial is fitted about its first value, which keeps its digits.
    powers = np.linalg.solve(vander, (values - values[:1]).reshape(len(values), -1))
    powers[0] += values[0].ravel()
    return powers.reshape(values.shape)


@cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    """The fields of `StudentTable` as polynomials on each band: axes for the power and the band."""
    scores = np.expm1(_WIDTH * np.add.outer(chebyshev(_DEGREE + 1), np.arange(_CELLS)))
    bands = np.add.outer(chebyshev(_BAND_DEGREE + 1), np.arange(_BANDS))
    values = _log_mills(scores[..., None, None], np.expm1(_BAND_WIDTH * bands) / _BEND)
    powers = np.moveaxis(_to_powers(values - values[0, 0]), (0, 1), (2, 3))
    return _to_powers(powers), _to_powers(values[0, 0])


@jax.custom_jvp
def log1p_square(x: Array) -> Array:
    """`log(1 + x²)`, without overflow."""
    size = jnp.abs(x)
    return 2 * jnp.log(jnp.maximum(size, 1)) + jnp.log1p(jnp.where(size > 1, 1 / size, size) ** 2)


@log1p_square.defjvp
def _log1p_square_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (change,) = primals, tangents
    # The slope 2x/(1 + x²) is the same at x and at 1/x.
    large = jnp.abs(x) > 1
    small = jnp.where(large, 1, x) / jnp.where(large, x, 1)
    return log1p_square(x), 2 * small / (1 + small**2) * change


class StudentTable(NamedTuple):
    """The distribution with `df` degrees of freedom."""

    df: Array
    powers: Array  # Of log(M(s)/M(0)) on each cell, for the Mills ratio M.
    log_half: Array  # log M(0), half the mass before normalising.

    @classmethod
    def build(cls, df: Array) -> Self:
        position = jnp.log1p(_BEND / df) / _BAND_WIDTH
        band = jnp.clip(position.astype(jnp.int32), 0, _BANDS - 1)
        x = 2 * (position - band.astype(df.dtype)) - 1
        return cls(df, *(horner(jnp.asarray(table, df.dtype)[:, band], x) for table in _tables()))

    def _log_ratio(self, s: Array) -> Array:
        position = jnp.log1p(jnp.minimum(s, _LAST_SCORE)) / _WIDTH
        cell = jnp.clip(position.astype(jnp.int32), 0, _CELLS - 1)
        powers = [row.at[cell].get(mode="promise_in_bounds") for row in self.powers]
        return horner(powers, 2 * (position - cell.astype(s.dtype)) - 1)

    def _run(self, s: Array, log_ratio: Array) -> Array:
        """How fast the score grows as the logarithm of the tail falls."""
        return jnp.exp(log_ratio + self.log_half) * jnp.sqrt(exprel(-(s**2) / self.df))

    def logpdf(self, x: Array) -> Array:
        peak = jnp.log(self.df / 4) / 2 - self.log_half
        return peak - (self.df + 1) / 2 * log1p_square(x)

    def widen(self, spread: Array, z: Array) -> Array:
        """The scale of a spherical vector's further coordinates, once z is known too."""
        return spread * jnp.exp(log1p_square(z / spread) / 2)

    def cdf(self, x: Array) -> Unit:
        size = jnp.minimum(sign(x) * x, jnp.finfo(x.dtype).max)
        # Near 0 the square root is taken apart, as it has no derivative there.
        near = size < 0.1
        small, large = jnp.where(near, size, 0), jnp.where(near, 1, size)
        square = jnp.where(near, logrel(small**2), log1p_square(large))
        s = jnp.where(near, small, 1) * jnp.sqrt(self.df * square)
        tail = jnp.exp(_log_tail(self, s)) / 2
        return Unit(tail).flip(~(x < 0))

    def quantile(self, u: Unit) -> Array:
        s = _score(self, jnp.log(2 * jnp.where(u.value < 0.5, u.value, u.rest)))
        y = s**2 / self.df
        return sign(u.value - 0.5) * s * jnp.sqrt(exprel(-y) / self.df) * jnp.exp(y / 2)


@jax.custom_jvp
def _log_tail(table: StudentTable, s: Array) -> Array:
    """The logarithm of the probability that the score exceeds s."""
    return table._log_ratio(s) - s**2 / 2


@_log_tail.defjvp
def _log_tail_jvp(
    primals: tuple[StudentTable, Array], tangents: tuple[StudentTable, Array]
) -> tuple[Array, Array]:
    (table, s), (change, move) = primals, tangents
    value, near = _log_tail(table, s), jnp.minimum(s, _LAST_SCORE)
    run = table._run(near, jnp.where(s < _LAST_SCORE, value + near**2 / 2, 0))
    return value, change._log_ratio(s) - move / run


@jax.custom_jvp
def _score(table: StudentTable, log_tail: Array) -> Array:
    """The inverse of `_log_tail`."""

    def newton(_: Array, s: Array) -> Array:
        log_ratio = table._log_ratio(s)
        return s + (log_ratio - s**2 / 2 - log_tail) * table._run(s, log_ratio)

    # The start solves s²/2 + s/M(0) = −log_tail, which is right at both ends.
    slope = jnp.exp(-table.log_half)
    return lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.sqrt(slope**2 - 2 * log_tail) - slope)


@_score.defjvp
def _score_jvp(
    primals: tuple[StudentTable, Array], tangents: tuple[StudentTable, Array]
) -> tuple[Array, Array]:
    (table, log_tail), (change, move) = primals, tangents
    s = _score(table, log_tail)
    return s, (change._log_ratio(s) - move) * table._run(s, log_tail + s**2 / 2)
