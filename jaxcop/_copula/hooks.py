"""The types in which a copula and the code that serves it talk to each other."""

import enum
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

from jax import Array
from jax.typing import ArrayLike


class Side(enum.Enum):
    """What is known of one variable."""

    FREE = enum.auto()
    POINT = enum.auto()
    RANGE = enum.auto()


Sides = tuple[Side, ...]


class Measure(NamedTuple):
    """A measure of the dependence of two variables."""

    name: str  # That of its function in `jaxcop.measures`.
    of_matrix: Callable[..., Array]  # Its formula for one bivariate `Copula`.
    symmetric: bool = True  # Whether exchanging the variables leaves it alone.


class Hooks(Protocol):
    """A copula, to the code from which `AbstractCopula` is built. That class explains each hook."""

    _is_series: ClassVar[bool]

    @property
    def dim(self) -> int: ...
    @property
    def batch_shape(self) -> tuple[int, ...]: ...
    def _admissible(self) -> ArrayLike: ...
    def _logpdf(self, u: Array) -> Array: ...
    def _logpdf_two_sided(self, u: Array, complement: Array) -> Array: ...
    def _cdf(self, u: Array) -> Array: ...
    def _rosenblatt(self, u: Array) -> Array: ...
    def _inverse_rosenblatt(self, w: Array) -> Array: ...
    def _hfunc_given(self, axis: int, u: Array) -> Array: ...
    def _hinv_given(self, axis: int, u: Array) -> Array: ...
    def _probability(self, lower: Array, upper: Array) -> Array: ...
    def _log_mean_density(self, lower: Array, upper: Array) -> Array: ...
    def _propose(self, lower: Array, upper: Array, levels: Array) -> tuple[Array, Array]: ...
    def _conditions_exactly(self, sides: Sides, in_turn: bool) -> bool: ...
    def _conditional_quantiles(
        self, sides: Sides, in_turn: bool, lower: Array, upper: Array, levels: Array
    ) -> Array: ...
