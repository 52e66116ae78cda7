"""Reflections of a family, which are as accurate near 0 as the family is near 1."""

from abc import abstractmethod
from typing import Any, Self, final

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula import bivariate
from jaxcop._copula.conditions import Sides
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.reflection import Reflection
from jaxcop._util.pytree import frozen
from jaxcop._util.records import check, expect, floats, on_device
from jaxcop.reference._base import Reference, within
from jaxcop.reference._unit import Unit, flip_box


class _Flipping(AbstractCopula):
    """A family's own formulas, with each reversed `Unit` exchanged for its complement."""

    original: Reference

    @property
    @abstractmethod
    def _flags(self) -> Any:
        """Which variables are reversed, `(1, d)`."""

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.original.dim

    def _admissible(self) -> Array:
        return self.original._admissible()

    def _logpdf(self, u: Array) -> Array:
        return self._logpdf_two_sided(u, 1 - u)

    def _logpdf_two_sided(self, u: Array, complement: Array) -> Array:
        return self.original._log_density(self._turn(Unit(u, complement)))

    def _cdf(self, u: Array) -> Array:
        if self.dim > 2:
            return self._probability(jnp.zeros_like(u), u)
        return self.original._quadrant(self._turn(Unit(u)), jnp.broadcast_to(self._flags, u.shape))

    def _probability(self, lower: Array, upper: Array) -> Array:
        return self.original._mass(*flip_box(Unit(lower), Unit(upper), self._flags))

    def _rosenblatt(self, u: Array) -> Array:
        return self.original._transform(self._turn(Unit(u))).flip(self._flags).value

    def _inverse_rosenblatt(self, w: Array) -> Array:
        return self.original._untransform(self._turn(Unit(w))).flip(self._flags).value

    def _conditional_cdf(self, k: Array, u: Array) -> Array:
        return self._rosenblatt(u)[:, k]

    def _hfunc1(self, u: Array) -> Array:
        return self._given(0, self.original._conditional, u)

    def _hfunc2(self, u: Array) -> Array:
        return self._given(1, self.original._conditional, u)

    def _hinv1(self, u: Array) -> Array:
        return self._given(0, self.original._conditional_quantile, u)

    def _hinv2(self, u: Array) -> Array:
        return self._given(1, self.original._conditional_quantile, u)

    def _draw(self, key: Array, n: int) -> Array:
        return Unit(self.original._draw(key, n)).flip(self._flags).value

    def _conditional_quantiles(
        self, sides: Sides, in_turn: bool, lower: Array, upper: Array, levels: Array
    ) -> Array:
        if self.dim == 2:
            return bivariate.conditional_quantiles(self, sides, in_turn, lower, upper, levels)
        box = flip_box(Unit(lower), Unit(upper), self._flags)
        u = self.original._quantiles_given(sides, in_turn, *box, self._turn(Unit(levels)))
        return within(u.flip(self._flags).value, lower, upper, levels)

    def _turn(self, u: Unit) -> Unit:
        return u.flip(self._flags).inside

    def _given(self, axis: int, formula: Any, u: Array) -> Array:
        point = self._turn(Unit(u)).columns()
        return formula(point[axis], point[1 - axis]).flip(self._flags[0, 1 - axis]).value


@final
@frozen
class Reflected(_Flipping, Reflection):
    """The family `original` with `1 − Uₖ` in place of `Uₖ` on each of `axes`."""

    _tag = "reflected-family"

    @property
    def _flags(self) -> np.ndarray:
        return self._reversed[None]

    def _log_mean_density(self, lower: Array, upper: Array) -> Array:
        if self.dim == 2:
            return bivariate.log_mean_density(self, lower, upper)
        return super()._log_mean_density(lower, upper)

    @classmethod
    def _from_record(cls, original: Any, axes: Any) -> Self:  # type: ignore[override]
        return super()._from_record(expect(original, Reference), axes)


@final
@frozen
class Rotated(_Flipping):
    """A pair whose reflection is held in arrays, so that one compiled program serves all four.

    Attributes:
        original: A family of two variables.
        first: Negative if the first variable is reversed. It has no gradient.
        second: The same for the second.
    """

    original: Reference
    first: Array
    second: Array

    _tag = "rotated-family"

    @property
    def _flags(self) -> Array:
        return jnp.stack([self.first < 0, self.second < 0])[None]

    def _closed_form(self, name: str) -> Array | None:
        if (value := self.original._closed_form(name)) is None:
            return None
        if name != "tail_matrix":
            return jnp.where((self.first < 0) ^ (self.second < 0), -value, value)
        value = jnp.where(self.first < 0, value[:, ::-1], value)
        return jnp.where(self.second < 0, value[::-1], value)

    def _margin(self, axes: tuple[int, ...]) -> AbstractCopula:
        return self if axes == (0, 1) else Rotated(self.original, self.second, self.first)

    def _reflect(self, axes: frozenset[int]) -> AbstractCopula:
        signs = (-x if k in axes else x for k, x in enumerate((self.first, self.second)))
        return Rotated(self.original, *signs)

    @classmethod
    def _from_record(cls, original: Any, first: Any, second: Any) -> Self:  # type: ignore[override]
        check(expect(original, Reference).dim == 2, "only a pair can be rotated")
        return cls(original, on_device(floats(first)), on_device(floats(second)))
