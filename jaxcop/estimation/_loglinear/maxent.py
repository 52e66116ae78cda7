"""Tilt a table of probabilities by products of cosines until it has given moments."""

import itertools
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxcop._util.arrays import eps, matmul, transform
from jaxcop._util.krylov import solve_general
from jaxcop._util.stencil import lookup
from jaxcop.estimation._loglinear.expectation import Boxes

_MAX_ORDER = 3
_MAX_INTERACTIONS = 400
_MAX_STEPS = 60
_ADAPTIVE_STEPS = 15
# EM converges slowly where boxes hide much. It stops when a step gains this little log-likelihood.
_EM_GAIN = 1e-6
_MAX_EM_STEPS = 300
# The share of a step at which the line search gives up.
_SHORTEST = 1e-6
# Momentum would overshoot while Newton's decrement is above this.
_NEAR = 1e-2
# Each variance is a power of two, so that the choice is constant between jumps.
_LOG2_VARIANCE = (-14, 6)
# Targets are noisier than the table's own covariance says, since their blur has been undone.
_NOISE = 1.5
# Under EM that covariance credits boxes with the information of points. Without this allowance
# MacKay's rule would overcount their degrees of freedom, and smooth too much.
_EM_NOISE = 0.5


class Waves:
    """The features `Πₖ cos(π aₖ(iₖ + ½)/size)` of a table's cell i, for some frequencies a.

    Every wave along one axis is a feature, which lets the margins be anything. The smoothest waves
    along two or three axes follow. Those have Gaussian priors, in groups that share a variance:
    one group for each pair of axes, and one for all triples.

    Attributes:
        frequencies: `(features, dim)`.
        cosines: `(size, size)`, by frequency and cell.
    """

    def __init__(self, size: int, dim: int) -> None:
        self.size, self.dim = size, dim
        self.cosines = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5))
        self.highest = min(size // 2, 12)
        grid = np.indices((self.highest + 1,) * dim, np.int16).reshape(dim, -1).T
        order = np.count_nonzero(grid, axis=1)
        grid = grid[(order >= 2) & (order <= _MAX_ORDER)]
        # Cutting at a roughness, not a count, treats all axes alike.
        roughness = self._roughness(grid)
        cut = np.append(np.sort(roughness), np.inf)[min(_MAX_INTERACTIONS, len(grid))]
        single = np.kron(np.eye(dim, dtype=int), np.arange(1, size)[:, None])
        self.margins = len(single)
        self.frequencies = np.vstack([single, grid[roughness < cut]])

    @staticmethod
    def _roughness(frequencies: np.ndarray) -> np.ndarray:
        triple = np.count_nonzero(frequencies, axis=1) > 2
        return (np.sum(frequencies**2, axis=1) / 2 * np.where(triple, 2, 1)) ** 2

    @cached_property
    def groups(self) -> np.ndarray:
        """`(groups, features)`: 1 where a feature belongs. The margins belong nowhere."""
        used = self.frequencies > 0
        pairs = itertools.combinations(range(self.dim), 2)
        members = [used[:, j] & used[:, k] & (used.sum(axis=1) == 2) for j, k in pairs]
        return np.array([*members, used.sum(axis=1) > 2], float)

    def precision(self, log2_variances: Array) -> Array:
        """Of each feature's prior."""
        return transform(2**-log2_variances, [(self.groups * self._roughness(self.frequencies)).T])

    def combine(self, theta: Array) -> Array:
        """The table `Σ θₐ featureₐ`."""
        spectrum = (
            jnp.zeros(self.size**self.dim, theta.dtype).at[self._at(self.frequencies)].set(theta)
        )
        return transform(spectrum.reshape((self.size,) * self.dim), [self.cosines.T] * self.dim)

    def means(self, table: Array) -> Array:
        """The features' means under a table of probabilities."""
        return lookup(
            transform(table, [self.cosines] * self.dim).ravel(), self._at(self.frequencies)
        )

    def moments(self, table: Array) -> tuple[Array, Array]:
        """The features' means and covariances, both read off the table's cosine transform."""
        spectrum = transform(table, [self.cosines] * self.dim).ravel()
        mean = lookup(spectrum, self._at(self.frequencies))
        products = lookup(
            jnp.concatenate([spectrum, -spectrum, jnp.zeros_like(mean)]), self._products
        )
        return mean, products.mean(axis=0) - jnp.outer(mean, mean)

    def _at(self, frequencies: np.ndarray) -> np.ndarray:
        return (frequencies @ self.size ** np.arange(self.dim)[::-1]).astype(np.int32)

    @cached_property
    def _products(self) -> np.ndarray:
        """Each product of two features as a mean of waves, since `2 cos a cos b = Σ cos(a ± b)`.

        The indices point into the spectrum, followed by its negative and by zero.
        """
        a, b = self.frequencies[:, None], self.frequencies[None]
        # The sign matters only on the axes that a uses, which are numbered from 0.
        slot = np.maximum(np.cumsum(a > 0, axis=-1) - 1, 0)
        where = []
        for signs in itertools.product((1, -1), repeat=_MAX_ORDER):
            c = np.abs(np.take(signs, slot) * a + b)
            # On the cells' centres frequency `size + k` is minus `size − k`.
            sign, count = np.sign(self.size - c).prod(axis=-1), self.size**self.dim
            index = self._at(np.minimum(c, 2 * self.size - c)) + count * (sign < 0)
            where.append(np.where(sign == 0, 2 * count, index))
        return np.array(where, np.int32)


class Tilt(NamedTuple):
    """The coefficients θ, and how they were found."""

    theta: Array
    log2_variances: Array
    edf: Array
    steps: Array
    converged: Array


class _Local(NamedTuple):
    """The problem near a table: the features' moments, and those that the data ask for."""

    mean: Array
    covariance: Array
    root: Array
    target: Array


def _local(
    waves: Waves, log_table: Array, ridge: Array, target: Array, boxes: Boxes | None
) -> _Local:
    """`root` is the Cholesky factor of the penalised Hessian, were the rows points."""
    table = jax.nn.softmax(log_table, axis=None)
    mean, covariance = waves.moments(table)
    # Cells of no probability leave directions without curvature.
    root = jnp.linalg.cholesky(covariance + jnp.diag(ridge + 64 * eps(ridge)))
    if boxes is None:
        return _Local(mean, covariance, root, target)

    def expected() -> Array:
        # The margins are constrained to be uniform. So the multipliers of that constraint take
        # from each feature what it owes to the margins of the expected table.
        found, m = waves.means(boxes.expected(table)), waves.margins
        uniform = np.tile(waves.cosines[1:] @ boxes.basis.mass, waves.dim).astype(found.dtype)
        multipliers = cho_solve((root[:m, :m], True), found[:m] - uniform)
        return jnp.concatenate([uniform, found[m:] - matmul(covariance[m:, :m], multipliers)])

    return _Local(mean, covariance, root, lax.cond(boxes.wide, expected, lambda: target))


class _State(NamedTuple):
    """The search. `last_move` and `run`, the steps since a restart, serve EM's momentum."""

    tilt: Tilt
    log_table: Array
    last_move: Array
    run: Array


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def tilt(waves: Waves, offset: Array, target: Array, n: Array, boxes: Boxes | None) -> Tilt:
    """Minimise `log Σ exp(offset + θ·features) − θ·target + prior(θ)/n` by Newton's method.

    With wide `boxes` each step first sets the target to the moments expected given them. That is
    the EM algorithm for their likelihood, and it is given Nesterov's momentum.

    During the first steps the priors' variances follow MacKay's rule for the marginal likelihood.
    The derivative is that of the solution; `edf` has none.
    """
    groups = jnp.asarray(waves.groups, n.dtype)
    wide = False if boxes is None else boxes.wide
    noise = jnp.where(wide, _EM_NOISE, _NOISE)
    tolerance = jnp.maximum(100 * eps(n), jnp.where(wide, _EM_GAIN / n, 0))

    def step(state: _State) -> _State:
        (theta, log2_variances, _, steps, _), log_table, last_move, run = state
        ridge = waves.precision(log2_variances) / n
        mean, covariance, root, goal = _local(waves, log_table, ridge, target, boxes)
        gradient = mean - goal + ridge * theta
        move = -cho_solve((root, True), gradient)
        change, decrement = waves.combine(move), -matmul(gradient, move)

        # A margin that is all but empty asks for a step of any size, so the search also goes
        # on while a log probability would change by more than one.
        shortest = jnp.minimum(_SHORTEST, 1 / jnp.abs(change).max())

        def too_long(length: Array) -> Array:
            growth = jax.nn.logsumexp(log_table + length * change)
            rest = length * matmul(ridge * (theta + length * move / 2) - goal, move)
            return (growth + rest > 64 * eps(n) - length * decrement / 10) & (length > shortest)

        length = lax.while_loop(too_long, lambda length: length / 2, jnp.ones_like(n))
        theta, log_table = theta + length * move, log_table + length * change
        edf = matmul(groups, jnp.diag(cho_solve((root, True), covariance)))
        sizes = matmul(groups, waves.precision(jnp.zeros_like(log2_variances)) * theta**2)
        wanted = jnp.clip(
            jnp.round(jnp.log2(sizes / (noise * jnp.maximum(edf, 1e-6)))), *_LOG2_VARIANCE
        )
        wanted = jnp.where((steps < _ADAPTIVE_STEPS) & (length == 1), wanted, log2_variances)
        converged = (decrement <= tolerance) & jnp.all(wanted == log2_variances)
        if boxes is not None:
            # The momentum starts afresh unless EM has been heading one way, in whole steps.
            heading = move + last_move
            steady = (matmul(gradient, heading) < 0) & (length == 1) & (decrement < _NEAR)
            run = jnp.where(wide & steady & ~converged, run + 1, 0)
            last_move = run / (run + 3) * heading
            theta = theta + last_move
            log_table = lax.cond(
                run > 0, lambda: log_table + waves.combine(last_move), lambda: log_table
            )
        result = Tilt(theta, wanted, edf.sum(), steps + 1, converged)
        return _State(result, jax.nn.log_softmax(log_table, axis=None), last_move, run)

    def unfinished(state: _State) -> Array:
        result, most = state.tilt, jnp.where(wide, _MAX_EM_STEPS, _MAX_STEPS).astype(jnp.int32)
        return ~result.converged & (result.steps < most) & jnp.isfinite(result.edf)

    zero = jnp.zeros_like
    start = Tilt(zero(target), zero(groups[:, 0]), zero(n), jnp.int32(0), jnp.bool(False))
    state = _State(start, jax.nn.log_softmax(offset, axis=None), zero(target), zero(n))
    return lax.while_loop(unfinished, step, state).tilt


@tilt.defjvp
def _tilt_jvp(waves: Waves, primals: Any, tangents: Any) -> tuple[Tilt, Tilt]:
    # The gradient stays zero, so θ moves by −H⁻¹ times what the data do to it.
    result, boxes = tilt(waves, *primals), primals[-1]
    precision = waves.precision(result.log2_variances)

    def gradient(
        theta: Array, offset: Array, target: Array, n: Array, boxes: Boxes | None
    ) -> tuple[Array, Array]:
        local = _local(waves, offset + waves.combine(theta), precision / n, target, boxes)
        return local.mean - local.target + precision * theta / n, local.root

    _, push, root = jax.jvp(partial(gradient, result.theta), primals, tangents, has_aux=True)
    d_theta = -cho_solve((root, True), push)
    if boxes is not None:
        # Boxes hold less information than points, so the true Hessian is smaller.
        _, hessian = jax.linearize(lambda theta: gradient(theta, *primals)[0], result.theta)
        extra = solve_general(
            lambda x: cho_solve((root, True), hessian(x)), jnp.where(boxes.wide, d_theta, 0)
        )
        d_theta = jnp.where(boxes.wide, extra, d_theta)
    still: Any = np.zeros((), jax.dtypes.float0)
    fixed = jnp.zeros_like(result.log2_variances), jnp.zeros_like(result.edf)
    return result, Tilt(d_theta, *fixed, still, still)
