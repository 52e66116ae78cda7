"""Cosines on the half period, and sines and cosines on the whole period."""

import abc
import math
import operator
from functools import reduce
from typing import Any, final

import numpy as np

from jaxcop._util.arrays import namespace
from jaxcop._util.pytree import options
from jaxcop._util.stencil import Stencil, recur
from jaxcop.bases._basis import Basis, check_size
from jaxcop.bases._enclosure import Enclosure, hermite


def _sin_pi(x: Any) -> Any:
    """`sin(πx)` for |x| ≤ ½ by its Taylor polynomial, which XLA can fuse and vectorise."""
    square, total = x * x, 0.0
    for k in range(21, 0, -2):
        total = (-1) ** (k // 2) * math.pi**k / math.factorial(k) + square * total
    return x * total


def _half_turn(u: Any) -> tuple[Any, Any]:
    """`cos(πu)` and `sin(πu)`, the sine exactly zero at both edges."""
    return _sin_pi(0.5 - u), _sin_pi(namespace(u).where(u < 0.5, u, 1 - u))


def _combine(weights: tuple[Any, ...], terms: tuple[Any, ...]) -> Any:
    """A weighted sum that leaves out the terms whose weight is known to be zero."""
    pairs = zip(weights, terms, strict=True)
    return reduce(operator.add, (w * t for w, t in pairs if not isinstance(w, float) or w))


class _Fourier(Basis):
    """The constant, then waves of amplitude √2."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", check_size(self, self.size))

    @property
    @abc.abstractmethod
    def frequencies(self) -> np.ndarray:
        """The angular frequency of each function."""

    @abc.abstractmethod
    def _fundamental(self, u: Any) -> tuple[Any, Any]:
        """The cosine and the sine of the lowest frequency."""

    @property
    @abc.abstractmethod
    def _is_sine(self) -> np.ndarray:
        """Which of the functions are sines."""

    def stencil(self, u: Any, *, integral: bool = False, unroll: bool = False) -> Stencil:
        xp, (cos, sin) = namespace(u), self._fundamental(u)
        omega, sine, first = self.frequencies, self._is_sine, np.arange(self.size) == 0
        amplitude = np.where(first, 0, 2**0.5 / np.where(integral & ~first, omega, 1))
        # Each function is a combination of 1, u and the cosine and sine of its frequency.
        if integral:
            terms = [amplitude * sine, first, -amplitude * sine, amplitude * ~sine]
        else:
            terms = [first, 0 * omega, amplitude * ~sine, amplitude * sine]
        turns = np.append(np.diff(omega) > 0, False)

        def step(state: tuple[Any, Any], turn: Any, *weights: Any) -> tuple[tuple[Any, Any], Any]:
            c, s = state
            value = _combine(weights, (xp.ones_like(u), u, c, s))
            turned = c * cos - s * sin, s * cos + c * sin
            if isinstance(turn, float):
                return turned if turn else state, value
            return (xp.where(turn, turned[0], c), xp.where(turn, turned[1], s)), value

        start = xp.ones_like(u), xp.zeros_like(u)
        return Stencil(recur(step, start, np.stack([turns, *terms], axis=1, dtype=float), unroll))

    @property
    def resolution(self) -> int:
        return 2 * self.size + 16

    def head(self, size: int) -> Basis:
        return type(self)(size)  # type: ignore[call-arg]

    def check_grid(self, count: int) -> np.ndarray:
        return np.linspace(0, 1, count)

    def enclosure(self, count: int) -> Enclosure:
        # An even number of cells puts a node on the centre, where many kernels touch zero.
        u, step = np.linspace(0, 1, 2 * max(count // 4, 1) + 1, retstep=True)
        # A wave obeys ψ″ = −ω²ψ, so its slope follows from its antiderivative.
        omega = self.frequencies
        slopes = 2**0.5 * omega * self._is_sine - omega**2 * self.integrals(u)
        return hermite(self.values(u), slopes, step, 2**0.5 * omega**4)


@final
@options
class Cosine(_Fourier):
    """The orthonormal functions `1, √2 cos(πu), √2 cos(2πu), …`.

    Example:
        >>> print(jc.Cosine(3)(1.0).round(3))
        [ 1.    -1.414  1.414]
    """

    size: int

    @property
    def frequencies(self) -> np.ndarray:
        return np.pi * np.arange(self.size)

    @property
    def _is_sine(self) -> np.ndarray:
        return np.zeros(self.size, bool)

    def _fundamental(self, u: Any) -> tuple[Any, Any]:
        return _half_turn(u)


@final
@options
class Trigonometric(_Fourier):
    """The orthonormal functions `1, √2 sin(2πu), √2 cos(2πu), √2 sin(4πu), …`.

    An odd `size` ends on a whole frequency. Densities on this basis are periodic.

    Example:
        >>> print(jc.Trigonometric(3)(0.125).round(3))
        [1. 1. 1.]
    """

    size: int

    @property
    def frequencies(self) -> np.ndarray:
        return 2 * np.pi * ((np.arange(self.size) + 1) // 2)

    @property
    def _is_sine(self) -> np.ndarray:
        return np.arange(self.size) % 2 == 1

    def _fundamental(self, u: Any) -> tuple[Any, Any]:
        cos, sin = _half_turn(u)
        return 1 - 2 * sin * sin, 2 * sin * cos

    @property
    def orders(self) -> tuple[int, ...]:
        return (*range(0, self.size - 1, 2), self.size - 1)

    def constraints(self, count: int) -> np.ndarray:
        rows = self.values(self.check_grid(count)[:-1])
        return rows - (np.roll(rows, 1, axis=0) - 2 * rows + np.roll(rows, -1, axis=0)) / 8
