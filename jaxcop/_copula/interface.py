"""What the tensor copula and the one-factor copula share: checks, batches and conditioning."""

import abc
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula.tensor.given import Side, Sides, check_unit, read_given
from jaxcop._data.points import read_points
from jaxcop._util.arrays import clamp, eps, float_dtype, is_concrete
from jaxcop._util.checks import as_shape
from jaxcop._util.random import open_uniform
from jaxcop.bases._basis import Bases


class AbstractCopula(abc.ABC):
    """A copula whose functions are kernels: `kernel(bases, coefficients, rows)`."""

    coefficients: Array
    bases: Bases

    _conditional_quantiles: ClassVar[Any]
    _log_mean_density: ClassVar[Any]

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of variables."""

    @property
    @abc.abstractmethod
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of copulas; empty for a single one."""

    def conditional_sample(
        self, key: Array, given: Mapping[int, Any], shape: int | Sequence[int] = ()
    ) -> Array:
        """Draws given any subset of the variables, as whole rows `(*shape, ..., d)`.

        Args:
            key: A random key.
            given: For each known axis its value, or a range `slice(lower, upper)`. The values may
                be arrays; they broadcast with one another and with the batch to `(...)`.
            shape: The number of draws for each condition.

        Raises:
            ValueError: For a value outside [0, 1] or an empty range. Under `jit` or `vmap` that
                row is NaN. So is any row whose condition has density zero.

        Example:
            >>> cop = jc.from_matrix(np.diag([1.0, 0.3]), jc.Legendre(2))
            >>> u = cop.conditional_sample(jax.random.key(0), {1: slice(0, 0.05)}, 2000)
            >>> print(u.shape, u[:, 1].max() <= 0.05, f"{u[:, 0].mean():.1f}")
            (2000, 2) True 0.4
        """
        sides, *ends = read_given(given, self.dim)
        return _conditional_sample(self, sides, self._floats(*ends), key, as_shape(shape))

    def conditional_quantile(self, q: ArrayLike, given: Mapping[int, Any]) -> Array:
        """The q-quantile of each variable given any subset of them, as `(..., d)`.

        Column k is the v with `P(Uₖ ≤ v | given) = q`; the other unknown variables are integrated
        out. `given` and failure are as in `conditional_sample`, and `q` broadcasts with the values.
        The derivative is that of the solution.

        Example:
            >>> cop = jc.from_matrix(np.diag([1.0, 0.3]), jc.Legendre(2))
            >>> print(np.round(np.asarray(cop.conditional_quantile(0.5, {0: 0.9})), 3))
            [0.9   0.661]
        """
        sides, *ends = read_given(given, self.dim)
        *ends, (level,) = self._floats(*ends, [check_unit(q, "q")])
        return _conditional_quantile(self, sides, ends, level)

    def _floats(self, *groups: list[Any]) -> list[list[Array]]:
        dtype = float_dtype(self.coefficients, *(x for group in groups for x in group))
        xp = np if is_concrete(groups) else jnp
        return [[xp.asarray(x, dtype) for x in group] for group in groups]

    def _points(self, u: Any) -> Array:
        return read_points(u, self.dim, self.coefficients)

    def _corners(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        corners = jnp.broadcast_arrays(self._points(lower), self._points(upper))
        dtype = float_dtype(*corners)
        return jnp.concatenate(corners, axis=-1, dtype=dtype)

    def _kept(self, axes: tuple[int, ...]) -> tuple[int, ...]:
        kept = tuple(int(axis) % self.dim for axis in axes if axis in range(-self.dim, self.dim))
        if len(set(kept)) != len(axes) or len(axes) < 2:
            raise ValueError(
                f"margin takes two or more different axes from 0 to {self.dim - 1}, as in "
                f"margin(0, 1), but got {axes}."
            )
        return kept


def off_the_edges(u: Array) -> Array:
    """Draws kept off 0 and 1, where the quantile functions of unbounded margins are infinite."""
    return clamp(u, float(jnp.finfo(u.dtype).tiny), 1 - eps(u) / 2)


@partial(jax.jit, static_argnums=0)
def apply_kernel(kernel: Callable[..., Array], copula: AbstractCopula, u: Array) -> Array:
    """Run a kernel for one copula and `(n, d)` points on any batch of either."""
    coefficients = copula.coefficients.astype(u.dtype)
    batch = jnp.broadcast_shapes(copula.batch_shape, u.shape[:-1])
    if copula.batch_shape:
        # Points that share a copula stay together, so that its tables are prepared once.
        inner = batch[len(batch) - len(copula.batch_shape) :]
        single = coefficients.shape[len(copula.batch_shape) :]
        tables = jnp.broadcast_to(coefficients, inner + single)
        tables = tables.reshape(-1, *single)
        rows = math.prod(batch[: -len(inner)])
        points = jnp.broadcast_to(u, (*batch, u.shape[-1])).reshape(rows, len(tables), u.shape[-1])
        result = jax.vmap(partial(kernel, copula.bases), (0, 1), 1)(tables, points)
        return result.reshape(batch + result.shape[2:])
    result = kernel(copula.bases, coefficients, u.reshape(-1, u.shape[-1]))
    return result.reshape(batch + result.shape[1:])


@partial(jax.jit, static_argnums=(1, 4))
def _conditional_sample(
    copula: AbstractCopula, sides: Sides, ends: Any, key: Array, shape: tuple[int, ...]
) -> Array:
    lower, upper = _box(ends, copula.batch_shape)
    levels = open_uniform(key, shape + lower.shape, lower.dtype)
    u = _given_box(copula, sides, True, lower, upper, levels)
    drawn = np.reshape([side is not Side.POINT for side in sides], [1] * (u.ndim - 1) + [-1])
    return jnp.where(drawn, off_the_edges(u), u)


@partial(jax.jit, static_argnums=1)
def _conditional_quantile(copula: AbstractCopula, sides: Sides, ends: Any, q: Array) -> Array:
    return _given_box(copula, sides, False, *_box(ends, copula.batch_shape), q[..., None])


def _box(ends: list[list[Array]], batch: tuple[int, ...]) -> list[Array]:
    shape = jnp.broadcast_shapes(batch, *(x.shape for end in ends for x in end))
    return [jnp.stack([jnp.broadcast_to(x, shape) for x in end], axis=-1) for end in ends]


def _given_box(copula: AbstractCopula, sides: Sides, in_turn: bool, *parts: Array) -> Array:
    lower, upper, level = jnp.broadcast_arrays(*parts)
    ok = (lower >= 0) & (lower <= upper) & (upper <= 1) & (level >= 0) & (level <= 1)
    ok = ok.all(axis=-1, keepdims=True)
    x = jnp.where(ok, jnp.concatenate([lower, upper, level], axis=-1), 0.5)
    u = apply_kernel(partial(copula._conditional_quantiles, sides, in_turn), copula, x)
    return jnp.where(ok, u, jnp.nan)
