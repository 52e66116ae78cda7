"""Archimedean copulas `C(u) = ψ(Σ φ(uᵢ))` in any dimension.

Strong dependence overflows the generators and independence makes them 0/0, so the formulas
are written in logarithms and in the quotients `exprel` and `logrel`.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy

from jaxcop._util.arrays import eps
from jaxcop._util.pytree import frozen, static
from jaxcop._util.quadrature import gauss
from jaxcop._util.random import open_uniform
from jaxcop._util.roots import invert
from jaxcop.reference._base import Interval, OneParameter
from jaxcop.reference._special import exprel, horner, log_exprel, logrel, sign


@frozen
class Clayton(OneParameter):
    """Clayton's copula, `C(u) = max(Σ uᵢ^−θ − d + 1, 0)^(−1/θ)`, with `τ = θ/(θ + 2)`.

    θ > −1 for `dim=2` and θ ≥ 0 beyond; 0 is independence.

    >>> from jaxcop.reference import Clayton
    >>> print(Clayton.from_tau(0.5).theta)
    2.0
    """

    theta: Any
    dim: int = static(default=2)

    _tag = "clayton"

    @staticmethod
    def _thetas(dim: int) -> Interval:
        return Interval(-1, math.inf, "()") if dim == 2 else Interval(0, math.inf, "[)")

    @staticmethod
    def _taus(dim: int) -> Interval:
        return _signed_taus(dim)

    @classmethod
    def _theta(cls, tau: Array) -> Array:
        return 2 * tau / (1 - tau)

    def _tau(self) -> Array:
        return self.theta / (self.theta + 2)

    def _log_cdf(self, *u: Array) -> tuple[Array, Array]:
        """`log C` where `C > 0` and something finite elsewhere, and which is which."""
        theta, total, support = self.theta, jnp.log(u[0]), jnp.asarray(True)
        for x in map(jnp.log, u[1:]):
            low, high = jnp.where(x < total, x, total), jnp.where(x < total, total, x)
            rest = -jnp.exp(theta * (low - high)) * high * exprel(theta * high)
            support &= theta * rest > -1
            rest = jnp.where(support, rest, 0)
            total = low - rest * logrel(theta * rest)
        return total, support

    def _distribution(self, *u: Array) -> Array:
        log_cdf, support = self._log_cdf(*u)
        return jnp.where(support, jnp.exp(log_cdf), 0)

    def _hfunc(self, u: Array, v: Array) -> Array:
        log_cdf, support = self._log_cdf(u, v)
        return jnp.where(support, jnp.exp((1 + self.theta) * (log_cdf - jnp.log(u))), 0)

    def _log_density(self, *u: Array) -> Array:
        log_cdf, support = self._log_cdf(*u)
        value = log_cdf
        for k, x in enumerate(map(jnp.log, u)):
            value += jnp.log1p(k * self.theta) + self.theta * (log_cdf - x) - x
        return jnp.where(support, value, -jnp.inf)

    def _columns(self, key: Array, n: int) -> Sequence[Array]:
        # Every conditional has a closed inverse, which spares the gamma frailty's rejection loop:
        # uₖ^−θ − 1 = e^(θ total) (e^(θ step) − 1), where `total` sums the earlier steps.
        theta = self.theta
        first, *others = open_uniform(key, (self.dim, n), theta.dtype)
        u, total = [first], -jnp.log(first)
        for k, w in enumerate(others, start=1):
            step = -jnp.log(w) / (1 + k * theta)
            weak = theta * (total + step) < 1
            small, large = jnp.where(weak, theta, 0), jnp.where(weak, 1, theta)
            y = jnp.exp(small * total) * step * exprel(small * step)
            total += step
            strong = total + jnp.log(jnp.exp(-large * total) - jnp.expm1(-large * step)) / large
            u.append(jnp.exp(-jnp.where(weak, y * logrel(jnp.maximum(small * y, -1)), strong)))
        return u


class _Positive(OneParameter):
    """A family that runs from independence at θ = 1 to comonotonicity."""

    @staticmethod
    def _thetas(dim: int) -> Interval:
        return Interval(1, math.inf, "[)")

    @staticmethod
    def _taus(dim: int) -> Interval:
        return Interval(0, 1, "[)")


@frozen
class Gumbel(_Positive):
    """Gumbel's copula, `C(u) = exp(−(Σ (−log uᵢ)^θ)^(1/θ))`, with `τ = 1 − 1/θ`.

    θ ≥ 1, and 1 is independence. There alone, `sample` has no derivative in θ.

    >>> from jaxcop.reference import Gumbel
    >>> round(float(Gumbel(2.0, dim=4).cdf(jnp.full(4, 0.5))), 6)
    0.25
    """

    theta: Any
    dim: int = static(default=2)

    _tag = "gumbel"

    @classmethod
    def _theta(cls, tau: Array) -> Array:
        return 1 / (1 - tau)

    def _tau(self) -> Array:
        return 1 - 1 / self.theta

    def _log_norm(self, *u: Array) -> Array:
        """`log(−log C)`."""
        return reduce(jnp.logaddexp, (self.theta * jnp.log(-jnp.log(x)) for x in u)) / self.theta

    def _distribution(self, *u: Array) -> Array:
        return jnp.exp(-jnp.exp(self._log_norm(*u)))

    def _hfunc(self, u: Array, v: Array) -> Array:
        x, log_norm = -jnp.log(u), self._log_norm(u, v)
        return jnp.exp(x - jnp.exp(log_norm) + (self.theta - 1) * (jnp.log(x) - log_norm))

    def _log_density(self, *u: Array) -> Array:
        theta, log_norm = self.theta, self._log_norm(*u)
        norm = jnp.exp(log_norm)
        # ψ's derivatives are ψ times polynomials in the norm, scaled here against overflow.
        k = jnp.arange(1, self.dim + 1, dtype=theta.dtype)
        a, value = (k == 1).astype(theta.dtype), -norm
        for n in range(1, self.dim):
            a = ((n * theta - k) * a + jnp.roll(a, 1)) / (n * theta)
            value += jnp.log(n * theta) - log_norm
        for x in (-jnp.log(x) for x in u):
            value += x + (theta - 1) * (jnp.log(x) - log_norm)
        return value + jnp.log(horner(a, norm))

    def _columns(self, key: Array, n: int) -> Sequence[Array]:
        # uᵢ = ψ(Eᵢ/V), with a positive stable V from Kanter's representation.
        alpha = 1 / self.theta
        angle, w, *others = open_uniform(key, (self.dim + 2, n), alpha.dtype)
        log_frailty = (  # α log V
            alpha * jnp.log(_sinpi(alpha * angle))
            + xlogy(1 - alpha, _sinpi((1 - alpha) * angle) / -jnp.log(w))
            - jnp.log(_sinpi(angle))
        )
        return [jnp.exp(-jnp.exp(alpha * jnp.log(-jnp.log(x)) - log_frailty)) for x in others]


@frozen
class Frank(OneParameter):
    """Frank's copula, `C(u) = −log(1 + Π (e^(−θuᵢ) − 1)/(e^−θ − 1)^(d−1))/θ`.

    θ is any real for `dim=2` and θ ≥ 0 beyond; 0 is independence. Beyond two dimensions `sample`
    draws a discrete frailty, so its derivative in θ does not estimate that of an expectation.

    >>> from jaxcop.reference import Frank
    >>> round(float(Frank.from_tau(-0.5).theta), 4)
    -5.7363
    """

    theta: Any
    dim: int = static(default=2)

    _tag = "frank"

    @staticmethod
    def _thetas(dim: int) -> Interval:
        return Interval(-math.inf, math.inf, "()") if dim == 2 else Interval(0, math.inf, "[)")

    @staticmethod
    def _taus(dim: int) -> Interval:
        return _signed_taus(dim)

    @classmethod
    def _theta(cls, tau: Array) -> Array:
        size = sign(tau) * tau
        x = invert(lambda x: _frank_tau(4 * x / (1 - x)), size, size)
        return sign(tau) * 4 * x / (1 - x)

    def _tau(self) -> Array:
        return sign(self.theta) * _frank_tau(sign(self.theta) * self.theta)

    def _log_factor(self, u: Array) -> Array:
        """`log a(u)`, for `a(u) = e^−φ(u) = (1 − e^(−θu))/(1 − e^−θ)`."""
        return jnp.log(u) + log_exprel(-self.theta * u) - log_exprel(-self.theta)

    def _logs(self, *u: Array) -> tuple[Array, Array]:
        """`log Πa(uᵢ)` and `−θC`."""
        # e^(−θC) = e^−θ Πa + (1 − Πa), and the bracket telescopes into positive terms, each with
        # a factor 1 − a(u) = e^(−θu) a(1 − u).
        terms, product = [], jnp.zeros_like(u[0])
        for x in u:
            terms.append(product - self.theta * x + self._log_factor(1 - x))
            product += self._log_factor(x)
        return product, reduce(jnp.logaddexp, terms, product - self.theta)

    def _distribution(self, *u: Array) -> Array:
        return _frank_value(self.theta, *self._logs(*u))

    def _hfunc(self, u: Array, v: Array) -> Array:
        return jnp.exp(self._log_factor(v) - self.theta * u - self._logs(u, v)[1])

    def _log_density(self, *u: Array) -> Array:
        exponent = self._logs(*u)[1]
        value = (1 - self.dim) * log_exprel(-self.theta) - sum(self.theta * x + exponent for x in u)
        if self.dim == 2:
            return value
        # ψ's derivatives are polylogarithms of negative order, whose numerators are Eulerian.
        k = np.arange(self.dim - 1)
        a = (k == 0).astype(float)
        for n in range(2, self.dim):
            a = ((k + 1) * a + (n - k) * np.roll(a, 1)) / n
        return value + math.lgamma(self.dim) + jnp.log(horner(a.tolist(), -jnp.expm1(exponent)))

    def _columns(self, key: Array, n: int) -> Sequence[Array]:
        theta = sign(self.theta) * self.theta
        if self.dim == 2:
            u, w = open_uniform(key, (2, n), theta.dtype)
            given = jnp.where(self.theta < 0, 1 - u, u)
            log_w, log_rest = jnp.log(w), jnp.log1p(-w) - theta * given
            log_total = jnp.logaddexp(log_w, log_rest)
            exponent = jnp.logaddexp(log_w - theta, log_rest) - log_total
            return u, _frank_value(theta, log_w - log_total, exponent)

        # uᵢ = ψ(Eᵢ/V), with a logarithmic V: geometric, with failure probability 1 − e^(−θw).
        w, wait, *others = open_uniform(key, (self.dim + 2, n), theta.dtype)
        success = jnp.exp(-theta * w)
        log_rate = jnp.log(logrel(-success)) - theta * w
        log_frailty = jnp.log(-jnp.log(wait)) - log_rate
        huge = log_frailty > -math.log(eps(theta))
        count = 1 + jnp.floor(jnp.exp(jnp.where(huge, 0, log_frailty)))
        log_frailty = jnp.where(huge, log_frailty, jnp.log(count))
        log_t = jnp.log(-jnp.log(jnp.stack(others))) - log_frailty[None]
        t = jnp.exp(log_t)
        return list(_frank_value(theta, -t, jnp.logaddexp(log_t + log_exprel(-t), -theta - t)))


@frozen
class Joe(_Positive):
    """Joe's copula, `C(u) = 1 − (1 − Π (1 − (1 − uᵢ)^θ))^(1/θ)`.

    θ ≥ 1, and 1 is independence. `sample` draws a discrete frailty, so its derivative in θ does
    not estimate that of an expectation.

    >>> from jaxcop.reference import Joe
    >>> round(float(Joe(2.0).tau), 4)
    0.3551
    """

    theta: Any
    dim: int = static(default=2)

    _tag = "joe"

    @classmethod
    def _theta(cls, tau: Array) -> Array:
        return 1 / (1 - invert(lambda x: _joe_tau(1 - x), tau, tau))

    def _tau(self) -> Array:
        return _joe_tau(1 / self.theta)

    def _logs(self, *u: Array) -> tuple[Array, Array]:
        """`z = Π (1 − (1 − uᵢ)^θ)` and `log(1 − z)`."""
        first, *others = (self.theta * jnp.log1p(-x) for x in u)
        z, log_q = -jnp.expm1(first), first
        for x in others:
            # Once z underflows, only the other branch below is used.
            log_q = jnp.logaddexp(log_q, x + jnp.log(jnp.where(z > 0.25, z, 1)))
            z *= -jnp.expm1(x)
        return z, jnp.where(z < 0.5, jnp.log1p(-jnp.where(z < 0.5, z, 0)), log_q)

    def _distribution(self, *u: Array) -> Array:
        return -jnp.expm1(self._logs(*u)[1] / self.theta)

    def _hfunc(self, u: Array, v: Array) -> Array:
        theta = self.theta
        log_ratio = jnp.log1p(-u) - self._logs(u, v)[1] / theta
        return -jnp.expm1(theta * jnp.log1p(-v)) * jnp.exp((theta - 1) * log_ratio)

    def _log_density(self, *u: Array) -> Array:
        theta, (z, log_q) = self.theta, self._logs(*u)
        # ψ's derivatives hold homogeneous polynomials in z and 1 − z, scaled against overflow.
        k = jnp.arange(1, self.dim + 1, dtype=theta.dtype)
        a, value = (k == 1).astype(theta.dtype), (1 / theta - self.dim) * log_q
        for n in range(1, self.dim):
            a = (k * a + (k - 1 - 1 / theta) * jnp.roll(a, 1)) / n
            value += jnp.log(n * theta)
        q = jnp.exp(log_q)
        polynomial = sum(a[j] * z**j * q ** (self.dim - 1 - j) for j in range(self.dim))
        return value + (theta - 1) * sum(jnp.log1p(-x) for x in u) + jnp.log(polynomial)

    def _columns(self, key: Array, n: int) -> Sequence[Array]:
        # uᵢ = ψ(Eᵢ/V), with Sibuya's V. Its tail P(V > k) = Γ(k + 1 − α)/(k! Γ(1 − α)) is so near
        # k^−α/Γ(1 − α) that inverting the latter leaves two candidates.
        alpha = 1 / self.theta
        w, *others = open_uniform(key, (self.dim + 1, n), alpha.dtype)
        level = jnp.log(w) + gammaln(1 - alpha)
        huge = -level / alpha > -math.log(eps(alpha))
        k = jnp.floor(jnp.exp(jnp.where(huge, 0, -level / alpha)))
        count = jnp.where(level < gammaln(k + 1 - alpha) - gammaln(k + 1), k + 1, k)
        log_frailty = jnp.where(huge, -level / alpha, jnp.log(jnp.maximum(count, 1)))
        log_t = jnp.log(-jnp.log(jnp.stack(others))) - log_frailty[None]
        t = jnp.exp(log_t)
        log_q = jnp.where(t < 1, log_t + log_exprel(-t), jnp.log1p(-jnp.exp(-jnp.maximum(t, 0.5))))
        return list(-jnp.expm1(alpha * log_q))


def _signed_taus(dim: int) -> Interval:
    return Interval(-1, 1, "()") if dim == 2 else Interval(0, 1, "[)")


def _sinpi(x: Array) -> Array:
    return jnp.sin(math.pi * jnp.minimum(x, 1 - x))


def _frank_value(theta: Array, log_a: Array, exponent: Array) -> Array:
    """`−log(1 − (1 − e^−θ) a)/θ`, given that logarithm as `exponent`, good only away from 0."""
    small = jnp.abs(exponent) < 0.5
    y = jnp.exp(jnp.where(small, log_a + log_exprel(-theta), -jnp.inf))
    return jnp.where(small, y * logrel(-theta * y), -exponent / jnp.where(small, 1, theta))


def _frank_tau(theta: Array) -> Array:
    """`1 − 4/θ + (4/θ²) ∫ t/(eᵗ − 1) dt` over [0, θ], for θ ≥ 0."""
    small, large = jnp.where(theta < 2, theta, 0), jnp.where(theta < 2, 2, theta)
    # Lambert's continued fraction for x coth x − 1 takes the cancellation out of the integrand.
    s, weights = (jnp.asarray(x, theta.dtype) for x in gauss(np.array([0.0, 1.0]), 10))
    fraction = jnp.full_like(s, 19)
    for odd in range(17, 1, -2):
        fraction = odd + (small * s / 2) ** 2 / fraction
    k = jnp.arange(1, 19, dtype=theta.dtype)
    debye = math.pi**2 / 6 - jnp.sum(jnp.exp(-k * large) * (large / k + 1 / k**2))
    return jnp.where(
        theta < 2, small * jnp.sum(weights * s**2 / fraction), 1 - 4 / large + 4 * debye / large**2
    )


def _joe_tau(alpha: Array) -> Array:
    """`1 − Σ 2α/((k + 1)(k + 2α))` over k ≥ 1, for α = 1/θ."""
    # Subtracting the series at α = 1, which sums to 1, makes independence exact.
    count = 256
    k = jnp.arange(1, count + 1, dtype=alpha.dtype)
    head = jnp.sum(k / ((k + 1) * (k + 2) * (k + 2 * alpha)))
    # The rest nearly telescopes; this sums it with an error of order count⁻⁵.
    middle = count + 1 + alpha
    tail = (count + 1) / ((count + 2) * middle) + alpha**2 / (3 * middle**3)
    return 2 * (1 - alpha) * (head + tail)
