"""The default estimator for two variables."""

import dataclasses
from functools import partial
from typing import final

import jax
import numpy as np
from jax import Array

from jaxcop._copula.tensor.copula import Copula
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import is_concrete, transform
from jaxcop._util.batching import one_at_a_time
from jaxcop._util.checks import check_limits
from jaxcop._util.pytree import options
from jaxcop._util.stages import stage, when
from jaxcop.admissibility._balance import rebalance
from jaxcop.bases import Spline
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._loglinear import levels
from jaxcop.estimation._loglinear.binning import Binned, bin_sample, has_boxes
from jaxcop.estimation._loglinear.grid import hats, make_grid
from jaxcop.estimation._loglinear.ties import match_ties

_LIMITS = {"size": (16, 256), "frequencies": (1, 40)}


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

    A hat function is one at its knot and falls linearly to zero at the next. A large tie, a
    censored value or a gap is a box, and its likelihood is the copula's mass on it. The model is
    fitted on a coarse grid first, and at its full size where the data can support more.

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
        return hats(self.size)

    def resolve(self, rows: int, dim: int) -> "LogSpline":
        if dim != 2:
            raise ValueError(f"LogSpline needs two variables, not {dim}. Use Vine.")
        return self

    @property
    def uses_boxes(self) -> bool:
        return True

    def estimate(self, sample: Sample) -> Fit:
        return fit_pair(self, sample)


def fit_pair(
    estimator: LogSpline,
    sample: Sample,
    *,
    boxes: bool = True,
    size: int | None = None,
    slack: float = 1.0,
) -> Fit:
    """`estimator.estimate(sample)`, with the choices that other estimators need.

    Args:
        boxes: False takes every row for its midpoint, and then half as much is compiled.
        size: Return the copula on the basis of `LogSpline(size=size)`, whatever grid it was
            fitted on. A coarse, cheap fit then has the shape of a fine one.
        slack: A factor on the prior variances once they are chosen. Above one it smooths less.
    """
    size, boxes = size or estimator.size, boxes and not sample._only_points
    if not is_concrete(sample):
        return _fit_traced(estimator, size, boxes, slack, sample)
    # Each stage is compiled apart: a new sample size recompiles only the binning, and the fine
    # grid waits until some data need it.
    boxes = boxes and bool(has_boxes(jax.tree.map(np.asarray, sample), estimator.size))
    return _fit(estimator, size, slack, bin_sample(sample, estimator.basis, boxes))


@partial(jax.jit, static_argnums=(1, 2, 3))
def _fit_traced(estimator: LogSpline, size: int, boxes: bool, slack: float, sample: Sample) -> Fit:
    def fit(sample: Sample) -> Fit:
        binned = bin_sample(sample, estimator.basis, None if boxes else False)
        # `nobs` does not depend on the points, as every output of the loop must.
        return dataclasses.replace(_fit(estimator, size, slack, binned), nobs=None)  # type: ignore[arg-type]

    return dataclasses.replace(one_at_a_time(fit)(sample), nobs=sample.nobs)


def _fit(estimator: LogSpline, size: int, slack: float, binned: Binned) -> Fit:
    resolution = estimator.size, estimator.frequencies
    estimate, weight, refining = levels.coarse(*resolution, slack, binned)
    if levels.has_two(*resolution):
        refine = partial(levels.refine, *resolution, slack, binned, estimate, weight)
        estimate = when(refining, refine, estimate)
    density = estimate.density
    density = binned.if_boxes(partial(match_ties, estimator.size, binned, density), density)
    # The coarse fit is balanced already, unless something has been done to it since.
    changed = refining if binned.boxes is None else refining | binned.boxes.present
    finish = partial(_balanced, size, density)
    density = when(changed, finish, density) if size == len(density) else finish()
    diagnostics = {"edf": estimate.edf, "edf_terms": estimate.edf_terms, "steps": estimate.steps}
    return Fit(Copula(density, (hats(size),) * 2), estimate.converged, binned.nobs, diagnostics)


@stage(0)
def _balanced(size: int, density: Array) -> Array:
    """The density on `hats(size)`, with margins uniform to rounding."""
    if size != len(density):
        blends = make_grid(size, len(density)).blends
        density = transform(density, [blends, blends])
    return rebalance(density, hats(size).mass)
