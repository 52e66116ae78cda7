"""Fit the pair on one edge."""

from functools import cache, partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import independent
from jaxcop._copula.vine.crease import Creased, gaussian_logpdf, score
from jaxcop._copula.vine.links import crease_up, up
from jaxcop._data.sample import of_points
from jaxcop._util.arrays import Numbers, Scalar, matmul, side_by_side
from jaxcop._util.host import detach
from jaxcop._util.pytree import assemble, with_fields
from jaxcop._util.stages import fold, when
from jaxcop.estimation._estimator import Estimator
from jaxcop.estimation._logspline.logspline import LogSpline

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
    loglik: Numbers
    converged: Scalar


class Edge(NamedTuple):
    """A fitted pair, and the two columns `(2, n)` that it gives to the next tree."""

    fit: PairFit
    outputs: Numbers


def fit_edge(
    estimator: Estimator | None, blank: Edge, inputs: Numbers, weights: Numbers, rho: Numbers
) -> Edge:
    """The edge between two columns `(2, n)`. The default estimator, `None`, needs their `rho`."""
    if estimator is None:
        return _default(blank, inputs, weights, rho)
    return whole(estimator, inputs, weights)


@jax.jit(static_argnums=0)
def whole(estimator: Estimator, inputs: Array, weights: Array) -> Edge:
    """`fit_edge` as one program, for an estimator that was asked for."""
    fit = estimator.estimate(of_points(side_by_side(list(inputs)), weights))
    loglik, outputs, _ = _through(fit.copula, inputs, weights)
    return Edge(PairFit(fit.copula, loglik, jnp.asarray(fit.converged)), outputs)


def blank_edge(estimator: Estimator | None, rows: int, dtype: np.dtype) -> Edge:
    """NumPy arrays in the shape of what `fit_edge` returns."""
    if estimator is not None:
        shapes = whole.eval_shape(estimator, *edge_arguments(rows, dtype))
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    zeros, basis = partial(np.zeros, dtype=dtype), _MATRIX.basis
    pair = _without_a_crease(Copula(cast(Array, zeros((basis.size,) * 2)), (basis,) * 2), dtype)
    return Edge(PairFit(pair, zeros(()), np.False_), zeros((2, rows)))


def edge_arguments(rows: int, dtype: np.dtype) -> list[jax.ShapeDtypeStruct]:
    """The inputs and the weights of an edge."""
    return [jax.ShapeDtypeStruct(shape, dtype) for shape in [(2, rows), (rows,)]]


def unfitted(like: PairFit) -> PairFit:
    """What stands at an independent edge: independence if the pairs are matrices, else `like`."""
    dtype = like.loglik.dtype

    def blank(pair: AbstractCopula) -> AbstractCopula:
        if isinstance(pair, Creased):
            return _without_a_crease(blank(pair.smooth), dtype)
        if isinstance(pair, Copula):
            return with_fields(pair, coefficients=independent(pair.bases).astype(dtype))
        return pair

    return PairFit(blank(like.pair), np.zeros((), dtype), np.True_)


@jax.jit
def _through(pair: AbstractCopula, inputs: Array, weights: Array) -> tuple[Array, Array, Array]:
    """A pair's log-likelihood, its outputs, and the log density of each row."""
    *outputs, logs = up(pair, inputs[0], inputs[1], (True, True))
    return jnp.sum(jnp.where(weights > 0, weights * logs, 0)), jnp.stack(outputs), logs


def _without_a_crease(smooth: AbstractCopula, dtype: np.dtype) -> Creased:
    return assemble(Creased, smooth=smooth, **_no_crease(dtype))


@cache
def _no_crease(dtype: np.dtype) -> dict[str, np.ndarray]:
    log_angles = np.log(_FIRST_ANGLES).astype(dtype)
    return {
        "direction": np.zeros((), dtype),
        "logits": np.zeros_like(log_angles),
        "log_angles": log_angles,
    }


class _Attempt(NamedTuple):
    edge: Edge
    merit: Numbers  # The log-likelihood less the matrix's degrees of freedom.
    rest: Numbers  # The weights of the rows, less what the crease explains.
    creased: Scalar


def _default(blank: Edge, inputs: Numbers, weights: Numbers, rho: Numbers) -> Edge:
    """Fit the matrix and try a crease. If that pays, fit the matrix again to what it leaves."""

    def attempt(old: _Attempt) -> _Attempt:
        fit = _MATRIX.estimate(of_points(inputs.T, old.rest))
        gained, outputs, logs = _through(fit.copula, inputs, weights)
        found, edf = PairFit(fit.copula, gained, fit.converged), detach(fit.diagnostics["edf"])
        edge = Edge(found._replace(pair=_without_a_crease(fit.copula, inputs.dtype)), outputs)
        plain = _Attempt(edge, detach(gained) - edf, weights, np.False_)

        def try_crease() -> _Attempt:
            pair, loglik, rest, pays = _add_crease(found, logs, inputs, weights, rho)

            def keep() -> _Attempt:
                edge = Edge(PairFit(pair, loglik, found.converged), _bent(pair, inputs, outputs))
                return _Attempt(edge, detach(loglik) - edf, rest, np.True_)

            return when(pays, keep, plain)

        new = when((rho > _LEAST_RHO) | (rho < -_LEAST_RHO), try_crease, plain)
        return when(~(new.merit <= old.merit), lambda: new, old)

    # A loop, so that under a trace the solver appears once.
    def step(state: _Attempt, first: Scalar) -> _Attempt:
        return when(first | state.creased, partial(attempt, state), state)

    start = _Attempt(blank._replace(outputs=inputs), blank.fit.loglik + np.nan, weights, np.False_)
    return fold(step, start, np.array([True, False])).edge


@jax.jit
def _bent(pair: Creased, inputs: Array, smooth: Array) -> Array:
    """The outputs of a creased pair, from those of its matrix."""
    return jnp.stack(crease_up(pair, *inputs, *smooth, smooth[0])[:2])


@jax.jit
def _add_crease(
    smooth: PairFit, background: Array, inputs: Array, weights: Array, rho: Array
) -> tuple[Creased, Array, Array, Array]:
    """Mix a crease into a matrix of log density `background`, by a fixed number of EM steps.

    Returns:
        The pair, its log-likelihood, the weights that are left to the matrix, and whether it pays.
    """
    direction, nobs, (x, y) = (
        jnp.where(rho < 0, -1, jnp.ones_like(rho)),
        weights.sum(),
        score(inputs),
    )
    x = direction * x
    # Ranks are 1/n apart. Noise finer than that shows only in the share of them that it changes.
    changed = jnp.sum(jnp.where(jnp.abs(y - x) * nobs > 0.5, weights, 0)) / nobs
    floor = jnp.maximum((changed + 1 / nobs) / nobs, _NARROWEST_ANGLE)
    moments = side_by_side([weights, weights * (y - x) ** 2])

    def expect(log_shares: Numbers, angles: Numbers) -> tuple[Array, Array]:
        """Each part's claim on each row, and the rows' log densities."""
        narrow = log_shares[1:, None] + gaussian_logpdf(x, y, jnp.asarray(angles))
        logs = jnp.concatenate([(log_shares[0] + background)[None], narrow])
        top = lax.stop_gradient(logs.max(axis=0))
        claims = jnp.exp(logs - top[None])
        return claims / claims.sum(axis=0)[None], top + jnp.log(claims.sum(axis=0))

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        # A part keeps half a row of its own, so that none dies out.
        counts, squares = matmul(expect(*state)[0], moments).T
        variances = (squares[1:] + state[1] ** 2 / 2) / (counts[1:] + 0.5)
        angles = jnp.sqrt(jnp.clip(variances, floor**2, _WIDEST_ANGLE**2))
        return (jnp.log((counts + 0.5) / (nobs + len(counts) / 2)), angles), None

    parts = 1 + len(_FIRST_ANGLES)
    start = np.full(parts, -np.log(parts), x.dtype), np.array(_FIRST_ANGLES, x.dtype)
    log_shares, angles = lax.scan(jax.checkpoint(step), start, length=_CREASE_STEPS)[0]
    claims, logs = expect(log_shares, angles)
    pair = Creased(smooth.pair, direction, log_shares[1:] - log_shares[0], jnp.log(angles))  # type: ignore[arg-type]
    loglik, toll = jnp.sum(weights * logs), jnp.maximum(_LEAST_GAIN * nobs, _LEAST_TOTAL_GAIN)
    # Two rows' worth of all the data keep the next fit defined if the crease explains everything.
    return pair, loglik, weights * (claims[0] + 2 / nobs), loglik > smooth.loglik + toll
