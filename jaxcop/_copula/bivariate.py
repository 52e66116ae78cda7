"""What follows from a pair's density and its first conditional, by rules in one dimension."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula import edges
from jaxcop._copula.hooks import Hooks, Side, Sides
from jaxcop._copula.numerical import at_all, is_point, is_rounding
from jaxcop._util.arrays import clamp, divide, eps
from jaxcop._util.blocks import map_blocks
from jaxcop._util.quadrature import gauss
from jaxcop._util.roots import invert

# The rule on each piece of an integral over one variable.
_PIECE = gauss(np.array([0.0, 1.0]), 40)


def hfunc2(copula: Hooks, u: Array) -> Array:
    """`∫c(s, u₂) ds` up to u₁."""

    def block(u: Array) -> Array:
        s, weights = _nodes(jnp.zeros_like(u[:, 0]), u[:, 0], u[:, 1:])
        density = jnp.exp(at_all(copula._logpdf, _pairs(s, u[:, 1:])))
        return u[:, 0] * jnp.sum(weights * density, axis=1)

    return map_blocks(block, u, 3 * len(_PIECE.nodes))


def hinv2(copula: Hooks, u: Array) -> Array:
    """Search for the root of `hfunc2`."""
    level, given = u[:, 0], u[:, 1]
    return invert(lambda s: copula._hfunc_given(1, _pairs(edges.inside(s), given)), level, level)


def mass(copula: Hooks, lower: Array, upper: Array) -> Array:
    """The integral, over the first side, of the conditional probability of the second."""

    def block(box: tuple[Array, Array]) -> Array:
        lower, upper = box
        ends = jnp.stack([lower[:, 1], upper[:, 1]], axis=1)
        s, weights = _nodes(lower[:, 0], upper[:, 0], ends)
        low, high = at_all(partial(edges.hfunc1, copula), _pairs(s[None], ends.T[..., None]))
        return (upper - lower)[:, 0] * jnp.sum(weights * (high - low), axis=1)

    return map_blocks(block, (lower, upper), 10 * len(_PIECE.nodes))


def log_mean_density(copula: Hooks, lower: Array, upper: Array) -> Array:
    """From the density, a conditional or the mass, as none, one or both sides are wide."""
    centre, width, point = (lower + upper) / 2, upper - lower, is_point(lower, upper)
    at_centre = edges.logpdf(copula, centre)

    def averaged() -> Array:
        # The mean along the wider side, at the middle of the other.
        second = width[:, 1] >= width[:, 0]
        ends = jnp.stack([lower, upper])
        along_second = at_all(
            partial(edges.hfunc1, copula), _pairs(centre[None, :, 0], ends[..., 1])
        )
        along_first = at_all(
            partial(edges.hfunc2, copula), _pairs(ends[..., 0], centre[None, :, 1])
        )
        low, high = jnp.where(second[None], along_second, along_first)
        line = ~point.all(axis=1) & ~is_rounding(low, high)
        total = edges.probability(copula, lower, upper)
        box = ~point.any(axis=1) & (total > 256 * eps(total) * upper.min(axis=1))
        size = jnp.where(box, width[:, 0] * width[:, 1], jnp.where(line, width.max(axis=1), 1))
        mean = jnp.where(box, total, jnp.where(line, high - low, 1)) / size
        return jnp.where(box | line, jnp.log(mean), at_centre)

    return lax.cond(point.all(), lambda: at_centre, averaged)


def conditional_quantiles(
    copula: Hooks, sides: Sides, in_turn: bool, lower: Array, upper: Array, levels: Array
) -> Array:
    """As `AbstractCopula._conditional_quantiles`, exactly."""
    known, lows, highs, found = list(sides), list(lower.T), list(upper.T), list(lower.T)
    for k, other in ((0, 1), (1, 0)):
        if sides[k] is Side.POINT:
            continue
        low, high, level = lows[k], highs[k], levels[:, k]
        if known[other] is Side.FREE:
            v = low + level * (high - low)
        else:
            v = _given_side(copula, k, known, (low, high), (lows[other], highs[other]), level)
        found[k] = jnp.where(level == 0, low, jnp.where(level == 1, high, clamp(v, low, high)))
        if in_turn:
            known[k], lows[k], highs[k] = Side.POINT, found[k], found[k]
    u = jnp.stack(found, axis=1)
    if Side.FREE in sides:  # A condition on one variable is always possible.
        return u
    return jnp.where(edges.log_mean_density(copula, lower, upper)[:, None] > -jnp.inf, u, jnp.nan)


def _given_side(
    copula: Hooks,
    k: int,
    sides: list[Side],
    within: tuple[Array, Array],
    given: tuple[Array, Array],
    level: Array,
) -> Array:
    """The quantile of variable k `within` one interval, `given` that the other lies in another."""

    def points(own: Array, other: Array) -> Array:
        return _pairs(other, own) if k else _pairs(own, other)

    (low, high), (start, end) = within, given
    hfunc, hinv = (partial(kernel, copula, given=1 - k) for kernel in (edges.hfunc, edges.hinv))
    middle, target = (start + end) / 2, level
    if sides[k] is Side.RANGE:
        a, b = jax.vmap(lambda v: hfunc(points(v, middle)))(jnp.stack([low, high]))
        target = a + level * (b - a)
    given_middle = hinv(points(target, middle))
    if sides[1 - k] is Side.POINT:
        return given_middle

    def below(share: Array) -> Array:
        return edges.probability(
            copula, points(low, start), points(low + share * (high - low), end)
        )

    total = below(jnp.ones_like(level))
    # A range can be an atom's, or a single value, and too narrow for a difference of masses.
    point = is_point(start, end) | (total <= 0)
    guess = lax.stop_gradient(edges.inside(divide(given_middle - low, high - low)))
    share = invert(lambda share: jnp.where(point, share, divide(below(share), total)), level, guess)
    return jnp.where(point, given_middle, low + share * (high - low))


def _pairs(first: Array, second: Array) -> Array:
    return jnp.stack(jnp.broadcast_arrays(first, second), axis=-1)


def _nodes(low: Array, high: Array, ridges: Array) -> tuple[Array, Array]:
    """Nodes and weights, each `(n, m)`, for a mean over each `[low, high]`.

    A copula changes fastest near the edges and the two diagonals. So the rule is even in logits,
    and is cut at `ridges` and at their mirror images, towards which its nodes crowd.
    """

    def logit(u: Array) -> Array:
        u = edges.inside(u)
        return jnp.log(u) - jnp.log1p(-u)

    end, cuts = logit(high)[:, None], logit(ridges)
    # What lies further below the upper end than this weighs less than rounding.
    reach = jnp.minimum(end, 0) + float(np.log(eps(end)))
    start = jnp.maximum(logit(jnp.maximum(low, jnp.finfo(low.dtype).tiny))[:, None], reach)
    cuts = jnp.sort(lax.stop_gradient(jnp.concatenate([cuts, -cuts], axis=1)), axis=1)
    breaks = jnp.concatenate([start, clamp(cuts, start, end), end], axis=1)
    t, w = _PIECE
    shares, slopes = (
        jnp.asarray(x, low.dtype)[None, None] for x in (t**2 * (3 - 2 * t), 6 * t * (1 - t) * w)
    )
    lengths = jnp.diff(breaks, axis=1)[..., None]
    z = (breaks[:, :-1, None] + lengths * shares).reshape(len(low), -1)
    # The floor lets an interval without width be a point.
    weights = ((lengths + eps(z) ** 2) * slopes).reshape(len(low), -1)
    weights *= jax.nn.softmax(jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z), axis=1)
    return edges.inside(jax.nn.sigmoid(z)), weights / weights.sum(axis=1, keepdims=True)
