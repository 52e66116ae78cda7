"""The default estimator for two variables."""

import dataclasses
from functools import partial
from typing import final

import jax.numpy as jnp
from jax import Array

from jaxcop._data.sample import Sample, has_boxes
from jaxcop._util.arrays import has_values, is_concrete
from jaxcop._util.batching import one_at_a_time
from jaxcop._util.checks import check_limits
from jaxcop._util.pytree import options
from jaxcop._util.stages import stage, when
from jaxcop.admissibility._balance import balance
from jaxcop.bases import Spline
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._logspline import levels
from jaxcop.estimation._logspline.binning import bin_sample, resolution
from jaxcop.estimation._logspline.grid import hats
from jaxcop.estimation._logspline.ties import match_ties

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


def fit_pair(estimator: LogSpline, sample: Sample, looseness: float = 1.0) -> Fit:
    """`estimator.estimate(sample)`, with the priors' variances times `looseness` once chosen."""
    return (_fit if has_values(sample) else _in_turn)(estimator, sample, looseness)


def _fit(estimator: LogSpline, sample: Sample, looseness: float) -> Fit:
    """The stages. Only the first depends on the number of rows."""
    size, frequencies, basis = estimator.size, estimator.frequencies, estimator.basis
    boxes = has_boxes(sample, resolution(basis))
    binned = bin_sample(sample, basis, None if is_concrete(boxes) and not boxes else boxes)
    rough, weight, refining = levels.coarse(size, frequencies, looseness, binned)
    refine = partial(levels.refine, size, frequencies, looseness, binned, rough, weight)
    estimate = when(refining, refine, rough) if levels.has_two(size, frequencies) else rough
    density = estimate.density
    density = binned.if_boxes(lambda boxes: match_ties(basis, boxes, binned.nobs, density), density)
    return _finish(basis, estimate._replace(density=density), binned.nobs)


_in_turn = one_at_a_time(_fit)


@stage(0)
def _finish(basis: Spline, estimate: levels.Estimate, nobs: Array) -> Fit:
    copula = balance(jnp.log(estimate.density), (basis, basis), near=True)
    terms = estimate.edf_terms
    diagnostics = {"edf": terms.sum(), "edf_terms": terms, "steps": estimate.steps}
    return Fit(copula, estimate.converged, nobs, diagnostics)
