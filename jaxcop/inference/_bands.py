"""Proposition 11 of Amblard, Girard & Menneteau (2014): series estimates with known margins."""

from collections.abc import Sequence
from functools import partial
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula.arguments import as_matrix, over_batch
from jaxcop._copula.batches import points_of
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import per_axis
from jaxcop._data.margins import RANK_RULES, Margins, to_sample
from jaxcop._data.points import read_points
from jaxcop._data.reading import read
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import clamp, einsum, invalidate, matmul
from jaxcop._util.blocks import sum_blocks
from jaxcop._util.meshes import undivided
from jaxcop._util.quadrature import gauss
from jaxcop.bases import Basis
from jaxcop.bases._basis import Bases
from jaxcop.inference._results import Interval, check_level


@over_batch
def density_variance(copula: Copula, u: ArrayLike, *, uniform_margins: bool = True) -> Array:
    """n times the variance of the raw series estimate at `u`, for n draws from `copula`.

    With `q(x, t) = φ(x)ᵀφ(t)` and `ζ(t) = ∫(q(x, t) − 1)² φ(x) dx`, it is
    `σ² = ζ(u)ᵀ A ζ(v) − (c(u, v) − 1)²`. The estimate uses the whole of the copula's bases and the
    true margins. `uniform_margins=False` is the paper's first estimator: drop both "− 1".

    Args:
        copula: A `Copula` of two variables, a batch, or a `Fit`.
        u: Points, `(..., 2)`.
        uniform_margins: Whether the estimator fixes the margins' coefficients.

    Returns:
        `(*batch_shape, ...)`: zero outside the square, and NaN at NaN.

    Example:
        >>> cop = jc.from_matrix([[1, 0, 0], [0, 0.2, 0.05], [0, -0.03, 0.1]], jc.Legendre(3))
        >>> print(f"{jc.inference.density_variance(cop, [0.3, 0.8]):.4f}")
        0.9904
    """
    copula = as_matrix(copula, "density_variance", bivariate=True)
    return _variance(copula, points_of(copula, u), bool(uniform_margins))


@undivided
def density_band(
    x: Any,
    basis: Basis | Sequence[Basis],
    u: ArrayLike,
    *,
    level: float = 0.95,
    margins: Margins = "uniform",
    uniform_margins: bool = True,
    weights: Any = None,
    nan_policy: str = "raise",
) -> Interval[Array]:
    """The raw series estimate of the density at `u`, with the band `ĉ ± z σ̂/√n`, margins known.

    The estimate is that of `Series(basis, order=None, valid=False)`: a mean of n independent
    terms, whose variance is `density_variance`. Here σ̂² is their sample variance, which stays right
    when the true density is not in the span of the basis. The band is then for its projection on
    that span. It holds at each point, not for all at once. It works under `jit`, `vmap` and `grad`.

    Args:
        x: `(n, 2)`.
        basis: One basis, or one for each axis.
        u: Points, `(..., 2)`. The fields of the result are `(...)`.
        level: The coverage.
        margins: `"uniform"`, or each column's distribution function. For ranks use `bootstrap`.
        uniform_margins: As in `Series`.
        weights: As in `fit`.
        nan_policy: As in `fit`.

    Returns:
        The estimate, its standard error and the ends of the band, each `(...)`.

    Raises:
        ValueError: For the faults that `fit` refuses. Under `jit` or `vmap` the result is NaN.

    Example:
        >>> x = np.random.default_rng(0).random((400, 2))
        >>> band = jc.inference.density_band(x, jc.Legendre(3), [0.3, 0.8])
        >>> print(band.lower < 1 < band.upper, f"{band.standard_error:.2f}")
        True 0.05
    """
    if isinstance(margins, str) and margins in RANK_RULES:
        raise ValueError("This band needs known margins: ranks change the variance. Use bootstrap.")
    z = NormalDist().inv_cdf((1 + check_level(level)) / 2)
    data = read(x, weights, nan_policy)
    if data.shape[1] != 2:
        raise ValueError(f"density_band needs two variables, not {data.shape[1]}. Use bootstrap.")
    bases = per_axis(basis, 2)
    sample, ok = to_sample(data, margins)
    points = read_points(u, len(bases), np.zeros((), data.dtype))
    return _band(sample, ok, points, bases, z, bool(uniform_margins))


def _kernel(basis: Basis, x: Array, t: Array, centred: bool) -> Array:
    """`q(x, t)`, less 1 if `centred`, as `(len(x), len(t))`."""
    return matmul(basis(x)[:, centred:], basis(clamp(t))[:, centred:].T)


def _at_points(values: Array, u: Array) -> Array:
    """Flat values in the shape of the points, with the density's rule for those off the square."""
    values = jnp.where(((u < 0) | (u > 1)).any(axis=-1), 0, values.reshape(u.shape[:-1]))
    return jnp.where(jnp.isnan(u).any(axis=-1), jnp.nan, values)


@partial(jax.jit, static_argnums=2)
def _variance(copula: Copula, u: Array, centred: bool) -> Array:
    def zeta(basis: Basis, t: Array) -> Array:
        # The integrand is a product of three functions, not two.
        x, weights = gauss(basis.breaks, 2 * basis.resolution)
        psi = jnp.asarray(basis.values(x).T * weights, t.dtype)
        return matmul(psi, _kernel(basis, jnp.asarray(x, t.dtype), t, centred) ** 2)

    flat = u.reshape(-1, 2)
    left, right = map(zeta, copula.bases, flat.T)
    second_moment = einsum("im,ij,jm->m", left, copula.coefficients.astype(u.dtype), right)
    return _at_points(second_moment - (copula.pdf(flat) - int(centred)) ** 2, u)


@partial(jax.jit, static_argnums=(3, 4, 5))
def _band(
    sample: Sample, ok: Array, u: Array, bases: Bases, z: float, centred: bool
) -> Interval[Array]:
    flat = u.reshape(-1, 2)
    sample = jax.tree.map(lambda x: x.astype(u.dtype), sample)

    def sums(rows: Sample) -> tuple[Array, Array]:
        left, right = map(partial(_kernel, centred=centred), bases, rows.lower.T, flat.T)
        shares = rows.weights / n
        return matmul(shares, left * right), matmul(shares, (left * right) ** 2)

    n = sample.nobs
    mean, square = sum_blocks(sums, sample, len(flat) + bases[0].size + bases[1].size)
    estimate = _at_points(mean + int(centred), u)
    error = _at_points(jnp.sqrt(jnp.maximum(square - mean**2, 0) / (n - 1)), u)
    band = Interval(estimate, error, estimate - z * error, estimate + z * error, jnp.bool(True))
    return invalidate(ok & (n > 1), band)
