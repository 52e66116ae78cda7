"""A convex combination of copulas of any kinds."""

import dataclasses
from collections.abc import Callable
from functools import reduce
from typing import Any, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula import edges
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.numerical import log_sum_exp, with_column
from jaxcop._util.arrays import tensordot
from jaxcop._util.pytree import frozen
from jaxcop._util.records import check, expect, floats, on_device
from jaxcop._util.roots import invert


@final
@frozen
class Mixture(AbstractCopula):
    """`C = Σ weights[k] components[k]`, with the weights scaled to sum to one.

    Draws invert the mixture's own conditionals. No component is picked at random, so their
    gradient is unbiased in the weights too.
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

    def _admissible(self) -> Any:
        # Components must condition in one order, or their conditionals could not be combined.
        flags = [c._admissible() & (c._order() == self._order()).all() for c in self.components]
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

    def _hfunc1(self, u: Array) -> Array:
        return self._mean(edges.hfunc1, u)

    def _hfunc2(self, u: Array) -> Array:
        return self._mean(edges.hfunc2, u)

    def _order(self) -> Array:
        return self.components[0]._order()

    def _rosenblatt(self, u: Array) -> Array:
        if self.dim == 2:
            return with_column(u, 1, self._hfunc1(u))
        return self._in_turn(u, inverse=False)

    def _inverse_rosenblatt(self, w: Array) -> Array:
        return self._in_turn(w, inverse=True)

    def _in_turn(self, x: Array, inverse: bool) -> Array:
        """Go through the variables, weighing each component by its density of those before."""

        def step(carry: tuple[Array, Array, Array], k: Array) -> tuple[Any, None]:
            u, w, log_weights = carry
            hopeless = jnp.isneginf(log_weights).all(axis=0, keepdims=True)
            posterior = jax.nn.softmax(jnp.where(hopeless, 0, log_weights), axis=0)

            def cdfs(v: Array) -> Array:
                point = with_column(u, k, edges.inside(v))
                return self._each(lambda component: component._conditional_cdf(k, point))

            v = x[:, k]
            if inverse:
                v = edges.inside(invert(lambda v: jnp.sum(posterior * cdfs(v), axis=0), v, v))
            levels, densities = jax.jvp(cdfs, (v,), (jnp.ones_like(v),))
            w = with_column(w, k, jnp.sum(posterior * levels, axis=0))
            return (with_column(u, k, v), w, log_weights + edges.safe_log(densities)), None

        prior = jnp.broadcast_to(edges.safe_log(self._shares)[:, None], (len(self.weights), len(x)))
        (u, w, _), _ = lax.scan(step, (x, x, prior), self._order()[1:])
        return u if inverse else w

    def _rule(self) -> tuple[Array, Array]:
        points, weights = zip(*(component._rule() for component in self.components), strict=True)
        weights = tuple(map(jnp.multiply, weights, jnp.unstack(self._shares)))
        return jnp.concatenate(points), jnp.concatenate(weights)

    def _closed_form(self, name: str) -> Array | None:
        if name not in ("spearman_rho", "tail_matrix"):  # Only these are linear in the copula.
            return None
        values = [component._closed_form(name) for component in self.components]
        if any(value is None for value in values):
            return None
        return tensordot(self._shares, jnp.stack(values), 1)  # type: ignore[arg-type]

    def _margin(self, axes: tuple[int, ...]) -> AbstractCopula:
        return Mixture(tuple(c._margin(axes) for c in self.components), self.weights)

    def _reflect(self, axes: frozenset[int]) -> AbstractCopula:
        return Mixture(tuple(c._reflect(axes) for c in self.components), self.weights)

    @classmethod
    def _from_record(cls, components: Any, weights: Any) -> Self:  # type: ignore[override]
        dims = {expect(component, AbstractCopula).dim for component in components}
        fits = len(dims) == 1 and floats(weights).shape[-1:] == (len(components),)
        check(fits and not np.any(weights < 0), "a mixture's parts do not fit together")
        return cls(components, on_device(weights))
