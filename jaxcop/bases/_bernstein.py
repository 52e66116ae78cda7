"""Bernstein polynomials."""

import math
from typing import Any, final

import numpy as np

from jaxcop._util.arrays import along, namespace
from jaxcop._util.pytree import options
from jaxcop._util.quadrature import chebyshev
from jaxcop._util.stencil import Stencil, recur
from jaxcop.bases._basis import Basis, check_size, constant, cross_gram
from jaxcop.bases._enclosure import Enclosure
from jaxcop.bases._legendre import Legendre
from jaxcop.bases._partition import Partition

# Up to this degree neither the binomial coefficients nor the powers leave float32's range.
_MAX_DIRECT = 100


@final
@options
class Bernstein(Partition):
    """The partition of unity `C(p − 1, i) uⁱ (1 − u)ᵖ⁻¹⁻ⁱ`, for i below `size` = p.

    Its Gram matrix has a condition number near 4ᵖ, so it is never inverted. The orthonormal frame
    is `Legendre(size)`, and whatever starts from orthonormal coefficients (`from_matrix`, `Series`,
    `project`) returns a copula on that basis, which spans the same polynomials.

    Example:
        >>> print(jc.Bernstein(3).values(np.array(0.5)))
        [0.25 0.5  0.25]
    """

    size: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", check_size(self, self.size))

    def stencil(self, u: Any, *, integral: bool = False, unroll: bool = False) -> Stencil:
        return Stencil(_binomial(u, self.size - 1 + integral, unroll))

    @property
    def resolution(self) -> int:
        return self.size + 1

    @constant
    def mass(self) -> np.ndarray:
        return np.full(self.size, 1 / self.size)

    @property
    def to_orthonormal(self) -> np.ndarray:
        return cross_gram(self.stable, self)

    @property
    def stable(self) -> Basis:
        return Legendre(self.size)

    def enclosure(self, count: int) -> Enclosure:
        degree = self.size - 1
        if degree <= 1 or count < 2 * self.size:
            return Enclosure.exact(np.eye(self.size))
        # On [a, b] the i-th Bézier coefficient of ψ is the law of the sum of two binomial counts,
        # of degree − i trials with chance a and of i trials with chance b.
        breaks = chebyshev(count // degree + 1)
        laws = [np.asarray(_binomial(breaks, trials, False)).T for trials in range(self.size)]
        rows = [
            np.convolve(laws[degree - i][cell], laws[i][cell + 1])
            for cell in range(len(breaks) - 1)
            for i in range(degree)
        ]
        return Enclosure.exact(np.array([*rows, laws[degree][-1]]))


def _binomial(u: Any, n: int, unroll: bool) -> Any:
    """The binomial probabilities of 0 to n successes with chance u."""
    xp, k = namespace(u), np.arange(n + 1)

    def column(values: Any) -> np.ndarray:
        return along(np.asarray(values, u.dtype), 0, u.ndim + 1)

    if n > _MAX_DIRECT:
        log_choose = [math.log(math.comb(n, j)) for j in range(n + 1)]
        exponent, factor = column(log_choose), 1.0
        for x, power in ((u[None], k), (1 - u[None], n - k)):
            # Two factors stay outside the logarithm, which keeps two derivatives right at the edge.
            logarithm = xp.log(xp.maximum(x, np.finfo(u.dtype).tiny))
            exponent = exponent + column(np.maximum(power - 2, 0)) * logarithm
            factor = factor * xp.where(column(power) > 0, x, 1) * xp.where(column(power) > 1, x, 1)
        terms = factor * xp.exp(exponent)
        return terms / terms.sum(axis=0, keepdims=True)

    def powers(x: Any, scales: np.ndarray) -> Any:
        return recur(lambda s, c: ((s[0] * x,), c * s[0]), (xp.ones_like(u),), scales, unroll)

    choose = np.array([[float(math.comb(n, j))] for j in range(n + 1)])
    rising, falling = powers(u, choose), powers(1 - u, np.ones_like(choose))[::-1]
    if isinstance(rising, list):
        return [a * b for a, b in zip(rising, falling, strict=True)]
    return rising * falling
