"""The likelihood of boxes under a log-linear model with uniform margins: its mode and its motion.

EM alone crawls where a box hides most of what a point would tell, as for two rare flags. So this
is Newton's method on the observed information, which is the complete data's less the E step's
derivative (Louis 1982). Conjugate gradients need only its products, and the complete data's
information preconditions them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop._util.arrays import axis_sums, divide, eps, matmul
from jaxcop.admissibility._balance import potentials, scale
from jaxcop.estimation._loglinear.binning import Binned
from jaxcop.estimation._loglinear.model import Model, exp_shares

_MAX_STEPS = 100
_MAX_PRODUCTS = 300
# A step's equations are solved until their residual has shrunk by this factor.
_FORCING = 0.05
# The first trust region: the root mean square of the change in the log density.
_FIRST_RADIUS = 0.25


class Mode(NamedTuple):
    """A point of the model, and how the solver fared in reaching it."""

    coefficients: Array
    log_shares: Array
    converged: Array
    steps: Array


class Posterior(NamedTuple):
    """The log posterior of one observation: `precision` is the prior's over their number."""

    model: Model
    binned: Binned
    precision: Array

    def table(self, log_shares: Array) -> Array:
        """The E step."""
        if self.binned.boxes is None:
            return self.binned.points
        return self.binned.expected(exp_shares(log_shares - self.model.independence))


class _Expansion(NamedTuple):
    """The log posterior about one point, as a function of the coefficients alone."""

    score: Callable[[Posterior, Array, Array], Array]
    information: Callable[[Array], Array]
    level: Callable[[Array], Array]


def _expand(posterior: Posterior, coefficients: Array, log_shares: Array) -> _Expansion:
    model, shares = posterior.model, exp_shares(log_shares)
    solve = potentials(shares, model.masses)

    def effects(table: Array) -> Array:
        return solve(axis_sums(table))

    def level(change: Array) -> Array:
        """A change of the log shares, less the row and column effects that keep the margins."""
        return change - effects(shares * change)

    # A box spread by the model need not add up to uniform margins. These are the Lagrange
    # multipliers of that constraint, and without boxes they are one.
    multipliers = 1 + effects(posterior.table(log_shares) - shares)

    def score(posterior: Posterior, coefficients: Array, log_shares: Array) -> Array:
        residual = posterior.table(log_shares) - multipliers * exp_shares(log_shares)
        residual -= shares * effects(residual)
        return posterior.model.statistics(residual) - posterior.precision * coefficients

    _, slope = jax.linearize(partial(score, posterior), coefficients, log_shares)
    return _Expansion(score, lambda change: -slope(change, level(model.terms(change))), level)


class _Search(NamedTuple):
    # The best point, the step to try from it, its score, and the gain that the step promises.
    # Vectors are whitened: times the root, they are changes of the coefficients.
    mode: Mode
    step: Array
    score: Array
    promise: Array
    radius: Array


def maximise(posterior: Posterior, start: Mode, root: Array, tolerance: Array) -> Mode:
    """Climb from `start` by trust regions (Steihaug 1983). Without boxes, return it as it is.

    Args:
        root: R such that `RᵀR` is near the inverse of the complete data's information.
        tolerance: It stops when Newton's step would have this squared length.
    """
    model, boxes = posterior.model, posterior.binned.boxes
    assert boxes is not None

    def iterate(search: _Search) -> _Search:
        mode, step, old_score, promise, radius = search
        change = matmul(step, root)
        coefficients = mode.coefficients + change
        log_shares = scale(mode.log_shares + model.terms(change), model.masses)
        expansion = _expand(posterior, coefficients, log_shares)
        score = matmul(root, expansion.score(posterior, coefficients, log_shares))
        # The trapezoidal rule gives the gain, which float32 would lose in a difference of values.
        gain, length = _dot(step, old_score + score) / 2, jnp.sqrt(_dot(step, step))
        accept = gain >= 0
        grown = jnp.where(gain >= 0.75 * promise, jnp.maximum(radius, 2 * length), radius)
        radius = jnp.where(gain >= 0.25 * promise, grown, length / 4)

        def product(vector: Array) -> Array:
            return matmul(root, expansion.information(matmul(vector, root)))

        target = jnp.where(accept, score, 0)
        ahead, residual = _conjugate_gradients(product, target, _FORCING, radius)
        promise = _dot(ahead, score + residual) / 2
        # A step may also promise little because the region has shrunk.
        solved = _dot(residual, residual) <= _FORCING**2 * _dot(score, score) + tolerance**2
        done = solved & (2 * promise <= tolerance)
        reached = Mode(coefficients, log_shares, done, mode.steps)
        forward = _Search(reached, ahead, score, promise, radius)
        back = _Search(mode, step / 4, old_score, _dot(step, old_score) / 8, radius)
        search = jax.tree.map(partial(jnp.where, accept), forward, back)
        return search._replace(mode=search.mode._replace(steps=mode.steps + 1))

    # Faulty data give NaN, and should not hold up a batch.
    needed = boxes.present & jnp.isfinite(start.coefficients).all()

    def unfinished(search: _Search) -> Array:
        return needed & ~search.mode.converged & (search.mode.steps < start.steps + _MAX_STEPS)

    zeros, zero = jnp.zeros_like(start.coefficients), jnp.zeros_like(tolerance)
    first = start._replace(converged=start.converged & ~boxes.present)
    search = _Search(first, zeros, zeros, zero, zero + _FIRST_RADIUS)
    return lax.while_loop(unfinished, iterate, search).mode


def motion(posterior: Posterior, change: Posterior, mode: Mode) -> tuple[Array, Array]:
    """How the mode's coefficients and log shares follow a `change` of the posterior.

    The score stays zero, so the mode moves by the inverse information times the score's change.
    """
    model, coefficients, log_shares = posterior.model, mode.coefficients, mode.log_shares
    score, information, level = _expand(posterior, coefficients, log_shares)
    root = model.curvature(exp_shares(log_shares), posterior.precision).root
    direct = level(jax.jvp(lambda model: model.terms(coefficients), (model,), (change.model,))[1])
    primals = posterior, log_shares
    _, push = jax.jvp(lambda p, x: score(p, coefficients, x), primals, (change, direct))
    step = matmul(root, push)
    if posterior.binned.boxes is not None:
        step = lax.custom_linear_solve(
            lambda vector: matmul(root, information(matmul(vector, root))),
            step,
            lambda product, b: _conjugate_gradients(product, b, eps(b) ** (2 / 3), jnp.inf)[0],
            symmetric=True,
        )
    step = matmul(step, root)
    return step, direct + level(model.terms(step))


class _Descent(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    stopped: Array
    products: Array


def _conjugate_gradients(
    product: Callable[[Array], Array], target: Array, accuracy: float, radius: Array | float
) -> tuple[Array, Array]:
    """Solve `product(x) = target`, but stop at the sphere of `radius`. Gives x and its residual."""
    enough = accuracy**2 * _dot(target, target)

    def step(state: _Descent) -> _Descent:
        x, residual, direction, _, count = state
        image, size = product(direction), _dot(residual, residual)
        a, b, curvature = _dot(direction, direction), _dot(x, direction), _dot(direction, image)
        reach = (jnp.sqrt(b**2 + a * jnp.maximum(radius**2 - _dot(x, x), 0)) - b) / a
        stopped = jnp.isfinite(reach) & (size >= reach * curvature)
        length = jnp.where(stopped, reach, divide(size, curvature))
        residual -= length * image
        turned = residual + _dot(residual, residual) / size * direction
        return _Descent(x + length * direction, residual, turned, stopped, count + 1)

    def unfinished(state: _Descent) -> Array:
        large = _dot(state.residual, state.residual) > enough
        return large & ~state.stopped & (state.products < _MAX_PRODUCTS)

    start = _Descent(jnp.zeros_like(target), target, target, jnp.bool(False), jnp.int32(0))
    return lax.while_loop(unfinished, step, start)[:2]


def _dot(first: Array, second: Array) -> Array:
    return jnp.sum(first * second)
