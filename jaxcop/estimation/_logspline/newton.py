"""Fit a log-linear model to a binned sample, under Gaussian priors of unknown variance.

Boxes that are spread by the model need not add up to uniform margins, so that constraint has
Lagrange multipliers λ, one for each effect. A *point* x of the search has two rows: the model's
parameters plus λ, and λ. Newton's equations for the two then separate. Without boxes λ is zero.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import eps, matmul
from jaxcop._util.linalg import FIRST_ROW, matvec
from jaxcop._util.solve import Memory, solve
from jaxcop.estimation._evidence import likeliest_variances
from jaxcop.estimation._logspline.binning import Binned, Boxes
from jaxcop.estimation._logspline.model import Curvature, Model, exp_shares

_MAX_STEPS = 250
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
# After so many steps EM is creeping along directions that the boxes do not determine, as between
# two rare flags, and so many nats will do: in all, and for each observation.
_PATIENCE, _LATE_TOLERANCE, _LATE_SHARE = 40, 1e-3, 1e-7
# How far acceleration may carry an EM step: the root mean square change of the log density.
_REACH = 0.25


class Solution(NamedTuple):
    """The posterior mode, with each group's prior variance and effective degrees of freedom."""

    parameters: Array
    log_density: Array
    variances: Array
    degrees: Array
    converged: Array
    steps: Array


class _Iterate(NamedTuple):
    """A point, its log density, and the log density at which the likelihood is next expanded.

    The two agree only at the solution. Keeping them apart lets the search start from any table,
    and replaces a line search, whose branches would make the estimate jump.
    """

    x: Array
    fitted: Array
    anchor: Array


class _Search(NamedTuple):
    at: _Iterate
    memory: Memory  # Of the EM steps, if there are boxes.
    length: Array  # That of the last step, squared.
    stale: Array  # Whether the next step needs a new curvature.
    steps: Array


class _Posterior(NamedTuple):
    """The `Problem` of the mode. `precision` is the prior's, over the number of observations."""

    model: Model
    binned: Binned
    precision: Array
    start: _Iterate

    def shares(self, log_density: Array) -> Array:
        return exp_shares(log_density + np.log(self.model.independence))

    @jax.jit
    def score(self, at: _Iterate, spread: Array) -> Array:
        """The gradient of the Lagrangian, and how far the completed table's margins are off.

        Boxes are completed by the log density `spread`.
        """
        model, shares = self.model, self.shares(at.anchor)

        def completed(boxes: Boxes) -> Array:
            table = boxes.expected(exp_shares(spread)) - shares * model.effects(at.x[1])
            return table[None] - np.stack([0 * model.independence, model.independence])

        first = FIRST_ROW[..., None]
        tables = self.binned.if_boxes(completed, jnp.where(first, self.binned.points[None], 0))
        expanded = shares * (1 + at.fitted - at.anchor)
        prior = jnp.pad(self.precision, (model.margins, 0))[None] * at.x
        return model.statistics(tables - jnp.where(first, expanded[None], 0)) - prior

    @jax.jit
    def moved(self, at: _Iterate, step: Array) -> _Iterate:
        x = at.x + step
        aim = self.model.log_density(x[0] - x[1])
        # A share that grows is moved as the linearised model says, by about 1 + δ and not by exp δ,
        # so it cannot overflow. Below the level of independence there is no such danger.
        safe = jnp.maximum(at.anchor, 0)
        excess = jnp.maximum(aim - safe, 0)
        return _Iterate(x, aim, jnp.minimum(aim, safe) + excess / (1 + excess / 2))

    def search(self) -> tuple[Array, tuple[Array, Array]]:
        """Newton's method, which keeps a Hessian for as long as it serves. For boxes it is EM."""
        n = self.binned.nobs

        def unsettled(search: _Search) -> Array:
            nats = jnp.where(
                search.steps < _PATIENCE, _TOLERANCE, _LATE_TOLERANCE + _LATE_SHARE * n
            )
            return search.length > nats / n + eps(n)

        def iterate(curvature: Curvature, search: _Search) -> _Search:
            old = search.at
            scaled = curvature.scale(self.score(old, old.anchor))
            step = curvature.step(scaled)
            step, promise, memory = self.binned.if_boxes(
                lambda _: search.memory.accelerate(step, scaled, _REACH),
                (step, jnp.zeros_like(n), search.memory),
            )
            new = self.moved(old, step)
            highest = self.shares(jnp.maximum(old.anchor, new.anchor))
            length = jnp.sum(highest * (new.fitted - old.anchor) ** 2)
            # EM contracts slowly whatever its Hessian, and its steps understate what is left.
            em = memory.used > 0
            stale = (length > _CONTRACTION * search.length) & ~em | (length * n > _NEAR)
            return _Search(new, memory, jnp.where(em, promise, length), stale, search.steps + 1)

        def unfinished(search: _Search) -> Array:
            return unsettled(search) & (search.steps < _MAX_STEPS)

        def with_a_new_hessian(search: _Search) -> _Search:
            curvature = self.model.curvature(self.shares(search.at.anchor), self.precision)
            search = search._replace(stale=jnp.bool(False))
            return lax.while_loop(
                lambda search: unfinished(search) & ~search.stale,
                partial(iterate, curvature),
                search,
            )

        memory, length = Memory.empty(self.start.x), jnp.full_like(n, np.inf)
        first = _Search(self.start, memory, length, jnp.bool(True), jnp.int32(_ROUNDS))
        last = lax.while_loop(unfinished, with_a_new_hessian, first)
        return last.at.x, (jnp.isfinite(last.length) & ~unsettled(last), last.steps)

    def residual(self, x: Array) -> Array:
        fitted = self.model.log_density(x[0] - x[1])
        return self.score(_Iterate(x, fitted, fitted), fitted)

    def correction(self, x: Array, report: tuple[Array, Array], residual: Array) -> Array:
        shares = self.shares(self.model.log_density(x[0] - x[1]))
        curvature = self.model.curvature(shares, self.precision)
        scaled = curvature.scale(residual)
        if self.binned.boxes is None:
            return curvature.step(scaled)

        # Boxes tell less than points (Louis 1982). In scaled units, how much less is a matrix.
        eye = np.eye(x.size, dtype=x.dtype)
        # A ridge stands in for the constant that effects share, and where λ has no entry.
        unused = np.arange(x.size) >= x.shape[1] + self.model.margins
        ridge = eye * np.where(unused, 1, 16 * eps(x)).astype(x.dtype)

        def observed(_: Boxes) -> Array:
            slope = jax.linearize(self.residual, x)[1]
            image = jax.vmap(lambda y: -curvature.scale(slope(curvature.step(y.reshape(x.shape)))))
            return jnp.linalg.inv(image(eye).reshape(eye.shape).T + ridge)

        inverse = self.binned.if_boxes(observed, jnp.asarray(eye))
        return curvature.step(matvec(inverse, scaled.ravel()).reshape(x.shape))


class _Round(NamedTuple):
    at: _Iterate
    spread: Array  # The log density for the E step.
    variances: Array
    degrees: Array


def fit_model(
    model: Model, binned: Binned, guess: Array, spread: Array, variances: Array, looseness: float
) -> Solution:
    """Choose the groups' variances, then maximise the penalised likelihood.

    The first few Newton steps, the *rounds*, each move the variances towards the maximum of the
    Laplace marginal likelihood. Their number is part of the estimator, and they are differentiated
    as they stand: more gain little, and a fixed number is continuous in the data even where the
    marginal likelihood has two maxima.

    Args:
        model: The model.
        binned: The data. Its `points` have the model's margins, unless there are boxes.
        guess: `(m, m)` positive shares to start from.
        spread: The log density by which boxes are first completed.
        variances: `(g,)`, each group's, to start from.
        looseness: A factor on the variances once they are chosen. Above one it smooths less.
    """
    design, n = model.design, binned.nobs

    def one_round(state: _Round, _: None) -> tuple[_Round, None]:
        at, precision = state.at, model.precision(n * state.variances)
        posterior = _Posterior(model, binned, precision, at)
        curvature = model.curvature(posterior.shares(at.anchor), precision)
        at = posterior.moved(at, curvature.step(curvature.scale(posterior.score(at, state.spread))))
        learnt = 1 - jnp.sum(curvature.terms**2, axis=0) * precision
        squares = at.x[0, model.margins :] ** 2 / model.constant(design.spectrum)
        squares, degrees = matmul(jnp.stack([squares, learnt]), model.constant(design.groups))
        likeliest = likeliest_variances(squares, degrees, _PRIOR_DEGREES, _PRIOR_VARIANCE)
        variances = state.variances * (likeliest / state.variances) ** _OVER_RELAXATION
        return _Round(at, at.anchor, variances, degrees), None

    origin = jnp.zeros((2, model.margins + len(design.spectrum)), n.dtype)
    start = _Iterate(origin, jnp.zeros_like(guess), jnp.log(guess / model.independence))
    first = _Round(start, spread, variances, jnp.zeros_like(variances))
    last, _ = lax.scan(jax.checkpoint(one_round, prevent_cse=False), first, length=_ROUNDS)
    precision = model.precision(looseness * n * last.variances)
    x, report = solve(_Posterior(model, binned, precision, lax.stop_gradient(last.at)))
    parameters = x[0] - x[1]
    return Solution(
        parameters, model.log_density(parameters), last.variances, last.degrees, *report
    )
