"""The default estimator for three or more variables."""

import dataclasses
import math
from functools import lru_cache, partial
from statistics import NormalDist
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import per_axis
from jaxcop._data.sample import Sample, outer_sum
from jaxcop._util.arrays import along, clamp, eps, matmul, outer, transform
from jaxcop._util.batching import one_at_a_time
from jaxcop._util.blocks import sum_blocks
from jaxcop._util.checks import whole
from jaxcop._util.pytree import options
from jaxcop._util.quadrature import gauss
from jaxcop.admissibility._balance import balance
from jaxcop.bases import Spline
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._loglinear.maxent import Tilt, Waves, tilt

_DEFAULT_SIZES = {2: 48, 3: 32, 4: 20, 5: 14, 6: 10, 7: 7, 8: 6}
_SIZES = (3, 128)
_DEGREES_OF_FREEDOM = np.array([3.0, 4.0, 5.5, 8.0, 12.0, 20.0, 40.0, 1000.0])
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

    The result is a valid copula with a positive density. It is differentiable, except where the
    degrees of freedom or a variance jump. Only one pass depends on the number of rows.

    Args:
        size: The number of hat functions on each axis. The default is 32, 20, 14, 10, 7 and 6 for
            three to eight variables. Beyond eight it is refused: use `OneFactor`.

    Diagnostics:
        `df`: Student's degrees of freedom; 1000 is as good as Gaussian. `edf`: the effective number
        of waves. `steps`: Newton steps.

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
                f"stops at {max(_DEFAULT_SIZES)}. Use the one-factor model, whose cost is linear "
                "in their number: fit(x, jaxcop.estimation.OneFactor())."
            )
        size = int(self.size or _DEFAULT_SIZES[dim])
        per_axis(Spline.for_tails(size), dim)
        return TensorSpline(size=size)

    def estimate(self, sample: Sample) -> Fit:
        size = self.size or _DEFAULT_SIZES[sample.dim]
        return _from_statistics(size, _statistics(size, sample))


class _Statistics(NamedTuple):
    """All that the estimate needs of the data."""

    moments: Array
    correlation: Array
    df: Array
    nobs: Array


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
    return _Statistics(moments, *_student(sample), n)


def _student(sample: Sample) -> tuple[Array, Array]:
    """The correlation of the normal scores, and the likeliest of a few degrees of freedom."""
    n, dim = sample.nobs, sample.dim
    edge = jnp.maximum(0.25 / (n + 1), eps(n))
    z, shares = ndtri(clamp(sample.midpoints, edge, 1 - edge)), sample.weights / n
    # One independent observation, and a little more, keeps the matrix invertible.
    covariance = matmul(z.T * shares[None], z) + (1 / n + 1e-3) * jnp.eye(dim, dtype=n.dtype)
    scale = jnp.sqrt(jnp.diag(covariance))
    correlation = covariance / jnp.outer(scale, scale)
    precision, df = jnp.linalg.inv(correlation), _DEGREES_OF_FREEDOM.astype(n.dtype)
    constant = [
        math.lgamma((v + dim) / 2) - math.lgamma(v / 2) - dim / 2 * math.log(v) for v in df.tolist()
    ]

    def log_likelihood(rows: tuple[Array, Array]) -> Array:
        def one(df: Array) -> Array:
            # The formula's slope is 0/0 at the median.
            z = jnp.where(jnp.abs(rows[0]) < 1e-3, 1e-3, rows[0])
            x, slope = jax.jvp(partial(_t_score, df), (z,), (jnp.ones_like(z),))
            squares = jnp.sum(x * matmul(x, precision), axis=1)
            density = jnp.log(slope).sum(axis=1) - (df + dim) / 2 * jnp.log1p(squares / df)
            return matmul(rows[1], density)

        return jax.vmap(one)(jnp.asarray(df))

    scores = sum_blocks(log_likelihood, (z, shares), len(df) * dim) + np.array(constant, n.dtype)
    return correlation, jnp.asarray(df)[jnp.argmax(scores)]


def _t_score(df: Array, z: Array) -> Array:
    """A smooth map that takes the normal law close to Student's."""
    return jnp.sign(z) * jnp.sqrt(df * jnp.expm1(z**2 * (df - 1.5) / (df - 1) ** 2))


@partial(jax.jit, static_argnums=0)
def _from_statistics(size: int, stats: _Statistics) -> Fit:
    copula, result = one_at_a_time(partial(_fit, size))(stats)
    diagnostics = {"df": stats.df, "edf": result.edf, "steps": result.steps}
    return Fit(copula, result.converged, stats.nobs, diagnostics)


def _fit(size: int, stats: _Statistics) -> tuple[Copula, Tilt]:
    dim, n = len(stats.correlation), jnp.minimum(stats.nobs, _MOST_OBSERVATIONS)
    basis, waves = Spline.for_tails(size), _waves(size, dim)
    log_volumes = jnp.log(outer([jnp.asarray(basis.mass, n.dtype)] * dim))
    offset = _student_table(size, stats) + log_volumes
    result = tilt(waves, offset, stats.moments, n)
    log_table = jax.nn.log_softmax(offset + waves.combine(result.theta), axis=None)
    logits = jnp.logaddexp(log_table - log_volumes, jnp.log(_BACKGROUND / n))
    return balance(logits, (basis,) * dim), result


def _student_table(size: int, stats: _Statistics) -> Array:
    """The log density of Student's copula at the hats' centres, sharpened against their blur."""
    centres, blur = _centres(size)
    df, dim = jax.lax.stop_gradient(stats.df), len(stats.correlation)
    # Three terms of the series for (R − blur)⁻¹, which unlike it exist however strong R is.
    inverse = jnp.linalg.inv(stats.correlation)
    precision = inverse + blur * matmul(inverse, inverse + blur * matmul(inverse, inverse))
    x = _t_score(df, jnp.asarray(centres, df.dtype))
    axes = [along(x, k, dim) for k in range(dim)]
    squares = sum(axes[j] * sum(precision[j, k] * axes[k] for k in range(dim)) for j in range(dim))
    margins = sum(jnp.log1p(axis**2 / (df * (1 - blur))) for axis in axes)
    return (df + 1) / 2 * margins - (df + dim) / 2 * jnp.log1p(jnp.maximum(squares, 0) / df)


@lru_cache
def _centres(size: int) -> tuple[np.ndarray, float]:
    """The mean normal score under each hat, and the variance that is left within the hats."""
    basis = Spline.for_tails(size)
    u, weights = gauss(basis.breaks, 64)
    centres = (weights * np.vectorize(NormalDist().inv_cdf)(u)) @ basis.values(u) / basis.mass
    return centres, float(1 - basis.mass @ centres**2)
