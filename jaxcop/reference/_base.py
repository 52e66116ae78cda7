"""What the parametric families share: their hooks in terms of `Unit`, measures and records."""

import math
import operator
from abc import abstractmethod
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop._copula import edges, numerical
from jaxcop._copula.batches import cast, map_batch
from jaxcop._copula.hooks import Measure, Side, Sides
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.unit import Unit, flip_box, within
from jaxcop._util.arrays import dtype_of, is_concrete, side_by_side
from jaxcop._util.checks import whole
from jaxcop._util.derivatives import with_value
from jaxcop._util.pytree import assemble, with_fields
from jaxcop._util.quadrature import gauss
from jaxcop._util.random import open_uniform
from jaxcop._util.records import check, on_device
from jaxcop._util.roots import invert
from jaxcop.reference._parameters import POSITIVE_TAUS, Interval, Numbers, Parameter

# The tanh-sinh rule (Takahasi and Mori 1974), as logits of its nodes. They reach within 10⁻¹¹ of
# each end, where a conditional quantile has its singularities.
_STEPS = np.linspace(-2.8, 2.8, 57)
_LOGITS = math.pi * np.sinh(_STEPS)
_WEIGHTS = np.cosh(_STEPS) / np.cosh(_LOGITS / 2) ** 2
# A rule for τ. Its pieces shrink towards 0, where conditionals have logarithms or no limit.
_TAU_RULE = gauss(np.append(0, 4.0 ** np.arange(-10, 1)), 12)
# Sobol' points for the likelihood of a box, whose errors average out over a sample's rows.
_DENSITY_POINTS = 2**9
# The order in which the variables of a condition are taken.
ORDER = Side.POINT, Side.RANGE, Side.FREE


class Reference(AbstractCopula):
    """A parametric copula.

    A family is one frozen class. It has a field for each parameter, and `dim` if it goes beyond two
    variables. It declares `_parameters` and a `_tag`, and writes three formulas for one copula and
    points of the open cube, given as `Unit`. Checks, fits, networks and files follow from those.
    """

    dim: int = 2

    _parameters: ClassVar[dict[str, Parameter]]

    def __post_init__(self) -> None:
        dim = vars(self)["dim"] = whole(self.dim, "dim", least=2)
        for name, values in self._scalars().items():
            vars(self)[name] = values.check(getattr(self, name), name, self._name(dim))
        try:
            _ = self.batch_shape
        except (ValueError, TypeError):
            shapes = (str(getattr(self, name).shape) for name in self._parameters)
            raise ValueError(
                f"{type(self).__name__} needs batches of {' and '.join(self._parameters)} that "
                f"broadcast, but got shapes {' and '.join(shapes)}."
            ) from None

    @property
    def tau(self) -> Array:
        """Kendall's τ of a pair of coordinates."""
        return _tau(self)

    # What a family writes

    @abstractmethod
    def _log_density(self, u: Unit) -> Array:
        """From `(n, d)` to `(n,)`."""

    @abstractmethod
    def _distribution(self, u: Unit) -> Array:
        """From `(n, d)` to `(n,)`."""

    @abstractmethod
    def _conditional(self, u: Unit, v: Unit) -> Unit:
        """`P(V ≤ v | U = u)` for a pair, elementwise."""

    # What a family overrides if it can

    @property
    def _swapped(self) -> Self:
        """A pair with its variables exchanged. One that is not exchangeable must override this."""
        return self

    @staticmethod
    def _holds_reflections(dim: int) -> bool:
        """Whether each reflection of a member is a member, which `_reflect` then gives."""
        return False

    @classmethod
    def _near(cls, tau: float) -> Self:
        """A pair with about this τ, from which training can start."""
        axes = (parameter.axis for parameter in cls._parameters.values())
        guesses = (a.parameter(jnp.clip(a.guess(jnp.asarray(tau)), a.low, a.high)) for a in axes)
        return cls(*map(float, guesses))

    def _conditional_quantile(self, u: Unit, level: Unit) -> Unit:
        """The v at which `_conditional` reaches `level`."""
        # The search is for the distance from whichever end is nearer to the level.
        high = level.value > 0.5

        def tail(x: Array) -> Array:
            return self._conditional(u, Unit(x).flip(high).inside).flip(high).value

        target = level.flip(high).value
        return Unit(invert(tail, target, target)).flip(high)

    def _tau(self) -> Array:
        """Kendall's τ of a pair: `1 − 4∬ ∂₁C ∂₂C`, where `1 = 4∬uv`."""
        nodes, weights = (jnp.asarray(x, dtype_of(self)) for x in _TAU_RULE)
        u, v = Unit(nodes[:, None]), Unit(nodes[None, :])
        product = self._conditional(u, v).value * self._swapped._conditional(v, u).value
        return 4 * jnp.sum(jnp.outer(weights, weights) * (u.value * v.value - product))

    def _excess(self, u: Unit, v: Unit) -> Array:
        """`P(U ≤ u, V > v)` for a pair."""
        return u.value - self._distribution(Unit.join(side_by_side, [u, v]))

    def _transform(self, u: Unit) -> Unit:
        """Rosenblatt's, for `(n, d)`."""
        first, second = u.columns()
        return Unit.join(side_by_side, [first, self._conditional(first, second)])

    def _untransform(self, w: Unit) -> Unit:
        """The inverse of `_transform`."""
        first, level = w.columns()
        return Unit.join(side_by_side, [first, self._conditional_quantile(first, level)])

    def _quantiles_in(
        self, sides: Sides, in_turn: bool, lower: Unit, upper: Unit, levels: Unit
    ) -> Unit:
        """`_quantiles_given`, for levels strictly between 0 and 1."""
        arrays = lower.value, upper.value, levels.value
        return Unit(super()._conditional_quantiles(sides, in_turn, *arrays))

    def _mass(self, lower: Unit, upper: Unit) -> Array:
        """The probability of boxes `(n, d)`."""
        if self.dim > 2:
            return super()._probability(lower.value, upper.value)
        # Measured from the nearest corner of the square, the four terms are small if the box is.
        above = lower.value > upper.rest
        near, far = flip_box(lower, upper, above)
        corners = [
            far,
            near,
            *(near.where(np.eye(2, dtype=bool)[k : k + 1], far) for k in range(2)),
        ]
        corner, above = Unit.join(jnp.concatenate, corners), jnp.tile(above, (4, 1))
        value = self._quadrant(corner.inside.flip(above), above)
        value = with_value(value, jnp.where((corner.value <= 0).any(axis=1), 0, value))
        whole, inner, left, right = jnp.split(value, 4)
        return (whole - left) - (right - inner)

    def _log_weights(self, lower: Array, upper: Array, levels: Array) -> Array:
        """Those of `_propose`, `(n, m)`, for boxes `(n, d)` that have m `levels` each."""
        low, high = (jnp.repeat(x, levels.shape[1], axis=0) for x in (lower, upper))
        return self._propose(low, high, levels.reshape(-1, self.dim))[1].reshape(levels.shape[:2])

    def _spearman(self) -> Array:
        """Spearman's ρ of a pair, `12 E (U − ½)(V − ½)`, by a rule in U and in V's level."""
        logits, weights = (jnp.asarray(x, dtype_of(self)) for x in (_LOGITS, _WEIGHTS))
        u, level = (Unit.from_logit(x.ravel()).inside for x in jnp.meshgrid(logits, logits))
        products = (u.value - 0.5) * (self._conditional_quantile(u, level).value - 0.5)
        return 12 * jnp.average(products, weights=jnp.outer(weights, weights).ravel())

    def _tails(self) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        """A pair's tail dependence: both low, both high, and one low with the other high."""
        return 0.0, 0.0, 0.0

    def _for_pairs(self, measure: Callable[[Self], Array]) -> Array:
        """A measure of a pair, or its matrix for more variables."""
        if self.dim == 2:
            return measure(self)
        return jnp.where(np.eye(self.dim, dtype=bool), 1, measure(with_fields(self, dim=2)))

    # What follows from those

    @classmethod
    def _of(cls, dim: int, **parameters: Array) -> Self:
        """One member, unchecked."""
        return assemble(cls, dim=dim, **parameters)

    @classmethod
    def _multivariate(cls) -> bool:
        return "dim" in cls.__dataclass_fields__  # type: ignore[attr-defined]

    @classmethod
    def _name(cls, dim: int) -> str:
        return cls.__name__ if dim == 2 else f"{cls.__name__} in {dim} dimensions"

    def _scalars(self) -> dict[str, Interval]:
        """The values that each parameter may take, but for one that is a matrix."""
        return {name: parameter.values(self.dim) for name, parameter in self._parameters.items()}

    def _swapped_where(self, flags: Array) -> Self:
        """A pair for elementwise formulas, with its variables exchanged where `flags` holds."""
        swapped = self._swapped
        return self if swapped is self else jax.tree.map(partial(jnp.where, flags), swapped, self)

    def _cdf_given(self, axis: int, u: Unit) -> Unit:
        """`_hfunc_given`, in both tails."""
        x = u.columns()
        return (self._swapped if axis else self)._conditional(x[axis], x[1 - axis])

    def _quantile_given(self, axis: int, u: Unit) -> Unit:
        """`_hinv_given`, in both tails."""
        x = u.columns()
        return (self._swapped if axis else self)._conditional_quantile(x[axis], x[1 - axis])

    def _quantiles_given(
        self, sides: Sides, in_turn: bool, lower: Unit, upper: Unit, levels: Unit
    ) -> Unit:
        """`_conditional_quantiles` beyond two variables, in both tails."""
        u = self._quantiles_in(sides, in_turn, lower, upper, levels.inside)
        exact = lower.where(levels.value <= 0, upper.where(levels.rest <= 0, u))
        return Unit(with_value(u.value, exact.value), with_value(u.rest, exact.rest))

    def _quadrant(self, point: Unit, above: ArrayLike) -> Array:
        """The probability that a pair lies below `point`, or above on the axes that are flagged."""
        above = jnp.broadcast_to(above, point.value.shape)
        (u, v), both = point.columns(), above[:, 0] & above[:, 1]
        swap = above[:, 0] & (~above[:, 1] | (u.rest < v.rest))
        low, high = v.where(swap, u), u.where(swap, v)
        excess = self._swapped_where(swap)._excess(low, high)
        beyond = jnp.where(both, high.rest - excess, excess)
        return jnp.where(above[:, 0] | above[:, 1], beyond, self._distribution(point))

    def _simulated_log_mean(self, lower: Array, upper: Array, count: int) -> Array:
        """`_log_mean_density` beyond two variables, from `count` Sobol' points for each box."""
        points = numerical.even_points(count, self.dim, lower.dtype)

        def one(box: tuple[Array, Array]) -> Array:
            logs = self._log_weights(box[0][None], box[1][None], points[None])
            return numerical.log_sum_exp(logs, axis=1)[0] - math.log(count)

        # One box's points are work enough for a kernel, and many boxes' would leave the cache.
        return lax.map(jax.checkpoint(one, prevent_cse=False), (lower, upper))

    # The interface's hooks

    def _admissible(self) -> Array:
        holds = (values.holds(getattr(self, name)) for name, values in self._scalars().items())
        return reduce(operator.and_, holds, jnp.bool(True))

    def _logpdf(self, u: Array) -> Array:
        return self._log_density(Unit(u))

    def _logpdf_two_sided(self, u: Array, complement: Array) -> Array:
        return self._log_density(Unit(u, complement))

    def _cdf(self, u: Array) -> Array:
        return self._distribution(Unit(u))

    def _probability(self, lower: Array, upper: Array) -> Array:
        return self._mass(Unit(lower), Unit(upper))

    def _log_mean_density(self, lower: Array, upper: Array) -> Array:
        if self.dim == 2:
            return super()._log_mean_density(lower, upper)
        return lax.cond(
            numerical.is_point(lower, upper).all(),
            lambda: self._logpdf(edges.inside((lower + upper) / 2)),
            lambda: self._simulated_log_mean(lower, upper, _DENSITY_POINTS),
        )

    def _hfunc_given(self, axis: int, u: Array) -> Array:
        return self._cdf_given(axis, Unit(u)).value

    def _hinv_given(self, axis: int, u: Array) -> Array:
        return self._quantile_given(axis, Unit(u)).value

    def _rosenblatt(self, u: Array) -> Array:
        return self._transform(Unit(u)).value

    def _inverse_rosenblatt(self, w: Array) -> Array:
        return self._untransform(Unit(w)).value

    def _draw(self, key: Array, n: int) -> Array:
        return self._inverse_rosenblatt(open_uniform(key, (self.dim, n), dtype_of(self)).T)

    def _conditional_quantiles(
        self, sides: Sides, in_turn: bool, lower: Array, upper: Array, levels: Array
    ) -> Array:
        if self.dim == 2:
            return super()._conditional_quantiles(sides, in_turn, lower, upper, levels)
        u = self._quantiles_given(sides, in_turn, Unit(lower), Unit(upper), Unit(levels))
        return within(u.value, lower, upper)

    def _closed_form(self, measure: Measure) -> Array | None:
        if measure.name == "tail_matrix":
            low, high, opposite = (jnp.asarray(x, dtype_of(self)) for x in self._tails())
            return jnp.array([[opposite, high], [low, opposite]])
        measures: dict[str, Callable[[Reference], Array]] = {
            "kendall_tau": lambda pair: pair._tau(),
            "spearman_rho": lambda pair: pair._spearman(),
            "blomqvist_beta": lambda pair: (
                4 * pair._cdf(jnp.full((1, 2), 0.5, dtype_of(self)))[0] - 1
            ),
        }
        return self._for_pairs(measures[measure.name]) if measure.name in measures else None

    def _margin(self, axes: tuple[int, ...]) -> AbstractCopula:
        margin = self if len(axes) == self.dim else with_fields(self, dim=len(axes))
        return margin._swapped if axes == (1, 0) else margin

    def _record(self) -> dict[str, Any]:
        # A Python number follows the dtype of the points, and has to stay one.
        fields: dict[str, Any] = {"dim": self.dim} | self._arguments()
        for name, x in fields.items():
            if getattr(x, "weak_type", False) and not x.ndim:
                fields[name] = x.item()
        try:
            self._from_record(**fields)
        except ValueError as error:
            raise ValueError(f"Only a valid reference copula can be saved. {error}") from None
        return fields

    def _arguments(self) -> dict[str, Any]:
        """The fields of the record, but for `dim`."""
        return super()._record()

    @classmethod
    def _from_record(cls, dim: int, **parameters: Any) -> Self:
        checked = cls(**parameters, **({} if dim == 2 else {"dim": dim}))
        check(checked.dim == dim, "the parameters have another dimension")
        # The constructor rounds to float32 with x64 off, so the stored numbers are put back.
        exact = {name: on_device(x) for name, x in parameters.items() if isinstance(x, np.ndarray)}
        return with_fields(checked, **parameters | exact)


class OneParameter(Reference):
    """A family indexed by a scalar θ in an interval. An array of them is a batch."""

    theta: Numbers

    # The τ that a pair can have.
    _taus: ClassVar[Interval]

    @classmethod
    def from_tau(cls, tau: ArrayLike, dim: int = 2) -> Self:
        """The member with this Kendall's τ, differentiable in it.

        Args:
            tau: A number, or an array for a batch.
            dim: The number of variables.

        Returns:
            A copula of this family.

        Raises:
            ValueError: For a τ that the family does not reach. If traced, it gives NaN.
        """
        dim = whole(dim, "dim", least=2)
        if dim != 2 and not cls._multivariate():
            raise ValueError(f"{cls.__name__} is bivariate, but got dim={dim}.")
        checked = (cls._taus if dim == 2 else POSITIVE_TAUS).check(tau, "tau", cls._name(dim))
        theta: Any = _theta_from_tau(cls, checked)
        if type(tau) in (int, float) and is_concrete(theta):
            theta = float(theta)
        return cls(theta) if dim == 2 else cls(theta, dim)  # type: ignore[call-arg]

    @classmethod
    def _near(cls, tau: float) -> Self:
        low, high, _ = cls._taus
        return cls.from_tau(tau if low < tau < high else (low + high) / 2)

    @classmethod
    @abstractmethod
    def _theta(cls, tau: Array) -> Array:
        """The inverse of `_tau`."""


@jax.jit
def _tau(copula: Reference) -> Array:
    return map_batch(
        lambda one: jnp.where(one._admissible(), one._tau(), jnp.nan),
        cast(copula, dtype_of(copula)),
    )


@partial(jax.jit, static_argnums=0)
def _theta_from_tau(cls: type[OneParameter], tau: Array) -> Array:
    theta = jax.vmap(cls._theta)(tau.ravel()).reshape(tau.shape) if tau.ndim else cls._theta(tau)
    return jnp.where(jnp.isnan(tau), jnp.nan, theta)
