"""A copula's functions of a point, on `(n, d)` arrays: edges, NaN and rounding are settled here."""

from collections.abc import Iterable
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop._copula.tensor.conditioning import conditional_cdf, conditional_quantile
from jaxcop._copula.tensor.evaluation import Columns, evaluate, rectangles
from jaxcop._util.arrays import columns, eps, once, side_by_side, transform
from jaxcop._util.derivatives import with_value
from jaxcop._util.search import clamp_bits
from jaxcop.bases._basis import Bases


def pdf(bases: Bases, coefficients: Array, points: Array) -> Array:
    u = columns(points)
    density = evaluate(bases, (False,) * len(bases), coefficients, _inside(u))
    rounded = jnp.where(density > -_noise(density), jnp.maximum(density, 0), density)
    outside = _any((x < 0) | (x > 1) for x in u)
    return _keep_nan(u, jnp.where(outside, 0, with_value(density, rounded)))


def logpdf(bases: Bases, coefficients: Array, points: Array) -> Array:
    density = pdf(bases, coefficients, points)
    return jnp.where(density == 0, -jnp.inf, jnp.log(jnp.where(density == 0, 1, density)))


def cdf(bases: Bases, coefficients: Array, points: Array) -> Array:
    u = columns(points)
    return _keep_nan(u, _snap(evaluate(bases, (True,) * len(bases), coefficients, _inside(u))))


def probability(bases: Bases, coefficients: Array, lower: Array, upper: Array) -> Array:
    mass = rectangles(bases, coefficients, _clamp(lower), _clamp(upper))
    return _keep_nan(columns(lower) + columns(upper), _snap(mass))


def hfunc1(bases: Bases, coefficients: Array, points: Array) -> Array:
    return _hfunc(bases, coefficients, columns(points))


def hfunc2(bases: Bases, coefficients: Array, points: Array) -> Array:
    return _hfunc(bases[::-1], coefficients.T, columns(points)[::-1])


def hinv1(bases: Bases, coefficients: Array, points: Array) -> Array:
    return _hinv(bases, coefficients, columns(points))


def hinv2(bases: Bases, coefficients: Array, points: Array) -> Array:
    return _hinv(bases[::-1], coefficients.T, columns(points)[::-1])


def rosenblatt(bases: Bases, coefficients: Array, points: Array) -> Array:
    u = columns(points)
    rest = [_hfunc(b, margin, u[: len(b)]) for b, margin in _leading_margins(bases, coefficients)]
    return side_by_side([_keep_nan(u[:1], _clamp(u[0])), *rest])


def inverse_rosenblatt(bases: Bases, coefficients: Array, points: Array) -> Array:
    w = columns(points)
    u = draws(bases, coefficients, _inside(w))
    return side_by_side([_keep_nan(w[: k + 1], x) for k, x in enumerate(u)])


def draws(bases: Bases, coefficients: Array, w: Columns) -> Columns:
    """`inverse_rosenblatt` of uniforms that are known to lie inside the cube."""
    u = w[:1]
    for leading, margin in _leading_margins(bases, coefficients):
        found = _quantile(leading, margin, (*u, w[len(u)]))
        u += (found if len(leading) == len(bases) else once(found),)
    return u


def _hfunc(bases: Bases, coefficients: Array, u: Columns) -> Array:
    return _keep_nan(u, _snap(conditional_cdf(bases, coefficients, _inside(u))))


def _hinv(bases: Bases, coefficients: Array, w: Columns) -> Array:
    return _keep_nan(w, _quantile(bases, coefficients, _inside(w)))


def _quantile(bases: Bases, coefficients: Array, w: Columns) -> Array:
    # A search through NaN still ends on some number.
    faulty = jnp.isnan(coefficients.ravel()).any()
    return jnp.where(faulty, jnp.nan, conditional_quantile(bases, coefficients, w))


def _leading_margins(bases: Bases, coefficients: Array) -> list[tuple[Bases, Array]]:
    """The copulas of the first two variables, of the first three, and so on."""
    margins = [(bases, coefficients)]
    for k in range(len(bases) - 1, 1, -1):
        margins.append((bases[:k], transform(margins[-1][1], [bases[k].mass])))
    return margins[::-1]


def _any(flags: Iterable[Array]) -> Array:
    # Column by column, since a reduction would split the fused kernel in two.
    return reduce(jnp.logical_or, flags)


def _inside(u: Columns) -> Columns:
    return tuple(map(_clamp, u))


@jax.custom_jvp
def _clamp(x: Array) -> Array:
    """`x` clamped to [0, 1]. A NaN lands on an edge, where it cannot spoil a gradient."""
    return clamp_bits(x)


_clamp.defjvps(lambda tangent, _, x: jnp.where((x >= 0) & (x <= 1), tangent, 0))


def _keep_nan(u: Columns, result: Array) -> Array:
    return jnp.where(_any(map(jnp.isnan, u)), jnp.nan, result)


def _noise(x: Array) -> float:
    return 256 * eps(x)


def _snap(x: Array) -> Array:
    """Undo a step outside [0, 1] that rounding explains. A signed density stays signed."""
    inside = jnp.clip(x, 0, 1)
    return with_value(x, jnp.where(jnp.abs(x - inside) < _noise(x), inside, x))
