"""Condition an Archimedean copula on ranges, exactly.

Given k values whose φ add up to T, a box has a mass proportional to the difference of `ψ⁽ᵏ⁾(T + ·)`
across each of its sides. Differences across short sides would cancel, so those are integrals of the
next derivative, by Gauss's two points. Either way a side has two *atoms*, and a box of s sides 2ˢ.
"""

import itertools
import math
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.unit import Unit
from jaxcop._util.arrays import eps
from jaxcop._util.blocks import map_blocks
from jaxcop._util.roots import invert
from jaxcop.reference._special import LOG_ZERO

# Each further range doubles the work, and costs float32 most of a digit.
MOST_RANGES = 4
# A quantile is sought among the logits within this of zero, all of which float32 can hold.
_REACH = 80.0
# Gauss's two points err by (length/scale)⁴/4320, and a derivative's logarithm by 100 roundings.
_BALANCE = 4320 * 100
_LOG_NODES = np.log(0.5 + np.array([-0.5, 0.5]) / math.sqrt(3))


class Generator(Protocol):
    """What this needs of an `Archimedean`."""

    def _log_generator(self, u: Unit) -> Array: ...
    def _log_slope(self, u: Unit) -> tuple[Array, Array]: ...
    def _log_derivative(self, k: Array, log_t: Array, most: int) -> Array: ...


def quantiles(
    copula: Generator, values: Unit, lower: Unit, upper: Unit, levels: Unit, in_turn: bool
) -> Unit:
    """Quantiles within the sides of boxes, given `(n, k)` values of other variables.

    Args:
        copula: Of more than two variables.
        values: The values, perhaps none.
        lower: `(n, s)`.
        upper: `(n, s)`.
        levels: `(n, m)`, with m ≥ s. Those past the s-th are for the last side too.
        in_turn: Whether each side is replaced by its quantile before the next is found.
    """
    known, sides = values.value.shape[1], lower.value.shape[1]
    count = levels.value.shape[1]

    def block(rows: tuple[Unit, Unit, Unit, Unit]) -> Unit:
        values, lower, upper, levels = jax.tree.map(jnp.transpose, rows)
        logs = copula._log_generator(values.inside)
        log_total = jax.nn.logsumexp(jnp.pad(logs, [(1, 0), (0, 0)], constant_values=LOG_ZERO), 0)

        def step(box: tuple[Unit, Unit], row: tuple[Array, Unit]) -> tuple[tuple[Unit, Unit], Unit]:
            side, level = row
            own = (jnp.arange(sides, dtype=np.int32) == side)[:, None]
            v = _quantile(copula, known, log_total, *box, side, level)
            shrunk = tuple(v.map(lambda x: x[None]).where(own, end) for end in box)
            return shrunk if in_turn else box, v  # type: ignore[return-value]

        box = Unit(lower.value, lower.rest), Unit(upper.value, upper.rest)
        which = jnp.minimum(jnp.arange(count, dtype=np.int32), sides - 1)
        return lax.scan(step, box, (which, levels))[1].map(jnp.transpose)

    return map_blocks(block, (values, lower, upper, levels), 2**sides * (known + sides))


def _quantile(
    copula: Generator,
    known: int,
    log_total: Array,
    lower: Unit,
    upper: Unit,
    side: Array,
    level: Unit,
) -> Unit:
    """Split one side of boxes `(s, n)` so that the masses of the parts have the level's odds."""
    own = (jnp.arange(lower.value.shape[0], dtype=np.int32) == side)[:, None]
    low, high = (end.map(lambda x: x[side]) for end in (lower, upper))
    width = upper.minus(lower)
    # A point is given width one: a factor that the two masses share.
    log_width = jnp.log(jnp.where(width > 0, width, 1))

    def logit(x: Array) -> Array:
        return _REACH * (2 * x - 1)

    def odds(x: Array) -> Array:
        v = low.towards(high, Unit.from_logit(logit(x))).map(lambda x: x[None])
        lowers, uppers = [lower, v.where(own, lower)], [v.where(own, upper), upper]
        log_shares = jax.nn.log_sigmoid(jnp.stack([logit(x), -logit(x)]))
        log_widths = log_width[None] + jnp.where(own[None], log_shares[:, None], 0)
        parts = Unit.join(jnp.stack, lowers), Unit.join(jnp.stack, uppers), log_widths
        below, above = jax.vmap(lambda *box: _log_mass(copula, known, log_total, *box))(*parts)
        # Shifted, because the solver wants a positive target.
        return below - above + 2 * _REACH

    target = jnp.clip(level.log - level.log_rest, -_REACH, _REACH)
    x = invert(odds, target + 2 * _REACH, lax.stop_gradient((1 + target / _REACH) / 2))
    return low.towards(high, Unit.from_logit(logit(x)))


def _log_mass(
    copula: Generator, known: int, log_total: Array, lower: Unit, upper: Unit, log_width: Array
) -> Array:
    """Of boxes `(s, n)`, up to a factor that depends on the given values alone."""
    sides, open_ = lower.value.shape[0], lower.value <= 0
    middle = lower.towards(upper, Unit(jnp.full_like(log_width, 0.5)))
    ends = Unit.join(jnp.stack, [middle.where(open_, lower), middle, upper]).inside
    (far, centre, near), (_, log_slope, _) = copula._log_slope(ends)
    point = upper.minus(lower) <= eps(near) ** (1 / 3) * jnp.minimum(upper.value, lower.rest)
    drop = jnp.minimum(jnp.where(point, -1, near - far), -eps(near))
    log_length = jnp.where(point, log_slope + log_width, far + jnp.log(-jnp.expm1(drop)))

    # The scale on which ψ's derivatives change is least at the near corner, and for the highest.
    def derivative(orders: Array, logs: Array) -> Array:
        log_t = jnp.logaddexp(log_total[None], jax.nn.logsumexp(logs, axis=1))
        return copula._log_derivative(orders, log_t, known + sides + 1)

    highest = known + sides + np.arange(2, dtype=np.int32)[:, None]
    last, next_ = lax.stop_gradient(derivative(jnp.asarray(highest), jnp.stack([near, near])))
    limit = math.log(_BALANCE * eps(near)) / (4 + sides)
    short = point | (~open_ & (log_length + (next_ - last)[None] < limit))

    nodes = jnp.logaddexp(
        near[None], log_length[None] + _LOG_NODES.astype(near.dtype)[:, None, None]
    )
    atoms = jnp.where(
        point[None], centre[None], jnp.where(short[None], nodes, jnp.stack([near, far]))
    )
    second = np.array(list(itertools.product((False, True), repeat=sides)))[..., None]
    orders = known + short.sum(axis=0, keepdims=True, dtype=np.int32)
    logs = derivative(orders, jnp.where(second, atoms[1:], atoms[:1]))
    subtracted = second & ~short[None]
    signs = jnp.where(subtracted.sum(axis=1) % 2 == 1, -1, jnp.ones_like(logs))
    vanishes = (subtracted & open_[None]).any(axis=1)
    # The first atom is the largest. Where the signs sum to zero, `expm1` keeps the rest's digits.
    changes = jnp.where(vanishes, -1, jnp.expm1(jnp.where(vanishes, 0, logs - logs[:1])))
    total = signs.sum(axis=0) + jnp.sum(signs * changes, axis=0)
    weights = jnp.where(short, log_length - math.log(2), 0).sum(axis=0)
    return logs[0] + weights + jnp.log(jnp.maximum(total, jnp.finfo(total.dtype).tiny))
