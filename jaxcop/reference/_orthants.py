"""The elliptical cdfs that reduce to integrals in one or two dimensions."""

import math
from functools import reduce
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.unit import Unit
from jaxcop._util.arrays import eps
from jaxcop._util.derivatives import with_value
from jaxcop._util.quadrature import gauss
from jaxcop.reference._laws import Law, ndtr
from jaxcop.reference._special import integrate, sign

# The sizes of the rules are the least that reach an absolute error of 10⁻¹⁰.
_UNIT = np.array([0.0, 1.0])
_PLACKETT_RULE, _PLACKETT_POWER = gauss(_UNIT, 104), 6
_FACTOR_RULE = gauss(_UNIT, 56)
_SCALE_NODES = 80


class Pair(Protocol):
    """What Plackett's identity needs of an `Elliptical`."""

    @property
    def _pair_rho(self) -> Array: ...
    def _law(self) -> Law: ...
    def _radial_tail(self, square: Array) -> Array: ...
    def _conditional(self, u: Unit, v: Unit) -> Unit: ...


def _plackett(cop: Pair, u: Array, v: Array) -> Array:
    """The cdf as the nearer Fréchet bound, less the integral of `∂C/∂ρ` from ρ to that bound.

    With `t² = (1 − |ρ|)/(1 + |ρ|)`, the integrand is `P(|z|² > (1 + t²)(a/t² + b))/(π(1 + t²))`,
    where `a` and `b` are the squared half difference and half sum of the quantiles.
    """
    rho, (x, y) = cop._pair_rho, cop._law().quantile(Unit(jnp.stack([u, v])))
    side = sign(rho)
    a, b = ((x - side * y) / 2) ** 2, ((x + side * y) / 2) ** 2
    end = jnp.sqrt((1 - side * rho) / (1 + side * rho))
    # The integrand climbs from 0 at t ≈ √a, however small that is: crowd the nodes there.
    (s, w), p = _PLACKETT_RULE, _PLACKETT_POWER
    keep = s**p > eps(u) / 64  # The others add less than rounding, and could overflow.
    t, weights = (end * jnp.asarray(c[keep], u.dtype) for c in (s**p, p * s ** (p - 1) * w))
    nodes = jnp.stack([1 + t**-2, 1 + t**2], axis=1)
    gap = integrate(lambda c: cop._radial_tail(c[0] * a + c[1] * b), nodes, weights / (1 + t**2))
    low, high = jnp.minimum(u, v), jnp.maximum(u, v)
    return jnp.where(rho < 0, jnp.maximum(low - (1 - high), 0), low) - side * gap / math.pi


@jax.custom_jvp
def pair_cdf(cop: Pair, u: Array, v: Array) -> Array:
    """The cdf of a pair, by Plackett's (1954) identity."""
    return _plackett(cop, u, v)


@pair_cdf.defjvp
def _pair_cdf_jvp(
    primals: tuple[Pair, Array, Array], tangents: tuple[Pair, Array, Array]
) -> tuple[Array, Array]:
    # The bound has a kink that the integral cancels, but a quadrature's derivative would not.
    (cop, u, v), (dcop, du, dv) = primals, tangents
    _, slope = jax.jvp(lambda cop: _plackett(cop, u, v), (cop,), (dcop,))
    first, second = cop._conditional(Unit(jnp.stack([u, v])), Unit(jnp.stack([v, u]))).value
    return pair_cdf(cop, u, v), slope + first * du + second * dv


def normal_orthant(rho: Array, x: Array) -> Array:
    """`∫ φ(z) Π Φ((xᵢ − √ρ z)/√(1 − ρ)) dz`, the product running over the first axis."""
    # The root has no derivative at 0, though the integral has.
    load, noise = jnp.sqrt(with_value(rho, jnp.maximum(rho, eps(rho)))), jnp.sqrt(1 - rho)
    # Integrate only where φ is not 0 and the product is neither 0 nor 1, so as to resolve both.
    least = jnp.min(x, axis=0)
    low, high = (
        lax.stop_gradient(jnp.clip((least + k * noise) / load, -7.5, 7.5)) for k in (-7, 7)
    )

    def integrand(node: Array) -> Array:
        z = low + (high - low) * node
        factors = (ndtr((column - load * z) / noise) for column in x)
        return reduce(jnp.multiply, factors, jnp.exp(-(z**2) / 2))

    nodes, weights = (jnp.asarray(c, x.dtype) for c in _FACTOR_RULE)
    return ndtr(low) + (high - low) * integrate(integrand, nodes, weights) / math.sqrt(2 * math.pi)


def student_orthant(rho: Array, df: Array, x: Array) -> Array:
    """As `normal_orthant`, for Student variables over the root of `df`."""
    # Mix normal orthants over the log of √(χ²/ν), wherever its density exceeds e⁻²⁵, by the
    # trapezoidal rule in a variable that stretches the long left tail.
    fixed = lax.stop_gradient(df)
    reach, unit = 25 / fixed + 5 / jnp.sqrt(fixed), 3 / jnp.sqrt(fixed)
    ends = jnp.arcsinh(-reach / unit), jnp.arcsinh(jnp.log1p(2 * reach) / (2 * unit))
    t = jnp.linspace(*ends, _SCALE_NODES, dtype=x.dtype)
    log_scale = unit * jnp.sinh(t)
    weights = jnp.cosh(t) * jnp.exp(df * (log_scale - jnp.expm1(2 * log_scale) / 2))
    scales = jnp.sqrt(df) * jnp.exp(log_scale)
    return integrate(lambda s: normal_orthant(rho, s * x), scales, weights / weights.sum())
