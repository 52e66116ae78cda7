"""Step functions on cells of any widths, such as the shares of a column's categories."""

from collections.abc import Sequence
from typing import final

import numpy as np

from jaxcop._util.pytree import options
from jaxcop.bases._basis import check_size
from jaxcop.bases._bsplines import BSplines


@final
@options
class Steps(BSplines):
    """The indicators of the cells between `knots`, which rise from 0 to 1; closed on the left."""

    knots: tuple[float, ...]
    degree = 0

    def __init__(self, knots: Sequence[float] | np.ndarray) -> None:
        points = np.asarray(knots, float)
        if points.ndim != 1 or not (
            np.all(np.diff(points) > 0) and points[[0, -1]].tolist() == [0, 1]
        ):
            raise ValueError("The knots of step functions must rise from 0 to 1.")
        object.__setattr__(self, "knots", tuple(points.tolist()))
        check_size(self, self.size, least=2)

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.knots) - 1

    def _mirror(self) -> "Steps":
        return Steps(1 - np.array(self.knots[::-1]))

    def __repr__(self) -> str:
        return f"Steps(size={self.size})"
