"""Boxes under an elliptical copula, by separation of variables (Genz 1992; Genz and Bretz 2002).

Each variable in turn is drawn within its side, given those before it. The product of the sides'
conditional probabilities is an unbiased estimate of the box's. It varies least if the narrowest
sides come first, and not at all while they are points, or once they are the whole interval.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop._copula import numerical
from jaxcop._copula.unit import Unit
from jaxcop._util.arrays import matmul
from jaxcop.reference._laws import Law, pick
from jaxcop.reference._special import least


class _Sides(NamedTuple):
    """A box's sides along the first axis, with their ends as quantiles of the margin."""

    low: Array
    high: Array
    open_below: Array
    open_above: Array
    point: Array
    log_scale: Array  # Of a side's width, or of the margin's density at a point.


def draw(laws: Law, factor: Array, lower: Unit, upper: Unit, levels: Unit) -> tuple[Unit, Array]:
    """Points `(d, n)` in boxes `(d, n)` or `(d, 1)`, and the log of each one's weight.

    Args:
        laws: Of the spherical coordinates, stacked.
        factor: The Cholesky factor of the correlations, with the variables in the order to draw.
        lower: The boxes' lower corners.
        upper: Their upper corners.
        levels: Independent uniforms, `(d, n)`.
    """
    margin = pick(laws, 0)
    sides = _sides(margin, lower, upper)

    def step(carry: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], Array]:
        (z, spread), (k, law, loadings, side, level) = carry, row
        centre, scale = matmul(loadings, z), loadings[k] * spread
        a, b = (side.low - centre) / scale, (side.high - centre) / scale
        zero = Unit(jnp.zeros_like(a))
        low, high = (
            zero.where(side.open_below, law.cdf(a)),
            zero.flipped.where(side.open_above, law.cdf(b)),
        )
        mass = high.minus(low)
        # So far out that the probability underflows, the nearer end stands for the side.
        lost = ~(mass > least(mass))
        nearer = jnp.where(side.open_above | (~side.open_below & (a + b > 0)), a, b)
        known = side.point | lost
        inner = law.quantile(level.where(known, low.towards(high, level)).inside)
        score = jnp.where(known, nearer, inner)
        at_point = law.logpdf(score) - jnp.where(
            side.point, jnp.log(scale), jnp.log1p(jnp.abs(score))
        )
        log_mass = jnp.where(known, at_point, jnp.log(jnp.where(known, 1, mass)))
        own = spread * score
        return (z.at[k].set(own), law.widen(spread, own)), log_mass - side.log_scale

    start = jnp.zeros_like(levels.value), jnp.ones_like(levels.value[0])
    rows = jnp.arange(len(factor), dtype=jnp.int32), laws, factor, sides, levels
    (z, _), logs = lax.scan(step, start, rows)
    found = lower.towards(upper, levels).where(sides.point, margin.cdf(matmul(factor, z)))
    return found, logs.sum(axis=0)


def propose(
    laws: Law, correlations: Array, lower: Array, upper: Array, levels: Array
) -> tuple[Array, Array]:
    """`AbstractCopula._propose`. The rows of a pool are alike, so they share one order."""
    order = jnp.argsort(jnp.mean(upper - lower, axis=0))
    box = Unit(lower.T[order]), Unit(upper.T[order])
    u, log_weights = draw(laws, _factor(correlations, order), *box, Unit(levels.T).inside)
    return jnp.clip(u.value[jnp.argsort(order)].T, lower, upper), log_weights


def log_weights(laws: Law, correlations: Array, lower: Array, upper: Array, levels: Array) -> Array:
    """`Reference._log_weights`, with each box's variables in an order of its own."""

    def one(lower: Array, upper: Array, levels: Array) -> Array:
        order = jnp.argsort(upper - lower)
        box = Unit(lower[order, None]), Unit(upper[order, None])
        return draw(laws, _factor(correlations, order), *box, Unit(levels.T))[1]

    return jax.vmap(one)(lower, upper, levels)


def _factor(correlations: Array, order: Array) -> Array:
    return jnp.linalg.cholesky(correlations[order][:, order])


def _sides(margin: Law, lower: Unit, upper: Unit) -> _Sides:
    point = numerical.is_point(lower.value, upper.value)
    half = Unit(jnp.full_like(lower.value, 0.5))
    middle, below, above = lower.towards(upper, half), lower.value <= 0, upper.rest <= 0
    below, above = below & ~point, above & ~point
    ends = [middle.where(point | open_, end) for open_, end in ((below, lower), (above, upper))]
    low, high = margin.quantile(Unit.join(jnp.stack, ends).inside)
    log_width = jnp.log(jnp.where(point, 1, upper.minus(lower)))
    return _Sides(low, high, below, above, point, jnp.where(point, margin.logpdf(low), log_width))
