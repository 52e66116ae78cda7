"""A convex combination of copulas of any kinds."""

import dataclasses
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula import edges
from jaxcop._copula.hooks import Measure, Sides
from jaxcop._copula.interface import AbstractCopula, Margin
from jaxcop._copula.numerical import column_cdf, log_sum_exp, with_column
from jaxcop._copula.reflection import reflect
from jaxcop._util.arrays import tensordot
from jaxcop._util.derivatives import with_slope
from jaxcop._util.pytree import frozen
from jaxcop._util.random import open_uniform
from jaxcop._util.records import check, expect, floats, on_device
from jaxcop._util.roots import invert

# Multiplying by a large prime brings the low digits of a uniform to the front.
_PRIME = 1021


class _Progress(NamedTuple):
    """Rosenblatt's transform, done for the first few variables."""

    values: Array  # `(n, d)`.
    levels: Array  # `(n, d)`: their conditional cdfs.
    log_weights: Array  # `(K, n)`: each component's share times its density of those variables.


@final
@frozen
class Mixture(AbstractCopula):
    """`C = Σ weights[k] components[k]`, with the weights scaled to sum to one.

    Draws invert the mixture's own conditionals. No component is picked at random, so their
    gradient is unbiased in the weights too. The exception is a mixture with a vine, which
    conditions in an order of its own: its draws pick a component, and so have no gradient in the
    weights, and its Rosenblatt transform is numerical.
    """

    components: tuple[AbstractCopula, ...]
    weights: Array = dataclasses.field(metadata={"ndim": 1})

    _tag = "mixture"

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.components[0].dim

    @property
    def _shares(self) -> Array:
        return self.weights / self.weights.sum()

    def _each(self, kernel: Callable[..., Array], *points: Array) -> Array:
        return jnp.stack([kernel(component, *points) for component in self.components])

    def _mean(self, kernel: Callable[..., Array], *points: Array) -> Array:
        return tensordot(self._shares, self._each(kernel, *points), 1)

    def _log_mean(self, kernel: Callable[..., Array], *points: Array) -> Array:
        return log_sum_exp(edges.safe_log(self._shares)[:, None] + self._each(kernel, *points), 0)

    def _admissible(self) -> Array:
        flags = [component._admissible() for component in self.components]
        return reduce(jnp.logical_and, flags, (self.weights >= 0).all() & (self.weights.sum() > 0))

    def _logpdf(self, u: Array) -> Array:
        return self._log_mean(edges.logpdf, u)

    def _logpdf_two_sided(self, u: Array, complement: Array) -> Array:
        return self._log_mean(edges.logpdf_two_sided, u, complement)

    def _log_mean_density(self, lower: Array, upper: Array) -> Array:
        return self._log_mean(edges.log_mean_density, lower, upper)

    def _cdf(self, u: Array) -> Array:
        return self._mean(edges.cdf, u)

    def _probability(self, lower: Array, upper: Array) -> Array:
        return self._mean(edges.probability, lower, upper)

    def _hfunc_given(self, axis: int, u: Array) -> Array:
        return self._mean(partial(edges.hfunc, given=axis), u)

    @property
    def _aligned(self) -> bool:
        """Whether the components have closed conditionals in one order."""
        return self.dim == 2 or all(c._in_natural_order for c in self.components)

    def _rosenblatt(self, u: Array) -> Array:
        if self.dim == 2:
            return with_column(u, 1, self._hfunc_given(0, u))
        return self._in_turn(u, inverse=False).levels

    def _inverse_rosenblatt(self, w: Array) -> Array:
        if self.dim > 2:
            return self._in_turn(w, inverse=True).values

        def cdf(v: Array) -> Array:
            return self._hfunc_given(0, with_column(w, 1, edges.inside(v)))

        return with_column(w, 1, invert(cdf, w[:, 1], w[:, 1]))

    def _in_turn(self, x: Array, inverse: bool) -> _Progress:
        """Go through the variables, weighing each component by its density of those before."""
        axes = tuple(range(self.dim))
        parts = [
            column_cdf(c) if c._in_natural_order else Margin(c, axes)._column_cdf
            for c in self.components
        ]

        def step(done: _Progress, k: Array) -> tuple[_Progress, None]:
            hopeless = jnp.isneginf(done.log_weights).all(axis=0, keepdims=True)
            posterior = jax.nn.softmax(jnp.where(hopeless, 0, done.log_weights), axis=0)

            def cdfs(v: Array) -> Array:
                points = (with_column(done.values, k, edges.inside(own)) for own in v)
                return jnp.stack([cdf(k, u) for cdf, u in zip(parts, points, strict=True)])

            def for_each(v: Array) -> Array:
                return lax.broadcast(v, (len(parts),))

            def mixed(v: Array) -> Array:
                return jnp.sum(posterior * cdfs(for_each(v)), axis=0)

            v = x[:, k]
            if inverse:
                v = edges.inside(invert(mixed, v, v))
            levels, densities = with_slope(cdfs, for_each(v))
            return _Progress(
                values=with_column(done.values, k, v),
                levels=with_column(done.levels, k, jnp.sum(posterior * levels, axis=0)),
                log_weights=done.log_weights + edges.safe_log(densities),
            ), None

        prior = jnp.broadcast_to(edges.safe_log(self._shares)[:, None], (len(parts), x.shape[0]))
        return lax.scan(step, _Progress(x, x, prior), jnp.array(axes[1:], np.int32))[0]

    def _draw(self, key: Array, n: int) -> Array:
        if self._aligned:
            return super()._draw(key, n)
        pick, *keys = jax.random.split(key, 1 + len(self.components))
        draws = jnp.stack([c._draw(key, n) for c, key in zip(self.components, keys, strict=True)])
        return _pick(draws, self._shares[:, None], open_uniform(pick, (n,), draws.dtype))

    def _conditions_exactly(self, sides: Sides, in_turn: bool) -> bool:
        return self._aligned and super()._conditions_exactly(sides, in_turn)

    def _propose(self, lower: Array, upper: Array, levels: Array) -> tuple[Array, Array]:
        if self._aligned:
            return super()._propose(lower, upper, levels)
        points, logs = zip(
            *(c._propose(lower, upper, levels) for c in self.components), strict=True
        )
        joint = edges.safe_log(self._shares)[:, None] + jnp.stack(logs)
        # The low digits of the levels make one more uniform, as good as independent of them.
        spare = _PRIME * levels.sum(axis=1) % 1
        return _pick(jnp.stack(points), jax.nn.softmax(joint, axis=0), spare), log_sum_exp(joint, 0)

    def _rule(self) -> tuple[Array, Array]:
        points, weights = zip(*(component._rule() for component in self.components), strict=True)
        weights = tuple(map(jnp.multiply, weights, jnp.unstack(self._shares)))
        return jnp.concatenate(points), jnp.concatenate(weights)

    def _closed_form(self, measure: Measure) -> Array | None:
        if measure.name not in ("spearman_rho", "tail_matrix"):  # These two are linear.
            return None
        values = [component._closed_form(measure) for component in self.components]
        if any(value is None for value in values):
            return None
        return tensordot(self._shares, jnp.stack(values), 1)  # type: ignore[arg-type]

    def _margin(self, axes: tuple[int, ...]) -> AbstractCopula:
        return Mixture(tuple(c._margin(axes) for c in self.components), self.weights)

    def _reflect(self, axes: frozenset[int]) -> AbstractCopula:
        return Mixture(tuple(reflect(c, axes) for c in self.components), self.weights)

    @classmethod
    def _from_record(cls, components: tuple[AbstractCopula, ...], weights: np.ndarray) -> Self:
        dims = {expect(component, AbstractCopula).dim for component in components}
        fits = len(dims) == 1 and floats(weights).shape[-1:] == (len(components),)
        check(fits and not np.any(weights < 0), "a mixture's parts do not fit together")
        return cls(components, on_device(weights))


def _pick(rows: Array, shares: Array, levels: Array) -> Array:
    """For each level, the row of the component in whose share it falls. `rows` is `(K, n, d)`."""
    index = jnp.sum(jnp.cumsum(shares, axis=0)[:-1] < levels[None], axis=0)
    return jnp.take_along_axis(rows, index[None, :, None], axis=0)[0]
