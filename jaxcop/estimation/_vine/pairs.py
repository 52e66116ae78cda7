"""Fit the pair on one edge."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import independent
from jaxcop._copula.vine.crease import Creased, gaussian_logpdf
from jaxcop._copula.vine.links import up
from jaxcop._data.sample import of_points
from jaxcop._util.arrays import matmul, side_by_side
from jaxcop._util.stages import when
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._loglinear.logspline import LogSpline

_MATRIX = LogSpline()
# A crease is tried from this |ρ| on.
_LEAST_RHO = 0.5
# A crease starts at these angles, and is no wider than what the hat functions can follow.
_FIRST_ANGLES, _WIDEST_ANGLE = (0.1, 0.03, 0.008), 0.2
# Float32 cannot resolve a narrower crease.
_NARROWEST_ANGLE = 1e-4
_CREASE_STEPS = 24
# A crease slows the draws, so it must gain this many nats for each row, and this many in all.
_LEAST_GAIN, _LEAST_TOTAL_GAIN = 0.02, 5.0


class PairFit(NamedTuple):
    """A pair, its log-likelihood summed over the rows, and whether its solver converged."""

    pair: AbstractCopula
    loglik: Array
    converged: Array


@partial(jax.jit, static_argnums=0)
def fit_edge(
    estimator: Estimator | None, inputs: Array, weights: Array, rho: Array
) -> tuple[PairFit, Array]:
    """The pair of two columns `(2, n)`, and its outputs. The default, `None`, needs their `rho`."""
    u = side_by_side(list(inputs))
    if estimator is None:
        fit = _default(u, weights, rho)
    else:
        fit = _scored(estimator.estimate(of_points(u, weights)), u, weights)
    return fit, jnp.stack(up(fit.pair, inputs[0], inputs[1], jnp.ones(2, bool), density=False)[:2])


def unfitted(like: AbstractCopula, dtype: np.dtype) -> PairFit:
    """What stands at an independent edge: independence if the pairs are matrices, else `like`."""

    def blank(pair: Any) -> AbstractCopula:
        if isinstance(pair, Creased):
            return _flat(blank(pair.smooth))
        if isinstance(pair, Copula):
            return Copula(jnp.asarray(independent(pair.bases), dtype), pair.bases)
        return pair

    return PairFit(blank(like), jnp.zeros((), dtype), jnp.bool(True))


def _scored(fit: Fit, u: Array, weights: Array) -> PairFit:
    logs = jnp.where(weights > 0, fit.copula._logpdf(u), 0)
    return PairFit(fit.copula, jnp.sum(weights * logs), jnp.asarray(fit.converged))


def _flat(smooth: Any) -> Creased:
    """A matrix copula with a crease that is switched off."""
    log_angles = jnp.asarray(np.log(_FIRST_ANGLES), smooth.coefficients.dtype)
    return Creased(smooth, jnp.zeros_like(log_angles[0]), jnp.zeros_like(log_angles), log_angles)


class _Attempt(NamedTuple):
    best: PairFit
    score: Array
    rest: Array  # The weights of the rows, less what the crease explains.


def _default(u: Array, weights: Array, rho: Array) -> PairFit:
    """Fit the matrix and try a crease. If that pays, fit the matrix again to what it leaves."""
    toll = jnp.maximum(_LEAST_GAIN * weights.sum(), _LEAST_TOTAL_GAIN)

    def attempt(old: _Attempt) -> _Attempt:
        fit = _MATRIX.estimate(of_points(u, old.rest))
        found = _scored(fit, u, weights)
        plain = _Attempt(found._replace(pair=_flat(fit.copula)), found.loglik, weights)

        def try_crease() -> _Attempt:
            pair, loglik, rest = _add_crease(fit.copula, u, weights, rho)
            creased = _Attempt(PairFit(pair, loglik, fit.converged), loglik, rest)
            return _pick(loglik > found.loglik + toll, creased, plain)

        new = when(jnp.abs(rho) > _LEAST_RHO, try_crease, plain)
        new = new._replace(score=new.score - fit.diagnostics["edf"])
        return _pick(new.score <= old.score, old, new)

    # A loop, so that the solver is compiled once.
    def step(state: _Attempt, first: Array) -> tuple[_Attempt, None]:
        creased = state.best.pair.direction != 0  # type: ignore[attr-defined]
        return when(first | creased, partial(attempt, state), state), None

    blank = unfitted(_flat(Copula(u, (_MATRIX.basis,) * 2)), u.dtype)
    start = _Attempt(blank, jnp.full((), np.nan, u.dtype), weights)
    return lax.scan(step, start, jnp.array([True, False]))[0].best


def _pick(flag: Array, first: _Attempt, second: _Attempt) -> _Attempt:
    return jax.tree.map(partial(jnp.where, flag), first, second)


def _add_crease(
    smooth: Copula, u: Array, weights: Array, rho: Array
) -> tuple[Creased, Array, Array]:
    """A fixed number of EM steps. Also the log-likelihood, and the weights left to `smooth`."""
    direction, nobs = jnp.where(rho < 0, -1, jnp.ones_like(rho)), weights.sum()
    x, y, background = direction * ndtri(u[:, 0]), ndtri(u[:, 1]), smooth._logpdf(u)
    # Ranks are 1/n apart. Noise finer than that shows only in the share of them that it changes.
    changed = jnp.sum(jnp.where(jnp.abs(y - x) * nobs > 0.5, weights, 0)) / nobs
    floor = jnp.maximum((changed + 1 / nobs) / nobs, _NARROWEST_ANGLE)
    moments = jnp.stack([weights, weights * (y - x) ** 2], axis=1)

    def terms(log_shares: Array, angles: Array) -> Array:
        parts = jnp.concatenate([background[None], gaussian_logpdf(x, y, angles)])
        return log_shares[:, None] + parts

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        # A part keeps half a row of its own, so that none dies out.
        counts, squares = matmul(jax.nn.softmax(terms(*state), axis=0), moments).T
        variances = (squares[1:] + state[1] ** 2 / 2) / (counts[1:] + 0.5)
        angles = jnp.sqrt(jnp.clip(variances, floor**2, _WIDEST_ANGLE**2))
        return (jax.nn.log_softmax(jnp.log(counts + 0.5)), angles), None

    angles = jnp.asarray(_FIRST_ANGLES, u.dtype)
    start = jax.nn.log_softmax(jnp.zeros(1 + len(angles), u.dtype)), angles
    log_shares, angles = lax.scan(jax.checkpoint(step), start, length=_CREASE_STEPS)[0]
    logs = terms(log_shares, angles)
    total = jax.nn.logsumexp(logs, axis=0)
    # Two rows' worth of all the data keep the next fit defined if the crease explains everything.
    rest = weights * (jnp.exp(logs[0] - total) + 2 / nobs)
    creased = Creased(smooth, direction, log_shares[1:] - log_shares[0], jnp.log(angles))
    return creased, jnp.sum(weights * total), rest
