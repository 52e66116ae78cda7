"""A pair for near-duplicate columns, whose dependence is finer than any affordable matrix."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, Self, final

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jaxcop._copula import edges
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import columns, side_by_side
from jaxcop._util.pytree import frozen
from jaxcop._util.records import check, expect, floats, on_device
from jaxcop._util.roots import invert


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
        direction: Its sign picks the diagonal. At zero there is no crease, and none is computed.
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
    def log_shares(self) -> Array:
        """The logs of the shares, that of `smooth` first."""
        return jax.nn.log_softmax(jnp.pad(self.logits, (1, 0)))

    def log_terms(self, u: Array) -> Array:
        """`(1 + K, n)`: the log of each part's share times its density."""
        narrow = gaussian_logpdf(*self._scores(*columns(u)), jnp.exp(self.log_angles))
        return self.log_shares[:, None] + jnp.concatenate([self.smooth._logpdf(u)[None], narrow])

    def _scores(self, given: Array, own: Array) -> tuple[Array, Array]:
        return jnp.where(self.direction < 0, -ndtri(given), ndtri(given)), ndtri(own)

    def _either(self, creased: Callable[[], Array], plain: Callable[[], Array]) -> Array:
        return lax.cond(self.direction != 0, creased, plain)

    def _cdf_given(self, smooth: Array, given: Array, own: Array) -> Array:
        shares = jnp.exp(self.log_shares)
        narrow = ndtr(_residuals(*self._scores(given, own), jnp.exp(self.log_angles)))
        return shares[0] * smooth + sum(shares[k + 1] * part for k, part in enumerate(narrow))

    def _logpdf(self, u: Array) -> Array:
        return self._either(
            lambda: jax.nn.logsumexp(self.log_terms(u), axis=0), lambda: self.smooth._logpdf(u)
        )

    def _hfunc1(self, u: Array) -> Array:
        smooth = self.smooth._hfunc1(u)
        return self._either(lambda: self._cdf_given(smooth, *columns(u)), lambda: smooth)

    def _hfunc2(self, u: Array) -> Array:
        smooth = self.smooth._hfunc2(u)
        return self._either(lambda: self._cdf_given(smooth, *columns(u)[::-1]), lambda: smooth)

    def _hinv1(self, u: Array) -> Array:
        return self._quantile(self.smooth, self.smooth._hinv1(u), *columns(u))

    def _hinv2(self, u: Array) -> Array:
        transposed = self.smooth._margin((1, 0))
        return self._quantile(transposed, self.smooth._hinv2(u), *columns(u)[::-1])

    def _quantile(self, smooth: Copula, start: Array, given: Array, level: Array) -> Array:
        def cdf(own: Array) -> Array:
            own = edges.inside(own)
            return self._cdf_given(smooth._hfunc1(side_by_side([given, own])), given, own)

        return self._either(lambda: invert(cdf, level, lax.stop_gradient(start)), lambda: start)

    def _rosenblatt(self, u: Array) -> Array:
        return side_by_side([u[:, 0], self._hfunc1(u)])

    def _inverse_rosenblatt(self, w: Array) -> Array:
        return side_by_side([w[:, 0], self._hinv1(w)])

    def _margin(self, axes: tuple[int, ...]) -> AbstractCopula:
        return self._replace(smooth=self.smooth._margin(axes))

    @classmethod
    def _from_record(cls, smooth: Any, direction: Any, logits: Any, log_angles: Any) -> Self:  # type: ignore[override]
        batch = expect(smooth, Copula).batch_shape
        shapes = floats(direction).shape, floats(logits).shape[:-1], floats(log_angles).shape
        fits = shapes == (batch, batch, logits.shape) and logits.ndim > len(batch)
        check(smooth.dim == 2 and fits, "a crease does not fit its matrix")
        return cls(smooth, *map(on_device, (direction, logits, log_angles)))
