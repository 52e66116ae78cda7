"""The base of every copula: what a subclass writes, and what it gets for that."""

import abc
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula import bivariate, conditions, edges, numerical
from jaxcop._copula.batches import Kernel, apply_kernel, broadcast, cast
from jaxcop._copula.conditions import Side, Sides
from jaxcop._data.points import read_points
from jaxcop._util.arrays import as_float, float_dtype
from jaxcop._util.checks import as_shape, check_key, different_axes
from jaxcop._util.meshes import undivided
from jaxcop._util.pytree import assemble, parts, register
from jaxcop._util.quadrature import gauss, grid_points
from jaxcop._util.random import open_uniform

if TYPE_CHECKING:
    from jaxcop._copula.tensor.copula import Copula


class NoMatrixError(ValueError, AttributeError):
    """A copula was asked for a matrix that it does not have. `hasattr` takes this for a no."""

    def __init__(self, copula: "AbstractCopula", task: str) -> None:
        pair = "" if copula.dim == 2 else "Take a pair with copula.margin(i, j) if need be. "
        super().__init__(
            f"{task} needs the matrix of a Copula, and {type(copula).__name__} has none. {pair}"
            "To approximate it by a Copula, use algebra.from_cdf(copula.cdf, basis)."
        )

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return ValueError, self.args


class AbstractCopula(abc.ABC):
    """The base of every copula: matrix, factor, vine, parametric, and your own.

    A subclass is a frozen dataclass that writes three things:

    - `dim`, the number of variables;
    - `_logpdf(u)`, the log density, from `(n, d)` to `(n,)`;
    - `_rosenblatt(u)`, the cdf of each variable given those before it, from `(n, d)` to `(n, d)`.

    Both methods see one copula and points strictly inside the cube, in the dtype of its parameters.
    The base adds the checks, the edges, batches, compilation and every method below, numerically
    where need be. A subclass may override `_cdf(u)` and `_inverse_rosenblatt(w)` where it has
    closed forms, and `_admissible()`, which turns every result to NaN where it is false.

    The subclass is a pytree without further ado. Its fields are parameters, and scalars unless
    declared as `field(metadata={"ndim": 2})`; `dim` and any `field(metadata={"static": True})` are
    structure. Further leading axes of the parameters make a batch of copulas, which broadcasts
    against the leading axes of the points.

    Points are `(..., d)` and results `(...)`. Outside the cube the density is zero and every other
    function clamps its argument; a NaN in a point gives NaN. The methods work under `jit` and
    `vmap`, and are differentiable in the points and the parameters.

    Example:
        >>> import dataclasses
        >>> @dataclasses.dataclass(frozen=True)
        ... class Morgenstern(jc.AbstractCopula):
        ...     theta: float
        ...     dim = 2
        ...
        ...     def _logpdf(self, u):
        ...         return jnp.log1p(self.theta * (1 - 2 * u).prod(axis=1))
        ...
        ...     def _rosenblatt(self, u):
        ...         s, t = u.T
        ...         return jnp.stack([s, t + self.theta * t * (1 - t) * (1 - 2 * s)], axis=1)
        >>> cop = Morgenstern(0.9)
        >>> print(f"{cop.cdf([0.5, 0.5]):.5f} {jc.kendall_tau(cop):.3f}")
        0.30625 0.200
    """

    if TYPE_CHECKING:  # At run time a subclass is free to make it a field or a property.

        @property
        def dim(self) -> int:
            """The number of variables."""

    # The name of this class's record in a file. Without one, `save` refuses it.
    _tag: ClassVar[str | None] = None
    # Whether the hooks settle edges and NaN by themselves, as a tuned kernel may prefer to.
    _handles_edges: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        register(cls, always_static=("dim",))

    # What users call

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of copulas; empty for a single one."""
        leaves = zip(jax.tree.leaves(self), self._ranks(), strict=True)
        return jnp.broadcast_shapes(*(np.shape(x)[: np.ndim(x) - rank] for x, rank in leaves))

    @property
    def A(self) -> Array:
        """The matrix of a `Copula`. Any other kind raises a `ValueError` that says what to do."""
        raise NoMatrixError(self, "A")

    def pdf(self, u: ArrayLike) -> Array:
        """The density `c(u)`, from `(..., d)` to `(...)`.

        On the boundary, where an unbounded density has no limit, it is the value just inside: at
        ε² for 0 and at the last float below 1. For many variables it can overflow: prefer `logpdf`.
        """
        return self._at(edges.pdf, u)

    def logpdf(self, u: ArrayLike) -> Array:
        """The log density: −∞, with zero gradient, where it vanishes; NaN where it is negative."""
        return self._at(edges.logpdf, u)

    def cdf(self, u: ArrayLike) -> Array:
        """The distribution function `C(u) = P(U ≤ u)`, from `(..., d)` to `(...)`.

        Without a closed form it is integrated numerically: to about 10⁻⁷ for two variables, and to
        about 10⁻³ for more.
        """
        return self._at(edges.cdf, u)

    def probability(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        """`P(lower < U ≤ upper)`: the likelihood of discrete data. An empty box has mass zero."""
        return apply_kernel(edges.probability, self, self._points(lower), self._points(upper))

    def hfunc1(self, u: ArrayLike) -> Array:
        """`P(U₂ ≤ u₂ | U₁ = u₁)`, for two variables."""
        return self._pair("hfunc1")._at(edges.hfunc1, u)

    def hfunc2(self, u: ArrayLike) -> Array:
        """`P(U₁ ≤ u₁ | U₂ = u₂)`, for two variables."""
        return self._pair("hfunc2")._at(edges.hfunc2, u)

    def hinv1(self, u: ArrayLike) -> Array:
        """The v with `hfunc1([u₁, v]) = u₂`; levels 0 and 1 give 0 and 1.

        The derivative is that of the solution. Where the density is zero, and the true derivative
        infinite, it is returned as zero.
        """
        return self._pair("hinv1")._at(edges.hinv1, u)

    def hinv2(self, u: ArrayLike) -> Array:
        """The v with `hfunc2([v, u₂]) = u₁`; otherwise as `hinv1`."""
        return self._pair("hinv2")._at(edges.hinv2, u)

    def rosenblatt(self, u: ArrayLike) -> Array:
        """`wₖ = P(Uₖ ≤ uₖ | U₁ = u₁, …, Uₖ₋₁ = uₖ₋₁)`, as `(..., d)`: independent uniforms.

        The logarithm of its Jacobian's determinant is `logpdf(u)`.
        """
        return self._at(edges.rosenblatt, u)

    def inverse_rosenblatt(self, w: ArrayLike) -> Array:
        """Turn independent uniforms `(..., d)` into draws from the copula."""
        return self._at(edges.inverse_rosenblatt, w)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Random draws, strictly inside the cube and differentiable in the parameters.

        Args:
            key: A random key. A given copula and key have the same draws in every release.
            shape: The number of draws, or a tuple of several.

        Returns:
            `(*shape, *batch_shape, d)`, in the dtype of the parameters.

        Raises:
            ValueError: For a negative or fractional number of draws.
        """
        return self._sample(check_key(key), as_shape(shape))

    def pdf_grid(self, *axes: ArrayLike) -> Array:
        """The density on the product of d vectors, as `(..., len(axes[0]), len(axes[1]), …)`."""
        return self._on_grid(self._axes(axes), integral=False)

    def cdf_grid(self, *axes: ArrayLike) -> Array:
        """The distribution function on the product of d vectors."""
        return self._on_grid(self._axes(axes), integral=True)

    def margin(self, *axes: int) -> "AbstractCopula":
        """The copula of two or more of the variables, in the order given."""
        return self._margin(different_axes(axes, self.dim, "margin", least=2))

    def conditional_sample(
        self, key: Array, given: Mapping[int, Any], shape: int | Sequence[int] = ()
    ) -> Array:
        """Draws given any subset of the variables.

        They are exact for two variables, for matrix and factor copulas, and wherever the given
        variables are values of the first ones in Rosenblatt's order. Where a kind of copula has no
        exact method, rows are resampled from a weighted pool about 16 times as large. Their
        gradient then ignores the weights, and outside `jit` a warning gives the pool's effective
        size if that is small.

        Args:
            key: A random key.
            given: For each known axis its value, or a range `slice(lower, upper)`. The values may
                be arrays; they broadcast with one another and with the batch to `(...)`.
            shape: The number of draws for each condition.

        Returns:
            Whole rows, `(*shape, ..., d)`.

        Raises:
            ValueError: For a value outside [0, 1] or an empty range. Under `jit` or `vmap` that
                row is NaN. So is any row whose condition has density zero.

        Example:
            >>> cop = jc.from_matrix(np.diag([1.0, 0.3]), jc.Legendre(2))
            >>> u = cop.conditional_sample(jax.random.key(0), {1: slice(0, 0.05)}, 2000)
            >>> print(u.shape, u[:, 1].max() <= 0.05, f"{u[:, 0].mean():.1f}")
            (2000, 2) True 0.4
        """
        return conditions.sample(self, check_key(key), given, as_shape(shape))

    def conditional_quantile(self, q: ArrayLike, given: Mapping[int, Any]) -> Array:
        """The q-quantile of each variable given any subset of them.

        Column k is the v with `P(Uₖ ≤ v | given) = q`; the other unknown variables are integrated
        out. Where that is exact, the derivative is that of the solution. Elsewhere it is a quantile
        of a weighted pool of up to 16,384 rows, with the warning of `conditional_sample`.

        Args:
            q: Levels, which broadcast with the given values to `(...)`.
            given: As in `conditional_sample`, failures included.

        Returns:
            `(..., d)`.

        Example:
            >>> cop = jc.from_matrix(np.diag([1.0, 0.3]), jc.Legendre(2))
            >>> print(np.round(np.asarray(cop.conditional_quantile(0.5, {0: 0.9})), 3))
            [0.9   0.661]
        """
        return conditions.quantile(self, q, given)

    # What a subclass writes. Each hook sees one copula and `(n, d)` points inside the open cube.

    @abc.abstractmethod
    def _logpdf(self, u: Array) -> Array:
        """The log density, `(n,)`."""

    @abc.abstractmethod
    def _rosenblatt(self, u: Array) -> Array:
        """`P(Uₖ ≤ uₖ | U₁ = u₁, …, Uₖ₋₁ = uₖ₋₁)` for each k, `(n, d)`."""

    # What a subclass overrides if it has a closed form

    def _admissible(self) -> ArrayLike:
        """Whether the parameters, which an optimiser may have moved, give a copula."""
        return True

    def _pdf(self, u: Array) -> Array:
        return jnp.exp(self._logpdf(u))

    def _logpdf_two_sided(self, u: Array, complement: Array) -> Array:
        """`_logpdf(u)` given `1 − u` as well, which keeps the digits that u loses near 1."""
        return self._logpdf(u)

    def _cdf(self, u: Array) -> Array:
        return edges.probability(self, jnp.zeros_like(u), u)

    def _probability(self, lower: Array, upper: Array) -> Array:
        """The mass of boxes with `0 ≤ lower ≤ upper ≤ 1`."""
        if type(self)._cdf is not AbstractCopula._cdf and self.dim <= numerical.MOST_CORNERED:
            return numerical.mass_by_corners(self, lower, upper)
        return (bivariate if self.dim == 2 else numerical).mass(self, lower, upper)

    def _log_mean_density(self, lower: Array, upper: Array) -> Array:
        """The log of the mean density over such boxes, any side of which may be a point."""
        return (bivariate if self.dim == 2 else numerical).log_mean_density(self, lower, upper)

    def _order(self) -> Array:
        """The variables in the order in which `_rosenblatt` conditions on them, `(d,)`."""
        return jnp.arange(self.dim, dtype=np.int32)

    @property
    def _in_natural_order(self) -> bool:
        """Whether `_order` is known to be 0, 1, 2, …"""
        return type(self)._order is AbstractCopula._order

    def _conditional_cdf(self, k: Array, u: Array) -> Array:
        """Column k of `_rosenblatt`, for a traced k."""
        return edges.checked_rosenblatt(self, u)[:, k]

    def _conditional_inverse(self, k: Array, u: Array, level: Array) -> Array:
        """The value of column k at which `_conditional_cdf` reaches `level`."""
        return numerical.conditional_inverse(self, k, u, level)

    def _inverse_rosenblatt(self, w: Array) -> Array:
        return numerical.inverse_rosenblatt(self, w)

    def _hfunc1(self, u: Array) -> Array:
        return edges.checked_rosenblatt(self, u)[:, 1]

    def _hfunc2(self, u: Array) -> Array:
        return bivariate.hfunc2(self, u)

    def _hinv1(self, u: Array) -> Array:
        return self._inverse_rosenblatt(u)[:, 1]

    def _hinv2(self, u: Array) -> Array:
        return bivariate.hinv2(self, u)

    def _draw(self, key: Array, n: int) -> Array:
        """n draws from one copula, `(n, d)`."""
        return self._inverse_rosenblatt(open_uniform(key, (n, self.dim), self._dtype))

    def _conditions_exactly(self, sides: Sides, in_turn: bool) -> bool:
        """Whether `_conditional_quantiles` serves this condition. If not, `_propose` does."""
        free = sides.count(Side.FREE)
        leading = sides == (Side.POINT,) * (self.dim - free) + (Side.FREE,) * free
        return self.dim == 2 or (leading and (in_turn or free <= 1))

    def _conditional_quantiles(
        self, sides: Sides, in_turn: bool, lower: Array, upper: Array, levels: Array
    ) -> Array:
        """Each variable's quantile given a box and, if `in_turn`, the quantiles found before it."""
        if self.dim == 2:
            return bivariate.conditional_quantiles(self, sides, in_turn, lower, upper, levels)
        u, log_weights = self._propose(lower, upper, levels)
        return jnp.where(log_weights[:, None] > -jnp.inf, u, jnp.nan)

    def _propose(self, lower: Array, upper: Array, levels: Array) -> tuple[Array, Array]:
        """A point in each box and its log weight, whose mean is the box's mean density."""
        return numerical.propose(self, lower, upper, levels)

    def _rule(self) -> tuple[Array, Array]:
        """Points `(m, d)` and weights `(m,)` for expectations under the copula."""
        if self.dim == 2:
            nodes, weights = gauss(np.array([0.0, 1.0]), bivariate.RULE_NODES)
            levels = as_float(grid_points([nodes, nodes]).reshape(-1, 2).astype(self._dtype))
            shares = as_float(np.outer(weights, weights).ravel().astype(self._dtype))
        else:
            levels = numerical.even_points(numerical.RULE_POINTS, self.dim, self._dtype)
            shares = jnp.full(len(levels), 1 / len(levels), self._dtype)
        return edges.inside(edges.inverse_rosenblatt(self, levels)), shares

    def _pairwise(self, measure: Callable[["Copula"], Array], symmetric: bool) -> Array:
        """A measure of matrix copulas for this pair, or the `(d, d)` matrix for all pairs."""
        from jaxcop._copula.expansion import pairwise

        return pairwise(self, measure, symmetric)

    def _closed_form(self, name: str) -> Array | None:
        """The function of `jaxcop.measures` with this name, if there is a formula for it."""
        return None

    # Hooks that also see batches

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return _sample(self, key, shape)

    def _margin(self, axes: tuple[int, ...]) -> "AbstractCopula":
        from jaxcop._copula.margin import Margin

        return self if axes == tuple(range(self.dim)) else Margin(self, axes)

    def _reflect(self, axes: frozenset[int]) -> "AbstractCopula":
        from jaxcop._copula.reflection import Reflection

        return Reflection(self, tuple(sorted(axes)))

    def _on_grid(self, axes: list[Array], integral: bool) -> Array:
        points = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1)
        batch = len(self.batch_shape)
        points = jnp.expand_dims(points, range(self.dim, self.dim + batch))
        values = self.cdf(points) if integral else self.pdf(points)
        return jnp.moveaxis(values, range(self.dim), range(-self.dim, 0))

    def _ranks(self) -> list[int]:
        """For each leaf, how many of its trailing axes belong to a single copula."""
        ranks = []
        for value, metadata in parts(self, always_static=("dim",)):
            for x in jax.tree.leaves(value, is_leaf=lambda x: isinstance(x, AbstractCopula)):
                inner = x._ranks() if isinstance(x, AbstractCopula) else [0]
                ranks += [rank + metadata.get("ndim", 0) for rank in inner]
        return ranks

    def _record(self) -> dict[str, Any]:
        """The fields of this copula in a file: arrays, numbers, tuples, bases and copulas."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}  # type: ignore[attr-defined]

    @classmethod
    def _from_record(cls, **fields: Any) -> Self:
        """The inverse of `_record`. It raises a `ValueError` for fields that do not fit."""
        return cls(**fields)

    # Shared steps

    @property
    def _dtype(self) -> np.dtype:
        return float_dtype(*jax.tree.leaves(self))

    def _replace(self, **fields: Any) -> Self:
        """This copula with other fields, unchecked."""
        return assemble(
            type(self),
            **{name: getattr(self, name) for name in self.__dataclass_fields__} | fields,  # type: ignore[attr-defined]
        )

    def _at(self, kernel: Kernel, u: ArrayLike) -> Array:
        return apply_kernel(kernel, self, self._points(u))

    def _box_logpdf(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        """`_log_mean_density` for batches and any corners: the likelihood of boxes."""
        return apply_kernel(edges.log_mean_density, self, self._points(lower), self._points(upper))

    def _tail_logpdf(self, u: ArrayLike, complement: ArrayLike) -> Array:
        """`_logpdf_two_sided` for batches and any points."""
        return apply_kernel(edges.logpdf_two_sided, self, *map(self._points, (u, complement)))

    def _points(self, u: Any) -> Array:
        return read_points(u, self.dim, *jax.tree.leaves(self))

    def _axes(self, axes: Sequence[ArrayLike]) -> list[Array]:
        vectors = [as_float(axis, *jax.tree.leaves(self), *axes) for axis in axes]
        if len(vectors) != self.dim or any(vector.ndim != 1 for vector in vectors):
            raise ValueError(
                f"A grid takes {self.dim} vectors, one for each variable, but got shapes "
                f"{[vector.shape for vector in vectors]}."
            )
        return vectors

    def _pair(self, task: str) -> Self:
        if self.dim != 2:
            raise ValueError(
                f"{task} needs a bivariate copula, of two variables, but this one has {self.dim}. "
                "Take a pair with copula.margin(i, j)."
            )
        return self


@partial(jax.jit, static_argnums=2)
@undivided
def _sample(copula: AbstractCopula, key: Array, shape: tuple[int, ...]) -> Array:
    def draw(copula: AbstractCopula, key: Array) -> Array:
        u = edges.off_the_edges(copula._draw(key, math.prod(shape)))
        return jnp.where(copula._admissible(), u, jnp.nan)

    copula, batch = cast(copula, copula._dtype), copula.batch_shape
    if not batch:
        return draw(copula, key).reshape(*shape, copula.dim)
    keys = jax.random.split(key, math.prod(batch))
    u = jax.vmap(draw, out_axes=1)(broadcast(copula, batch, flat=True), keys)
    return u.reshape(*shape, *batch, copula.dim)
