"""The default estimator for three to eight variables."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula.tensor.frames import per_axis
from jaxcop._data.distinct import Distinct
from jaxcop._data.sample import Sample, outer_sum
from jaxcop._util.arrays import Numbers, is_concrete, matmul, namespace, outer, tensordot
from jaxcop._util.batching import one_at_a_time
from jaxcop._util.blocks import sum_blocks
from jaxcop._util.checks import whole
from jaxcop._util.host import detach, host_or_jit
from jaxcop._util.launching import one_blas_thread
from jaxcop._util.pytree import options
from jaxcop._util.solve import solve
from jaxcop._util.stages import stage, when
from jaxcop.admissibility._balance import balance
from jaxcop.bases import Spline
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._tensorspline import student
from jaxcop.estimation._tensorspline.expectation import Boxes, boxes_matter
from jaxcop.estimation._tensorspline.maxent import Tilt
from jaxcop.estimation._tensorspline.waves import make_waves

_DEFAULT_SIZES = {2: 48, 3: 32, 4: 20, 5: 14, 6: 10, 7: 7, 8: 6}
_SIZES = (3, 128)
# Observations' worth of independence, which bounds the loss on a point far from all others.
_BACKGROUND = 0.5
# By this size the priors have no say in the estimate, and Newton's method still needs them.
_MOST_OBSERVATIONS = 1e5


@final
@options
class TensorSpline(Estimator):
    """Fit a log density with smooth interactions of two and three variables.

    It is the default for three to eight variables. The estimate is a tensor B on hat functions
    whose knots crowd towards the tails,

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
        if not is_concrete(sample):
            return _in_turn(size, sample)
        # Each step factorises a matrix that is just large enough to wake LAPACK's threads.
        with one_blas_thread():
            return jax.block_until_ready(_fit(size, sample))


class _Start(NamedTuple):
    """Student's copula, and the features' means that the table should have."""

    student: student.Student
    target: Numbers


def _fit(size: int, sample: Sample) -> Fit:
    """The stages. Without boxes only the first depends on the number of rows."""
    wide, waves, dtype = boxes_matter(sample), make_waves(size, sample.dim), sample.lower.dtype
    # Of this, boxes use only the uniform margins.
    uniform = np.tile(waves.cosines[1:] @ Spline.for_tails(size).mass, sample.dim).astype(dtype)
    target = np.pad(uniform, (0, len(waves.frequencies) - len(uniform)))
    start = _Start(student.Student(np.eye(sample.dim, dtype=dtype), dtype.type(1)), target)
    start, rows = when(~wide, lambda: _from_points(size, sample), start), None
    if not is_concrete(wide) or wide:
        unmerged = Distinct(sample, sample, np.int32(0))  # type: ignore[arg-type]
        rows = boxes = when(wide, lambda: Distinct.of(sample), unmerged)
        start = when(wide, lambda: _Start(student.from_boxes(boxes), target), start)
    return _solve(size, start, _offset(size, start.student), _nobs(sample), rows, wide)


@jax.jit(static_argnums=0)
def _in_turn(size: int, sample: Sample) -> Fit:
    return one_at_a_time(partial(_fit, size))(sample)


@jax.jit(static_argnums=0)
def _from_points(size: int, sample: Sample) -> _Start:
    basis, waves, n = Spline.for_tails(size), make_waves(size, sample.dim), sample.nobs
    # A hat blurs what it carries. The mean of each of these functions over a hat is that hat's
    # cosine, so matching their moments undoes the blur.
    duals = np.linalg.solve(basis.gram, (waves.cosines[: waves.highest + 1] * basis.mass).T)

    def sums(rows: Sample) -> tuple[Array, Array]:
        means = basis.means(rows.lower.T, rows.upper.T)
        joint = outer_sum(list(matmul(means, duals.astype(n.dtype))), rows.weights)
        return joint, tensordot(means, rows.weights, (1, 0))

    joint, counts = sum_blocks(sums, sample, 2 * duals.shape[1] ** -(-sample.dim // 2))
    # Known margins can leave a hat empty, which no finite θ would match.
    shares = (counts + basis.mass.astype(n.dtype)[None]) / (n + 1)
    margins = matmul(shares, waves.cosines[1:].T.astype(n.dtype)).ravel()
    others = joint[tuple(waves.frequencies[waves.margins :].T)] / n
    return _Start(student.from_points(sample), jnp.concatenate([margins, others]))


@host_or_jit()
def _nobs(sample: Sample) -> Numbers:
    return sample.nobs


@host_or_jit(0)
def _offset(size: int, start: student.Student) -> Numbers:
    """The flat log probabilities of Student's copula."""
    xp, dim = namespace(start.correlation), len(start.correlation)
    logs = student.log_table(size, start._replace(df=detach(start.df)))
    logs = (logs + _log_volumes(size, dim, logs)).ravel()
    logs = logs - detach(logs.max())
    return logs - xp.log(xp.exp(logs).sum())


def _log_volumes(size: int, dim: int, like: Numbers) -> Numbers:
    """The cells' probabilities under independence, as `student.log_table` lays them out."""
    mass, xp = Spline.for_tails(size).mass, namespace(like)
    rows, columns = (np.log(outer([mass] * k)).ravel() for k in (dim // 2, dim - dim // 2))
    return xp.asarray(rows, like.dtype)[:, None] + xp.asarray(columns, like.dtype)[None]


@stage(0)
def _solve(
    size: int, start: _Start, offset: Any, nobs: Any, rows: Distinct | None, wide: Any
) -> Fit:
    dim, n = len(start.student.correlation), jnp.minimum(nobs, _MOST_OBSERVATIONS)
    basis = Spline.for_tails(size)
    boxes = None if rows is None else Boxes(rows, wide, _BACKGROUND / n, basis)
    tilt = Tilt(offset, jnp.asarray(start.target), n, boxes, make_waves(size, dim))
    x, report = solve(tilt)
    log_density = tilt.log_table(x) - _log_volumes(size, dim, offset).ravel()
    logits = jnp.logaddexp(log_density, jnp.log(_BACKGROUND / n)).reshape((size,) * dim)
    diagnostics = {"df": start.student.df, "edf": report.edf, "steps": report.steps}
    return Fit(balance(logits, (basis,) * dim, near=True), report.converged, nobs, diagnostics)
