"""Maximise a likelihood over a chart, and differentiate the maximum rather than the search."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import divide, eps, matmul
from jaxcop._util.krylov import solve_symmetric
from jaxcop._util.linalg import solve_definite
from jaxcop._util.solve import solve
from jaxcop.estimation._likelihood.lbfgs import descend
from jaxcop.estimation._parametric.charts import Chart, Matrices
from jaxcop.estimation._parametric.likelihood import Likelihood, Points

# A search usually takes 3 to 30.
_MOST_STEPS = 200
# Up to this many coordinates, those of 23 variables, a whole Hessian is cheap beside the loss.
_MOST_DENSE = 256
# The first step is at least this long, so that it measures the curvature. Where few rows carry
# information the gradient is small, and would otherwise pass for convergence.
_PROBE = 0.02
# Mean log densities that differ by fewer roundings than this are taken as equal.
_ROUNDINGS = 64
# A matrix is sought to this in each coordinate, or to the root of the machine's epsilon.
_FINEST = 1e-7


class Solution(NamedTuple):
    """The coordinates found, the loss there, the steps taken, and whether they converged."""

    z: Array
    loss: Array
    steps: Array
    converged: Array


def maximise(chart: Chart, likelihood: Likelihood, flips: Array) -> Solution:
    """The likeliest member. The derivative is implicit, and zero in a coordinate at a bound."""
    x, found = solve(_Maximum(chart, likelihood, flips))
    return found._replace(z=x[:-1], loss=x[-1])


class _Maximum(NamedTuple):
    """The `Problem` of a chart's coordinates and, after them, minus the mean log-likelihood."""

    chart: Chart
    likelihood: Likelihood
    flips: Array

    def search(self) -> tuple[Array, Solution]:
        found = (_dense if len(self.chart.start) <= _MOST_DENSE else _limited)(self)
        return jnp.append(found.z, found.loss), found

    def residual(self, x: Array) -> Array:
        loss, gradient = jax.value_and_grad(self.loss)(x[:-1])
        return jnp.append(gradient, x[-1] - loss)

    def correction(self, x: Array, found: Solution, residual: Array) -> Array:
        z, (low, high) = x[:-1], self.chart.bounds
        free = (z > low) & (z < high)

        def curvature(v: Array) -> Array:
            product = jax.jvp(jax.grad(self.loss), (z,), (jnp.where(free, v, 0),))[1]
            return jnp.where(free, product, v)

        inverse = solve_symmetric if isinstance(self.chart, Matrices) else _solve_small
        # The loss is level in the coordinates that move, so their motion does not change it.
        return -jnp.append(inverse(curvature, jnp.where(free, residual[:-1], 0)), residual[-1])

    def loss(self, z: Array) -> Array:
        """For any derivative: the loop has a fixed length, and skips the terms that are empty."""
        plain = self.likelihood.over_points(partial(self._at_points, z))
        if (boxes := self.likelihood.boxes) is None:
            return plain

        def add(total: Array, index: Array) -> tuple[Array, None]:
            term = partial(self._term, index=index)
            return total + lax.cond(index < boxes.slots.blocks, term, lambda z: 0 * z[0], z), None

        indices = np.arange(boxes.slots.most_blocks, dtype=np.int32)
        return lax.scan(jax.checkpoint(add, prevent_cse=False), plain, indices)[0]

    def loss_and_gradient(self, z: Array) -> tuple[Array, Array]:
        """For the search: each block is worked once, and the loop is as long as the data need."""
        derive = jax.value_and_grad if isinstance(self.chart, Matrices) else _value_and_slopes
        block = jax.jit(lambda points: derive(partial(self._at_points, points=points))(z))
        plain = self.likelihood.over_points(block)
        if (boxes := self.likelihood.boxes) is None:
            return plain

        def add(index: Array, total: tuple[Array, Array]) -> tuple[Array, Array]:
            return jax.tree.map(jnp.add, total, derive(partial(self._term, index=index))(z))

        return lax.fori_loop(np.int32(0), boxes.slots.blocks, add, plain)

    def _at_points(self, z: Array, points: Points) -> Array:
        return -points.term(self.chart.copula(z), self.flips) / self.likelihood.nobs

    def _term(self, z: Array, index: Array) -> Array:
        boxes, nobs = self.likelihood.boxes, self.likelihood.nobs
        assert boxes is not None
        return -boxes.term(self.chart.copula(z), self.flips, index) / nobs


class _Search(NamedTuple):
    z: Array
    loss: Array
    gradient: Array
    hessian: Array
    direction: Array
    reach: Array  # The share of the direction to try next.
    steps: Array


def _dense(problem: _Maximum) -> Solution:
    """BFGS between bounds. The loss appears once in the loop, and so is compiled once."""
    (low, high), z = problem.chart.bounds, problem.chart.start
    # The last step is taken unseen, and leaves an error of about its size to the power 1.6.
    tolerance = jnp.maximum(eps(z) ** 0.36 / 8, 4 * problem.chart.noise).astype(z.dtype)
    identity = jnp.eye(len(z), dtype=z.dtype)

    def step(state: _Search) -> _Search:
        trial = jnp.clip(state.z + state.reach * state.direction, low, high)
        loss, gradient = problem.loss_and_gradient(trial)
        finite = jnp.isfinite(loss + gradient.sum())
        s, y = trial - state.z, jnp.where(finite, gradient - state.gradient, 0)
        updated = _update(state.hessian, s, y, first=state.steps == 1)
        hessian = jnp.where(finite & (state.steps > 0), updated, state.hessian)
        slack = _ROUNDINGS * eps(z) * (1 + jnp.abs(loss)) + problem.chart.noise
        better = finite & (loss <= state.loss + slack)
        here, loss, gradient = jax.tree.map(
            partial(jnp.where, better), (trial, loss, gradient), state[:3]
        )
        free = ~(((here <= low) & (gradient > 0)) | ((here >= high) & (gradient < 0)))
        reduced = jnp.where(free[:, None] & free[None], hessian, identity)
        downhill = -jnp.where(free, gradient, 0)
        direction = _solve(reduced, downhill)
        # Along a ridge that the data cannot resolve, rounding can make the Hessian singular.
        sound = jnp.isfinite(direction).all() & (jnp.sum(direction * downhill) >= 0)
        hessian, direction = (
            jnp.where(sound, hessian, identity),
            jnp.where(sound, direction, downhill),
        )
        size = jnp.abs(direction).max()
        direction *= divide(jnp.clip(size, jnp.where(state.steps == 0, _PROBE, 0), 1), size)
        reach = jnp.where(better, jnp.minimum(2 * state.reach, 1), state.reach / 2)
        return _Search(here, loss, gradient, hessian, direction, reach, state.steps + 1)

    def unfinished(state: _Search) -> Array:
        moving = state.reach * jnp.abs(state.direction).max() > tolerance
        return (state.steps == 0) | (moving & (state.steps < _MOST_STEPS))

    zero = jnp.zeros((), z.dtype)
    first = _Search(
        z, zero + jnp.inf, jnp.zeros_like(z), identity, jnp.zeros_like(z), zero + 1, zero
    )
    last = lax.while_loop(unfinished, step, first)
    converged = jnp.isfinite(last.loss) & (jnp.abs(last.direction).max() < jnp.sqrt(tolerance))
    end = jnp.clip(last.z + jnp.where(last.reach == 1, last.direction, 0), low, high)
    return Solution(
        end, last.loss + jnp.sum(last.gradient * (end - last.z)) / 2, last.steps, converged
    )


def _update(hessian: Array, s: Array, y: Array, first: Array) -> Array:
    """BFGS's rule. Where the loss bends the wrong way, the next step is made longer."""
    bend = jnp.sum(s * y)
    scaled = jnp.where(first, bend / jnp.sum(s * s), 1) * hessian
    product = matmul(scaled, s)
    updated = scaled - jnp.outer(product, product) / jnp.sum(s * product) + jnp.outer(y, y) / bend
    return jnp.where(bend > 0, updated, hessian / 2)


def _limited(problem: _Maximum) -> Solution:
    """L-BFGS, for a large matrix."""

    evaluate, start = jax.jit(problem.loss_and_gradient), problem.chart.start

    def loss(z: Array) -> Array:
        """The tangent plane, since optax differentiates the loss by itself."""
        value, gradient = evaluate(fixed := lax.stop_gradient(z))
        return value + jnp.sum(gradient * (z - fixed))

    finest = jnp.maximum(max(math.sqrt(eps(start)), _FINEST), problem.chart.noise)
    tolerance = finest * math.sqrt(len(start))
    z, descent = descend(loss, start, tolerance=tolerance, max_steps=_MOST_STEPS)
    return Solution(z, descent.value, descent.steps, descent.slope < jnp.sqrt(finest * len(start)))


def _value_and_slopes(fn: Callable[[Array], Array]) -> Callable[[Array], tuple[Array, Array]]:
    """`value_and_grad` by forward mode, which for a few coordinates stores nothing."""

    def both(z: Array) -> tuple[Array, Array]:
        along = jax.vmap(lambda change: jax.jvp(fn, (z,), (change,)), out_axes=(None, 0))
        return along(jnp.eye(len(z), dtype=z.dtype))

    return both


def _solve_small(product: Callable[[Array], Array], y: Array) -> Array:
    return _solve(jax.vmap(product)(jnp.eye(len(y), dtype=y.dtype)), y)


def _solve(matrix: Array, y: Array) -> Array:
    """Solve linear equations: one or two by Cramer's rule, which needs no kernel of its own."""
    if len(y) > 2:
        return solve_definite(matrix, y)
    if len(y) == 1:
        return y / matrix[0]
    (a, b), (c, d) = matrix
    return jnp.stack([d * y[0] - b * y[1], a * y[1] - c * y[0]]) / (a * d - b * c)
