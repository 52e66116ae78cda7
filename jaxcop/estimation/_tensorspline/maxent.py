"""Tilt a table of probabilities by products of cosines until it has given moments."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import eps, matmul, side_by_side
from jaxcop._util.krylov import solve_general
from jaxcop._util.linalg import cholesky, matvec
from jaxcop._util.pytree import pytree, static
from jaxcop._util.solve import Memory
from jaxcop._util.stages import when
from jaxcop.estimation._evidence import likeliest_variances
from jaxcop.estimation._tensorspline.expectation import Boxes
from jaxcop.estimation._tensorspline.waves import Waves

_MAX_STEPS, _MAX_EM_STEPS = 60, 300
# The variances follow the data for so many steps.
_ADAPTIVE_STEPS = 15
# EM converges slowly where boxes hide much. It stops when a step gains this little log-likelihood.
_EM_GAIN = 1e-6
# After so many steps it is creeping, and a gain far inside the sampling error will do.
_PATIENCE, _LATE_GAIN = 20, 0.1
# The share of a step at which the line search gives up.
_SHORTEST = 1e-6
# EM is accelerated once Newton's decrement is below this, by at most this root mean square change
# of the log density.
_NEAR, _REACH = 1e-2, 0.25
# Each variance is a power of two, so that the choice is constant between jumps.
_LOG2_VARIANCE = (-14, 6)
# Targets are noisier than the table's own covariance says, since their blur has been undone.
_NOISE = 1.5
# Under EM that covariance credits boxes with the information of points. Without this allowance
# MacKay's rule would overcount their degrees of freedom, and smooth too much.
_EM_NOISE = 0.5
# Rounding, in epsilons: of a covariance or a logarithm, and of Newton's decrement.
_ROUNDING, _DECREMENT_ROUNDING = 64, 100


class Report(NamedTuple):
    """The effective number of waves, and how the search went."""

    edf: Array
    steps: Array
    converged: Array


class _Search(NamedTuple):
    theta: Array
    log2_variances: Array
    log_table: Array
    memory: Memory  # Of the EM steps.
    report: Report


class _Local(NamedTuple):
    """The problem near one table.

    Attributes:
        mean: That of the features.
        root: Lower triangular. `rootᵀ root` inverts the Hessian that points would give.
        score: `root` times the downhill gradient.
    """

    mean: Array
    root: Array
    score: Array


@pytree
class Tilt:
    """The `Problem` of minimising `log Σ exp(offset + θ·features) − θ·target + prior(θ)/n`.

    With wide `boxes` the target is the moments expected given them, and Newton's method is the EM
    algorithm for their likelihood. During the first steps the priors' variances follow MacKay's
    rule. A solution is θ followed by the variances' binary logarithms.

    Attributes:
        offset: Flat log probabilities, which add up to one.
    """

    offset: Array
    target: Array
    n: Array
    boxes: Boxes | None
    waves: Waves = static()

    def log_table(self, x: Array) -> Array:
        """The log probabilities at a solution."""
        return jax.nn.log_softmax(self.offset + self.waves.combine(x[: len(self.target)]))

    def search(self) -> tuple[Array, Report]:
        n, waves = self.n, self.waves
        wide = np.False_ if self.boxes is None else self.boxes.wide

        def step(state: _Search) -> _Search:
            theta, old, log_table, memory, report = state
            ridge = self._ridge(old)
            mean, root, score = self._local(log_table, theta, ridge)
            move, decrement = matvec(root.T, score), jnp.sum(score**2)
            near = wide & (decrement < _NEAR)
            accelerated = (move, decrement, memory)
            move, _, memory = when(
                near, lambda: memory.accelerate(move, score, _REACH), accelerated
            )
            change = waves.combine(move) - jnp.sum(mean * move)
            length, log_table = _line_search(log_table, change, move, ridge, decrement, near)
            theta = theta + length * move
            wanted, edf = self._variances(theta, root, ridge)
            new = jnp.where((report.steps < _ADAPTIVE_STEPS) & (length == 1), wanted, old)
            steady = jnp.all(new == old)
            memory = memory._replace(used=jnp.where(near & steady & (length == 1), memory.used, 0))
            gain = jnp.where(report.steps < _PATIENCE, _EM_GAIN, _LATE_GAIN)
            tolerance = jnp.maximum(_DECREMENT_ROUNDING * eps(n), jnp.where(wide, gain / n, 0))
            report = Report(edf, report.steps + 1, steady & (decrement <= tolerance))
            return _Search(theta, new, log_table, memory, report)

        def unfinished(state: _Search) -> Array:
            most = jnp.where(wide, np.int32(_MAX_EM_STEPS), np.int32(_MAX_STEPS))
            edf, steps, converged = state.report
            return ~converged & (steps < most) & jnp.isfinite(edf)

        theta, variances = jnp.zeros_like(self.target), jnp.zeros(len(waves.groups), n.dtype)
        report = Report(jnp.zeros_like(n), jnp.int32(0), jnp.bool(False))
        start = _Search(theta, variances, self.offset, Memory.empty(theta), report)
        last = lax.while_loop(unfinished, step, start)
        return jnp.concatenate([last.theta, last.log2_variances]), last.report

    def residual(self, x: Array) -> Array:
        return self._at(x).score

    def correction(self, x: Array, report: Report, residual: Array) -> Array:
        root = self._at(x).root

        def step(score: Array) -> Array:
            return jnp.pad(matvec(root.T, score), (0, len(self.waves.groups)))

        if self.boxes is None:
            return step(residual)
        # Boxes hold less information than points, so the true Hessian is smaller.
        _, slope = jax.linearize(self.residual, x)
        observed = solve_general(lambda y: -slope(step(y)), jnp.where(self.boxes.wide, residual, 0))
        return step(jnp.where(self.boxes.wide, observed, residual))

    def _at(self, x: Array) -> _Local:
        theta, log2_variances = jnp.split(x, [len(self.target)])
        return self._local(self.log_table(x), theta, self._ridge(lax.stop_gradient(log2_variances)))

    def _ridge(self, log2_variances: Array) -> Array:
        """The prior's precision, over n."""
        relative = (self.waves.groups * self.waves.roughness).astype(self.n.dtype)
        return jnp.sum(relative * (jnp.exp2(-log2_variances) / self.n)[:, None], axis=0)

    def _local(self, log_table: Array, theta: Array, ridge: Array) -> _Local:
        waves, table, boxes = self.waves, jnp.exp(log_table), self.boxes
        mean, covariance = waves.moments(table)
        # Cells of no probability leave directions without curvature.
        eye = jnp.eye(len(mean), dtype=mean.dtype)
        lower = cholesky(covariance + eye * (ridge + _ROUNDING * eps(mean))[None])
        root = lax.linalg.triangular_solve(lower, eye, left_side=True, lower=True)
        if boxes is None:
            root = lax.stop_gradient(root)
            return _Local(mean, root, matvec(root, self.target - mean - ridge * theta))
        # The margins keep their target. The multipliers of that constraint take from each other
        # feature what it owes to the margins of the expected table, as a triangular root does.
        found = when(boxes.wide, lambda: waves.means(boxes.expected(table)), self.target)
        scores = matmul(root, side_by_side([self.target - mean, found - mean - ridge * theta]))
        return _Local(
            mean, root, jnp.where(np.arange(len(mean)) < waves.margins, scores[:, 0], scores[:, 1])
        )

    def _variances(self, theta: Array, root: Array, ridge: Array) -> tuple[Array, Array]:
        """MacKay's choice of their binary logarithms, and the effective number of waves."""
        wide, dtype = np.False_ if self.boxes is None else self.boxes.wide, theta.dtype
        learnt = 1 - jnp.sum(root**2, axis=0) * (ridge + _ROUNDING * eps(ridge))
        terms = side_by_side([self.waves.roughness.astype(dtype) * theta**2, learnt])
        squares, degrees = matmul(self.waves.groups.astype(dtype), terms).T
        noise = jnp.where(wide, _EM_NOISE, _NOISE)
        likeliest = likeliest_variances(squares, noise * jnp.maximum(degrees, 1e-6), 0, 0)
        return jnp.clip(jnp.round(jnp.log2(likeliest)), *_LOG2_VARIANCE), degrees.sum()


class _Trial(NamedTuple):
    length: Array
    growth: Array  # The logarithm of the table's total.
    too_long: Array


def _line_search(
    log_table: Array, change: Array, move: Array, ridge: Array, decrement: Array, trusted: Array
) -> tuple[Array, Array]:
    """The share of a move to take, and the log table there. `change` has mean zero.

    A `trusted` move need not go down this step's own objective, but may not climb far.
    """
    penalty = jnp.sum(ridge * move**2) / 2
    # A margin that is all but empty asks for a step of any size, so the search also goes on while
    # a log probability could change by more than one.
    shortest = jnp.minimum(_SHORTEST, 1 / jnp.abs(move).sum())
    allowance = jnp.where(trusted, 2 * _REACH**2, _ROUNDING * eps(move))

    def halve(trial: _Trial) -> _Trial:
        length = trial.length / 2
        growth = jnp.log(jnp.exp(log_table + length * change).sum())
        # Armijo's rule: a tenth of the gain that the slope promises.
        enough = growth + length**2 * penalty <= 0.9 * length * decrement + allowance
        return _Trial(length, growth, ~enough & (length > shortest))

    first = _Trial(jnp.full_like(decrement, 2), jnp.zeros_like(decrement), jnp.bool(True))
    length, growth, _ = lax.while_loop(lambda trial: trial.too_long, halve, first)
    return length, log_table + length * change - growth
