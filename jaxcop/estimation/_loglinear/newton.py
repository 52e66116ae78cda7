"""Fit a log-linear model to a binned sample, under Gaussian priors of unknown variance."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxcop._util.arrays import eps, matmul
from jaxcop.estimation._loglinear import observed
from jaxcop.estimation._loglinear.binning import Binned, with_margins
from jaxcop.estimation._loglinear.model import Curvature, Model, exp_shares
from jaxcop.estimation._loglinear.observed import Mode, Posterior

_MAX_STEPS = 150
_ROUNDS = 4
# MacKay's update converges linearly, so each is stretched by this power.
_OVER_RELAXATION = 1.6
# The hyperprior counts as a fifth of a coefficient of size 0.1. It keeps variances off zero.
_PRIOR_DEGREES, _PRIOR_VARIANCE = 0.2, 0.1**2
# An old Hessian serves while each step's squared length is below this share of the last's, and
# below so many nats.
_CONTRACTION, _NEAR = 0.1, 1.0
# The squared length of the last step, in nats.
_TOLERANCE = 1e-6


class Problem(NamedTuple):
    """What the estimate depends on.

    Attributes:
        table: `(m, m)` shares with the model's margins. For boxes it is a first E step.
        guess: `(m, m)` positive shares to start from.
        variances: `(g,)`, each group's, to start from.
        slack: A factor on the variances once they are chosen. Above one it smooths less.
    """

    model: Model
    binned: Binned
    table: Array
    guess: Array
    variances: Array
    slack: Array


class Solution(NamedTuple):
    """The posterior mode, and each group's prior variance and effective degrees of freedom."""

    mode: Mode
    variances: Array
    degrees: Array


class _State(NamedTuple):
    # `fitted` holds the log shares of `coefficients`, and `anchor` those at which the likelihood
    # is next expanded. They agree only at the solution. Keeping them apart lets the solver start
    # from any table, and replaces the line search, whose branches would make the estimate jump.
    coefficients: Array
    fitted: Array
    anchor: Array
    table: Array
    variances: Array
    degrees: Array


class _Loop(NamedTuple):
    state: _State
    curvature: Curvature
    stale: Array
    length: Array
    steps: Array


@jax.custom_jvp
def solve(problem: Problem) -> Solution:
    """Choose the groups' variances, then maximise the penalised likelihood.

    The first few Newton steps, the *rounds*, each move the variances towards the maximum of the
    Laplace marginal likelihood, and give boxes an E step. The number of rounds is part of the
    estimator: more gain little, and a fixed number is continuous in the data even where the
    marginal likelihood has two maxima.

    The remaining steps run to convergence and are differentiated implicitly. They keep a Hessian
    for as long as it serves. With boxes they are those of `observed.maximise`.
    """
    model, binned, n = problem.model, problem.binned, problem.binned.nobs
    tolerance = _TOLERANCE / n + eps(n)
    last = _MAX_STEPS if binned.boxes is None else jnp.where(binned.boxes.present, 0, _MAX_STEPS)

    # One loop for both stages compiles the Newton step once.
    def step(loop: _Loop) -> _Loop:
        state, curvature, stale, previous, steps = loop
        choosing = steps < _ROUNDS
        shares, precision = exp_shares(state.anchor), _precision(problem, state, choosing)
        curvature = lax.cond(stale, model.curvature, lambda *_: curvature, shares, precision)
        state, length = _newton_step(model, state, shares, precision, curvature)
        state = lax.cond(
            choosing, _end_round, lambda *_: state, problem, state, precision, curvature
        )
        slow = (length > _CONTRACTION * previous) & (steps > _ROUNDS) | (length * n > _NEAR)
        return _Loop(state, curvature, choosing | slow, length, steps + 1)

    def unfinished(loop: _Loop) -> Array:
        return (loop.steps <= _ROUNDS) | ((loop.length > tolerance) & (loop.steps < last))

    m, p = len(problem.table), len(model.design.spectrum)
    blank = Curvature(*(jnp.zeros(s, n.dtype) for s in [(2 * m, 2 * m), (p, 2 * m), (p, p)]))
    loop = _Loop(_start(problem), blank, jnp.bool(True), jnp.zeros((), n.dtype), jnp.int32(0))
    state, curvature, _, length, steps = lax.while_loop(unfinished, step, loop)
    mode = Mode(state.coefficients, state.fitted, length <= tolerance, steps)
    if binned.boxes is not None:
        posterior = Posterior(model, binned, _precision(problem, state, False))
        mode = observed.maximise(posterior, mode, curvature.root, tolerance)
    return Solution(mode, state.variances, state.degrees)


@solve.defjvp
def _solve_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Solution, Solution]:
    solution = solve(*primals)

    def choose(problem: Problem) -> tuple[Posterior, _State]:
        model, binned = problem.model, problem.binned

        @partial(jax.checkpoint, prevent_cse=False)
        def one_round(state: _State, _: None) -> tuple[_State, None]:
            shares, precision = exp_shares(state.anchor), _precision(problem, state, True)
            curvature = model.curvature(shares, precision)
            state = _newton_step(model, state, shares, precision, curvature)[0]
            return _end_round(problem, state, precision, curvature), None

        state, _ = lax.scan(one_round, _start(problem), length=_ROUNDS)
        points = binned.if_boxes(lambda: binned.points, problem.table)
        precision = _precision(problem, state, False)
        return Posterior(model, binned._replace(points=points), precision), state

    (posterior, _), (change, state) = jax.jvp(choose, primals, tangents)
    coefficients, log_shares = observed.motion(posterior, change, solution.mode)
    mode = zero_from_primal(solution.mode)._replace(
        coefficients=coefficients, log_shares=log_shares
    )
    return solution, Solution(mode, state.variances, state.degrees)


def _start(problem: Problem) -> _State:
    model, variances = problem.model, problem.variances
    coefficients, degrees = (jnp.zeros(size, variances.dtype) for size in model.design.groups.shape)
    fitted, anchor = jnp.asarray(model.independence), jnp.log(problem.guess)
    return _State(coefficients, fitted, anchor, problem.table, variances, degrees)


def _precision(problem: Problem, state: _State, choosing: Array | bool) -> Array:
    """The prior's precision, over the number of observations."""
    slack = jnp.where(choosing, 1, problem.slack)
    return problem.model.precision(slack * problem.binned.nobs * state.variances)


def _newton_step(
    model: Model, state: _State, shares: Array, precision: Array, curvature: Curvature
) -> tuple[_State, Array]:
    """The next state, and the squared length of the step."""
    (whiten, cross, root), old = curvature, state.anchor
    residual = state.table - shares * (1 + state.fitted - old)
    margins = matmul(whiten, jnp.concatenate([residual.sum(1), residual.sum(0)]))
    score = model.statistics(residual) - matmul(cross, margins) - precision * state.coefficients
    change = matmul(matmul(root, score), root)
    rows, columns = jnp.split(matmul(margins - matmul(change, cross), whiten), 2)
    aim = state.fitted + model.terms(change) + rows[:, None] + columns[None]
    # A share that grows is moved as the linearised model says, by about 1 + δ and not by exp δ, so
    # it cannot overflow. Below the level of independence there is no such danger.
    safe = jnp.maximum(old, model.independence)
    excess = jnp.maximum(aim - safe, 0)
    new = jnp.minimum(aim, safe) + excess / (1 + excess / 2)
    length = jnp.sum(exp_shares(jnp.maximum(old, new)) * (aim - old) ** 2)
    length += jnp.sum(precision * change**2)
    return state._replace(coefficients=state.coefficients + change, fitted=aim, anchor=new), length


def _end_round(problem: Problem, state: _State, precision: Array, curvature: Curvature) -> _State:
    """MacKay's (1992) update, a group's sum of squares over its degrees of freedom; the E step."""
    model, binned, design = problem.model, problem.binned, problem.model.design
    learnt = 1 - jnp.sum(curvature.root**2, axis=0) * precision
    degrees = matmul(learnt, model.constant(design.groups))
    squares = matmul(
        state.coefficients**2, model.constant(design.groups / design.spectrum[:, None])
    )
    target = (squares + _PRIOR_DEGREES * _PRIOR_VARIANCE) / (degrees + _PRIOR_DEGREES)
    variances = state.variances * (target / state.variances) ** _OVER_RELAXATION

    def expected() -> Array:
        density = exp_shares(state.anchor - model.independence)
        return with_margins(binned.expected(density), design.mass)

    table = binned.if_boxes(expected, state.table)
    return state._replace(table=table, variances=variances, degrees=degrees)
