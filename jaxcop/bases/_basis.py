"""The interface between a set of functions on [0, 1] and everything built on it."""

import abc
import operator
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._util.arrays import as_float, divide, eps, namespace, transform, widen
from jaxcop._util.checks import whole
from jaxcop._util.exporting import name_class
from jaxcop._util.quadrature import Rule, chebyshev, gauss
from jaxcop._util.roots import solve_increasing
from jaxcop._util.stencil import Stencil, section
from jaxcop.bases._enclosure import Enclosure

T = TypeVar("T")

MAX_SIZE = 4096
_MAX_UNROLLED = 32


def constant(method: Callable[[Any], T]) -> T:
    """A property that is built once, on the host, and shared by all equal bases."""
    return property(wraps(method)(lru_cache(maxsize=256)(method)))  # type: ignore[return-value]


def check_size(basis: "Basis", size: Any, least: int = 1) -> int:
    """`size` as an int, or a `ValueError` that gives the range."""
    name = f"The number of functions of {type(basis).__name__}, the constant included,"
    return whole(size, name, least, MAX_SIZE)


def as_argument(u: Any) -> Any:
    """A float array as it is, in float32 at least, and anything else as a JAX one."""
    is_float = hasattr(u, "dtype") and jnp.issubdtype(u.dtype, jnp.floating)
    return widen(u) if is_float else as_float(u)


class Basis(abc.ABC):
    """A space of `size` functions on [0, 1] that contains the constants.

    A basis has two frames. The *natural* frame ψ is the one that is cheap and stable to evaluate,
    and a copula keeps its coefficients `B` in it. The *orthonormal* frame φ starts with φ₁ = 1 and
    gives the papers' matrix `A`. The two coincide unless a subclass says otherwise.

    A subclass is a hashable value (a frozen dataclass). It defines `size`, `stencil`, `resolution`
    and `enclosure`; the rest has defaults. `stencil` must accept NumPy as well as JAX arrays,
    because the constants are computed from it on the host in float64.
    """

    size: int

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        name_class(cls)

    # Functions

    @abc.abstractmethod
    def stencil(self, u: Any, *, integral: bool = False, unroll: bool = False) -> Stencil:
        """ψ at points in [0, 1], or the terms of `Ψ(u) = ∫₀ᵘψ` that go with `accumulate`."""

    def _stored_stencil(self, u: Array, integral: bool) -> Stencil:
        """The unrolled stencil for several kernels to share, which should not each compute it."""
        return self.stencil(u, integral=integral, unroll=True)

    def _bulk_inverse(self, first: "Basis", n: int) -> Callable[..., Array] | None:
        """A quicker `invert` for a CPU, if any, of `(table, x, q)` with n values x on `first`."""
        return None

    @property
    def support(self) -> int:
        """How many of the functions can be non-zero at one point."""
        return self.size

    @property
    def _is_local(self) -> bool:
        """Whether the stencil is a window that moves with the point."""
        return self.support < self.size

    def accumulate(self, coefficients: Array, axis: int) -> Array:
        """The coefficients that, with the integral stencil, give the antiderivative."""
        return coefficients

    def values(self, u: Any) -> Any:
        """ψ(u) as `(..., size)`. NumPy input is computed by NumPy."""
        u = as_argument(u)
        return namespace(u).moveaxis(self.stencil(u).dense(self.size), 0, -1)

    def integrals(self, u: Any) -> Any:
        """Ψ(u) as `(..., size)`. NumPy input is computed by NumPy."""
        u = as_argument(u)
        return namespace(u).moveaxis(self.stencil(u, integral=True).dense(self.size), 0, -1)

    def means(self, lower: Array, upper: Array) -> Array:
        """The mean of ψ over each interval, as `(..., size)`; a point gives the value there."""
        width = (upper - lower)[..., None]
        # Below this width the difference of integrals loses more digits than the midpoint does.
        narrow = width < eps(width) ** (1 / 3) / 10
        mean = divide(self.integrals(upper) - self.integrals(lower), jnp.where(narrow, 0, width))
        return jnp.where(narrow, self.values((lower + upper) / 2), mean)

    def __call__(self, u: ArrayLike) -> Array:
        """The orthonormal functions φ(u), as `(..., size)`, so that `c(u, v) = φ(u)ᵀ A φ(v)`."""
        return _orthonormal_values(self, as_float(u))

    def invert(self, table: Array, given: Sequence[Stencil], q: Array) -> Array:
        """Quantiles at levels `q` of n densities, known up to their mass. Not differentiable.

        The coefficients of each density are `table` with all but its last axis contracted with
        `given`. One that has no mass counts as uniform.
        """
        density = section(table, given)
        antiderivative = self.accumulate(density, 0)

        stencil = partial(self.stencil, unroll=self.support <= _MAX_UNROLLED)

        def cdf(u: Array) -> Array:
            return _pair(antiderivative, stencil(u, integral=True))

        total = cdf(jnp.ones_like(q))
        found = solve_increasing(lambda u: (cdf(u), _pair(density, stencil(u))), q * total)
        # A search through NaN still ends on some number.
        return jnp.where(total == 0, q, jnp.where(jnp.isnan(total), total, found))

    # Constants

    @property
    def breaks(self) -> np.ndarray:
        """The ends of the pieces on which the functions are smooth."""
        return np.array([0.0, 1.0])

    @property
    @abc.abstractmethod
    def resolution(self) -> int:
        """The number of Gauss points a piece needs to integrate any product of ψ and Ψ."""

    @constant
    def quadrature(self) -> Rule:
        """A rule that integrates products of two functions or antiderivatives to rounding."""
        return gauss(self.breaks, self.resolution)

    @constant
    def unit(self) -> np.ndarray:
        """The coefficients of the constant: `unit @ ψ = 1`."""
        return np.eye(1, self.size)[0]

    @constant
    def mass(self) -> np.ndarray:
        """`∫ψ`."""
        return np.eye(1, self.size)[0]

    @constant
    def gram(self) -> np.ndarray:
        """`Γ = ∫ψψᵀ`."""
        return cross_gram(self, self)

    @constant
    def mu(self) -> np.ndarray:
        """`μ = ∫uψ(u) du`, which gives Spearman's ρ."""
        u, weights = self.quadrature
        return (weights * u) @ self.values(u)

    @constant
    def theta(self) -> np.ndarray:
        """`Θ = ∫Ψψᵀ`, which gives Kendall's τ."""
        u, weights = self.quadrature
        return (self.integrals(u).T * weights) @ self.values(u)

    # Frames

    @property
    def partition_of_unity(self) -> bool:
        """Whether ψ is non-negative and sums to one, so that `B ≥ 0` proves validity."""
        return False

    @property
    def to_orthonormal(self) -> np.ndarray | None:
        """`T = ∫φψᵀ`, so that `A = T B Tᵀ`; `None` stands for the identity."""
        return None

    @property
    def from_orthonormal(self) -> np.ndarray | None:
        """`T⁻¹` of the `stable` basis, so that `B = T⁻¹ A T⁻ᵀ` there; `None` is the identity."""
        return None

    @property
    def stable(self) -> "Basis":
        """A basis with the same φ whose natural frame can hold any `A` without losing digits."""
        return self

    @property
    def orders(self) -> tuple[int, ...]:
        """Each N for which the first N + 1 functions of φ make a sensible smaller model."""
        return tuple(range(self.size))

    def head(self, size: int) -> "Basis":
        """The smallest basis of this kind whose ψ is this one's first `size` or more functions."""
        return self

    @constant
    def reflected(self) -> tuple["Basis", np.ndarray]:
        """A basis ψ̃ and the matrix R with `ψ(1 − u) = Rᵀ ψ̃(u)`."""
        u, weights = self.quadrature
        values, mirrored = self.values(u), self.values(1 - u)
        matrix = np.linalg.solve(self.gram, (values.T * weights) @ mirrored)
        if not np.allclose(values @ matrix, mirrored, atol=1e-7):
            raise ValueError(
                f"{self!r} does not span its own mirror image. Define its `reflected`, or move "
                "the copula to another basis with algebra.change_basis."
            )
        return self, np.where(np.abs(matrix - matrix.round()) < 1e-11, matrix.round(), matrix)

    # Positivity

    def check_grid(self, count: int) -> np.ndarray:
        """About `count` points, the edges included, at which to look for a negative density."""
        return chebyshev(count)

    def constraints(self, count: int) -> np.ndarray:
        """About `count` rows r such that `r @ b ≥ 0` for all of them nearly proves `ψ @ b ≥ 0`.

        Between neighbouring points a smooth function can dip by an eighth of its second
        difference, so each row is ψ at a point of the check grid, lowered by that much.
        """
        rows = self.values(self.check_grid(count))
        rows[1:-1] -= np.diff(rows, 2, axis=0) / 8
        return rows

    @abc.abstractmethod
    def enclosure(self, count: int) -> Enclosure:
        """About `count` control points whose convex hull holds ψ(u) for every u."""


Bases = tuple[Basis, ...]


@lru_cache(maxsize=256)
def cross_gram(first: Basis, second: Basis) -> np.ndarray:
    """`∫ψ₁ψ₂ᵀ` for the natural frames of two bases."""
    breaks = np.union1d(first.breaks, second.breaks)
    u, weights = gauss(breaks, max(first.resolution, second.resolution))
    return (first.values(u).T * weights) @ second.values(u)


@lru_cache(maxsize=256)
def overlap(first: Basis, second: Basis) -> np.ndarray:
    """`∫φ₁ψ₂ᵀ`: it takes natural coefficients on `second` to orthonormal ones on `first`."""
    gram, frame = cross_gram(first.stable, second), first.from_orthonormal
    return gram if frame is None else frame.T @ gram


@partial(jax.jit, static_argnums=0)
def _orthonormal_values(basis: Basis, u: Array) -> Array:
    inverse = basis.from_orthonormal
    return transform(basis.stable.values(u), [None if inverse is None else inverse.T])


def _pair(coefficients: Array, stencil: Stencil) -> Array:
    """`Σⱼ coefficients[j, i] ψⱼ(uᵢ)`: each point has a function of its own."""
    if stencil.start is not None:
        index = stencil.start[None] + jnp.arange(len(stencil.weights), dtype=jnp.int32)[:, None]
        coefficients = jnp.take_along_axis(coefficients, index, axis=0, mode="promise_in_bounds")
    if stencil.unrolled:
        return sum(map(operator.mul, stencil.weights, jnp.unstack(coefficients)))  # type: ignore[return-value]
    return jnp.sum(stencil.weights * coefficients, axis=0)
