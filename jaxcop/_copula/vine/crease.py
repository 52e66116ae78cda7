"""A pair for near-duplicate columns, whose dependence is finer than any affordable matrix."""

from collections.abc import Callable
from dataclasses import field
from functools import partial
from typing import Any, Self, final

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jaxcop._copula import edges
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import columns, side_by_side
from jaxcop._util.batching import any_in_batch
from jaxcop._util.blocks import map_blocks
from jaxcop._util.pytree import frozen, with_fields
from jaxcop._util.records import check, expect, floats, on_device
from jaxcop._util.roots import invert

# A search lasts as long as its slowest row, so this gives it short blocks.
_SEARCH_WIDTH = 512


def gaussian_logpdf(x: Array, y: Array, angles: Array) -> Array:
    """`(K, n)` log densities of Gaussian copulas with correlations `cos(angles)`, at scores."""
    return (y[None] ** 2 - _residuals(x, y, angles) ** 2) / 2 - jnp.log(jnp.sin(angles))[:, None]


def _residuals(x: Array, y: Array, angles: Array) -> Array:
    return (y[None] - jnp.cos(angles)[:, None] * x[None]) / jnp.sin(angles)[:, None]


@final
@frozen
class Creased(AbstractCopula):
    """A matrix copula mixed with a *crease*: a few narrow Gaussian copulas along one diagonal.

    Attributes:
        smooth: The matrix copula.
        direction: Its sign picks the diagonal. At zero there is no crease.
        logits: `(K,)`, the log of each Gaussian's share over that of `smooth`.
        log_angles: `(K,)`. A correlation is an angle's cosine, which float32 would round to 1.
    """

    smooth: Copula
    direction: Array
    logits: Array = field(metadata={"ndim": 1})
    log_angles: Array = field(metadata={"ndim": 1})

    dim = 2
    _tag = "creased"

    @property
    def _log_shares(self) -> Array:
        """The logs of the shares, that of `smooth` first."""
        logits = jnp.where(self.direction == 0, -jnp.inf, self.logits)
        return jax.nn.log_softmax(jnp.pad(logits, (1, 0)))

    def _centre(self, given: Array) -> Array:
        """The normal score about which the crease puts the other variable."""
        x = ndtri(given)
        return jnp.where(self.direction < 0, -x, x)

    def _cdf_given(self, smooth: Array, centre: Array, own: Array) -> Array:
        shares = jnp.exp(self._log_shares)
        narrow = ndtr(_residuals(centre, ndtri(own), jnp.exp(self.log_angles)))
        return shares[0] * smooth + sum(shares[k + 1] * part for k, part in enumerate(narrow))

    def _logpdf(self, u: Array) -> Array:
        narrow = gaussian_logpdf(self._centre(u[:, 0]), ndtri(u[:, 1]), jnp.exp(self.log_angles))
        terms = jnp.concatenate([self.smooth._logpdf(u)[None], narrow])
        return jax.nn.logsumexp(self._log_shares[:, None] + terms, axis=0)

    def _hfunc_given(self, axis: int, u: Array) -> Array:
        smooth = self.smooth._hfunc_given(axis, u)
        return self._cdf_given(smooth, self._centre(u[:, axis]), u[:, 1 - axis])

    def _hinv_given(self, axis: int, u: Array) -> Array:
        if axis:
            return self._margin((1, 0))._hinv_given(0, u[:, ::-1])
        return map_blocks(self._search, u, _SEARCH_WIDTH)

    def _search(self, u: Array) -> Array:
        given, level = columns(u)
        x, z = self._centre(given), ndtri(level)

        def cdf(own: Array) -> Array:
            own = edges.inside(own)
            return self._cdf_given(self.smooth._hfunc_given(0, side_by_side([given, own])), x, own)

        # The search starts at the quantile of one Gaussian of middling width.
        angle = jnp.exp(jnp.sum(jax.nn.softmax(self.logits) * self.log_angles))
        start = jnp.where(self.direction == 0, level, ndtr(jnp.cos(angle) * x + jnp.sin(angle) * z))
        return invert(cdf, level, lax.stop_gradient(edges.inside(start)))

    def _rosenblatt(self, u: Array) -> Array:
        return side_by_side([u[:, 0], self._hfunc_given(0, u)])

    def _inverse_rosenblatt(self, w: Array) -> Array:
        return side_by_side([w[:, 0], self._hinv_given(0, w)])

    def _margin(self, axes: tuple[int, ...]) -> AbstractCopula:
        return with_fields(self, smooth=self.smooth._margin(axes))

    @classmethod
    def _from_record(cls, smooth: Any, direction: Any, logits: Any, log_angles: Any) -> Self:
        batch = expect(smooth, Copula).batch_shape
        shapes = floats(direction).shape, floats(logits).shape[:-1], floats(log_angles).shape
        fits = shapes == (batch, batch, logits.shape) and logits.ndim > len(batch)
        check(smooth.dim == 2 and fits, "a crease does not fit its matrix")
        return cls(smooth, *map(on_device, (direction, logits, log_angles)))


def bare(fn: Callable[..., Any], pair: AbstractCopula, *args: Any) -> Any:
    """`fn(pair, *args)`, on the matrix alone if `pair` has a crease that is switched off."""
    if not isinstance(pair, Creased):
        return fn(pair, *args)
    creased = any_in_batch(pair.direction != 0)
    return lax.cond(creased, partial(fn, pair), partial(fn, pair.smooth), *args)
