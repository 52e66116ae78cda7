"""The columns of a joint model: their names, their margins, and their places in its copula."""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, TypeVar

import jax

from jaxcop._data.columns import Series
from jaxcop._util.arrays import Numbers, is_concrete
from jaxcop.models import _margins as law
from jaxcop.models._margins import Margin

T = TypeVar("T")


class Variables(NamedTuple):
    """All of a joint model but its copula.

    Attributes:
        keys: The name of each column, or its position.
        margins: The margin of each column.
        axes: For each variable of the copula, the position of its column. The rest are constant.
    """

    keys: tuple[Hashable, ...]
    margins: tuple[Margin, ...]
    axes: list[int]

    @property
    def unbounded(self) -> bool:
        """Whether any margin needs levels nearer to 1 than a float can hold."""
        return any(map(law.may_be_unbounded, self.margins))

    def call(self, k: int, fn: Callable[..., T], *args: object) -> T:
        """`fn(margin, *args)` for column k, which is named in any error."""
        try:
            return fn(self.margins[k], *args)
        except ValueError as error:
            raise ValueError(f"In column {self.keys[k]!r}: {error}") from error

    def values(
        self, u: Numbers, complement: Numbers | None, given: Mapping[Hashable, Series]
    ) -> list[Numbers]:
        """Points of the cube in the data's units, with the given values put back as they came."""
        if is_concrete(u, complement):
            u, complement = jax.device_get((u, complement))

        def column(k: int, key: Hashable, margin: Margin) -> Numbers:
            # A constant is its own quantile at any level.
            axis = self.axes.index(k) if k in self.axes else 0
            if key in given and not isinstance(given[key], slice):
                return law.repeat(margin, given[key], u[..., axis])
            above = None if complement is None else complement[..., axis]
            return law.quantile(margin, u[..., axis], above)

        return list(map(column, range(len(self.keys)), self.keys, self.margins))
