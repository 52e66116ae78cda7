"""The Gaussian and Student copulas."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxcop._copula import edges, numerical
from jaxcop._copula.expansion import over_pairs
from jaxcop._copula.hooks import Measure, Side, Sides
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.unit import Unit, flip_box
from jaxcop._util.arrays import columns, matmul, tensordot
from jaxcop._util.checks import whole
from jaxcop._util.pytree import assemble, frozen, static, with_fields
from jaxcop._util.random import open_uniform
from jaxcop._util.records import check, on_device
from jaxcop.reference import _genz
from jaxcop.reference._base import ORDER, Reference
from jaxcop.reference._laws import Law, Normal, ndtr, pick, standardise, unstandardise
from jaxcop.reference._orthants import normal_orthant, pair_cdf, student_orthant
from jaxcop.reference._parameters import (
    FROM_ONE,
    Axis,
    Interval,
    Numbers,
    Parameter,
    as_numbers,
    check_correlation,
    is_correlation,
    is_square,
)
from jaxcop.reference._student import StudentTable, log1p_square

# Beyond this a Student copula is Gaussian to any sample, and its derivative in df is rounding.
_MOST_DF = 200.0
# Where a search starts: tails about as heavy as those of daily returns.
_FIRST_DF = 6.0
_RHO = Parameter(
    Interval(-1, 1, "()"),
    Axis(-6.0, 6.0, jnp.tanh, lambda tau: jnp.arctanh(jnp.sin(math.pi / 2 * tau))),
    pairwise=True,
)
_DF = Parameter(
    FROM_ONE,
    Axis(1 / _MOST_DF, 1.0, lambda z: 1 / z, lambda tau: jnp.full_like(tau, 1 / _FIRST_DF)),
)
# The axes of ρ that belong to one copula.
_RHO_AXES = {"ndim": lambda copula: 2 * copula._matrix}
# Beside a square of e⁴⁰, the 1 in `log(1 + square)` is below rounding, and float32 still has room.
_FAR_TAIL = 40.0
# Sobol' points for a probability: enough for about three digits.
_MASS_POINTS = 2**13


class Elliptical(Reference):
    """The copula of `L z`, for a spherical `z` and a correlation matrix `L Lᵀ`."""

    rho: Numbers
    # Whether `rho` holds matrices. Its shape cannot tell, once `vmap` has stacked scalars.
    _matrix: bool

    @abstractmethod
    def _law(self, k: int | Array = 0) -> Law:
        """Of a coordinate of z given k others."""

    @abstractmethod
    def _radial_tail(self, square: Array) -> Array:
        """`P(|z|² > square)` in two dimensions."""

    @abstractmethod
    def _orthant(self, x: Array) -> Array:
        """`P(L z ≤ x)` along the first axis, for a scalar ρ ≥ 0."""

    def __post_init__(self) -> None:
        name, dim = type(self).__name__, whole(self.dim, "dim", least=2)
        rho = as_numbers(self.rho, "rho", name)
        vars(self).update(_matrix=is_square(rho))
        if self._matrix:
            if dim not in (2, rho.shape[-1]):
                raise ValueError(
                    f"{name} takes a scalar rho or a (dim, dim) matrix, but got shape {rho.shape} "
                    f"with dim={dim}."
                )
            vars(self).update(rho=check_correlation(rho, name), dim=rho.shape[-1])
        super().__post_init__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of the first release has no flag, and no batches.
        vars(self).update({"_matrix": np.ndim(state["rho"]) == 2} | state)

    @classmethod
    def _of(cls, dim: int, **parameters: Array) -> Self:
        return assemble(cls, dim=dim, _matrix=parameters["rho"].ndim == 2, **parameters)

    @staticmethod
    def _holds_reflections(dim: int) -> bool:
        return True

    def _scalars(self) -> dict[str, Interval]:
        return {
            k: values for k, values in super()._scalars().items() if k != "rho" or not self._matrix
        }

    def _admissible(self) -> Array:
        return super()._admissible() & (is_correlation(self.rho) if self._matrix else True)

    @property
    def _pair_rho(self) -> Array:
        return (self.rho[0, 1] + self.rho[1, 0]) / 2 if self._matrix else self.rho

    @property
    def _correlations(self) -> Array:
        """`(..., d, d)`, with exact ones on the diagonal."""
        rho = self.rho if self._matrix else jnp.asarray(self.rho)[..., None, None]
        diagonal = np.eye(self.dim, dtype=bool).reshape((1,) * (rho.ndim - 2) + (self.dim,) * 2)
        return jnp.where(diagonal, 1, rho)

    def _laws(self) -> Law:
        """Those of all coordinates, stacked."""
        return jax.vmap(self._law)(jnp.arange(self.dim, dtype=self.rho.dtype))

    def _whiten(self, x: Array) -> tuple[Array, Array]:
        """`L⁻¹x` along the first axis, and `log det L`."""
        factor = jnp.linalg.cholesky(self._correlations)
        inverse = solve_triangular(factor, jnp.eye(self.dim, dtype=x.dtype), lower=True)
        return tensordot(inverse, x, 1), jnp.sum(jnp.log(jnp.diag(factor)))

    def _squared_norm(self, x: Array) -> tuple[Array, Array]:
        """`|L⁻¹x|²` along the first axis, and `log det L`."""
        if self.dim > 2:
            z, log_det = self._whiten(x)
            return jnp.sum(z**2, axis=0), log_det
        rho = self._pair_rho
        variance = (1 - rho) * (1 + rho)
        return x[0] ** 2 + (x[1] - rho * x[0]) ** 2 / variance, jnp.log(variance) / 2

    def _colour(self, z: Array) -> Array:
        """`L z` along the first axis."""
        return tensordot(jnp.linalg.cholesky(self._correlations), z, 1)

    def _given_one(self, x: Array) -> tuple[Array, Array]:
        """The centre and the scale of a pair's second variable given the first."""
        rho = self._pair_rho
        return rho * x, self._law().widen(jnp.ones_like(x), x) * jnp.sqrt((1 - rho) * (1 + rho))

    def _conditional(self, u: Unit, v: Unit) -> Unit:
        x, y = self._law().quantile(
            Unit.join(lambda pair: jnp.stack(jnp.broadcast_arrays(*pair)), [u, v])
        )
        centre, scale = self._given_one(x)
        return self._law(1).cdf((y - centre) / scale)

    def _conditional_quantile(self, u: Unit, level: Unit) -> Unit:
        law = self._law()
        centre, scale = self._given_one(law.quantile(u))
        return law.cdf(centre + scale * self._law(1).quantile(level))

    def _transform(self, u: Unit) -> Unit:
        if self.dim == 2:
            return super()._transform(u)
        laws = self._laws()
        z = self._whiten(pick(laws, 0).quantile(u.map(jnp.transpose)))[0]
        w = jax.vmap(lambda law, x: law.cdf(x), out_axes=1)(laws, standardise(laws, z)[0])
        return u.where(np.arange(self.dim)[None] == 0, w)

    def _untransform(self, w: Unit) -> Unit:
        if self.dim == 2:
            return super()._untransform(w)
        laws = self._laws()
        scores = jax.vmap(lambda law, w: law.quantile(w), (0, 1))(laws, w)
        x = self._colour(unstandardise(laws, scores, jnp.ones_like(scores[0])))
        return w.where(np.arange(self.dim)[None] == 0, pick(laws, 0).cdf(x.T))

    def _conditions_exactly(self, sides: Sides, in_turn: bool) -> bool:
        # A single range can be drawn first, from its own conditional.
        return self.dim == 2 or sides.count(Side.RANGE) <= in_turn

    def _quantiles_in(
        self, sides: Sides, in_turn: bool, lower: Unit, upper: Unit, levels: Unit
    ) -> Unit:
        order = np.argsort([ORDER.index(s) for s in sides], stable=True)
        laws, known = self._laws(), sides.count(Side.POINT)
        factor = jnp.linalg.cholesky(self._correlations[np.ix_(order, order)])
        lower, upper, levels = (u.map(lambda x: x.T[order]) for u in (lower, upper, levels))
        if in_turn:
            found = _genz.draw(laws, factor, lower, upper, levels)[0]
        else:
            margin = pick(laws, 0)
            x = margin.quantile(lower.map(lambda x: x[:known]).inside)
            z = solve_triangular(factor[:known, :known], x, lower=True)
            spread = standardise(pick(laws, slice(known)), z)[1]
            scale = jnp.linalg.norm(factor[known:, known:], axis=1)[:, None] * spread[None]
            scores = self._law(known).quantile(levels.map(lambda x: x[known:]))
            free = margin.cdf(matmul(factor[known:, :known], z) + scale * scores)
            found = Unit.join(jnp.concatenate, [lower.map(lambda x: x[:known]), free])
        return found.map(lambda x: x[np.argsort(order)].T)

    def _propose(self, lower: Array, upper: Array, levels: Array) -> tuple[Array, Array]:
        return _genz.propose(self._laws(), self._correlations, lower, upper, levels)

    def _distribution(self, u: Unit) -> Array:
        if self.dim == 2:
            return pair_cdf(self, *columns(u.value))

        def simulated() -> Array:
            return self._mass(Unit(jnp.zeros_like(u.value)), u)

        def one_factor() -> Array:
            return self._orthant(self._law().quantile(u.map(jnp.transpose)))

        return simulated() if self._matrix else lax.cond(self.rho < 0, simulated, one_factor)

    def _mass(self, lower: Unit, upper: Unit) -> Array:
        if self.dim > 2:
            log_mean = self._simulated_log_mean(lower.value, upper.value, _MASS_POINTS)
            return jnp.exp(log_mean + edges.safe_log(upper.minus(lower)).sum(axis=1))
        # The copula is its own survival copula, and its cdf is most accurate near the origin.
        high = (lower.value + upper.value).sum(axis=1, keepdims=True) > 2
        return numerical.mass_by_corners(self, *(u.value for u in flip_box(lower, upper, high)))

    def _log_weights(self, lower: Array, upper: Array, levels: Array) -> Array:
        return _genz.log_weights(self._laws(), self._correlations, lower, upper, levels)

    def _tau(self) -> Array:
        if not self._matrix:
            return jnp.arcsin(self.rho) * (2 / math.pi)
        diagonal = np.eye(self.dim, dtype=bool)
        return jnp.where(diagonal, 1, jnp.arcsin(jnp.where(diagonal, 0, self.rho)) * (2 / math.pi))

    def _for_pairs(self, measure: Callable[[Self], Array]) -> Array:
        if not self._matrix:
            return super()._for_pairs(measure)

        def entry(i: int | Array, j: int | Array) -> Array:
            rho = (self.rho[i, j] + self.rho[j, i]) / 2
            return measure(with_fields(self, rho=rho, dim=2, _matrix=False))

        return entry(0, 1) if self.dim == 2 else over_pairs(entry, self.dim, symmetric=True)

    def _closed_form(self, measure: Measure) -> Array | None:
        beta = measure.name == "blomqvist_beta"
        return super()._closed_form(measure._replace(name="kendall_tau") if beta else measure)

    def _margin(self, axes: tuple[int, ...]) -> AbstractCopula:
        if not self._matrix:
            return super()._margin(axes)
        if len(axes) == 2:
            return with_fields(self, rho=self.rho[..., axes[0], axes[1]], dim=2, _matrix=False)
        return with_fields(self, rho=self.rho[(..., *np.ix_(axes, axes))], dim=len(axes))

    def _reflect(self, axes: frozenset[int]) -> AbstractCopula:
        if len(axes) == self.dim:
            return self
        if self.dim == 2 and not self._matrix:
            return with_fields(self, rho=-self.rho)
        rho, flipped = self._correlations, np.isin(np.arange(self.dim), list(axes))
        opposed = np.broadcast_to(flipped[:, None] != flipped[None], rho.shape)
        return with_fields(self, rho=jnp.where(opposed, -rho, rho), _matrix=True)

    def _arguments(self) -> dict[str, Any]:
        fields = super()._arguments()
        if not fields.pop("_matrix") and is_square(np.asarray(self.rho)):
            fields["scalars"] = True
        return fields

    @classmethod
    def _from_record(cls, dim: int, rho: Any, scalars: bool = False, **others: Any) -> Self:  # type: ignore[override]
        if not scalars:
            return super()._from_record(dim, rho=rho, **others)
        # A square batch of scalars is checked with one more axis, so as not to pass for a matrix.
        check(np.ndim(rho) >= 2, "a batch of correlations has too few axes")
        padded = {name: np.asarray(x)[..., None] for name, x in {"rho": rho, **others}.items()}
        checked = super()._from_record(dim, **padded)
        stored = {"rho": rho, **others}.items()
        return with_fields(
            checked, **{k: on_device(x) if isinstance(x, np.ndarray) else x for k, x in stored}
        )


@frozen
class Gaussian(Elliptical):
    """The copula of a normal vector, with `τ = (2/π) arcsin ρ`.

    For two variables, or one ρ ≥ 0, `cdf` is a quadrature with an error of 10⁻¹⁰. Otherwise it is
    quasi-Monte Carlo, as is `probability` beyond two variables, tested to a relative 0.2%.

    Args:
        rho: One correlation for all pairs, in (−1/(d − 1), 1), or a correlation matrix, which sets
            `dim` and makes `tau` a matrix. An array is a batch: of matrices if its last two axes
            are equal and longer than 1, and otherwise of scalars.
        dim: The number of variables.

    Raises:
        ValueError: For a ρ outside its interval, or a matrix that is not a correlation matrix or
            is singular to within rounding. If traced, they give NaN.

    Example:
        >>> round(float(jc.reference.Gaussian(0.5).cdf(jnp.array([0.5, 0.5]))), 6)
        0.333333
    """

    rho: Numbers = dataclasses.field(metadata=_RHO_AXES)
    dim: int = static(default=2)
    _matrix: bool = dataclasses.field(init=False, repr=False, metadata={"static": True})

    _tag = "gaussian"
    _parameters: ClassVar = {"rho": _RHO}

    @classmethod
    def from_tau(cls, tau: ArrayLike, dim: int = 2) -> Self:
        """The member with `ρ = sin(πτ/2)`.

        Args:
            tau: Kendall's τ, in any form that `rho` takes.
            dim: The number of variables.

        Returns:
            A `Gaussian`.

        Raises:
            ValueError: If that ρ is refused.
        """
        return cls(_rho_from_tau(tau, dim, cls.__name__), dim)

    def _law(self, k: int | Array = 0) -> Law:
        return Normal()

    def _radial_tail(self, square: Array) -> Array:
        return jnp.exp(-square / 2)

    def _orthant(self, x: Array) -> Array:
        return normal_orthant(self.rho, x)

    def _spearman(self) -> Array:
        return jnp.arcsin(self.rho / 2) * (6 / math.pi)

    def _log_density(self, u: Unit) -> Array:
        x = Normal().quantile(u.map(jnp.transpose))
        square, log_det = self._squared_norm(x)
        return (jnp.sum(x**2, axis=0) - square) / 2 - log_det

    def _draw(self, key: Array, n: int) -> Array:
        return ndtr(self._colour(jax.random.normal(key, (self.dim, n), self.rho.dtype))).T


@frozen
class Student(Elliptical):
    """The copula of a Student vector, with `τ = (2/π) arcsin ρ` and dependence in every corner.

    `cdf` and `probability` are as accurate as `Gaussian`'s, and beyond two variables costlier.

    Args:
        rho: As for `Gaussian`.
        df: The degrees of freedom: at least 1, and not necessarily whole. An array is a batch.
        dim: The number of variables.

    Raises:
        ValueError: As `Gaussian`, and for a `df` below 1. If traced, they give NaN.

    Example:
        >>> round(float(jc.reference.Student.from_tau(0.5, df=4).rho), 4)
        0.7071
    """

    rho: Numbers = dataclasses.field(metadata=_RHO_AXES)
    df: Numbers
    dim: int = static(default=2)
    _matrix: bool = dataclasses.field(init=False, repr=False, metadata={"static": True})

    _tag = "student"
    _parameters: ClassVar = {"rho": _RHO, "df": _DF}

    @classmethod
    def from_tau(cls, tau: ArrayLike, df: ArrayLike, dim: int = 2) -> Self:
        """The member with `ρ = sin(πτ/2)`.

        Args:
            tau: Kendall's τ, in any form that `rho` takes.
            df: The degrees of freedom.
            dim: The number of variables.

        Returns:
            A `Student`.

        Raises:
            ValueError: If that ρ or `df` is refused.
        """
        return cls(_rho_from_tau(tau, dim, cls.__name__), df, dim)

    def _law(self, k: int | Array = 0) -> Law:
        return StudentTable.build(self.df + k)

    def _radial_tail(self, square: Array) -> Array:
        return jnp.exp(-self.df / 2 * jnp.log1p(jnp.minimum(square, jnp.finfo(square.dtype).max)))

    def _orthant(self, x: Array) -> Array:
        return student_orthant(self.rho, self.df, x)

    def _tails(self) -> tuple[Array, Array, Array]:
        slope = jnp.sqrt((1 - self._pair_rho) / (1 + self._pair_rho))
        alike, opposite = 2 * self._law(1).cdf(-jnp.stack([slope, 1 / slope])).value
        return alike, alike, opposite

    def _log_density(self, u: Unit) -> Array:
        df, x = self.df, self._law().quantile(u.map(jnp.transpose))
        margins = log1p_square(x)
        # The far tails would overflow when squared.
        log_scale = lax.stop_gradient(jnp.maximum(jnp.max(margins, axis=0) - _FAR_TAIL, 0))
        square, log_det = self._squared_norm(x * jnp.exp(-log_scale / 2)[None])
        joint, margins = log_scale + jnp.log1p(square), jnp.sum(margins, axis=0)
        # log Γ((ν + k + 1)/2)/Γ((ν + k)/2), up to a constant: `gammaln` would cancel for large ν.
        k = jnp.arange(self.dim, dtype=df.dtype)
        ratios = jnp.log1p(k / df) / 2 - jax.vmap(StudentTable.build)(df + k).log_half
        constant = jnp.sum(ratios - ratios[0]) - log_det
        return constant + ((df + 1) * margins - (df + self.dim) * joint) / 2

    def _draw(self, key: Array, n: int) -> Array:
        # Given k coordinates, the next two are a scaled Student pair with ν + k degrees of freedom,
        # whose radius has a closed inverse. That spares the χ² variable's rejection loop.
        z, log_spread = [], jnp.zeros((), self.df.dtype)
        for k, (w, turn) in enumerate(open_uniform(key, (-(-self.dim // 2), 2, n), self.df.dtype)):
            step = -2 * jnp.log(w) / (self.df + 2 * k)
            radius = jnp.exp(log_spread / 2) * jnp.sqrt(jnp.expm1(step))
            z += [radius * jnp.cos(2 * math.pi * turn), radius * jnp.sin(2 * math.pi * turn)]
            log_spread += step
        return self._law().cdf(self._colour(jnp.stack(z[: self.dim]))).value.T


def _rho_from_tau(tau: Any, dim: int, name: str) -> Any:
    if is_square(as_numbers(tau, "tau", name)):
        return jnp.sin(math.pi / 2 * Interval(-1, 1).check(tau, "tau", name))
    low = math.asin(_RHO.values(whole(dim, "dim", least=2)).low) * (2 / math.pi)
    checked = Interval(low, 1, "()").check(tau, "tau", f"{name} in {dim} dimensions")
    weak = type(tau) in (int, float)
    return math.sin(math.pi / 2 * tau) if weak else jnp.sin(math.pi / 2 * checked)
