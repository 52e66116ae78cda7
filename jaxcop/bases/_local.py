"""Step functions and splines."""

import numbers
from collections.abc import Sequence
from functools import lru_cache
from statistics import NormalDist
from typing import Any, final

import numpy as np

from jaxcop._util.checks import whole
from jaxcop._util.pytree import options
from jaxcop._util.quadrature import normal_cdf
from jaxcop.bases._basis import MAX_SIZE, check_size, constant
from jaxcop.bases._bsplines import BSplines

# Beyond this normal score, float32 cannot tell a knot from 1.
_FARTHEST_SCORE = 5.3


class _Cells(BSplines):
    """The indicators of `size` equal cells."""

    degree = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", check_size(self, self.size))

    @constant
    def knots(self) -> tuple[float, ...]:  # type: ignore[override]
        return tuple(i / self.size for i in range(self.size + 1))


@final
@options
class Checkerboard(_Cells):
    """The partition of unity by the indicators of `size` equal cells, closed on the left.

    Its orthonormal frame is equation (10) of Amblard, Girard & Menneteau (2014).

    Example:
        >>> print(jc.Checkerboard(4).values(np.array(0.3)))
        [0. 1. 0. 0.]
    """

    size: int


@final
@options
class Haar(_Cells):
    """The first `size` Haar wavelets, the constant included; `size` is a power of two.

    They span the step functions of `Checkerboard(size)` and are evaluated in that frame, at the
    cost of one look-up. Unlike it, they are ordered by scale, so `Series` can select among them.

    Example:
        >>> print(jc.Haar(4)(0.3).round(3))
        [ 1.     1.    -1.414  0.   ]
    """

    size: int

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.size & (self.size - 1):
            raise ValueError(
                f"Haar takes a power of two, but got {self.size}. "
                f"Use Haar({2 ** self.size.bit_length()}) or Checkerboard({self.size})."
            )

    @constant
    def _frames(self) -> tuple[np.ndarray, np.ndarray]:
        wavelets = np.ones((1, 1))
        while (n := len(wavelets)) < self.size:
            wavelets = np.vstack([np.kron(wavelets, [1, 1]), np.kron(n**0.5 * np.eye(n), [1, -1])])
        return wavelets / self.size, wavelets.T

    @property
    def orders(self) -> tuple[int, ...]:
        return tuple(2**k - 1 for k in range(self.size.bit_length()))


@final
@options
class Spline(BSplines):
    """The B-splines of degree 1, 2 or 3: a partition of unity with unequal masses.

    Args:
        knots: Increasing points in [0, 1]; the ends are added if absent, and an inner knot may be
            repeated up to `degree` times. Or an int: that many functions on evenly spaced knots.
        degree: 1 gives hat functions, which have exact bounds and closed-form inverses.

    Example:
        >>> basis = jc.Spline([0.2, 0.5], degree=2)
        >>> basis.size, basis.knots
        (5, (0.0, 0.2, 0.5, 1.0))
    """

    knots: tuple[float, ...]
    degree: int

    def __init__(self, knots: int | Sequence[float] | Any, degree: int = 1) -> None:
        if degree not in (1, 2, 3):
            raise ValueError(f"Spline takes degree 1, 2 or 3, not {degree!r}. For 0: Checkerboard.")
        if np.ndim(knots) == 0:
            knots = np.linspace(0, 1, check_size(self, knots, least=degree + 1) - degree + 1)
        points = np.asarray(knots, float)
        if points.ndim != 1 or not np.all(np.diff(points, prepend=0, append=1) >= 0):
            raise ValueError(f"Spline knots must be a sorted list within [0, 1], but got {knots}.")
        inner = points[(points > 0) & (points < 1)]
        if np.any(inner[degree:] == inner[:-degree]):
            raise ValueError(
                f"A spline of degree {degree} can have a knot at most {degree} time(s). "
                "Remove the repeats, for instance with numpy.unique."
            )
        object.__setattr__(self, "knots", (0.0, *inner.tolist(), 1.0))
        object.__setattr__(self, "degree", int(degree))
        check_size(self, self.size)

    @staticmethod
    def for_tails(size: int, reach: float | None = None) -> "Spline":
        """`size` hat functions whose knots crowd towards 0 and 1, as the default estimator's do.

        The knots are `Φ(z)` for z evenly spaced from `−reach` to `reach`, with the two outermost
        moved to 0 and 1. Even knots cannot resolve a tail thinner than their spacing; these can.

        Args:
            size: The number of functions, 3 or more.
            reach: The largest normal score. By default its tail has probability `1 / size²`.

        Example:
            >>> print(np.round(jc.Spline.for_tails(5, reach=3.0).knots, 3))
            [0.    0.067 0.5   0.933 1.   ]
        """
        size = whole(size, "size", 3, MAX_SIZE)
        reach = -NormalDist().inv_cdf(size**-2) if reach is None else reach
        if not (isinstance(reach, numbers.Real) and 0 < reach <= _FARTHEST_SCORE):  # type: ignore[operator]
            raise ValueError(f"reach must be above 0 and at most {_FARTHEST_SCORE}, not {reach!r}.")
        return _normal_hats(size, float(reach))

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.knots) - 1 + self.degree

    def _mirror(self) -> "Spline":
        knots = 1 - np.array(self.knots[::-1])
        return self if np.abs(knots - self.knots).max() < 1e-15 else Spline(knots, self.degree)

    def __repr__(self) -> str:
        knots = list(self.knots) if len(self.knots) <= 6 else f"<{len(self.knots)} knots>"
        return f"Spline({knots}, degree={self.degree})"


@lru_cache
def _normal_hats(size: int, reach: float) -> Spline:
    return Spline(normal_cdf(np.linspace(-reach, reach, size)[1:-1]))
