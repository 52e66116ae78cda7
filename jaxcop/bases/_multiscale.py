"""The multiscale sine functions of Amblard & Girard (2005)."""

from typing import final

import numpy as np

from jaxcop._util.pytree import options
from jaxcop.bases._basis import constant
from jaxcop.bases._tabulated import Tabulated, centre, tabulate, with_constant


@final
@options
class MultiscaleSine(Tabulated):
    """The basis whose antiderivatives span u and the sine bumps of Amblard & Girard (2005).

    The bumps are `sin(π(2ˢ⁺¹u − ℓ) / 2)` where `2ˢ⁺¹u ∈ [ℓ, ℓ + 2]`, for `0 ≤ ℓ ≤ 2(2ˢ − 1)` and
    s from 0 to `scale`. They are made orthonormal from coarse to fine. Scales 0 to 5 give 2, 5,
    12, 27, 58 and 121 functions, the constant included.

    Example:
        >>> jc.bases.MultiscaleSine(2).size
        12
    """

    scale: int

    def __post_init__(self) -> None:
        if self.scale not in range(6):
            raise ValueError(f"MultiscaleSine takes a scale from 0 to 5, but got {self.scale!r}.")

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.orders[-1] + 1

    @property
    def orders(self) -> tuple[int, ...]:
        return tuple(2 ** (s + 1) - s - 2 for s in range(self.scale + 2))

    @constant
    def table(self) -> tuple[np.ndarray, np.ndarray]:  # type: ignore[override]
        pairs = [(s, k) for s in range(self.scale + 1) for k in range(2 ** (s + 1) - 1)]
        scales, shifts = np.array(pairs).T

        def slopes(u: np.ndarray) -> np.ndarray:
            x = 2.0 ** (scales + 1) * u[:, None] - shifts
            return np.where((x >= 0) & (x < 2), np.cos(np.pi / 2 * x), 0)

        breaks, series = tabulate(slopes, np.linspace(0, 1, 2 ** (self.scale + 1) + 1))
        centred, columns = centre(breaks, series)
        triangle = np.linalg.qr(columns, mode="r")
        triangle *= np.sign(np.diag(triangle))[:, None]
        return breaks, with_constant(centred @ np.linalg.inv(triangle))
