"""Copulas as a user would write them, with nothing but the density and Rosenblatt's transform."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

import jaxcop as jc

CORRELATION = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])


@dataclass(frozen=True)
class Turned(jc.AbstractCopula):
    """The copula of `(U, 1 − V)` for Clayton's `(U, V)`: unbounded, and not exchangeable."""

    theta: float
    dim = 2

    def _logpdf(self, u):
        t, x, y = self.theta, jnp.log(u[:, 0]), jnp.log1p(-u[:, 1])
        return jnp.log1p(t) - (1 + t) * (x + y) - (2 + 1 / t) * self._log_sum(x, y)

    def _rosenblatt(self, u):
        t, x, y = self.theta, jnp.log(u[:, 0]), jnp.log1p(-u[:, 1])
        return u.at[:, 1].set(-jnp.expm1(-(1 + t) * (x + self._log_sum(x, y) / t)))

    def _log_sum(self, x, y):
        both = jnp.logaddexp(-self.theta * x, -self.theta * y)
        return both + jnp.log1p(-jnp.exp(-both))


def turned_cdf(theta, u, v):
    return u - (u**-theta + (1 - v) ** -theta - 1) ** (-1 / theta)


@dataclass(frozen=True)
class Normal(jc.AbstractCopula):
    """The Gaussian copula, by the inverse of its correlation matrix's Cholesky factor."""

    whiten: jax.Array = field(metadata={"ndim": 2})
    dim: int = 3

    def _logpdf(self, u):
        x = ndtri(u)
        return (x**2 - (x @ self.whiten.T) ** 2).sum(1) / 2 + jnp.log(jnp.diag(self.whiten)).sum()

    def _rosenblatt(self, u):
        return ndtr(ndtri(u) @ self.whiten.T)


def normal(dtype=np.float64):
    return Normal(jnp.asarray(np.tril(np.linalg.inv(np.linalg.cholesky(CORRELATION))), dtype))
