"""Scale a non-negative table on partitions of unity until its margins are uniform."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import divide, eps, matmul
from jaxcop._util.derivatives import with_value
from jaxcop._util.pytree import pytree, static
from jaxcop._util.solve import solve
from jaxcop._util.stages import when
from jaxcop.admissibility._margins import Margins, margins
from jaxcop.bases._basis import Bases

_MAX_STEPS = 200
# Newton's step is damped by the error over this.
_DAMPING_RATIO = 8
# In a batch a Newton step costs about sixty sweeps, and several are needed.
_MAX_SWEEPS = 200
# The stretch of a sweep is one half after so many sweeps, and stops short of amplifying rounding.
_HALFWAY, _MOST_STRETCH = 20, 0.75
# Margins are uniform to this many epsilons: the rounding of a logarithm, its exponential and a sum.
_ROUNDING = 32


@partial(jax.jit, static_argnums=1, static_argnames="near")
def balance(logits: Array, bases: Bases, *, near: bool = False) -> Copula:
    """The copula with coefficients `exp(logits[i, j] + fᵢ + gⱼ)`: Sinkhorn's scaling.

    The bases are partitions of unity, and `logits` has one axis for each. Entries may be −∞. The
    result is valid, with margins uniform to rounding, even where the scaling does not converge.
    Derivatives are those of the solution.

    Say that the logits are `near` if their margins are about uniform already. Newton's method then
    needs no sweeps, and half as much is compiled.
    """
    axes = margins(bases, logits.dtype)
    volumes = axes.multiply(jnp.asarray(axes.mass))
    log_table, error = solve(_Scaling(logits.reshape(axes.shape) + jnp.log(volumes), bases, near))
    table = jnp.exp(log_table)
    fixed = lax.stop_gradient(table)
    repaired = when(error > _tolerance(table), partial(_repair, fixed, axes), fixed)
    return Copula((with_value(table, repaired) / volumes).reshape(logits.shape), bases)


class _Progress(NamedTuple):
    log_table: Array
    gaps: Array  # What each slice lacks of its mass.
    error: Array  # The largest gap, as a share of that mass.
    steps: Array


@pytree
class _Scaling:
    """The `Problem` of the log probabilities that differ from `start` by effects alone."""

    start: Array
    bases: Bases = static()
    near: bool = static()

    @property
    def axes(self) -> Margins:
        return margins(self.bases, self.start.dtype)

    def search(self) -> tuple[Array, Array]:
        """The log table, and its error."""
        axes, log_table, error = self.axes, self.start, jnp.ones((), self.start.dtype)

        # Sweeps crawl when the table is nearly a permutation. Newton's method does not, and damping
        # it by the error keeps its steps short while that is large.
        def newton(state: _Progress) -> Array:
            damping = state.error / _DAMPING_RATIO + _tolerance(log_table)
            effects = axes.effects(jnp.exp(state.log_table), state.gaps, damping)
            return state.log_table + axes.add(effects)

        def step(state: _Progress) -> _Progress:
            log_table = when(state.steps > 0, partial(newton, state), state.log_table)
            log_table = log_table if self.near else _sweep(log_table, axes)
            gaps = axes.mass - axes.of(jnp.exp(log_table))
            return _Progress(log_table, gaps, jnp.abs(gaps / axes.mass).max(), state.steps + 1)

        def unfinished(state: _Progress) -> Array:
            return (state.error > _tolerance(log_table)) & (state.steps < _MAX_STEPS)

        if len(self.bases) == 2 and not self.near:
            # Once every row and column holds a one, none can underflow.
            for axis in (1, 0):
                log_table -= log_table.max(axis, keepdims=True)
            rows, columns, left, _ = _sweeps(jnp.exp(log_table), axes)
            log_table += jnp.log(rows)[:, None] + jnp.log(columns)[None]
            error = jnp.minimum(left, 1)
        first = _Progress(log_table, jnp.zeros_like(axes.mass), error, jnp.int32(0))
        last = lax.while_loop(unfinished, step, first)
        return last.log_table, last.error

    def residual(self, log_table: Array) -> Array:
        """Zero but for effects, which `correction` takes out."""
        return log_table - self.start

    def correction(self, log_table: Array, error: Array, residual: Array) -> Array:
        axes, table = self.axes, jnp.exp(log_table)
        effects = axes.effects(table, axes.of(table * residual), _tolerance(table))
        return axes.add(effects) - residual


def _sweep(log_table: Array, axes: Margins) -> Array:
    """Give each axis in turn its margin, in logarithms, which cannot underflow."""
    for across, side in zip((1, 0), axes, strict=True):
        log_table += jnp.expand_dims(side.sweep(jax.nn.logsumexp(log_table, across)), across)
    return log_table


class _Factors(NamedTuple):
    rows: Array
    columns: Array
    error: Array
    sweeps: Array


def _sweeps(table: Array, axes: Margins) -> _Factors:
    """Sinkhorn's factors for a matrix, over-relaxed.

    A sweep is two products with a vector. Each correction r is stretched to about `r¹⁺ʷ`, and w
    grows with the sweeps: an easy matrix is done before w is too large for it.
    """
    limit = float(jnp.finfo(table.dtype).max) ** 0.25

    def correct(factors: Array, sums: Array, mass: np.ndarray, w: Array) -> tuple[Array, Array]:
        margin = factors * sums
        gap = (mass - margin) / (mass + margin)
        return jnp.clip(mass / sums * (1 + w * gap) / (1 - w * gap), 1 / limit, limit), gap

    def sweep(state: _Factors) -> _Factors:
        w = jnp.minimum(state.sweeps / (state.sweeps + _HALFWAY), _MOST_STRETCH)
        rows, first = correct(state.rows, matmul(table, state.columns), axes.rows.mass, w)
        columns, second = correct(state.columns, matmul(rows, table), axes.columns.mass, w)
        # The gaps are half of the errors before the corrections, which bound those after.
        error = 2 * jnp.maximum(jnp.abs(first).max(), jnp.abs(second).max())
        return _Factors(rows, columns, error, state.sweeps + 1)

    def unfinished(state: _Factors) -> Array:
        return (state.error > _tolerance(table) / 2) & (state.sweeps < _MAX_SWEEPS)

    rows, columns, one = (np.ones(shape, table.dtype) for shape in (*table.shape, ()))
    return lax.while_loop(unfinished, sweep, _Factors(rows, columns, one, 0 * one))


def _repair(table: Array, axes: Margins) -> Array:
    """Scale down the slices that are too heavy, then spread what is missing independently."""
    table *= axes.multiply(axes.mass / jnp.maximum(axes.of(table), axes.mass))
    missing = jnp.maximum(axes.mass - axes.of(table), 0)
    total = missing.sum() / sum(side.slices.shape[1] for side in axes)
    return table + total * axes.multiply(divide(missing, total))


def _tolerance(table: Array) -> float:
    return _ROUNDING * eps(table)
