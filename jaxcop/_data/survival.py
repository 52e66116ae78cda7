"""The likeliest distribution of one censored column, as masses on its slots.

Every function takes the `Spans` of that column and the weights of its rows, zero for a gap. The
masses add up to the weights.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._data.spans import Spans
from jaxcop._util.arrays import Numbers, divide, eps, matmul, namespace
from jaxcop._util.krylov import solve_symmetric
from jaxcop._util.stages import stage
from jaxcop._util.stencil import lookup
from jaxcop._util.tally import tally

# Only columns that hold nothing but intervals come near this, and by then their distribution
# function moves by far less than its sampling error.
_MAX_STEPS = 2000


def kaplan_meier(spans: Spans, weights: Numbers, slots: int) -> Array:
    """The product-limit estimate for exact and right-censored values.

    Each censored value hands its weight on to all that lie to its right (Efron 1967).
    """
    xp = namespace(weights)
    ended = tally(spans.start, xp.where(spans.exact, weights, 0), slots)
    lost = tally(spans.start, xp.where(spans.exact, 0, weights), slots)
    heirs = xp.cumsum((ended + xp.pad(lost[1:], (0, 1)))[::-1])[::-1]
    growth = xp.exp(xp.cumsum(xp.log1p(divide(lost, heirs))))
    beyond = xp.sum(xp.where(heirs == 0, lost * growth, 0))
    return ended * growth + xp.where(np.arange(slots) == slots - 1, beyond, 0)


class _Search(NamedTuple):
    masses: Array
    previous: Array
    run: Array
    steps: Array
    excess: Array


@stage(2)
def turnbull(spans: Spans, weights: Numbers, slots: int) -> Array:
    """Turnbull's (1976) self-consistent estimate, for ranges of any kind.

    His iteration shares each row's weight among its slots in proportion to their masses. Here it
    has Nesterov's momentum, in the logarithms. The derivative is that of the fixed point.
    """
    total = weights.sum()
    counted = tally(spans.start, jnp.where(spans.exact, weights, 0), slots) / total
    shares = jnp.where(spans.exact, 0, weights) / total

    def score(masses: Array) -> Array:
        """The gradient of the mean log-likelihood, which at the maximum is 1 wherever mass is."""
        cdf = jnp.cumulative_sum(masses, include_initial=True)
        inside = lookup(cdf, spans.stop) - lookup(cdf, spans.start)
        claims = shares / jnp.maximum(inside, eps(cdf))
        steps = tally(spans.start, claims, slots) - tally(spans.stop, claims, slots)
        return jnp.maximum(jnp.cumsum(steps), 0) + divide(counted, masses)

    def step(state: _Search) -> _Search:
        trend = jnp.clip(divide(state.masses, state.previous, 1.0), 0.5, 2)
        ahead = state.masses * trend ** (state.run / (state.run + 3))
        ahead = ahead / ahead.sum()
        slope = score(ahead)
        masses = jnp.where(ahead > 0, jnp.maximum(ahead * slope, eps(ahead) ** 2), 0)
        uphill = matmul(slope - 1, masses - state.masses) > 0
        # The largest slope bounds what the mean log-likelihood can still gain.
        return _Search(
            masses,
            state.masses,
            jnp.where(uphill, state.run + 1, 0),
            state.steps + 1,
            slope.max() - 1,
        )

    def search(_: Callable[[Array], Array], masses: Array) -> Array:
        start = _Search(masses, masses, jnp.zeros_like(total), jnp.int32(0), jnp.ones_like(total))
        tolerance = eps(total) ** 0.6
        return lax.while_loop(
            lambda state: (state.excess > tolerance) & (state.steps < _MAX_STEPS), step, start
        ).masses

    start = _innermost(spans, lax.stop_gradient(weights), slots).astype(total.dtype)
    found = lax.stop_gradient(search(score, start / start.sum()))
    # In units of √mass the equation's Jacobian is symmetric, with eigenvalues from 0 to 1.
    scale = jnp.sqrt(found)
    slack = lax.stop_gradient(jnp.maximum(1 - score(found), 0)) + eps(found) ** 0.5

    def residual(change: Array) -> Array:
        return scale * (1 - score(found + scale * change)) + slack * change

    change = lax.custom_root(residual, jnp.zeros_like(found), lambda _, zero: zero, solve_symmetric)
    return total * (found + scale * change)


def _innermost(spans: Spans, weights: Numbers, slots: int) -> Array:
    """The slots at which a range ends and no other has ended since the last one began.

    Mass anywhere else could move to one of these and lie in more ranges.
    """
    index = jnp.arange(slots, dtype=jnp.int32)
    begins, ends = (tally(slot, weights, slots) > 0 for slot in (spans.start, spans.home))
    last_begin, last_end = (lax.cummax(jnp.where(flags, index, -1)) for flags in (begins, ends))
    return ends & (last_begin > jnp.roll(last_end, 1).at[0].set(-1))
