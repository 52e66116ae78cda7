"""The default estimator for two variables."""

import dataclasses
from functools import partial
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula.tensor.copula import Copula
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import divide, transform
from jaxcop._util.batching import one_at_a_time
from jaxcop._util.checks import check_limits
from jaxcop._util.pytree import options
from jaxcop.admissibility._balance import balance
from jaxcop.bases import Spline
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._loglinear.newton import Solution, solve
from jaxcop.estimation._loglinear.terms import FAMILIES, build_model

_LIMITS = {"size": (16, 256), "frequencies": (1, 40)}
_LARGEST_SCORE = 3.3
_SHARPENING_STEPS = 3
# Observations' worth of independence, which bounds the loss on a point far from all others.
_BACKGROUND = 0.3
# By this size the priors have no say in the estimate, and Newton's method still needs them.
_MOST_OBSERVATIONS = 1e6


@final
@options
class LogSpline(Estimator):
    """Fit a smooth log density to the binned ranks, with the smoothing chosen from the data.

    The estimate is `c(u, v) = ψ(u)ᵀ B ψ(v)` on hat functions whose knots crowd towards the tails,

        log Bᵢⱼ = aᵢ + bⱼ + families + ridge + waves.

    The families are the log densities of seven parametric copulas at the sample's correlation. The
    ridge is a smooth surface aligned with the diagonals, and the waves are one aligned with the
    axes. Each of these nine has a Gaussian prior, whose variance is chosen by marginal likelihood,
    so those that the data do not need fade out. `a` and `b` make the margins uniform.

    The result is a valid copula with a positive density. It is differentiable, the choice of the
    variances included. Only the binning depends on the number of rows.

    Args:
        size: The number of hat functions on each axis. The default follows dependence up to about
            |τ| = 0.95; beyond that the estimate is weaker than the data.
        frequencies: The number of waves on each axis. Raise it for fine detail in large samples.

    Diagnostics:
        `edf`: the effective degrees of freedom, margins apart. `edf_terms` `(3,)`: the shares of
        the families, the ridge and the waves. `steps`: Newton steps.

    Example:
        >>> x = jc.reference.Gumbel(2.0).sample(jax.random.key(0), (500,))
        >>> result = jc.fit(x, jc.LogSpline())
        >>> print(result.converged, 1 < result.diagnostics["edf"] < 10)
        True True
    """

    _: dataclasses.KW_ONLY
    size: int = 56
    frequencies: int = 10

    def __post_init__(self) -> None:
        check_limits(self, _LIMITS)
        if 2 * self.frequencies > self.size:
            raise ValueError(
                f"{self.size} hat functions cannot carry {self.frequencies} frequencies. "
                f"Pass size={2 * self.frequencies} or more, or fewer frequencies."
            )

    @property
    def basis(self) -> Spline:
        """The hat functions of both axes."""
        return Spline.for_tails(self.size, _LARGEST_SCORE)

    def resolve(self, rows: int, dim: int) -> "LogSpline":
        if dim != 2:
            raise ValueError(f"LogSpline needs two variables, not {dim}. Use TensorSpline.")
        return self

    def estimate(self, sample: Sample) -> Fit:
        return _from_shares(self, sample.moments((self.basis, self.basis)), sample.nobs)


@jax.jit
def _from_shares(estimator: LogSpline, shares: Array, nobs: Array) -> Fit:
    copula, solution = one_at_a_time(partial(_fit, estimator))(shares, nobs)
    families, others = jnp.split(solution.degrees, [FAMILIES])
    terms = jnp.concatenate([families.sum(keepdims=True), others])
    diagnostics = {"edf": terms.sum(), "edf_terms": terms, "steps": solution.steps}
    return Fit(copula, solution.converged, nobs, diagnostics)


def _fit(estimator: LogSpline, shares: Array, nobs: Array) -> tuple[Copula, Solution]:
    basis = estimator.basis
    n = jnp.minimum(nobs, _MOST_OBSERVATIONS)
    table = n * _with_margins(shares, basis.mass)
    model = build_model(table, _scores(basis.size), estimator.frequencies)
    guess = _blur(table) + jnp.exp(model.offset) / (10 * jnp.sqrt(100 + n))
    variances = jnp.array([0.5] * FAMILIES + [1.0, 1.0], table.dtype)
    solution = solve(model, table, guess, variances)
    density = _sharpen(model.log_counts(solution.parameters) - model.offset, basis)
    return balance(jnp.log(density + _BACKGROUND / n), (basis, basis)), solution


def _scores(size: int) -> np.ndarray:
    return np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, size)


def _with_margins(shares: Array, mass: np.ndarray) -> Array:
    """Move the shares, in order, until both margins are `mass`: the ranks of binned data.

    The interval rule has done so already. Other margins leave rows empty and the rest ragged.
    """
    wanted = jnp.asarray(np.r_[0, mass.cumsum()], shares.dtype)

    def transport(margin: Array) -> Array:
        found = jnp.cumulative_sum(margin, include_initial=True)
        below = jnp.clip(wanted[:, None], found[None, :-1], found[None, 1:])
        return divide(jnp.diff(below, axis=0), jnp.diff(found)[None])

    margins = jnp.stack([shares.sum(1), shares.sum(0)])
    return transform(shares, jnp.unstack(jax.vmap(transport)(margins)))


def _blur(table: Array) -> Array:
    index = np.arange(len(table))
    kernel = np.exp(-(np.minimum(abs(index[:, None] - index), 12) ** 2) / 8)
    return transform(table, [kernel / kernel.sum(axis=0)] * 2)


def _sharpen(log_density: Array, basis: Spline) -> Array:
    """The B whose binned table is the fitted one, by Gold's ratio iteration.

    Binning averages the density over each hat, and the hats then spread it again. Left alone, the
    two would add a tenth to the variance across the diagonal at τ = 0.8.
    """
    average = basis.gram / basis.mass[:, None]
    density = target = jnp.exp(jnp.clip(log_density, -25, 25))
    for _ in range(_SHARPENING_STEPS):
        density *= target / transform(density, [average, average])
    return density
