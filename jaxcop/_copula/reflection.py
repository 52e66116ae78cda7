"""A copula with some of its variables reversed."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula import edges
from jaxcop._copula.conditions import Sides
from jaxcop._copula.interface import AbstractCopula
from jaxcop._util.checks import different_axes
from jaxcop._util.derivatives import with_value
from jaxcop._util.pytree import frozen, static
from jaxcop._util.records import expect


@frozen
class Reflection(AbstractCopula):
    """The copula `original` with `1 − Uₖ` in place of `Uₖ` on each of `axes`.

    A probability on a reversed axis is one minus the original's, so it is accurate to rounding in
    absolute terms. The density keeps its digits in every corner.
    """

    original: AbstractCopula
    axes: tuple[int, ...] = static()

    _tag = "reflection"

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.original.dim

    @property
    def _reversed(self) -> np.ndarray:
        return np.isin(np.arange(self.dim), self.axes)

    def _choose(self, reversed_: Array, kept: Array) -> Array:
        return jnp.where(self._reversed[None], reversed_, kept)

    def _flip(self, u: Array) -> Array:
        return self._choose(1 - u, u)

    def _flip_inside(self, u: Array) -> Array:
        return edges.inside(self._flip(u))

    def _flip_box(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return self._choose(1 - upper, lower), self._choose(1 - lower, upper)

    def _flip_column(self, k: Array | int, x: Array) -> Array:
        return jnp.where(jnp.asarray(self._reversed)[k], 1 - x, x)

    def _admissible(self) -> Any:
        return self.original._admissible()

    def _logpdf(self, u: Array) -> Array:
        return self._logpdf_two_sided(u, 1 - u)

    def _logpdf_two_sided(self, u: Array, complement: Array) -> Array:
        sides = self._choose(complement, u), self._choose(u, complement)
        return self.original._logpdf_two_sided(*map(edges.inside, sides))

    def _probability(self, lower: Array, upper: Array) -> Array:
        return self.original._probability(*self._flip_box(lower, upper))

    def _log_mean_density(self, lower: Array, upper: Array) -> Array:
        return self.original._log_mean_density(*self._flip_box(lower, upper))

    def _order(self) -> Array:
        return self.original._order()

    @property
    def _in_natural_order(self) -> bool:
        return self.original._in_natural_order

    def _rosenblatt(self, u: Array) -> Array:
        return self._flip(self.original._rosenblatt(self._flip_inside(u)))

    def _inverse_rosenblatt(self, w: Array) -> Array:
        return self._flip(self.original._inverse_rosenblatt(self._flip_inside(w)))

    def _conditional_cdf(self, k: Array, u: Array) -> Array:
        return self._flip_column(k, self.original._conditional_cdf(k, self._flip_inside(u)))

    def _hfunc1(self, u: Array) -> Array:
        return self._flip_column(1, self.original._hfunc1(self._flip_inside(u)))

    def _hfunc2(self, u: Array) -> Array:
        return self._flip_column(0, self.original._hfunc2(self._flip_inside(u)))

    def _hinv1(self, u: Array) -> Array:
        return self._flip_column(1, self.original._hinv1(self._flip_inside(u)))

    def _hinv2(self, u: Array) -> Array:
        return self._flip_column(0, self.original._hinv2(self._flip_inside(u)))

    def _draw(self, key: Array, n: int) -> Array:
        return self._flip(self.original._draw(key, n))

    def _conditions_exactly(self, sides: Sides, in_turn: bool) -> bool:
        return self.original._conditions_exactly(sides, in_turn)

    def _conditional_quantiles(
        self, sides: Sides, in_turn: bool, lower: Array, upper: Array, levels: Array
    ) -> Array:
        box = self._flip_box(lower, upper)
        u = self.original._conditional_quantiles(sides, in_turn, *box, self._flip(levels))
        return _within(self._flip(u), lower, upper)

    def _propose(self, lower: Array, upper: Array, levels: Array) -> tuple[Array, Array]:
        u, log_weights = self.original._propose(*self._flip_box(lower, upper), levels)
        return _within(self._flip(u), lower, upper), log_weights

    def _rule(self) -> tuple[Array, Array]:
        u, weights = self.original._rule()
        return self._flip_inside(u), weights

    def _closed_form(self, name: str) -> Array | None:
        known = name in ("kendall_tau", "spearman_rho", "tail_matrix")
        if not known or (value := self.original._closed_form(name)) is None:
            return None
        if name == "tail_matrix":  # U runs along its rows, and V down its columns.
            return jnp.flip(value, [1 - axis for axis in self.axes])
        signs = np.where(self._reversed, -1, 1)
        return value * jnp.asarray(
            np.outer(signs, signs) if value.ndim else signs.prod(), value.dtype
        )

    def _margin(self, axes: tuple[int, ...]) -> AbstractCopula:
        margin = self.original._margin(axes)
        kept = frozenset(k for k, axis in enumerate(axes) if axis in self.axes)
        return margin._reflect(kept) if kept else margin

    def _reflect(self, axes: frozenset[int]) -> AbstractCopula:
        net = axes ^ frozenset(self.axes)
        return self.original._reflect(net) if net else self.original

    @classmethod
    def _from_record(cls, original: Any, axes: Any) -> Self:  # type: ignore[override]
        dim = expect(original, AbstractCopula).dim
        return cls(original, different_axes(axes, dim, "reflect", least=1))


def _within(u: Array, lower: Array, upper: Array) -> Array:
    """Two reflections round a number, and a given value must come back as it was."""
    return with_value(u, jnp.clip(u, lower, upper))
