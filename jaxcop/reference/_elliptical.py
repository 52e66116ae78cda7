"""The Gaussian and Student copulas."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxcop._util.arrays import as_float, eps, is_concrete, namespace, require, tensordot
from jaxcop._util.checks import whole
from jaxcop._util.derivatives import with_value
from jaxcop._util.pytree import frozen, static
from jaxcop._util.quadrature import gauss
from jaxcop._util.random import open_uniform
from jaxcop.reference._base import Interval, Reference
from jaxcop.reference._special import integrate, sign
from jaxcop.reference._student import StudentTable, log1p_square, log_mills

_UNIT = np.array([0.0, 1.0])
_PLACKETT_RULE, _PLACKETT_POWER = gauss(_UNIT, 104), 6
_FACTOR_RULE = gauss(_UNIT, 56)
_SCALE_NODES = 80
_DFS = Interval(1, math.inf, "[)")


class _Elliptical(Reference):
    """The copula of `L z`, for a spherical `z` and a correlation matrix `L Lᵀ`."""

    rho: Any

    def _check_rho(self) -> None:
        name, dim, rho = type(self).__name__, whole(self.dim, "dim", least=2), self.rho
        if isinstance(rho, Sequence):
            rho = np.asarray(rho) if is_concrete(rho) else jnp.asarray(rho)
        if np.ndim(rho) == 0:
            rho = _equicorrelations(dim).check(rho, "rho", f"{name} in {dim} dimensions")
        else:
            size = len(rho)
            if rho.shape != (size, size) or size < 2 or dim not in (2, size):
                raise ValueError(
                    f"{name} takes a scalar rho or a (dim, dim) matrix, but got shape {rho.shape} "
                    f"with dim={dim}. Use jax.vmap for several values."
                )
            dim, matrix = size, as_float(rho)
            rho = require(
                _is_correlation(np.asarray(rho, matrix.dtype) if is_concrete(rho) else matrix),
                lambda: (
                    f"{name} needs a correlation matrix: symmetric and positive definite, with "
                    "ones on the diagonal and the other entries in (-1, 1)."
                ),
                matrix,
            )
        vars(self).update(rho=rho, dim=dim)

    def _ranks(self) -> list[int]:
        matrix = np.shape(self.rho)[-2:] == (self.dim, self.dim)
        return [2 * matrix, *super()._ranks()[1:]]

    def _rho_admissible(self) -> Array:
        if self.rho.ndim:
            return _is_correlation(self.rho)
        return _equicorrelations(self.dim).holds(self.rho)

    def _with_cdf(self) -> Self:
        if self.dim == 2:
            return self
        problem = f"The cdf of {type(self).__name__} in {self.dim} dimensions needs a scalar rho"
        remedy = "Estimate it from `sample` instead."
        if np.ndim(self.rho):
            raise ValueError(f"{problem}, not a matrix. {remedy}")
        rho = np.asarray(self.rho) if is_concrete(self.rho) else self.rho
        return require(~(rho < 0), lambda: f"{problem} in [0, 1), not {rho}. {remedy}", self)

    def _tau(self) -> Array:
        if self.rho.ndim == 0:
            return jnp.arcsin(self.rho) * (2 / math.pi)
        diagonal = np.eye(self.dim, dtype=bool)
        return jnp.where(diagonal, 1, jnp.arcsin(jnp.where(diagonal, 0, self.rho)) * (2 / math.pi))

    def _pair_rho(self) -> Array:
        return (self.rho[0, 1] + self.rho[1, 0]) / 2 if self.rho.ndim else self.rho

    def _cholesky(self) -> Array:
        return jnp.linalg.cholesky(jnp.where(np.eye(self.dim, dtype=bool), 1, self.rho))

    def _whiten(self, x: Array) -> tuple[Array, Array]:
        """`|L⁻¹x|²` along the first axis, and `log det L`."""
        factor = self._cholesky()
        inverse = solve_triangular(factor, jnp.eye(self.dim, dtype=x.dtype), lower=True)
        return jnp.sum(tensordot(inverse, x, 1) ** 2, axis=0), jnp.sum(jnp.log(jnp.diag(factor)))

    def _distribution(self, *u: Array) -> Array:
        if self.dim == 2:
            return _bivariate_cdf(self, *u)
        return self._orthant(self._quantile(jnp.stack(u)))

    @abstractmethod
    def _quantile(self, u: Array) -> Array: ...

    @abstractmethod
    def _radial_tail(self, square: Array) -> Array:
        """`P(|z|² > square)` in two dimensions."""

    @abstractmethod
    def _orthant(self, x: Array) -> Array:
        """`P(L z ≤ x)` along the first axis, for a scalar ρ ≥ 0."""


@frozen
class Gaussian(_Elliptical):
    """The copula of a normal vector, with `τ = (2/π) arcsin ρ`.

    `rho` is one correlation for all pairs, in (−1/(d − 1), 1), or a correlation matrix, which
    sets `dim` and makes `tau` a matrix. Beyond two dimensions `cdf` needs a scalar ρ ≥ 0.

    >>> from jaxcop.reference import Gaussian
    >>> round(float(Gaussian(0.5).cdf(jnp.array([0.5, 0.5]))), 6)
    0.333333
    """

    rho: Any
    dim: int = static(default=2)

    _tag = "gaussian"

    def __post_init__(self) -> None:
        self._check_rho()

    @classmethod
    def from_tau(cls, tau: ArrayLike, dim: int = 2) -> Self:
        """The member with `ρ = sin(πτ/2)`, for a scalar or a matrix of Kendall's τ."""
        return cls(_rho_from_tau(tau, dim, cls.__name__), dim)

    def _admissible(self) -> Array:
        return self._rho_admissible()

    def _quantile(self, u: Array) -> Array:
        return ndtri(u)

    def _radial_tail(self, square: Array) -> Array:
        return jnp.exp(-square / 2)

    def _orthant(self, x: Array) -> Array:
        return _normal_orthant(self.rho, x)

    def _hfunc(self, u: Array, v: Array) -> Array:
        rho, (x, y) = self._pair_rho(), ndtri(jnp.stack([u, v]))
        return _ndtr((y - rho * x) * lax.rsqrt((1 - rho) * (1 + rho)))

    def _log_density(self, *u: Array) -> Array:
        x = ndtri(jnp.stack(u))
        square, log_det = self._whiten(x)
        return (jnp.sum(x**2, axis=0) - square) / 2 - log_det

    def _columns(self, key: Array, n: int) -> Sequence[Array]:
        z = jax.random.normal(key, (self.dim, n), self.rho.dtype)
        return list(_ndtr(tensordot(self._cholesky(), z, 1)))


@frozen
class Student(_Elliptical):
    """The copula of a Student vector with `df ≥ 1` degrees of freedom, not necessarily whole.

    `rho` is as for `Gaussian`, and so are τ and the limits of `cdf`. Beyond two dimensions the
    cdf is a double integral, dozens of times as costly as the Gaussian's.

    >>> from jaxcop.reference import Student
    >>> round(float(Student.from_tau(0.5, df=4).rho), 4)
    0.7071
    """

    rho: Any
    df: Any
    dim: int = static(default=2)

    _tag = "student"

    def __post_init__(self) -> None:
        self._check_rho()
        vars(self).update(df=_DFS.check(self.df, "df", "Student"))

    @classmethod
    def from_tau(cls, tau: ArrayLike, df: ArrayLike, dim: int = 2) -> Self:
        """The member with `ρ = sin(πτ/2)`, for a scalar or a matrix of Kendall's τ."""
        return cls(_rho_from_tau(tau, dim, cls.__name__), df, dim)

    def _admissible(self) -> Array:
        return self._rho_admissible() & _DFS.holds(self.df)

    # Throughout, a Student variable is divided by the root of its degrees of freedom.
    def _quantile(self, u: Array) -> Array:
        return StudentTable.build(self.df).quantile(u)

    def _radial_tail(self, square: Array) -> Array:
        return jnp.exp(-self.df / 2 * jnp.log1p(jnp.minimum(square, jnp.finfo(square.dtype).max)))

    def _orthant(self, x: Array) -> Array:
        # Mix normal orthants over the log of √(χ²/ν), wherever its density exceeds e⁻²⁵, by the
        # trapezoidal rule in a variable that stretches the long left tail.
        df = lax.stop_gradient(self.df)
        reach, unit = 25 / df + 5 / jnp.sqrt(df), 3 / jnp.sqrt(df)
        ends = jnp.arcsinh(-reach / unit), jnp.arcsinh(jnp.log1p(2 * reach) / (2 * unit))
        t = jnp.linspace(*ends, _SCALE_NODES, dtype=x.dtype)
        log_scale = unit * jnp.sinh(t)
        weights = jnp.cosh(t) * jnp.exp(self.df * (log_scale - jnp.expm1(2 * log_scale) / 2))
        scales = jnp.sqrt(self.df) * jnp.exp(log_scale)
        return integrate(
            lambda s: _normal_orthant(self.rho, s * x), scales, weights / weights.sum()
        )

    def _hfunc(self, u: Array, v: Array) -> Array:
        rho, (x, y) = self._pair_rho(), self._quantile(jnp.stack([u, v]))
        spread = jnp.exp(log1p_square(jnp.abs(x)) / 2) * jnp.sqrt((1 - rho) * (1 + rho))
        return StudentTable.build(self.df + 1).cdf((y - rho * x) / spread)

    def _log_density(self, *u: Array) -> Array:
        df, x = self.df, self._quantile(jnp.stack(u))
        # The far tails would overflow when squared.
        scale = lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(x), axis=0), 1))
        square, log_det = self._whiten(x / scale[None])
        joint = 2 * jnp.log(scale) + jnp.log1p(scale**-2 - 1 + square)
        margins = jnp.sum(log1p_square(jnp.abs(x)), axis=0)
        # log Γ((ν + k + 1)/2)/Γ((ν + k)/2), up to a constant: `gammaln` would cancel for large ν.
        k = jnp.arange(self.dim, dtype=df.dtype)
        ratios = jnp.log1p(k / df) / 2 - log_mills(jnp.zeros_like(k), df + k)
        constant = jnp.sum(ratios - ratios[0]) - log_det
        return constant + ((df + 1) * margins - (df + self.dim) * joint) / 2

    def _columns(self, key: Array, n: int) -> Sequence[Array]:
        # Given k coordinates, the next two are a scaled Student pair with ν + k degrees of freedom,
        # whose radius has a closed inverse. That spares the χ² variable's rejection loop.
        z, log_spread = [], jnp.zeros((), self.df.dtype)
        for k, (w, turn) in enumerate(open_uniform(key, (-(-self.dim // 2), 2, n), self.df.dtype)):
            step = -2 * jnp.log(w) / (self.df + 2 * k)
            radius = jnp.exp(log_spread / 2) * jnp.sqrt(jnp.expm1(step))
            z += [radius * jnp.cos(2 * math.pi * turn), radius * jnp.sin(2 * math.pi * turn)]
            log_spread += step
        x = tensordot(self._cholesky(), jnp.stack(z[: self.dim]), 1)
        return list(StudentTable.build(self.df).cdf(x))


def _equicorrelations(dim: int) -> Interval:
    return Interval(-1 / (dim - 1), 1, "()")


def _is_correlation(matrix: Any) -> Any:
    xp = namespace(matrix)
    finite = xp.where(xp.isfinite(matrix), matrix, 2)
    error = xp.maximum(xp.abs(finite - finite.T).max(), xp.abs(xp.diag(finite) - 1).max())
    return (error <= 64 * eps(matrix)) & (xp.linalg.eigvalsh(finite)[0] > 0)


def _rho_from_tau(tau: Any, dim: int, name: str) -> Any:
    if np.ndim(tau) == 0:
        low = math.asin(_equicorrelations(whole(dim, "dim", least=2)).low) * (2 / math.pi)
        checked = Interval(low, 1, "()").check(tau, "tau", f"{name} in {dim} dimensions")
        if type(tau) in (int, float):
            return math.sin(math.pi / 2 * tau)
    else:
        checked = as_float(tau)
        message = f"{name} needs every tau in [-1, 1]."
        checked = require(jnp.all(jnp.abs(checked) <= 1), lambda: message, checked)
    return jnp.sin(math.pi / 2 * checked)


def _ndtr(x: Array) -> Array:
    # One `erfc`, where `jax.scipy.special.ndtr` also evaluates `erf`.
    return lax.erfc(-x * math.sqrt(0.5)) / 2


def _plackett(cop: _Elliptical, u: Array, v: Array) -> Array:
    """The cdf as the nearer Fréchet bound, less the integral of `∂C/∂ρ` from ρ to that bound.

    With `t² = (1 − |ρ|)/(1 + |ρ|)`, the integrand is `P(|z|² > (1 + t²)(a/t² + b))/(π(1 + t²))`,
    where `a` and `b` are the squared half difference and half sum of the quantiles.
    """
    rho, (x, y) = cop._pair_rho(), cop._quantile(jnp.stack([u, v]))
    side = sign(rho)
    a, b = ((x - side * y) / 2) ** 2, ((x + side * y) / 2) ** 2
    end = jnp.sqrt((1 - side * rho) / (1 + side * rho))
    # The integrand climbs from 0 at t ≈ √a, however small that is: crowd the nodes there.
    (s, w), p = _PLACKETT_RULE, _PLACKETT_POWER
    keep = s**p > eps(u) / 64  # The others add less than rounding, and could overflow.
    t, weights = (end * jnp.asarray(c[keep], u.dtype) for c in (s**p, p * s ** (p - 1) * w))
    nodes = jnp.stack([1 + t**-2, 1 + t**2], axis=1)
    gap = integrate(lambda c: cop._radial_tail(c[0] * a + c[1] * b), nodes, weights / (1 + t**2))
    low, high = jnp.minimum(u, v), jnp.maximum(u, v)
    return jnp.where(rho < 0, jnp.maximum(low - (1 - high), 0), low) - side * gap / math.pi


@jax.custom_jvp
def _bivariate_cdf(cop: _Elliptical, u: Array, v: Array) -> Array:
    return _plackett(cop, u, v)


@_bivariate_cdf.defjvp
def _bivariate_cdf_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The bound has a kink that the integral cancels, but a quadrature's derivative would not.
    (cop, u, v), (dcop, du, dv) = primals, tangents
    _, slope = jax.jvp(lambda cop: _plackett(cop, u, v), (cop,), (dcop,))
    first, second = cop._hfunc(jnp.stack([u, v]), jnp.stack([v, u]))
    return _bivariate_cdf(cop, u, v), slope + first * du + second * dv


def _normal_orthant(rho: Array, x: Array) -> Array:
    """`∫ φ(z) Π Φ((xᵢ − √ρ z)/√(1 − ρ)) dz`, the product running over the first axis."""
    # The root has no derivative at 0, though the integral has.
    load, noise = jnp.sqrt(with_value(rho, jnp.maximum(rho, eps(rho)))), jnp.sqrt(1 - rho)
    # Integrate only where φ is not 0 and the product is neither 0 nor 1, so as to resolve both.
    least = jnp.min(x, axis=0)
    low, high = (
        lax.stop_gradient(jnp.clip((least + k * noise) / load, -7.5, 7.5)) for k in (-7, 7)
    )

    def integrand(node: Array) -> Array:
        z = low + (high - low) * node
        factors = (_ndtr((column - load * z) / noise) for column in x)
        return reduce(jnp.multiply, factors, jnp.exp(-(z**2) / 2))

    nodes, weights = (jnp.asarray(c, x.dtype) for c in _FACTOR_RULE)
    return _ndtr(low) + (high - low) * integrate(integrand, nodes, weights) / math.sqrt(2 * math.pi)
