"""Student's distribution for `x = t/√ν`, with derivatives in ν, which `betainc` lacks.

The score `s = √(ν log(1 + x²))` is nearly normal: its density is proportional to
`exp(−s²/2) g(s)`, with `g(s) = exprel(−s²/ν)^(−1/2)`. Its Mills ratio is smooth, so a small table
made for each call gives both tails to relative accuracy at the cost of one polynomial a point.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import matmul
from jaxcop._util.quadrature import chebyshev, gauss
from jaxcop.reference._special import exprel, horner, logrel, sign
from jaxcop.reference._unit import Unit

# Cells are equal in log(1 + s), and end where the tail underflows in float64.
_CELLS, _DEGREE, _LAST_SCORE = 32, 8, 39.0
_WIDTH = math.log1p(_LAST_SCORE) / _CELLS
_SCORES = np.expm1(_WIDTH * (np.arange(_CELLS)[None, :] + chebyshev(_DEGREE + 1)[:, None]))
_TO_POWERS = np.linalg.inv(np.vander(2 * chebyshev(_DEGREE + 1) - 1, increasing=True))
_RULE = gauss(np.array([0.0, 1.0]), 32)
_NEWTON_STEPS = 4


def log_mills(s: Array, df: Array) -> Array:
    """`log ∫ exp((s² − r²)/2) g(r) dr` over r ≥ s, by quadrature."""
    nodes, weights = (jnp.asarray(x, s.dtype).reshape(-1, *[1] * s.ndim) for x in _RULE)
    # Over this length the exponent falls by 36.
    length = 72 / (s + jnp.sqrt(s**2 + 72))
    s, df, step = s[None], jnp.broadcast_to(df, s.shape)[None], nodes * length[None]
    integrand = jnp.exp(-step * (s + step / 2)) * lax.rsqrt(exprel(-((s + step) ** 2) / df))
    return jnp.log(length * jnp.sum(weights * integrand, axis=0))


def log1p_square(x: Array) -> Array:
    """`log(1 + x²)` for x ≥ 0, without overflow."""
    large = jnp.where(x > 1, x, 1)
    return 2 * jnp.log(large) + jnp.log1p(jnp.where(x > 1, 1 / large, x) ** 2)


class StudentTable(NamedTuple):
    """The distribution with `df` degrees of freedom."""

    df: Array
    powers: Array  # Of log(M(s)/M(0)) on each cell, for the Mills ratio M.
    log_half: Array  # log M(0), half the mass before normalising.

    @classmethod
    def build(cls, df: Array) -> Self:
        values = log_mills(jnp.asarray(_SCORES, df.dtype), df)
        # Each cell is fitted about its first value, to keep the digits of float32.
        powers = matmul(jnp.asarray(_TO_POWERS, df.dtype), values - values[:1])
        return cls(df, powers.at[0].add(values[0] - values[0, 0]), values[0, 0])

    def _log_ratio(self, s: Array) -> Array:
        position = jnp.log1p(jnp.minimum(s, _LAST_SCORE)) / _WIDTH
        cell = jnp.clip(position.astype(jnp.int32), 0, _CELLS - 1)
        powers = [row.at[cell].get(mode="promise_in_bounds") for row in self.powers]
        return horner(powers, 2 * (position - cell.astype(s.dtype)) - 1)

    def logpdf(self, x: Array) -> Array:
        peak = jnp.log(self.df / 4) / 2 - self.log_half
        return peak - (self.df + 1) / 2 * log1p_square(jnp.abs(x))

    def widen(self, spread: Array, z: Array) -> Array:
        """The scale of a spherical vector's further coordinates, once z is known too."""
        return jnp.hypot(spread, z)

    def cdf(self, x: Array) -> Unit:
        size = jnp.minimum(sign(x) * x, jnp.finfo(x.dtype).max)
        # Near 0 the square root is taken apart, as it has no derivative there.
        near = size < 0.1
        small, large = jnp.where(near, size, 0), jnp.where(near, 1, size)
        square = jnp.where(near, logrel(small**2), log1p_square(large))
        s = jnp.where(near, small, 1) * jnp.sqrt(self.df * square)
        tail = jnp.exp(self._log_ratio(s) - s**2 / 2) / 2
        return Unit(tail).flip(~(x < 0))

    def quantile(self, u: Unit) -> Array:
        target = jnp.log(2 * jnp.where(u.value < 0.5, u.value, u.rest))

        def newton(table: StudentTable, target: Array, s: Array) -> Array:
            log_ratio = table._log_ratio(s)
            run = jnp.exp(log_ratio + table.log_half) * jnp.sqrt(exprel(-(s**2) / table.df))
            return s + (log_ratio - s**2 / 2 - target) * run

        # The start solves s²/2 + s/M(0) = −target, which is right at both ends.
        table, level = lax.stop_gradient((self, target))
        slope = jnp.exp(-table.log_half)
        s = jnp.sqrt(slope**2 - 2 * level) - slope
        s = lax.fori_loop(0, _NEWTON_STEPS, lambda _, s: newton(table, level, s), s)
        # A last step from the solution carries its implicit derivative.
        s = newton(self, target, s)
        y = s**2 / self.df
        return sign(u.value - 0.5) * s * jnp.sqrt(exprel(-y) / self.df) * jnp.exp(y / 2)
