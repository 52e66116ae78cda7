"""What the reference copulas share: checks, dtypes, and the edges of the cube."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula.batches import cast, map_batch
from jaxcop._copula.interface import AbstractCopula
from jaxcop._util.arrays import columns, float_dtype, is_concrete, require
from jaxcop._util.checks import whole
from jaxcop._util.records import on_device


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


class Reference(AbstractCopula):
    """A parametric copula, exchangeable if it is bivariate.

    A family writes its formulas for the open cube, one array per coordinate, in one dtype.
    """

    dim: int = 2

    @property
    def tau(self) -> Array:
        """Kendall's τ of a pair of coordinates."""
        return _tau(self)

    def cdf(self, u: ArrayLike) -> Array:
        """`P(U ≤ u)` at points `(..., d)`, as `(...)`: clamped outside the cube and NaN at NaN."""
        return AbstractCopula.cdf(self._with_cdf(), u)

    def _logpdf(self, u: Array) -> Array:
        return self._log_density(*columns(u))

    def _cdf(self, u: Array) -> Array:
        return self._distribution(*columns(u))

    def _hfunc1(self, u: Array) -> Array:
        return self._hfunc(u[:, 0], u[:, 1])

    def _hfunc2(self, u: Array) -> Array:
        return self._hfunc(u[:, 1], u[:, 0])

    def _rosenblatt(self, u: Array) -> Array:
        return jnp.stack([u[:, 0], self._pair("rosenblatt")._hfunc1(u)], axis=1)

    def _draw(self, key: Array, n: int) -> Array:
        return jnp.stack(list(self._columns(key, n)), axis=-1)

    def _closed_form(self, name: str) -> Array | None:
        if name != "kendall_tau":
            return None
        tau = self._tau()
        if self.dim == 2:
            return tau[0, 1] if tau.ndim else tau
        return jnp.where(np.eye(self.dim, dtype=bool), 1, tau)

    def _record(self) -> dict[str, Any]:
        # A Python number follows the dtype of the points, and has to stay one.
        fields = super()._record() | {"dim": self.dim}
        for name, x in fields.items():
            if getattr(x, "weak_type", False) and not x.ndim:
                fields[name] = x.item()
        try:
            self._from_record(**fields)
        except ValueError as error:
            raise ValueError(
                f"Only a single, valid reference copula can be saved. {error}"
            ) from None
        return {"dim": fields.pop("dim"), **fields}

    @classmethod
    def _from_record(cls, dim: int, **parameters: Any) -> Self:  # type: ignore[override]
        checked = cls(**parameters, **({} if dim == 2 else {"dim": dim}))
        # The constructor rounds to float32 with x64 off, so the stored numbers are put back.
        exact = {name: on_device(x) for name, x in parameters.items() if isinstance(x, np.ndarray)}
        vars(checked).update(parameters | exact)
        return checked

    def _with_cdf(self) -> Self:
        """This copula, provided that its cdf can be computed."""
        return self

    @abstractmethod
    def _admissible(self) -> Array:
        """Whether the parameters, which an optimiser may have moved, give a copula."""

    @abstractmethod
    def _tau(self) -> Array: ...

    @abstractmethod
    def _log_density(self, *u: Array) -> Array: ...

    @abstractmethod
    def _distribution(self, *u: Array) -> Array: ...

    @abstractmethod
    def _hfunc(self, u: Array, v: Array) -> Array:
        """`P(V ≤ v | U = u)`."""

    @abstractmethod
    def _columns(self, key: Array, n: int) -> Sequence[Array]:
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


@jax.jit
def _tau(cop: Reference) -> Array:
    return map_batch(
        lambda one: jnp.where(one._admissible(), one._tau(), jnp.nan), cast(cop, cop._dtype)
    )


@partial(jax.jit, static_argnums=0)
def _theta_from_tau(cls: type[OneParameter], tau: Array) -> Array:
    return jnp.where(jnp.isnan(tau), jnp.nan, cls._theta(tau))
