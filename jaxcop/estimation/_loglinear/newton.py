"""A log-linear model for a square table of counts, with Gaussian priors of unknown variance."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxcop._util.arrays import einsum, eps, matmul, tensordot

_MAX_STEPS = 100
_ROUNDS = 4
_OVER_RELAXATION = 1.6
# The hyperprior counts as a fifth of a coefficient of size 0.1. It keeps variances off zero.
_PRIOR_DEGREES, _PRIOR_VARIANCE = 0.2, 0.1**2
# Row and column effects are free but for this, which settles the constant that they share.
_MARGIN_PRECISION = 1e-5
# Smaller counts weigh nothing, and their products would be subnormal in float32.
_LEAST_LOG_COUNT = -40.0


class Model(NamedTuple):
    """`log E[Nᵢⱼ] = offsetᵢⱼ + aᵢ + bⱼ + Σₖ βₖ surfaces[k, i, j] + (waves Θ wavesᵀ)ᵢⱼ`.

    The parameters are one vector: a, b, β and the rows of Θ. The last two are the coefficients.

    Attributes:
        offset: `(m, m)`, the log of the counts expected under independence.
        surfaces: `(q, m, m)`.
        waves: `(m, k)`.
        spectrum: `(q + k²,)`, each coefficient's prior variance relative to its group's.
        groups: `(q + k², g)`, one-hot.
    """

    offset: Array
    surfaces: Array
    waves: Array
    spectrum: Array
    groups: Array

    def log_counts(self, parameters: Array) -> Array:
        """`offset + Xθ`, as `(m, m)`."""
        (m, k), q = self.waves.shape, len(self.surfaces)
        a, b, beta, theta = jnp.split(parameters, [m, 2 * m, 2 * m + q])
        product = matmul(matmul(self.waves, theta.reshape(k, k)), self.waves.T)
        return self.offset + a[:, None] + b[None] + tensordot(beta, self.surfaces, 1) + product

    def statistics(self, table: Array) -> Array:
        """`Xᵀ vec(table)`."""
        product = matmul(matmul(self.waves.T, table), self.waves)
        parts = [table.sum(1), table.sum(0), tensordot(self.surfaces, table, 2), product.ravel()]
        return jnp.concatenate(parts)

    def information(self, counts: Array) -> Array:
        """`Xᵀ diag(counts) X`, by the array arithmetic of Currie, Durbán & Eilers (2006)."""
        waves, (m, k) = self.waves, self.waves.shape

        def rowwise(left: Array, right: Array) -> Array:
            return (left[:, :, None] * right[:, None]).reshape(m, k * k)

        # A block is named by its two kinds of parameter: rows, columns, surfaces or waves.
        flat, squares = self.surfaces.reshape(-1, m * m), rowwise(waves, waves)
        weighted = (flat * counts.reshape(1, -1)).reshape(-1, m, m)
        sr, sc = weighted.sum(2), weighted.sum(1)
        ss = matmul(weighted.reshape(-1, m * m), flat.T)
        sw = einsum("sib,ia->sab", tensordot(weighted, waves, 1), waves).reshape(-1, k * k)
        rw, cw = rowwise(waves, matmul(counts, waves)), rowwise(matmul(counts.T, waves), waves)
        ww = matmul(matmul(squares.T, counts), squares)
        ww = ww.reshape(k, k, k, k).swapaxes(1, 2).reshape(k * k, k * k)
        return jnp.block(
            [
                [jnp.diag(counts.sum(1)), counts, sr.T, rw],
                [counts.T, jnp.diag(counts.sum(0)), sc.T, cw],
                [sr, sc, ss, sw],
                [rw.T, cw.T, sw.T, ww],
            ]
        )

    def precision(self, variances: Array) -> Array:
        """The diagonal of the prior precision of the parameters, given each group's variance."""
        margin = _MARGIN_PRECISION * jnp.exp(self.offset).sum(1)
        coefficients = 1 / (self.spectrum * matmul(self.groups, variances))
        return jnp.concatenate([margin, margin, coefficients])


class Solution(NamedTuple):
    """The posterior mode, each group's effective degrees of freedom, and how the solver fared."""

    parameters: Array
    degrees: Array
    converged: Array
    steps: Array


class _State(NamedTuple):
    # `fitted` holds the log counts of `parameters`, and `anchor` those at which the likelihood is
    # next expanded. They agree only at the solution. Keeping them apart lets the solver start from
    # any table, and replaces the line search, whose branches would make the estimate jump.
    parameters: Array
    fitted: Array
    anchor: Array
    variances: Array
    degrees: Array


@jax.custom_jvp
def solve(model: Model, table: Array, guess: Array, variances: Array) -> Solution:
    """Choose the groups' variances, then maximise the penalised Poisson likelihood.

    The first few Newton steps each move the variances towards the maximum of the Laplace marginal
    likelihood. Their number is part of the estimator: more gain little, and a fixed number is
    continuous in the data even where the marginal likelihood has two maxima. The remaining steps
    run to convergence and are differentiated implicitly.

    Args:
        table: `(m, m)` counts.
        guess: `(m, m)` positive counts to start from.
        variances: `(g,)`, to start from.
    """
    # In nats. The step that passes this test is still taken, which squares the error.
    tolerance = 1e-6 + eps(table) * table.sum()

    # One loop for both stages compiles the Newton step once.
    def step(carry: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
        state, _, steps = carry
        state, root, length = _newton_step(model, table, state)
        state = lax.cond(steps < _ROUNDS, lambda: _reweigh(model, state, root), lambda: state)
        return state, length, steps + 1

    def unfinished(carry: tuple[_State, Array, Array]) -> Array:
        _, length, steps = carry
        return (steps <= _ROUNDS) | ((length > tolerance) & (steps < _MAX_STEPS))

    carry = (_start(model, guess, variances), jnp.zeros((), table.dtype), jnp.int32(0))
    state, length, steps = lax.while_loop(unfinished, step, carry)
    return Solution(state.parameters, state.degrees, length <= tolerance, steps)


@solve.defjvp
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    solution = solve(*primals)

    def score(model: Model, table: Array, guess: Array, variances: Array) -> tuple[Any, Any]:
        @partial(jax.checkpoint, prevent_cse=False)
        def one_round(state: _State, _: None) -> tuple[_State, None]:
            return _reweigh(model, *_newton_step(model, table, state)[:2]), None

        state, _ = lax.scan(one_round, _start(model, guess, variances), length=_ROUNDS)
        counts = _exp(model.log_counts(solution.parameters))
        precision = model.precision(state.variances)
        gradient = model.statistics(table - counts) - precision * solution.parameters
        return (gradient, state.degrees), (counts, precision)

    # The score stays zero, so the mode moves by the inverse Hessian times the score's change.
    _, (change, degrees), (counts, precision) = jax.jvp(score, primals, tangents, has_aux=True)
    motion = cho_solve((_factor(primals[0], counts, precision), True), change)
    still = zero_from_primal(solution)
    return solution, still._replace(parameters=motion, degrees=degrees)


def _start(model: Model, guess: Array, variances: Array) -> _State:
    parameters = jnp.zeros(2 * len(guess) + len(model.spectrum), guess.dtype)
    return _State(parameters, model.offset, jnp.log(guess), variances, jnp.zeros_like(variances))


def _newton_step(model: Model, table: Array, state: _State) -> tuple[_State, Array, Array]:
    """The next state, the Hessian's Cholesky factor, and the squared length of the step."""
    parameters, old = state.parameters, state.anchor
    counts, precision = _exp(old), model.precision(state.variances)
    residual = table - counts * (1 + state.fitted - old)
    root = _factor(model, counts, precision)
    change = cho_solve((root, True), model.statistics(residual) - precision * parameters)
    aim = model.log_counts(parameters + change)
    # A count that grows is moved as the linearised model says, by 1 + δ and not by exp δ, so it
    # cannot overflow. Below the level of independence there is no such danger.
    safe = jnp.maximum(old, model.offset)
    new = jnp.where(aim > safe, safe + jnp.log1p(jnp.abs(aim - safe)), aim)
    length = jnp.sum(_exp(jnp.maximum(old, new)) * (aim - old) ** 2)
    length += jnp.sum(precision * change**2)
    return state._replace(parameters=parameters + change, fitted=aim, anchor=new), root, length


def _reweigh(model: Model, state: _State, root: Array) -> _State:
    """MacKay's (1992) update: a group's sum of squares over its effective degrees of freedom."""
    size, variances = len(model.spectrum), state.variances
    # The last block of the factor is that of the coefficients, with the margins eliminated.
    inverse = solve_triangular(root[-size:, -size:], jnp.eye(size, dtype=root.dtype), lower=True)
    unlearnt = jnp.sum(inverse**2, axis=0) * model.precision(variances)[-size:]
    degrees = matmul(1 - unlearnt, model.groups)
    squares = matmul(state.parameters[-size:] ** 2 / model.spectrum, model.groups)
    target = (squares + _PRIOR_DEGREES * _PRIOR_VARIANCE) / (degrees + _PRIOR_DEGREES)
    variances *= (target / variances) ** _OVER_RELAXATION
    return state._replace(variances=variances, degrees=degrees)


def _factor(model: Model, counts: Array, precision: Array) -> Array:
    information = model.information(counts)
    # The terms overlap, so in a large sample rounding can outweigh the prior that separates them.
    ridge = precision + 48 * eps(counts) * jnp.diag(information)
    return lax.linalg.cholesky(information + jnp.diag(ridge), symmetrize_input=False)


def _exp(log_counts: Array) -> Array:
    return jnp.exp(jnp.maximum(log_counts, _LEAST_LOG_COUNT))
