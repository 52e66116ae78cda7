"""The default estimator for three or more variables."""

import dataclasses
from functools import lru_cache, partial
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import per_axis
from jaxcop._data.distinct import Distinct
from jaxcop._data.sample import Sample, outer_sum
from jaxcop._util.arrays import is_concrete, matmul, outer, transform
from jaxcop._util.batching import one_at_a_time
from jaxcop._util.checks import whole
from jaxcop._util.pytree import options
from jaxcop.admissibility._balance import balance
from jaxcop.bases import Spline
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._loglinear import student
from jaxcop.estimation._loglinear.expectation import Boxes, has_wide_boxes
from jaxcop.estimation._loglinear.maxent import Tilt, Waves, tilt

_DEFAULT_SIZES = {2: 48, 3: 32, 4: 20, 5: 14, 6: 10, 7: 7, 8: 6}
_SIZES = (3, 128)
# Observations' worth of independence, which bounds the loss on a point far from all others.
_BACKGROUND = 0.5
# By this size the priors have no say in the estimate, and Newton's method still needs them.
_MOST_OBSERVATIONS = 1e5

_waves = lru_cache(maxsize=8)(Waves)


@final
@options
class TensorSpline(Estimator):
    """Fit a log density with smooth interactions of two and three variables: the default for d > 2.

    The estimate is a tensor B on hat functions whose knots crowd towards the tails,

        log B = Student's copula + waves in pairs of axes + waves in triples + margins.

    Student's copula has the correlation of the normal scores. The waves are products of cosines,
    weighted so that the model has the sample's moments, as far as a Gaussian prior allows. The
    prior's variance is chosen for each pair from the data, so waves that are not needed fade out.
    Fitting the moments of the density, not of B, keeps ρ from shrinking on a coarse grid.

    With ties, censoring or gaps a row counts by the mass of its box. The correlations are then the
    likeliest for each pair, and the waves are fitted by the EM algorithm, each step of which visits
    every distinct row. Otherwise only one pass depends on the number of rows.

    The result is a valid copula with a positive density. It is differentiable, except where the
    degrees of freedom or a variance jump.

    Args:
        size: The number of hat functions on each axis. The default is 32, 20, 14, 10, 7 and 6 for
            three to eight variables. Beyond eight it is refused: use `Vine`.

    Diagnostics:
        `df`: Student's degrees of freedom; 1000 is as good as Gaussian. `edf`: the effective number
        of waves. `steps`: Newton steps. `rho_gap`, `tail_gap` and `misfit`: see `fit`.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(500, 3)).cumsum(axis=1)
        >>> result = jc.fit(x, jc.estimation.TensorSpline(size=6))
        >>> print(result.converged, 0.75 < jc.spearman_rho(result.copula)[1, 2] < 0.85)
        True True
    """

    _: dataclasses.KW_ONLY
    size: int | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            whole(self.size, "size", *_SIZES)

    def resolve(self, rows: int, dim: int) -> "TensorSpline":
        if self.size is None and dim not in _DEFAULT_SIZES:
            raise ValueError(
                f"A tensor for {dim} variables would be too large or too coarse: the default "
                f"stops at {max(_DEFAULT_SIZES)}. Use a vine, fit(x, jaxcop.Vine()), or the "
                "one-factor model, jaxcop.estimation.OneFactor."
            )
        size = int(self.size or _DEFAULT_SIZES[dim])
        per_axis(Spline.for_tails(size), dim)
        return TensorSpline(size=size)

    @property
    def uses_boxes(self) -> bool:
        return True

    def estimate(self, sample: Sample) -> Fit:
        size = self.size or _DEFAULT_SIZES[sample.dim]
        stats = _statistics(size, sample)
        narrow = sample._only_points or (is_concrete(stats) and not stats.wide)
        return _from_statistics(size, stats, None if narrow else sample)


class _Statistics(NamedTuple):
    """All that the estimate needs of the data, unless they have `wide` boxes."""

    moments: Array
    start: student.Student
    nobs: Array
    wide: Array


@partial(jax.jit, static_argnums=0)
def _statistics(size: int, sample: Sample) -> _Statistics:
    basis, waves, n = Spline.for_tails(size), _waves(size, sample.dim), sample.nobs
    # A hat blurs what it carries. The mean of each of these functions over a hat is that hat's
    # cosine, so matching their moments undoes the blur.
    duals = np.linalg.solve(basis.gram, (waves.cosines[: waves.highest + 1] * basis.mass).T).T

    def sums(means: list[Array], weights: Array) -> tuple[Array, Array]:
        joint = outer_sum([transform(m, [duals]) for m in means], weights)
        return joint, jnp.stack([matmul(weights, m) for m in means])

    joint, shares = sample.average((basis,) * sample.dim, sums)
    # Known margins can leave a hat empty, which no finite θ would match.
    shares = (n * shares + jnp.asarray(basis.mass, n.dtype)[None]) / (n + 1)
    margins = transform(shares, [waves.cosines[1:]]).ravel()
    moments = jnp.concatenate([margins, joint[tuple(waves.frequencies[waves.margins :].T)]])
    return _Statistics(moments, student.from_points(sample), n, has_wide_boxes(sample))


@partial(jax.jit, static_argnums=0)
def _from_statistics(size: int, stats: _Statistics, sample: Sample | None) -> Fit:
    """`sample` is `None` if its boxes are known to be narrow."""
    copula, result, df = one_at_a_time(partial(_fit, size))(stats, sample)
    diagnostics = {"df": df, "edf": result.edf, "steps": result.steps}
    return Fit(copula, result.converged, stats.nobs, diagnostics)


def _fit(size: int, stats: _Statistics, sample: Sample | None) -> tuple[Copula, Tilt, Array]:
    dim, n = len(stats.start.correlation), jnp.minimum(stats.nobs, _MOST_OBSERVATIONS)
    basis, waves = Spline.for_tails(size), _waves(size, dim)
    start, boxes = stats.start, None
    if sample is not None:
        unused = Distinct(sample, lax.stop_gradient(sample), jnp.int32(0))
        rows = lax.cond(stats.wide, Distinct.of, lambda _: unused, sample)
        start = lax.cond(stats.wide, student.from_boxes, lambda _: stats.start, rows)
        boxes = Boxes(rows, stats.wide, _BACKGROUND / n, basis)
    log_volumes = jnp.log(outer([jnp.asarray(basis.mass, n.dtype)] * dim))
    offset = student.log_table(size, start._replace(df=lax.stop_gradient(start.df))) + log_volumes
    result = tilt(waves, offset, stats.moments, n, boxes)
    log_table = jax.nn.log_softmax(offset + waves.combine(result.theta), axis=None)
    logits = jnp.logaddexp(log_table - log_volumes, jnp.log(_BACKGROUND / n))
    return balance(logits, (basis,) * dim), result, start.df
