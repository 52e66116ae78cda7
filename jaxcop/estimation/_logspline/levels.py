"""LogSpline's two levels: a coarse fit, and a fine one for the data that it cannot resolve."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import Numbers, clamp, matmul
from jaxcop._util.stages import stage
from jaxcop.estimation._logspline.binning import Binned
from jaxcop.estimation._logspline.families import FAMILIES
from jaxcop.estimation._logspline.grid import Grid, make_grid
from jaxcop.estimation._logspline.newton import Solution, fit_model
from jaxcop.estimation._logspline.start import start
from jaxcop.estimation._logspline.terms import build_model, waves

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
# The *bending* is n times the χ² between the density and the means of its neighbours: a multiple of
# the log-likelihood that straight hats lose. From here on, a finer grid gains more than it costs in
# variance. For scale, 500 draws from Clayton's copula reach it at τ = 0.65.
_MOST_BENDING = 150.0
# The degrees of freedom that the waves which were left out may be owed.
_MOST_DEGREES = 4.0
# A squared score that chance reaches in about one wave of a thousand.
_CHANCE = 10.0
# Bending costs each new point the same in any sample, so a smaller one is judged as this large.
_LEAST_SIZE = 500
# Below this density, bends do not count.
_THIN = 0.01


class Estimate(NamedTuple):
    """A density on the hats, whose margins are nearly uniform, and its diagnostics."""

    density: Array
    edf_terms: Array
    converged: Array
    steps: Array


def has_two(size: int, frequencies: int) -> bool:
    """Whether an estimator is any finer than the coarse level."""
    return size > _COARSE_SIZE or frequencies > _COARSE_FREQUENCIES


@stage(0, 1)
def coarse(
    size: int, frequencies: int, looseness: float, binned: Binned
) -> tuple[Estimate, Array, Array]:
    """The coarse fit, the weight that a fine one should get beside it, and whether that is any."""
    grid = make_grid(size, min(size, _COARSE_SIZE))
    binned = binned.blended(grid.blends)
    narrow = _narrow(grid, binned)
    estimate, solution = _fit(
        grid, min(frequencies, _COARSE_FREQUENCIES), looseness, binned, narrow
    )
    blends, weight = grid.blends.astype(binned.nobs.dtype), jnp.ones_like(binned.nobs)
    # Past this frequency, the coarse grid cannot tell whether waves are needed.
    if has_two(size, frequencies) and 2 * frequencies <= len(grid.mass):
        weight = jnp.clip(_need(grid, frequencies, binned, narrow, solution) - 1, 0, 1)
    density = matmul(matmul(blends, estimate.density), blends.T)
    return estimate._replace(density=density), weight, weight > 0


@stage(0, 1)
def refine(
    size: int, frequencies: int, looseness: float, binned: Binned, rough: Estimate, weight: Array
) -> Estimate:
    """Mix in the fine fit. It sees boxes as the coarse fit spreads them, which is one EM step."""
    grid = make_grid(size, size)
    completed = Binned(binned.completed(rough.density), None, binned.nobs)
    fine, _ = _fit(grid, frequencies, looseness, completed, _narrow(grid, binned))
    # Points need nothing of a coarse fit that has no weight.
    needed = weight < 1 if binned.boxes is None else (weight < 1) | binned.boxes.present
    return Estimate(
        (1 - weight) * rough.density + weight * fine.density,
        (1 - weight) * rough.edf_terms + weight * fine.edf_terms,
        fine.converged & (rough.converged | ~needed),
        rough.steps + fine.steps,
    )


def _fit(
    grid: Grid, frequencies: int, looseness: float, binned: Binned, narrow: Numbers
) -> tuple[Estimate, Solution]:
    """Fit on one grid."""
    n = jnp.minimum(binned.nobs, _MOST_OBSERVATIONS)
    rho, table, guess, spread = start(binned._replace(nobs=n), grid)
    model, variances = build_model(rho, grid, frequencies), jnp.asarray(_FIRST_VARIANCES, n.dtype)
    solution = fit_model(model, Binned(table, binned.boxes, n), guess, spread, variances, looseness)
    density = _sharpen(solution.log_density, grid, narrow) + _BACKGROUND / n
    kinds = model.constant(np.eye(3)[[0] * FAMILIES + [1, 2]])
    edf_terms = jnp.sum(solution.degrees[:, None] * kinds, axis=0)
    return Estimate(density, edf_terms, solution.converged, solution.steps), solution


def _sharpen(log_density: Array, grid: Grid, narrow: Numbers) -> Array:
    """The B whose binned table is the fitted one, by Gold's ratio iteration.

    Binning averages the density over each hat, and the hats then spread it again. Left alone, the
    two would add a tenth to the variance across the diagonal at τ = 0.8. Boxes suffer neither.
    """
    average, eye = grid.average.astype(narrow.dtype), np.eye(len(grid.mass), dtype=narrow.dtype)
    first, second = eye[None] + narrow[..., None] * (average - eye)[None]
    density = target = jnp.exp(clamp(log_density, -_LOG_RANGE, _LOG_RANGE))
    for _ in range(_SHARPENING_STEPS):
        density *= target / matmul(matmul(first, density), second.T)
    return density


def _narrow(grid: Grid, binned: Binned) -> Numbers:
    """`(2, m)`: on each axis, the share of each function's mass that is not in wide intervals."""
    mass, boxes = grid.mass.astype(binned.nobs.dtype), binned.boxes
    if boxes is None:
        return np.ones((2, len(mass)), mass.dtype)
    wide = boxes.on_hats(jnp.where(boxes.widths > 0, boxes.margins, 0))
    return jnp.maximum(1 - wide / mass[None], 0)


def _need(
    grid: Grid, frequencies: int, binned: Binned, narrow: Numbers, solution: Solution
) -> Array:
    """What the coarse fit misses. At one, a fine fit begins to predict better."""
    n, dtype = jnp.minimum(binned.nobs, _MOST_OBSERVATIONS), binned.nobs.dtype
    density, mass = jnp.exp(solution.log_density), grid.mass.astype(dtype)
    volumes = np.outer(mass, mass)
    shares = density * volumes

    # Hats are straight between knots, and lose likelihood where the density bends.
    second = np.pad(np.diff(np.eye(len(mass), dtype=dtype), 2, axis=0), [(1, 1), (0, 0)])
    bends = narrow[0][:, None] * matmul(second, density) ** 2
    bends += narrow[1][None] * matmul(density, second.T) ** 2
    bending = jnp.maximum(n, _LEAST_SIZE) * jnp.sum(volumes * bends / (density + _THIN))

    # The waves that were left out: how much their prior would let them learn, and how far their
    # scores exceed chance, which finds detail that has no trace at low frequencies.
    cosines, spectrum = (x.astype(dtype) for x in waves(grid, frequencies))
    high = np.arange(frequencies) >= _COARSE_FREQUENCIES
    score = matmul(cosines.T, matmul(binned.completed(density) - shares, cosines))
    information = matmul(cosines.T**2, matmul(shares, cosines**2))
    seen = (narrow * mass[None]).sum(axis=1).max()
    learnt = n * seen * solution.variances[-1] * spectrum * information
    excess = jnp.maximum(n * score**2 / information - _CHANCE, 0)
    missed = jnp.where(high[:, None] | high[None], learnt / _MOST_DEGREES + excess, 0)
    return bending / _MOST_BENDING + missed.sum()
