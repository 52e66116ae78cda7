"""Some of the variables of a copula that has no closed form for them."""

from typing import Any, Self, final

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula import edges
from jaxcop._copula.interface import AbstractCopula
from jaxcop._util.checks import different_axes
from jaxcop._util.pytree import frozen, static
from jaxcop._util.records import expect


@final
@frozen
class Margin(AbstractCopula):
    """The variables `axes` of `whole`, with the others integrated out.

    Draws are exact. The rest is as accurate as the mean density of `whole` over a box.
    """

    whole: AbstractCopula
    axes: tuple[int, ...] = static()

    _tag = "margin"

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self.axes)

    def _embed(self, u: Array, fill: float) -> Array:
        others = jnp.full((u.shape[0], self.whole.dim), fill, u.dtype)
        return others.at[:, np.array(self.axes)].set(u)

    def _admissible(self) -> Any:
        return self.whole._admissible()

    def _logpdf(self, u: Array) -> Array:
        return self._log_mean_density(u, u)

    def _log_mean_density(self, lower: Array, upper: Array) -> Array:
        return edges.log_mean_density(self.whole, self._embed(lower, 0), self._embed(upper, 1))

    def _cdf(self, u: Array) -> Array:
        return edges.cdf(self.whole, self._embed(u, 1))

    def _probability(self, lower: Array, upper: Array) -> Array:
        return edges.probability(self.whole, self._embed(lower, 0), self._embed(upper, 1))

    def _conditional_cdf(self, k: Array, u: Array) -> Array:
        # The shares below and above the value, which keeps the result in [0, 1] and rising.
        axis = jnp.arange(self.dim, dtype=np.int32)[None]
        lower = jnp.concatenate([jnp.where(axis < k, u, 0), jnp.where(axis <= k, u, 0)])
        upper = jnp.concatenate([jnp.where(axis <= k, u, 1), jnp.where(axis < k, u, 1)])
        below, above = jnp.split(self._log_mean_density(lower, upper), 2)
        empty = jnp.isneginf(below) & jnp.isneginf(above)
        odds = jnp.log(u[:, k]) - jnp.log1p(-u[:, k]) + jnp.where(empty, 0, below - above)
        return lax.logistic(odds)

    def _rosenblatt(self, u: Array) -> Array:
        rest = lax.map(lambda k: self._conditional_cdf(k, u), self._order()[1:])
        return jnp.concatenate([u[:, :1], rest.T], axis=1)

    def _hfunc2(self, u: Array) -> Array:
        return Margin(self.whole, self.axes[::-1])._hfunc1(u[:, ::-1])

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.whole._sample(key, shape)[..., np.array(self.axes)]

    def _rule(self) -> tuple[Array, Array]:
        u, weights = self.whole._rule()
        return u[:, np.array(self.axes)], weights

    def _margin(self, axes: tuple[int, ...]) -> AbstractCopula:
        return self.whole._margin(tuple(self.axes[k] for k in axes))

    @classmethod
    def _from_record(cls, whole: Any, axes: Any) -> Self:  # type: ignore[override]
        dim = expect(whole, AbstractCopula).dim
        return cls(whole, different_axes(axes, dim, "margin", least=2))
