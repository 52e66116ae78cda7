"""Shifted Legendre polynomials."""

from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import namespace
from jaxcop._util.pytree import options
from jaxcop._util.quadrature import chebyshev
from jaxcop._util.stencil import Stencil, recur
from jaxcop.bases._basis import Basis, check_size
from jaxcop.bases._enclosure import Enclosure, bezier_points, hermite, join


@final
@options
class Legendre(Basis):
    """The orthonormal polynomials `√(2m + 1) Pₘ(2u − 1)` of degree m below `size`.

    This is the basis of Ngounou Bakam & Pommeret (2023). On it `A[1, 1]` is Spearman's ρ.

    Example:
        >>> print(jc.Legendre(3)(1.0) ** 2)
        [1. 3. 5.]
    """

    size: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", check_size(self, self.size))

    def stencil(self, u: Any, *, integral: bool = False, unroll: bool = False) -> Stencil:
        xp, x = namespace(u), 2 * u - 1

        def step(state: tuple[Any, Any], a: Any, b: Any) -> tuple[tuple[Any, Any], Any]:
            previous, current = state
            return (current, a * x * current - b * previous), previous

        first = (u, 3**0.5 * u * (u - 1)) if integral else (xp.ones_like(u), 3**0.5 * x)
        return Stencil(recur(step, first, self._recurrence(integral), unroll))

    def means(self, lower: Array, upper: Array) -> Array:
        # The means are the divided differences of Ψ, which follow its recurrence by the product
        # rule. No digits cancel, however narrow the interval.
        lower = lower + jnp.zeros_like(lower + upper)  # A scan carries one type throughout.
        x, y = 2 * lower - 1, 2 * upper - 1

        def step(state: tuple[Array, ...], a: Array, b: Array) -> tuple[tuple[Array, ...], Array]:
            previous, current, before, mean = state
            following = a * x * current - b * previous
            return (current, following, mean, a * (y * mean + 2 * current) - b * before), before

        first = lower, 3**0.5 * lower * (lower - 1), jnp.ones_like(x), 3**0.5 * (x + y) / 2
        return jnp.moveaxis(recur(step, first, self._recurrence(True), unroll=False), 0, -1)

    def _recurrence(self, integral: bool) -> np.ndarray:
        """The rows (aₘ, bₘ) of `fₘ₊₁ = aₘ x fₘ − bₘ fₘ₋₁`, for ψ or for Ψ.

        Every Ψₘ but the first is a multiple of `Ψ₁ = −√3 u(1 − u)`, so starting there keeps the
        zeros at the edges exact.
        """
        m = np.arange(1.0, self.size + 1)
        a = np.sqrt((2 * m + 1) * (2 * m + 3))
        b = np.sqrt((2 * m + 3) / (2 * m - 1)) * (m - integral)
        return np.stack([a, b], axis=1) / (m + 1 + integral)[:, None]

    @property
    def resolution(self) -> int:
        return self.size + 1

    def head(self, size: int) -> Basis:
        return Legendre(size)

    def enclosure(self, count: int) -> Enclosure:
        degree = self.size - 1
        if degree <= 1:
            return Enclosure.exact(self.values(np.array([0.0, 1.0])))
        if degree <= 5 or (degree <= 16 and count < 16 * degree):
            breaks = chebyshev(max(count // degree, 1) + 1)
            return Enclosure.exact(join(bezier_points(self.values, breaks, degree)))
        # With u = sin²(t / 2), Pₘ is a cosine polynomial of degree m in t, bounded by one. By
        # Bernstein's inequality its fourth derivative is at most m⁴.
        t, step = np.linspace(0, np.pi, count // 2 + 1, retstep=True)
        u, m = np.sin(t / 2) ** 2, np.arange(self.size)
        # Legendre's equation gives dψₘ/dt = −2 m (m + 1) Ψₘ / sin t, which vanishes at the ends.
        slopes = np.zeros((len(t), self.size))
        slopes[1:-1] = -2 * m * (m + 1) * self.integrals(u[1:-1]) / np.sin(t[1:-1, None])
        return hermite(self.values(u), slopes, step, m**4 * np.sqrt(2 * m + 1))
