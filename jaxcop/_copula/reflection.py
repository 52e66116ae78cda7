"""A copula with some of its variables reversed.

To reverse a `Unit` is to exchange its two numbers, which loses nothing. So a reflection is as
accurate near 0 as the formulas of its original are near 1.
"""

from typing import Any, NamedTuple, Protocol, Self, final, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula import edges
from jaxcop._copula.hooks import Measure, Sides
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.unit import Unit, flip_box, within
from jaxcop._util.checks import different_axes
from jaxcop._util.pytree import frozen, static
from jaxcop._util.records import check, expect, floats, on_device


def reflect(copula: AbstractCopula, axes: frozenset[int]) -> AbstractCopula:
    """The copula with `1 − Uₖ` in place of `Uₖ` on each of `axes`, of its own kind if it can be."""
    own = copula._reflect(axes) if axes else copula
    return Reflection(copula, tuple(sorted(axes))) if own is None else own


@runtime_checkable
class TwoSided(Protocol):
    """Formulas that take and give `Unit`s. A parametric family has them, and explains them."""

    def _transform(self, u: Unit) -> Unit: ...
    def _untransform(self, w: Unit) -> Unit: ...
    def _cdf_given(self, axis: int, u: Unit) -> Unit: ...
    def _quantile_given(self, axis: int, u: Unit) -> Unit: ...
    def _mass(self, lower: Unit, upper: Unit) -> Array: ...
    def _quadrant(self, point: Unit, above: ArrayLike) -> Array: ...
    def _quantiles_given(
        self, sides: Sides, in_turn: bool, lower: Unit, upper: Unit, levels: Unit
    ) -> Unit: ...


class _Rounded(NamedTuple):
    """`TwoSided` for any other copula, whose results are accurate only in absolute terms."""

    copula: AbstractCopula

    def _transform(self, u: Unit) -> Unit:
        return Unit(self.copula._rosenblatt(u.value))

    def _untransform(self, w: Unit) -> Unit:
        return Unit(self.copula._inverse_rosenblatt(w.value))

    def _cdf_given(self, axis: int, u: Unit) -> Unit:
        return Unit(self.copula._hfunc_given(axis, u.value))

    def _quantile_given(self, axis: int, u: Unit) -> Unit:
        return Unit(self.copula._hinv_given(axis, u.value))

    def _mass(self, lower: Unit, upper: Unit) -> Array:
        return self.copula._probability(lower.value, upper.value)

    def _quadrant(self, point: Unit, above: ArrayLike) -> Array:
        u = point.value
        return self.copula._probability(jnp.where(above, u, 0), jnp.where(above, 1, u))

    def _quantiles_given(self, sides: Sides, in_turn: bool, *rows: Unit) -> Unit:
        return Unit(self.copula._conditional_quantiles(sides, in_turn, *(x.value for x in rows)))


@final
@frozen
class Reflection(AbstractCopula):
    """The copula `original` with `1 − Uₖ` in place of `Uₖ` for some of its variables.

    Attributes:
        original: Any copula.
        axes: The variables that are reversed.
        first: In place of `axes`, for a pair: an array that is negative if the first variable is
            reversed. One compiled program then serves all four rotations. It has no gradient.
        second: The same for the second.
    """

    original: AbstractCopula
    axes: tuple[int, ...] = static(default=())
    first: Array | None = None
    second: Array | None = None

    _tag = "reflection"

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.original.dim

    @property
    def signs(self) -> list[Array]:
        """`first` and `second`, or nothing."""
        return [sign for sign in (self.first, self.second) if sign is not None]

    @property
    def is_intact(self) -> Array:
        """Whether the two `signs` are still of one size, which an optimiser's noise would end."""
        first, second = map(abs, self.signs)
        return (first == second) & (first > 0)

    @property
    def _reversed(self) -> Array | np.ndarray:
        """A flag for each variable, `(1, d)`."""
        if self.signs:
            return jnp.stack([sign < 0 for sign in self.signs])[None]
        return np.isin(np.arange(self.dim), self.axes)[None]

    @property
    def _formulas(self) -> TwoSided:
        return self.original if isinstance(self.original, TwoSided) else _Rounded(self.original)

    @property
    def _is_two_sided_pair(self) -> bool:
        """Whether the defaults, which build on a pair's conditionals, keep more digits."""
        return self.dim == 2 and isinstance(self.original, TwoSided)

    def _flip(self, u: Array) -> Unit:
        return Unit(u).flip(self._reversed)

    def _flip_box(self, lower: Array, upper: Array) -> tuple[Unit, Unit]:
        return flip_box(Unit(lower), Unit(upper), self._reversed)

    # The hooks

    @property
    def _in_natural_order(self) -> bool:
        return self.original._in_natural_order

    def _admissible(self) -> ArrayLike:
        valid = self.original._admissible()
        return jnp.logical_and(valid, self.is_intact) if self.signs else valid

    def _logpdf(self, u: Array) -> Array:
        return self._logpdf_two_sided(u, 1 - u)

    def _logpdf_two_sided(self, u: Array, complement: Array) -> Array:
        point = Unit(u, complement).flip(self._reversed).inside
        return self.original._logpdf_two_sided(point.value, point.rest)

    def _cdf(self, u: Array) -> Array:
        if self.dim > 2:
            return self._probability(jnp.zeros_like(u), u)
        return self._formulas._quadrant(self._flip(u).inside, self._reversed)

    def _probability(self, lower: Array, upper: Array) -> Array:
        return self._formulas._mass(*self._flip_box(lower, upper))

    def _log_mean_density(self, lower: Array, upper: Array) -> Array:
        if self._is_two_sided_pair:
            return super()._log_mean_density(lower, upper)
        return self.original._log_mean_density(*(x.value for x in self._flip_box(lower, upper)))

    def _rosenblatt(self, u: Array) -> Array:
        return self._formulas._transform(self._flip(u).inside).flip(self._reversed).value

    def _inverse_rosenblatt(self, w: Array) -> Array:
        return self._formulas._untransform(self._flip(w).inside).flip(self._reversed).value

    def _hfunc_given(self, axis: int, u: Array) -> Array:
        level = self._formulas._cdf_given(axis, self._flip(u).inside)
        return level.flip(self._reversed[0, 1 - axis]).value

    def _hinv_given(self, axis: int, u: Array) -> Array:
        found = self._formulas._quantile_given(axis, self._flip(u).inside)
        return found.flip(self._reversed[0, 1 - axis]).value

    def _draw(self, key: Array, n: int) -> Array:
        return self._flip(self.original._draw(key, n)).value

    def _conditions_exactly(self, sides: Sides, in_turn: bool) -> bool:
        return self.original._conditions_exactly(sides, in_turn)

    def _conditional_quantiles(
        self, sides: Sides, in_turn: bool, lower: Array, upper: Array, levels: Array
    ) -> Array:
        if self._is_two_sided_pair:
            return super()._conditional_quantiles(sides, in_turn, lower, upper, levels)
        box = self._flip_box(lower, upper)
        u = self._formulas._quantiles_given(sides, in_turn, *box, self._flip(levels))
        return within(u.flip(self._reversed).value, lower, upper)

    def _propose(self, lower: Array, upper: Array, levels: Array) -> tuple[Array, Array]:
        low, high = self._flip_box(lower, upper)
        u, log_weights = self.original._propose(low.value, high.value, levels)
        return within(self._flip(u).value, lower, upper), log_weights

    def _rule(self) -> tuple[Array, Array]:
        u, weights = self.original._rule()
        return edges.inside(self._flip(u).value), weights

    def _closed_form(self, measure: Measure) -> Array | None:
        known = measure.name in ("kendall_tau", "spearman_rho", "blomqvist_beta", "tail_matrix")
        if not known or (value := self.original._closed_form(measure)) is None:
            return None
        flags = self._reversed
        if measure.name == "tail_matrix":  # U runs along its rows, and V down its columns.
            value = jnp.where(flags[0, 0], value[:, ::-1], value)
            return jnp.where(flags[0, 1], value[::-1], value)
        opposed = flags != flags.T
        return jnp.where(opposed if value.ndim else opposed[0, 1], -value, value)

    def _margin(self, axes: tuple[int, ...]) -> AbstractCopula:
        margin = self.original._margin(axes)
        if self.signs:
            return Reflection(margin, (), *(self.signs[axis] for axis in axes))
        return reflect(margin, frozenset(k for k, axis in enumerate(axes) if axis in self.axes))

    def _reflect(self, axes: frozenset[int]) -> AbstractCopula:
        if self.signs:
            signs = (-sign if k in axes else sign for k, sign in enumerate(self.signs))
            return Reflection(self.original, (), *signs)
        return reflect(self.original, axes ^ frozenset(self.axes))

    def _record(self) -> dict[str, Any]:
        if not self.signs:
            return {"original": self.original, "axes": self.axes}
        first, second = self.signs
        return {"type": ROTATED_TAG, "original": self.original, "first": first, "second": second}

    @classmethod
    def _from_record(cls, original: AbstractCopula, axes: tuple[int, ...]) -> Self:
        dim = expect(original, AbstractCopula).dim
        return cls(original, different_axes(axes, dim, "reflect", least=1))


# A reflection that is held in signs has a record of its own.
ROTATED_TAG = "rotated-family"


def read_rotated(original: AbstractCopula, first: np.ndarray, second: np.ndarray) -> Reflection:
    """The `Reflection` in such a record."""
    check(expect(original, AbstractCopula).dim == 2, "only a pair can be rotated")
    return Reflection(original, (), on_device(floats(first)), on_device(floats(second)))
