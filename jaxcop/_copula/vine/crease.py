"""A pair for near-duplicate columns, whose dependence is finer than any affordable matrix."""

from dataclasses import field
from typing import Any, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcop._copula import edges
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import columns, once, side_by_side
from jaxcop._util.blocks import map_blocks
from jaxcop._util.pytree import frozen, with_fields
from jaxcop._util.records import check, expect, floats, on_device
from jaxcop._util.roots import invert

# A search lasts as long as its slowest row, so this gives it short blocks, of 1,024 on a CPU.
SEARCH_WIDTH = 64


@jax.jit
def score(u: Array) -> Array:
    """The normal score. It is a long formula, which this way is traced once and computed once."""
    return once(ndtri(u))


def _normal_cdf(x: Array) -> Array:
    return lax.erfc(-x * 0.5**0.5) / 2  # Half the code of `ndtr`, which computes erf as well.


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
        direction: ±1, which picks the diagonal, or 0 for no crease. If an optimiser has moved it
            off 0, or half way to 0, the copula is NaN.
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
        return jnp.where(self.direction < 0, -given, given)

    def mixed_logpdf(self, smooth: Array, x: Array, y: Array) -> Array:
        """The log density at the normal scores x and y, from that of the smooth part."""
        narrow = gaussian_logpdf(self._centre(x), y, jnp.exp(self.log_angles))
        terms = jnp.concatenate([smooth[None], narrow])
        return jax.nn.logsumexp(self._log_shares[:, None] + terms, axis=0)

    def mixed_cdf(self, smooth: Array, given: Array, own: Array) -> Array:
        """The conditional cdf of either variable, at normal scores, from the smooth part's."""
        residuals = _residuals(self._centre(given), own, jnp.exp(self.log_angles))
        return self._mix(smooth, _normal_cdf(residuals))

    def mixed_pdf(self, smooth: Array, x: Array, y: Array) -> Array:
        """The density at the normal scores x and y, from that of the smooth part."""
        narrow = gaussian_logpdf(self._centre(x), y, jnp.exp(self.log_angles))
        return self._mix(smooth, jnp.exp(narrow))

    def _mix(self, smooth: Array, narrow: Array) -> Array:
        shares = jnp.exp(self._log_shares)
        return shares[0] * smooth + sum(shares[k + 1] * part for k, part in enumerate(narrow))

    def rough_quantile(self, given: Array, level: Array) -> Array:
        """Where a search starts, given a score: the quantile of one Gaussian of middling width."""
        angle = jnp.exp(jnp.sum(jax.nn.softmax(self.logits) * self.log_angles))
        guess = _normal_cdf(jnp.cos(angle) * self._centre(given) + jnp.sin(angle) * score(level))
        return lax.stop_gradient(edges.inside(jnp.where(self.direction == 0, level, guess)))

    def _admissible(self) -> Array:
        size = abs(self.direction)
        return (size == 0) | ((size > 0.5) & (size <= 1))

    def _logpdf(self, u: Array) -> Array:
        return self.mixed_logpdf(self.smooth._logpdf(u), *map(score, columns(u)))

    def _hfunc_given(self, axis: int, u: Array) -> Array:
        smooth = self.smooth._hfunc_given(axis, u)
        return self.mixed_cdf(smooth, score(u[:, axis]), score(u[:, 1 - axis]))

    def _hinv_given(self, axis: int, u: Array) -> Array:
        if axis:
            return self._margin((1, 0))._hinv_given(0, u[:, ::-1])
        return map_blocks(self._search, u, SEARCH_WIDTH)

    def _search(self, u: Array) -> Array:
        given, level = columns(u)
        x = score(given)

        def cdf(own: Array) -> Array:
            own = edges.inside(own)
            smooth = self.smooth._hfunc_given(0, side_by_side([given, own]))
            return self.mixed_cdf(smooth, x, score(own))

        return invert(cdf, level, self.rough_quantile(x, level))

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
        return cls(smooth, *map(on_device, (np.sign(direction), logits, log_angles)))
