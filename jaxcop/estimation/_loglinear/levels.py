"""LogSpline's two levels: a coarse fit, and a fine one for the data that it cannot resolve."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import matmul
from jaxcop._util.stages import stage
from jaxcop.admissibility._balance import rebalance
from jaxcop.estimation._loglinear.binning import Binned
from jaxcop.estimation._loglinear.grid import Grid, make_grid
from jaxcop.estimation._loglinear.newton import Problem, Solution, solve
from jaxcop.estimation._loglinear.start import start
from jaxcop.estimation._loglinear.terms import FAMILIES, build_model, waves

_COARSE_SIZE, _COARSE_FREQUENCIES = 30, 5
# The prior variances before the data have a say: each family's, the ridge's and the waves'.
_FIRST_VARIANCES = np.array([0.5] * FAMILIES + [1.0, 1.0])
_SHARPENING_STEPS = 3
# Densities are kept within e to this power while they are sharpened, so that ratios are finite.
_LOG_RANGE = 25
# Observations' worth of independence, which bounds the loss on a point far from all others.
_BACKGROUND = 0.3
# By this size the priors have no say in the estimate, and Newton's method still needs them.
_MOST_OBSERVATIONS = 1e6
# What the coarse fit may miss: the bending of 500 draws from Clayton's copula at τ = 0.65, four
# degrees of freedom, or a squared score that chance reaches in one of a thousand waves.
_MOST_BENDING, _MOST_DEGREES, _CHANCE = 150.0, 4.0, 10.0
# Bending costs each new point the same in any sample, so a smaller one is judged as this large.
_LEAST_SIZE = 500
# Below this density, bends do not count.
_THIN = 0.01


class Estimate(NamedTuple):
    """A density on the hats, and diagnostics. Only the coarse fit's margins are quite uniform."""

    density: Array
    edf: Array
    edf_terms: Array
    converged: Array
    steps: Array


def has_two(size: int, frequencies: int) -> bool:
    """Whether an estimator is any finer than the coarse level."""
    return size > _COARSE_SIZE or frequencies > _COARSE_FREQUENCIES


@stage(0, 1, 2)
def coarse(
    size: int, frequencies: int, slack: float, binned: Binned
) -> tuple[Estimate, Array, Array]:
    """The coarse fit, the weight that a fine one should get beside it, and whether that is any."""
    grid = make_grid(size, min(size, _COARSE_SIZE))
    blended = binned.blended(grid.blends)
    estimate, solution = _fit(grid, min(frequencies, _COARSE_FREQUENCIES), slack, blended, blended)
    blends = grid.blends.astype(binned.nobs.dtype)
    density = matmul(matmul(blends, rebalance(estimate.density, grid.mass)), blends.T)
    weight = jnp.ones_like(binned.nobs)
    # Past this frequency, the coarse grid cannot tell whether waves are needed.
    if has_two(size, frequencies) and 2 * frequencies <= len(grid.mass):
        weight = jnp.clip(_need(grid, frequencies, blended, solution) - 1, 0, 1)
    return estimate._replace(density=density), weight, (weight > 0) & has_two(size, frequencies)


@stage(0, 1, 2)
def refine(
    size: int, frequencies: int, slack: float, binned: Binned, rough: Estimate, weight: Array
) -> Estimate:
    """Mix in the fine fit. It sees boxes as the coarse fit spreads them, which is one EM step."""
    table = binned.if_boxes(lambda: binned.expected(rough.density), binned.points)
    completed = Binned(table, None, binned.nobs)
    fine, _ = _fit(make_grid(size, size), frequencies, slack, completed, binned)
    # Points need nothing of a coarse fit that has no weight.
    needed = binned.if_boxes(lambda: jnp.bool(True), weight < 1)
    terms = (1 - weight) * rough.edf_terms + weight * fine.edf_terms
    return fine._replace(
        density=(1 - weight) * rough.density + weight * fine.density,
        edf=terms.sum(),
        edf_terms=terms,
        converged=fine.converged & (rough.converged | ~needed),
        steps=rough.steps + fine.steps,
    )


def _fit(
    grid: Grid, frequencies: int, slack: float, binned: Binned, original: Binned
) -> tuple[Estimate, Solution]:
    """Fit `binned` on one grid. The boxes of the `original` say where binning has not blurred."""
    n = jnp.minimum(binned.nobs, _MOST_OBSERVATIONS)
    binned = binned._replace(nobs=n)
    rho, table, guess = start(binned, grid)
    model = build_model(rho, grid, frequencies)
    variances, factor = (jnp.asarray(x, n.dtype) for x in (_FIRST_VARIANCES, slack))
    solution = solve(Problem(model, binned, table, guess, variances, factor))
    _, log_shares, converged, steps = solution.mode
    density = _sharpen(log_shares - model.independence, grid, original) + _BACKGROUND / n
    terms = matmul(solution.degrees, model.constant(np.eye(3)[[0] * FAMILIES + [1, 2]]))
    return Estimate(density, terms.sum(), terms, converged, steps), solution


def _sharpen(log_density: Array, grid: Grid, binned: Binned) -> Array:
    """The B whose binned table is the fitted one, by Gold's ratio iteration.

    Binning averages the density over each hat, and the hats then spread it again. Left alone, the
    two would add a tenth to the variance across the diagonal at τ = 0.8. Boxes suffer neither.
    """
    first = second = average = grid.average.astype(log_density.dtype)
    if binned.boxes is not None:
        eye = np.eye(len(average), dtype=average.dtype)
        first, second = eye[None] + _narrow(grid, binned)[..., None] * (average - eye)[None]
    target = jnp.exp(jnp.clip(log_density, -_LOG_RANGE, _LOG_RANGE))

    def step(density: Array, _: None) -> tuple[Array, None]:
        return density * (target / matmul(matmul(first, density), second.T)), None

    return lax.scan(step, target, length=_SHARPENING_STEPS)[0]


def _narrow(grid: Grid, binned: Binned) -> Array:
    """`(2, m)`: on each axis, the share of each function's mass that is not in wide intervals."""
    mass = grid.mass.astype(binned.nobs.dtype)
    if binned.boxes is None:
        return jnp.ones((2, len(mass)), mass.dtype)
    return jnp.maximum(1 - binned.boxes.spread().sum(1) / mass[None], 0)


def _need(grid: Grid, frequencies: int, binned: Binned, solution: Solution) -> Array:
    """What the coarse fit misses. At one, a fine fit begins to predict better."""
    n, dtype = jnp.minimum(binned.nobs, _MOST_OBSERVATIONS), binned.nobs.dtype
    shares, mass = jnp.exp(solution.mode.log_shares), grid.mass.astype(dtype)
    volumes, narrow = np.outer(mass, mass), _narrow(grid, binned)
    density = shares / volumes

    # Hats are straight between knots, and lose likelihood where the density bends.
    second = np.pad(np.diff(np.eye(len(mass), dtype=dtype), 2, axis=0), [(1, 1), (0, 0)])
    bends = narrow[0][:, None] * matmul(second, density) ** 2
    bends += narrow[1][None] * matmul(density, second.T) ** 2
    bending = jnp.maximum(n, _LEAST_SIZE) * jnp.sum(volumes * bends / (density + _THIN))

    # The waves that were left out: how much their prior would let them learn, and how far their
    # scores exceed chance, which finds detail that has no trace at low frequencies.
    cosines, spectrum = (x.astype(dtype) for x in waves(grid, frequencies))
    high = np.arange(frequencies) >= _COARSE_FREQUENCIES
    table = binned.if_boxes(lambda: binned.expected(density), binned.points)
    score = matmul(cosines.T, matmul(table - shares, cosines))
    information = matmul(cosines.T**2, matmul(shares, cosines**2))
    learnt = n * matmul(narrow, mass).max() * solution.variances[-1] * spectrum * information
    excess = jnp.maximum(n * score**2 / information - _CHANCE, 0)
    missed = jnp.where(high[:, None] | high[None], learnt / _MOST_DEGREES + excess, 0)
    return bending / _MOST_BENDING + missed.sum()
