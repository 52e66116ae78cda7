"""A copula's functions of a point, on `(n, d)` arrays: edges, NaN and rounding are settled here."""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.conditioning import conditional_cdf, conditional_quantile
from jaxcop._copula.evaluation import Bases, evaluate, rectangles
from jaxcop._util.arrays import clamp, columns, eps, transform
from jaxcop._util.derivatives import with_value


def pdf(bases: Bases, coefficients: Array, u: Array) -> Array:
    density = evaluate(bases, (False,) * len(bases), coefficients, _inside(u))
    density = with_value(density, jnp.where(density > -_noise(u), jnp.maximum(density, 0), density))
    return _keep_nan(u, jnp.where(_any((u < 0) | (u > 1)), 0, density))


def logpdf(bases: Bases, coefficients: Array, u: Array) -> Array:
    density = pdf(bases, coefficients, u)
    return jnp.where(density == 0, -jnp.inf, jnp.log(jnp.where(density == 0, 1, density)))


def cdf(bases: Bases, coefficients: Array, u: Array) -> Array:
    return _keep_nan(u, _snap(evaluate(bases, (True,) * len(bases), coefficients, _inside(u))))


def probability(bases: Bases, coefficients: Array, corners: Array) -> Array:
    lower, upper = jnp.split(_inside(corners), 2, axis=1)
    return _keep_nan(corners, _snap(rectangles(bases, coefficients, lower, upper)))


def hfunc1(bases: Bases, coefficients: Array, u: Array) -> Array:
    return _keep_nan(u, _snap(conditional_cdf(bases, coefficients, _inside(u))))


def hfunc2(bases: Bases, coefficients: Array, u: Array) -> Array:
    return hfunc1(bases[::-1], coefficients.T, u[:, ::-1])


def hinv1(bases: Bases, coefficients: Array, w: Array) -> Array:
    quantile = conditional_quantile(bases, coefficients, _inside(w))
    # A search through NaN still ends on some number.
    return _keep_nan(w, jnp.where(jnp.isnan(coefficients).any(), jnp.nan, quantile))


def hinv2(bases: Bases, coefficients: Array, w: Array) -> Array:
    return hinv1(bases[::-1], coefficients.T, w[:, ::-1])


def rosenblatt(bases: Bases, coefficients: Array, u: Array) -> Array:
    return _in_turn(bases, coefficients, u, lambda b, c, done, k: hfunc1(b, c, u[:, : k + 1]))


def inverse_rosenblatt(bases: Bases, coefficients: Array, w: Array) -> Array:
    def step(bases: Bases, margin: Array, done: list[Array], k: int) -> Array:
        return hinv1(bases, margin, jnp.stack([*done, w[:, k]], axis=1))

    return _in_turn(bases, coefficients, w, step)


def _in_turn(bases: Bases, coefficients: Array, x: Array, step: Callable[..., Array]) -> Array:
    """Build the columns one by one, each from the margin of the variables up to it."""
    done = [clamp(x[:, 0])]
    for k in range(1, len(bases)):
        margin = transform(coefficients, [basis.mass for basis in bases[k + 1 :]])
        done.append(step(bases[: k + 1], margin, done, k))
    return jnp.stack(done, axis=1)


def _any(flags: Array) -> Array:
    # Column by column, since a reduction would split the fused kernel in two.
    return reduce(jnp.logical_or, columns(flags))


@jax.custom_jvp
def _inside(u: Array) -> Array:
    """`u` clamped to the cube. A NaN lands on an edge, where it cannot spoil a gradient."""
    # Non-negative floats are ordered as their bits. XLA fuses this clamp with the look-ups that
    # follow, whereas it would store the result of a `where`.
    ends = np.array([0, 1], u.dtype).view(f"i{u.dtype.itemsize}")
    bits = [lax.clamp(ends[0], x.view(ends.dtype), ends[1]) for x in columns(u)]
    return jnp.stack([x.view(u.dtype) for x in bits], axis=-1)


_inside.defjvps(lambda tangent, _, u: jnp.where((u >= 0) & (u <= 1), tangent, 0))


def _keep_nan(u: Array, result: Array) -> Array:
    return jnp.where(_any(jnp.isnan(u)), jnp.nan, result)


def _noise(x: Array) -> float:
    return 256 * eps(x)


def _snap(x: Array) -> Array:
    """Undo a step outside [0, 1] that rounding explains. A signed density stays signed."""
    inside = jnp.clip(x, 0, 1)
    return with_value(x, jnp.where(jnp.abs(x - inside) < _noise(x), inside, x))
