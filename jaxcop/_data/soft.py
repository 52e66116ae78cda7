"""Ranks that are differentiable in the data, and a warning for those that are not."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jaxcop._data.sample import Sample
from jaxcop._data.table import Table
from jaxcop._util.arrays import clamp, divide, eps
from jaxcop._util.blocks import pad_rows
from jaxcop._util.stencil import lookup
from jaxcop._util.tally import tally
from jaxcop._util.warn import warn

# There are √n windows up to this many, by which a soft rank is within 10⁻³ of the hard one.
_MOST_WINDOWS = 256


def soften(table: Table, ranked: Sample) -> Sample:
    """Replace ranks by a smooth, increasing function of the data that stays close to them.

    Each column is sorted and averaged in overlapping windows. The polygon from the windows' mean
    values to their mean normal scores then stands for `Φ⁻¹ ∘ F`. So a value that moves by dx gains
    `f(x) (dx − the mean dx of its neighbours)` in rank, as it does in the population. The windows
    are set by rank, so they follow the column's location, scale and skew.

    A censored value, a gap and a tie wider than a window keep their boxes.
    """
    rows, exact = len(ranked.weights), table.gather(lambda column: column.exact)
    if table.traced:
        x = table.stacked.values.astype(table.dtype)
    else:
        # In float64 on the host, so that a large offset or unit costs no digits.
        x = table.gather(lambda column: column.values.astype(float))
        x = np.where(np.isfinite(x) & ~table.missing, x, np.nan)
        x = x - np.nanmedian(x, axis=0)
        x = (x / np.nanmax(np.abs(x), axis=0, initial=np.finfo(float).tiny)).astype(table.dtype)
    return _soften(pad_rows(x, rows, 0), pad_rows(exact, rows, 0), ranked)


@jax.jit
def _soften(x: Array, exact: Array, ranked: Sample) -> Sample:
    in_columns = jax.vmap(_column, (1, 1, 1, 1, None), 1)
    lower, upper = in_columns(x, exact, ranked.lower, ranked.upper, ranked.weights)
    return dataclasses.replace(ranked, lower=lower, upper=upper)


def _column(x: Array, exact: Array, lower: Array, upper: Array, weights: Array) -> list[Array]:
    n, exact = weights.sum(), exact & jnp.isfinite(x)
    weights = jnp.where(exact, weights, 0)
    x = _standardise(jnp.where(exact, x, 0), weights > 0, (lower + upper) / 2)
    ends = jnp.stack([lower, upper])
    scores = ndtri(clamp((n * ends + 0.5) / (n + 1), eps(n), 1 - eps(n)))
    windows = jnp.clip(jnp.round(jnp.sqrt(lax.stop_gradient(n))), 2, _MOST_WINDOWS)
    places = windows * _arcsine(ends)
    knots, levels, count = _window_means(places, weights[None], x[None], scores)

    i = jnp.searchsorted(lax.stop_gradient(knots), lax.stop_gradient(x)).astype(jnp.int32)
    i = jnp.clip(i - 1, 0, jnp.maximum(count - 2, 0))
    j = jnp.minimum(i + 1, count - 1)
    share = divide(x - lookup(knots, i), lookup(knots, j) - lookup(knots, i), 0.5)
    z = lookup(levels, i) + share * (lookup(levels, j) - lookup(levels, i))
    edge, wide = jnp.maximum(0.05 / n, eps(n)), places[1] - places[0] >= 1
    u = clamp(clamp(ndtr(z), *_walls(places, ends, exact & wide)), edge, 1 - edge)
    return [jnp.where(exact & ~wide, u, end) for end in (lower, upper)]


def _walls(places: Array, ends: Array, wide: Array) -> tuple[Array, Array]:
    """The ends of the `wide` ties on either side of each row, which its rank must not cross."""
    first, last = jnp.floor(places).astype(jnp.int32)
    none = jnp.zeros(_MOST_WINDOWS + 1, ends.dtype)
    below = lax.cummax(none.at[last].max(jnp.where(wide, ends[1], 0)))
    above = lax.cummin((none + 1).at[first].min(jnp.where(wide, ends[0], 1)), reverse=True)
    return lookup(below, first), lookup(above, last)


def _standardise(x: Array, used: Array, ranks: Array) -> Array:
    """For the sake of rounding alone: the result does not depend on the shift or the unit."""
    x = x - lax.stop_gradient(x[jnp.argmin(jnp.where(used, jnp.abs(ranks - 0.5), 1))])
    return divide(x, lax.stop_gradient(jnp.max(jnp.where(used, jnp.abs(x), 0))))


def _arcsine(u: Array) -> Array:
    """The scale on which ranks have even noise. Windows even in it hold few rows in the tails."""
    inner = (u > 0) & (u < 1)
    return jnp.where(inner, jnp.arcsin(jnp.sqrt(jnp.where(inner, u, 0.5))) * (2 / np.pi), u)


def _window_means(
    places: Array, weights: Array, x: Array, scores: Array
) -> tuple[Array, Array, Array]:
    """The mean value and score under each hat that holds any weight, and the count of those."""
    size, left = _MOST_WINDOWS + 2, jnp.floor(places)
    slot = jnp.stack([left, left + 1]).astype(jnp.int32).ravel()
    shares = jnp.stack([weights * (left + 1 - places), weights * (places - left)])
    mass, values, levels = (
        tally(slot, (shares * y[None]).ravel(), size) for y in (jnp.ones_like(x), x, scores)
    )
    held = mass > eps(mass) ** 0.5
    order = jnp.nonzero(held, size=size)[0]
    count = held.sum(dtype=jnp.int32)
    knots = jnp.where(jnp.arange(size, dtype=jnp.int32) < count, divide(values, mass)[order], 2)
    return knots, divide(levels, mass)[order], count


@jax.custom_jvp
def mind_the_gradient(x: Array) -> Array:
    """`x`, which is about to be ranked. To differentiate it raises a warning, and gives zero."""
    return x


@mind_the_gradient.defjvp
def _warn_of_zero(primals: tuple[Array], _: tuple[Array]) -> tuple[Array, Array]:
    warn(
        "The data are being differentiated through their ranks, whose gradient is exactly zero. "
        'For a gradient, pass margins="soft" to fit. If none is wanted, say so with '
        "jax.lax.stop_gradient(x)."
    )
    return lax.stop_gradient(primals[0]), jnp.zeros_like(primals[0])
