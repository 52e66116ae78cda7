"""The likeliest distribution of one censored column, as masses on its slots.

Every function takes the `Spans` of that column and the weights of its rows, zero for a gap. The
masses add up to the weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._data.spans import Spans
from jaxcop._util.arrays import Numbers, divide, eps, matmul, namespace
from jaxcop._util.krylov import solve_symmetric
from jaxcop._util.solve import solve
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
    run: Array  # Steps since the momentum was restarted.
    steps: Array
    excess: Array  # Of the largest slope over 1: a bound on what the likelihood can still gain.


@stage(2)
def turnbull(spans: Spans, weights: Numbers, slots: int) -> Array:
    """Turnbull's (1976) self-consistent estimate, for ranges of any kind.

    His iteration shares each row's weight among its slots in proportion to their masses. Here it
    has Nesterov's momentum, in the logarithms. The derivative is that of the fixed point.
    """
    total = weights.sum()
    counted = tally(spans.start, jnp.where(spans.exact, weights, 0), slots) / total
    shares = jnp.where(spans.exact, 0, weights) / total
    start = _innermost(spans, lax.stop_gradient(weights), slots)
    return total * solve(_SelfConsistent(spans, counted, shares, start))[0]


class _SelfConsistent(NamedTuple):
    """The `Problem` of masses that add up to one.

    Attributes:
        spans: Of the rows.
        counted: By slot, the share of the exact values.
        shares: By row, those of the others.
        support: Flags for the slots that may have mass.
    """

    spans: Spans
    counted: Array
    shares: Array
    support: Array

    def score(self, masses: Array) -> Array:
        """The gradient of the mean log-likelihood, which at the maximum is 1 wherever mass is."""
        start, stop, slots = self.spans.start, self.spans.stop, len(masses)
        cdf = jnp.cumulative_sum(masses, include_initial=True)
        claims = self.shares / jnp.maximum(lookup(cdf, stop) - lookup(cdf, start), eps(cdf))
        steps = tally(start, claims, slots) - tally(stop, claims, slots)
        return jnp.maximum(jnp.cumsum(steps), 0) + divide(self.counted, masses)

    def search(self) -> tuple[Array, Array]:
        """The masses, and the steps taken."""

        def step(state: _Search) -> _Search:
            trend = jnp.clip(divide(state.masses, state.previous, 1.0), 0.5, 2)
            ahead = state.masses * trend ** (state.run / (state.run + 3))
            ahead = ahead / ahead.sum()
            slope = self.score(ahead)
            masses = jnp.where(ahead > 0, jnp.maximum(ahead * slope, eps(ahead) ** 2), 0)
            run = jnp.where(matmul(slope - 1, masses - state.masses) > 0, state.run + 1, 0)
            return _Search(masses, state.masses, run, state.steps + 1, slope.max() - 1)

        def unfinished(state: _Search) -> Array:
            return (state.excess > eps(state.masses) ** 0.6) & (state.steps < _MAX_STEPS)

        even, zero = self.support.astype(self.shares.dtype), jnp.zeros((), self.shares.dtype)
        even = even / even.sum()
        end = lax.while_loop(unfinished, step, _Search(even, even, zero, jnp.int32(0), zero + 1))
        return end.masses, end.steps

    def residual(self, masses: Array) -> Array:
        return 1 - self.score(masses)

    def correction(self, masses: Array, steps: Array, residual: Array) -> Array:
        # In units of √mass the Jacobian is symmetric, with eigenvalues from 0 to 1.
        left, change = jax.linearize(self.residual, masses)
        scale = jnp.sqrt(lax.stop_gradient(masses))
        ridge = lax.stop_gradient(jnp.maximum(left, 0)) + eps(masses) ** 0.5
        move = solve_symmetric(lambda v: scale * change(scale * v) + ridge * v, scale * residual)
        return -scale * move


def _innermost(spans: Spans, weights: Numbers, slots: int) -> Array:
    """The slots at which a range ends and no other has ended since the last one began.

    Mass anywhere else could move to one of these and lie in more ranges.
    """
    index = jnp.arange(slots, dtype=jnp.int32)
    begins, ends = (tally(slot, weights, slots) > 0 for slot in (spans.start, spans.home))
    last_begin, last_end = (lax.cummax(jnp.where(flags, index, -1)) for flags in (begins, ends))
    return ends & (last_begin > jnp.roll(last_end, 1).at[0].set(-1))
