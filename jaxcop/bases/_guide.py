"""Invert polygons at very many points on a CPU, by a guide table (Chen & Asau 1974).

A binary search passes over the points once for each step. A *guide* holds the answer for each cell
of the given variable and each bucket of levels, and only the cells next to that one are tried. The
few points that lie in none of them are searched for afterwards.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import stored
from jaxcop._util.search import TailBuckets, locate, within
from jaxcop._util.stencil import Stencil, lookup
from jaxcop.bases._polygons import Knots, Polygons

# The levels of a guide, and how many cells are tried from each of its entries. On the default fit
# of Clayton's copula, these miss one point in 70,000.
_LEVELS, _TRIED = TailBuckets(depth=14, digits=4), 3
# A guide costs a search for each entry, so it pays only with several times as many points.
_POINTS_PER_ENTRY = 8
# Beyond this, the indices of the points would come close to the end of int32.
_MOST_POINTS = 2**30
# A cell must fit in a byte, and fewer than nine are found in as few steps without a guide.
_FEWEST_CELLS, _MOST_CELLS = 9, 256
# Missed points are searched for with their neighbours in groups of this many, so many at a time.
_GROUP, _GROUPS_AT_ONCE = 16, 256


def guide_pays(given: Knots, own: Knots, n: int) -> bool:
    """Whether `guided_quantile` beats a binary search, for variables with these knots."""
    fits = len(given) - 1 <= _MOST_CELLS and _FEWEST_CELLS <= len(own) - 1 <= _MOST_CELLS
    return fits and _POINTS_PER_ENTRY * len(given) * _LEVELS.size <= n <= _MOST_POINTS


def guided_quantile(
    polygons: Polygons, knots: Knots, stencil: Callable[[Array, Array], Stencil], x: Array, q: Array
) -> Array:
    """The q-quantiles given x, a variable on `knots` that blends by `stencil(cell, x)`."""
    rows, cells = len(knots) - 1, len(polygons.knots) - 1
    usable = ~jnp.isnan(polygons.integrals).any()

    def search(x: Array, q: Array) -> Array:
        return polygons.quantile([stencil(locate(knots, x), x)], q)

    def unpack(both: Array) -> tuple[list[Stencil], Array]:
        """Two bytes hold the cells of both variables, and all else is cheaper found again."""
        row = within((both >> 8).astype(np.int32), rows)
        return [stencil(row, x)], (both & 255).astype(np.int32)

    def look_up() -> Array:
        row = locate(knots, x)
        cell = lookup(guide, row * _LEVELS.size + _LEVELS(q)).astype(np.int32)
        return ((row << 8) + cell).astype(np.uint16)

    def advance() -> Array:
        given, cell = unpack(guess)
        ahead = (within(cell, cells - _TRIED + 1) + k for k in range(1, _TRIED))
        return sum(((shares.below(given, i) < q).astype(np.uint16) for i in ahead), guess)

    row = np.repeat(np.arange(rows, dtype=np.int32), _LEVELS.size)
    middles = (np.add(knots[1:], knots[:-1]) / 2).astype(x.dtype)[row]
    given = [stencil(jnp.asarray(row), jnp.asarray(middles))]
    levels = jnp.asarray(np.tile(_LEVELS.centres().astype(q.dtype), rows))
    centre = polygons.reach(given, levels * polygons.total(given, levels)).cell
    guide = within(centre - _TRIED // 2, cells - _TRIED + 1).astype(np.uint8)

    shares = polygons.normalised()
    guess = stored(usable, look_up)
    given, cell = unpack(stored(usable, advance))
    place, found = polygons.reach_in(given, q * polygons.total(given, q), within(cell, cells))
    quantiles = jnp.where(found, place.point(polygons.knots), -1)
    return _mend(quantiles, lambda i: search(lookup(x, i), lookup(q, i)))


def _mend(values: Array, solve: Callable[[Array], Array]) -> Array:
    """`values` with each negative one replaced by `solve` at its index."""
    n, groups = len(values), len(values) // _GROUP
    missed = values[: groups * _GROUP].reshape(groups, _GROUP).min(axis=1) < 0
    # The last group, which is short, always counts as missed.
    running = jnp.cumsum(jnp.append(missed, True), dtype=np.int32)

    def some_groups(turn: Array, values: Array) -> Array:
        ranks = turn * _GROUPS_AT_ONCE + jnp.arange(1, _GROUPS_AT_ONCE + 1, dtype=np.int32)
        starts = _GROUP * jnp.searchsorted(running, ranks).astype(np.int32)
        index = jnp.minimum(starts[:, None] + np.arange(_GROUP, dtype=np.int32)[None], n - 1)
        return values.at[index.ravel()].set(solve(index.ravel()))

    return lax.fori_loop(np.int32(0), -(-running[-1] // _GROUPS_AT_ONCE), some_groups, values)
