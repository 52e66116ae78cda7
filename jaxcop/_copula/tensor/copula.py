"""The one object that every family and estimator returns."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula.interface import AbstractCopula, apply_kernel, off_the_edges
from jaxcop._copula.tensor import given, pointwise
from jaxcop._copula.tensor.evaluation import Columns, is_light
from jaxcop._data.points import with_rounded_rows
from jaxcop._util.arrays import as_float, clamp, is_concrete, side_by_side, transform
from jaxcop._util.blocks import LIGHT, map_blocks
from jaxcop._util.checks import as_shape
from jaxcop._util.pytree import pytree, static
from jaxcop._util.random import open_uniform
from jaxcop.bases._basis import Bases

F = TypeVar("F", bound=Callable[..., Any])


@pytree
class Copula(AbstractCopula):
    """The copula with density `c(u, v) = φ(u)ᵀ A φ(v)`, or its tensor form in d dimensions.

    Get one from `fit`, `from_matrix`, `from_logits` or `jaxcop.families`; the constructor checks
    nothing. It is an immutable pytree whose only leaf is `coefficients`.

    Points are `(..., d)` and results `(...)`. Outside the cube the density is zero and every other
    function clamps its argument; a NaN in a point gives NaN. Methods are compiled, and
    differentiable in the points and the coefficients.

    Leading axes of `coefficients`, such as `vmap` leaves behind, make a batch of copulas. They
    broadcast against the leading axes of the points.

    Attributes:
        coefficients: `B`, in the natural frames of the bases, where `c(u, v) = ψ(u)ᵀ B ψ(v)`.
        bases: One for each variable.

    Example:
        >>> cop = jc.from_matrix(np.diag([1.0, 0.25]), jc.Legendre(2))
        >>> print(cop.pdf([0.0, 0.0]).round(6), cop.cdf([0.5, 0.5]).round(6))
        1.75 0.296875
    """

    coefficients: Array
    bases: Bases = static()

    _conditional_quantiles = staticmethod(given.conditional_quantiles)
    _log_mean_density = staticmethod(given.log_mean_density)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self.bases)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of copulas; empty for a single one."""
        return self.coefficients.shape[: -self.dim]

    @property
    def A(self) -> Array:
        """The coefficients in the orthonormal frames: `A = E[φ(U) φ(V)ᵀ]`."""
        return _orthonormal(self)

    def pdf(self, u: ArrayLike) -> Array:
        """The density `φ(u₁)ᵀ A φ(u₂)`."""
        return self._at(pointwise.pdf, u)

    def logpdf(self, u: ArrayLike) -> Array:
        """The log density: −∞, with zero gradient, where it vanishes; NaN where it is negative."""
        return self._at(pointwise.logpdf, u)

    def cdf(self, u: ArrayLike) -> Array:
        """The distribution function `P(U ≤ u)`."""
        return self._at(pointwise.cdf, u)

    def probability(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        """`P(lower < U ≤ upper)`: the likelihood of discrete data. An empty box has mass zero."""
        return apply_kernel(pointwise.probability, self, self._corners(lower, upper))

    def hfunc1(self, u: ArrayLike) -> Array:
        """`P(U₂ ≤ u₂ | U₁ = u₁)`, for two variables."""
        return require_bivariate(self, "hfunc1")._at(pointwise.hfunc1, u)

    def hfunc2(self, u: ArrayLike) -> Array:
        """`P(U₁ ≤ u₁ | U₂ = u₂)`, for two variables."""
        return require_bivariate(self, "hfunc2")._at(pointwise.hfunc2, u)

    def hinv1(self, u: ArrayLike) -> Array:
        """The v with `hfunc1([u₁, v]) = u₂`; levels 0 and 1 give 0 and 1.

        The derivative is that of the solution. Where the density is zero, and the true derivative
        infinite, it is returned as zero.
        """
        return require_bivariate(self, "hinv1")._at(pointwise.hinv1, u)

    def hinv2(self, u: ArrayLike) -> Array:
        """The v with `hfunc2([v, u₂]) = u₁`; otherwise as `hinv1`."""
        return require_bivariate(self, "hinv2")._at(pointwise.hinv2, u)

    def rosenblatt(self, u: ArrayLike) -> Array:
        """`wₖ = P(Uₖ ≤ uₖ | U₁ = u₁, …, Uₖ₋₁ = uₖ₋₁)`, as `(..., d)`: independent uniforms."""
        return self._at(pointwise.rosenblatt, u)

    def inverse_rosenblatt(self, w: ArrayLike) -> Array:
        """Turn independent uniforms `(..., d)` into draws from the copula."""
        return self._at(pointwise.inverse_rosenblatt, w)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Draws strictly inside the cube, as `(*shape, *batch_shape, d)`.

        They are a differentiable function of the coefficients, by `inverse_rosenblatt`.
        """
        return _sample(self._trimmed, key, as_shape(shape))

    def pdf_grid(self, *axes: ArrayLike) -> Array:
        """The density on the product of d vectors, as `(len(axes[0]), len(axes[1]), …)`."""
        return _on_grid(self, self._axes(axes), integral=False)

    def cdf_grid(self, *axes: ArrayLike) -> Array:
        """The distribution function on the product of d vectors."""
        return _on_grid(self, self._axes(axes), integral=True)

    def margin(self, *axes: int) -> "Copula":
        """The copula of two or more of the variables, in the order given."""
        return _margin(self, self._kept(axes))

    def __repr__(self) -> str:
        shape = getattr(self.coefficients, "shape", ())
        batch = f", batch_shape={shape[: -self.dim]}" if len(shape) > self.dim else ""
        dtype = getattr(self.coefficients, "dtype", type(self.coefficients).__name__)
        return f"Copula({' × '.join(map(repr, self.bases))}, {dtype}{batch})"

    def __reduce__(self) -> tuple[type, tuple[Array, Bases]]:
        return Copula, (self.coefficients, self.bases)

    def _at(self, kernel: Callable[..., Array], u: ArrayLike) -> Array:
        at, points = partial(apply_kernel, kernel, self._trimmed), self._points(u)
        if self.batch_shape or not is_concrete(self):
            return at(points)
        return with_rounded_rows(at, points)

    def _axes(self, axes: Sequence[ArrayLike]) -> list[Array]:
        vectors = [as_float(axis, self.coefficients, *axes) for axis in axes]
        if len(vectors) != self.dim or any(vector.ndim != 1 for vector in vectors):
            raise ValueError(
                f"A grid takes {self.dim} vectors, one for each variable, but got shapes "
                f"{[vector.shape for vector in vectors]}."
            )
        return vectors

    @property
    def _trimmed(self) -> "Copula":
        """The same copula without trailing zeros, so that a low order costs what it uses."""
        if isinstance(self.coefficients, jax.Array) and is_concrete(self.coefficients):
            return self._without_zeros or self
        return self

    @cached_property
    def _without_zeros(self) -> "Copula | None":
        if all(basis.head(1) is basis for basis in self.bases):
            return None
        values = np.asarray(self.coefficients)
        used = np.argwhere((values != 0).reshape(-1, *values.shape[-self.dim :]).any(axis=0))
        sizes = used.max(axis=0, initial=0) + 1
        bases = tuple(basis.head(size) for basis, size in zip(self.bases, sizes, strict=True))
        if bases == self.bases:
            return None
        head: Any = (..., *(slice(basis.size) for basis in bases))
        with jax.ensure_compile_time_eval():
            return Copula(jnp.asarray(values[head]), bases)


def require_copula(copula: Any, name: str) -> Copula:
    """`copula`, or a `ValueError` that says how to get a `Copula` from it."""
    if isinstance(copula, Copula):
        return copula
    hint = ""
    if hasattr(copula, "copula"):
        hint = " Pass its .copula."
    elif hasattr(copula, "links"):
        hint = " Take a pair with copula.margin(i, j)."
    elif hasattr(copula, "cdf"):
        hint = " Approximate it with algebra.from_cdf(copula.cdf, basis)."
    raise ValueError(f"{name} takes a Copula, not {type(copula).__name__}.{hint}")


def require_bivariate(copula: Copula, name: str) -> Copula:
    """`copula`, or a `ValueError` if it has more than two variables."""
    if require_copula(copula, name).dim != 2:
        raise ValueError(
            f"{name} needs a copula of two variables, but this one has {copula.dim}. "
            "Take a pair with copula.margin(i, j)."
        )
    return copula


def over_batch(fn: F) -> F:
    """Let a function of one copula (its first argument) take a batch of them."""

    @wraps(fn)
    def mapped(copula: Copula, *args: Any, **kwargs: Any) -> Any:
        if not require_copula(copula, fn.__name__.lstrip("_")).batch_shape:
            return fn(copula, *args, **kwargs)
        return jax.vmap(lambda one: mapped(one, *args, **kwargs))(copula)

    return cast(F, mapped)


@jax.jit
def _orthonormal(copula: Copula) -> Array:
    return transform(copula.coefficients, [basis.to_orthonormal for basis in copula.bases])


@partial(jax.jit, static_argnums=2)
def _sample(copula: Copula, key: Array, shape: tuple[int, ...]) -> Array:
    shape, dtype = shape + copula.batch_shape, copula.coefficients.dtype
    if copula.batch_shape:
        w = jnp.moveaxis(open_uniform(key, (copula.dim, *shape), dtype), 0, -1)
        return off_the_edges(apply_kernel(pointwise.inverse_rosenblatt, copula, w))
    levels = jnp.unstack(open_uniform(key, (copula.dim, math.prod(shape)), dtype))

    def draw(levels: Columns) -> Array:
        u = pointwise.draws(copula.bases, copula.coefficients, levels)
        return side_by_side(list(map(off_the_edges, u)))

    # Where the search is cheap, the time goes into memory, so blocks go straight to the result.
    u = map_blocks(draw, levels, LIGHT) if is_light(copula.bases) else draw(levels)
    return u.reshape(*shape, copula.dim)


@partial(jax.jit, static_argnames="integral")
def _on_grid(copula: Copula, axes: list[Array], integral: bool) -> Array:
    def rows(basis: Any, u: Array) -> Array:
        if integral:
            values = basis.integrals(clamp(u))
        else:
            values = jnp.where(((u < 0) | (u > 1))[:, None], 0, basis.values(clamp(u)))
        return jnp.where(jnp.isnan(u)[:, None], jnp.nan, values)

    coefficients = copula.coefficients.astype(axes[0].dtype)
    return transform(coefficients, list(map(rows, copula.bases, axes)))


@partial(jax.jit, static_argnums=1)
def _margin(copula: Copula, axes: tuple[int, ...]) -> Copula:
    masses = [None if k in axes else basis.mass for k, basis in enumerate(copula.bases)]
    coefficients = transform(copula.coefficients, masses)
    sources = [sorted(axes).index(axis) - len(axes) for axis in axes]
    coefficients = jnp.moveaxis(coefficients, sources, range(-len(axes), 0))
    return Copula(coefficients, tuple(copula.bases[axis] for axis in axes))
