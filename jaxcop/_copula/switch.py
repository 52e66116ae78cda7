"""One of several copulas, picked by an array, so that the pick can be traced or stacked."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop._copula.hooks import Measure, Sides
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.reflection import reflect
from jaxcop._util.arrays import Numbers, dtype_of
from jaxcop._util.pytree import frozen
from jaxcop._util.records import check, expect, floats, on_device


def _switched(hook: str) -> Callable[..., Any]:
    """The hook of the picked option."""

    def method(self: "Switch", *args: Any) -> Any:
        return self._pick(lambda option: getattr(option, hook)(*args))

    return method


@final
@frozen
class Switch(AbstractCopula):
    """The copula `options[index]`. Only that option runs, unless `vmap` batches the index.

    Attributes:
        marks: One for each option: positive for the one picked, and zero for the rest. Floats let
            `grad` accept the copula. If an optimiser makes anything else of them, it is NaN.
        options: Admissible copulas of one dimension.
    """

    marks: Array = dataclasses.field(metadata={"ndim": 1})
    options: tuple[AbstractCopula, ...]

    _tag = "switch"

    @classmethod
    def of(cls, index: ArrayLike, options: Sequence[AbstractCopula]) -> Self:
        """The switch set to an integer `index`, or a batch of switches for an array of them."""
        dtype = dtype_of(options)
        return cls(jax.nn.one_hot(index, len(options), dtype=dtype), tuple(options))

    @property
    def index(self) -> Array:
        """The position of the option that is picked."""
        return jnp.argmax(self.marks, axis=-1).astype(np.int32)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.options[0].dim

    @property
    def is_intact(self) -> Numbers:
        """Whether the marks of a single switch still pick one option."""
        return ((self.marks != 0).sum() == 1) & (self.marks.max() > 0)

    def _pick(self, fn: Callable[[AbstractCopula], Any]) -> Any:
        branches = [lambda option=option: fn(option) for option in self.options]
        return lax.switch(self.index, branches)

    _logpdf = _switched("_logpdf")
    _logpdf_two_sided = _switched("_logpdf_two_sided")
    _cdf = _switched("_cdf")
    _probability = _switched("_probability")
    _log_mean_density = _switched("_log_mean_density")
    _rosenblatt = _switched("_rosenblatt")
    _inverse_rosenblatt = _switched("_inverse_rosenblatt")
    _hfunc_given = _switched("_hfunc_given")
    _hinv_given = _switched("_hinv_given")
    _draw = _switched("_draw")
    _propose = _switched("_propose")
    _conditional_quantiles = _switched("_conditional_quantiles")

    def _admissible(self) -> Array:
        picked = self._pick(lambda option: jnp.asarray(option._admissible()))
        return picked & self.is_intact

    def _conditions_exactly(self, sides: Sides, in_turn: bool) -> bool:
        return all(option._conditions_exactly(sides, in_turn) for option in self.options)

    def _closed_form(self, measure: Measure) -> Array | None:
        values = [option._closed_form(measure) for option in self.options]
        if any(value is None for value in values):
            return None
        return jnp.stack(values)[self.index]  # type: ignore[arg-type]

    def _margin(self, axes: tuple[int, ...]) -> AbstractCopula:
        return Switch(self.marks, tuple(option._margin(axes) for option in self.options))

    def _reflect(self, axes: frozenset[int]) -> AbstractCopula:
        return Switch(self.marks, tuple(reflect(option, axes) for option in self.options))

    @classmethod
    def _from_record(cls, marks: np.ndarray, options: tuple[AbstractCopula, ...]) -> Self:
        dims = {expect(option, AbstractCopula).dim for option in options}
        fits = len(dims) == 1 and floats(marks).shape[-1:] == (len(options),)
        check(fits, "a switch's options do not fit its marks")
        return cls(on_device(marks), options)
