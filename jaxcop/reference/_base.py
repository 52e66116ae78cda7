"""What the reference copulas share: checks, dtypes, and the edges of the cube."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula.interface import off_the_edges
from jaxcop._data.points import read_points
from jaxcop._util.arrays import clamp, columns, eps, float_dtype, is_concrete, require
from jaxcop._util.checks import as_shape, whole
from jaxcop._util.derivatives import with_value


class Interval(NamedTuple):
    """The admissible values of a scalar, with the brackets that say which ends belong."""

    low: float
    high: float
    brackets: str = "[]"

    def __str__(self) -> str:
        return f"{self.brackets[0]}{self.low:.10g}, {self.high:.10g}{self.brackets[1]}"

    def holds(self, x: Any) -> Any:
        above = x >= self.low if self.brackets[0] == "[" else x > self.low
        return above & (x <= self.high if self.brackets[1] == "]" else x < self.high)

    def check(self, value: Any, name: str, owner: str) -> Array:
        """`value` as a float array. Outside the interval: an error, or NaN if it is traced."""
        if np.ndim(value) != 0:
            raise ValueError(
                f"{owner} takes a scalar {name}, but got shape {np.shape(value)}. "
                "Use jax.vmap for several values."
            )
        # The test is made on the host so that a constant is refused even inside jit.
        dtype = float_dtype(value)
        x = np.asarray(value, dtype) if is_concrete(value) else jnp.asarray(value, dtype)
        # A Python number stays weakly typed, and so follows the dtype of the points.
        weak = type(value) in (int, float) or getattr(value, "weak_type", False)
        return require(
            self.holds(x),
            lambda: f"{owner} needs {name} in {self}, but got {value}.",
            jnp.asarray(1.0 * value if weak else x),
        )


class Reference(ABC):
    """A parametric copula, exchangeable if it is bivariate.

    A family writes its formulas for the open cube, one array per coordinate, in one dtype.
    """

    dim: int = 2

    @property
    def tau(self) -> Array:
        """Kendall's τ of a pair of coordinates."""
        return _tau(self)

    def pdf(self, u: ArrayLike) -> Array:
        """The density at points `(..., d)`, as `(...)`: 0 outside the cube and NaN at NaN.

        On the boundary, where many densities have no limit, it is the value just inside: at ε²
        for 0 and at the last float below 1. It is infinite only where that value overflows.
        """
        return _pdf(self, self._points(u))

    def logpdf(self, u: ArrayLike) -> Array:
        """The logarithm of `pdf`, computed without forming it: −∞ outside the support."""
        return _logpdf(self, self._points(u))

    def cdf(self, u: ArrayLike) -> Array:
        """`P(U ≤ u)` at points `(..., d)`, as `(...)`: clamped outside the cube and NaN at NaN."""
        return _cdf(self._with_cdf(), self._points(u))

    def hfunc1(self, u: ArrayLike) -> Array:
        """`P(U₂ ≤ u₂ | U₁ = u₁)` at points `(..., 2)`, as `(...)`, clamped outside the square."""
        return _hfunc(self, self._points(u), given=0)

    def hfunc2(self, u: ArrayLike) -> Array:
        """`P(U₁ ≤ u₁ | U₂ = u₂)` at points `(..., 2)`, as `(...)`, clamped outside the square."""
        return _hfunc(self, self._points(u), given=1)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Draws of shape `(*shape, d)`, strictly inside the cube, in the parameters' dtype."""
        return _sample(self, key, as_shape(shape))

    def _points(self, u: Any) -> Array:
        return read_points(u, self.dim, *jax.tree.leaves(self))

    def _with_cdf(self) -> Self:
        """This copula, provided that its cdf can be computed."""
        return self

    @abstractmethod
    def _admissible(self) -> Array:
        """Whether the parameters, which an optimiser may have moved, give a copula."""

    @abstractmethod
    def _tau(self) -> Array: ...

    @abstractmethod
    def _logpdf(self, *u: Array) -> Array: ...

    @abstractmethod
    def _cdf(self, *u: Array) -> Array: ...

    @abstractmethod
    def _hfunc(self, u: Array, v: Array) -> Array:
        """`P(V ≤ v | U = u)`."""

    @abstractmethod
    def _sample(self, key: Array, n: int) -> Sequence[Array]:
        """`d` arrays of `n` draws."""


class OneParameter(Reference):
    """A family indexed by a scalar θ in an interval."""

    theta: Array

    def __post_init__(self) -> None:
        dim = whole(self.dim, "dim", least=2)
        theta = self._thetas(dim).check(self.theta, "theta", self._name(dim))
        vars(self).update(theta=theta, dim=dim)

    @classmethod
    def from_tau(cls, tau: ArrayLike, dim: int = 2) -> Self:
        """The member with Kendall's τ equal to `tau`, differentiable in it.

        A τ that the family does not reach raises a `ValueError`, or gives NaN if it is traced.
        """
        dim = whole(dim, "dim", least=2)
        if dim != 2 and "dim" not in cls.__dataclass_fields__:  # type: ignore
            raise ValueError(f"{cls.__name__} is bivariate, but got dim={dim}.")
        checked = cls._taus(dim).check(tau, "tau", cls._name(dim))
        theta: Any = _theta_from_tau(cls, checked)
        if type(tau) in (int, float) and is_concrete(theta):
            theta = float(theta)
        return cls(theta) if dim == 2 else cls(theta, dim)  # type: ignore

    @classmethod
    def _name(cls, dim: int) -> str:
        return cls.__name__ if dim == 2 else f"{cls.__name__} in {dim} dimensions"

    def _admissible(self) -> Array:
        return self._thetas(self.dim).holds(self.theta)

    @staticmethod
    @abstractmethod
    def _thetas(dim: int) -> Interval: ...

    @staticmethod
    @abstractmethod
    def _taus(dim: int) -> Interval: ...

    @classmethod
    @abstractmethod
    def _theta(cls, tau: Array) -> Array:
        """The inverse of `_tau`."""


def _cast(cop: Reference, *like: Array) -> Any:
    dtype = float_dtype(*jax.tree.leaves(cop), *like)
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), (cop, *like))


def _inside(u: Array) -> Array:
    """`u` clamped, with 0 and 1 moved into the open interval but their derivatives kept."""
    u = clamp(u)
    low = u < jnp.finfo(u.dtype).tiny
    return with_value(u, jnp.where(low, eps(u) ** 2, jnp.minimum(u, 1 - eps(u) / 2)))


def _defined(cop: Reference, u: Sequence[Array], value: Array) -> Array:
    ok = reduce(operator.and_, (~jnp.isnan(x) for x in u), cop._admissible())
    return jnp.where(ok, value, jnp.nan)


@jax.jit
def _tau(cop: Reference) -> Array:
    (cop,) = _cast(cop)
    return _defined(cop, [], cop._tau())


@partial(jax.jit, static_argnums=0)
def _theta_from_tau(cls: type[OneParameter], tau: Array) -> Array:
    return jnp.where(jnp.isnan(tau), jnp.nan, cls._theta(tau))


@jax.jit
def _logpdf(cop: Reference, points: Array) -> Array:
    cop, points = _cast(cop, points)
    u = columns(points)
    outside = reduce(operator.or_, ((x < 0) | (x > 1) for x in u))
    value = cop._logpdf(*(_inside(jnp.where(outside, 0.5, x)) for x in u))
    return _defined(cop, u, jnp.where(outside, -jnp.inf, value))


@jax.jit
def _pdf(cop: Reference, points: Array) -> Array:
    return jnp.exp(_logpdf(cop, points))


@jax.jit
def _cdf(cop: Reference, points: Array) -> Array:
    cop, points = _cast(cop, points)
    u = columns(points)
    value = cop._cdf(*map(_inside, u))
    # Rounding must not break Fréchet's upper bound, which a margin attains.
    bound = clamp(reduce(jnp.minimum, u))
    margin = sum((x < 1).astype(int) for x in u) <= 1
    exact = jnp.where(margin, bound, jnp.clip(value, 0, bound))
    return _defined(cop, u, with_value(value, exact))


@partial(jax.jit, static_argnames="given")
def _hfunc(cop: Reference, points: Array, given: int) -> Array:
    if cop.dim != 2:
        raise ValueError(f"hfunc1 and hfunc2 need a bivariate copula, but dim is {cop.dim}.")
    cop, points = _cast(cop, points)
    u, v = points[..., given], points[..., 1 - given]
    value = cop._hfunc(_inside(u), _inside(v))
    exact = clamp(jnp.where((v <= 0) | (v >= 1), v, value))
    return _defined(cop, [u, v], with_value(value, exact))


@partial(jax.jit, static_argnames="shape")
def _sample(cop: Reference, key: Array, shape: tuple[int, ...]) -> Array:
    (cop,) = _cast(cop)
    u = jnp.stack(list(cop._sample(key, int(np.prod(shape)))), axis=-1)
    return _defined(cop, [], off_the_edges(u)).reshape(*shape, cop.dim)
