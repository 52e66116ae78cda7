"""Generalised Pareto tails (Pickands 1975), for NumPy arrays and JAX's alike."""

import dataclasses
from collections.abc import Hashable
from typing import final

import jax
import numpy as np

from jaxcop._util.arrays import Numbers, divide, eps, namespace
from jaxcop._util.pytree import pytree
from jaxcop._util.warn import warn
from jaxcop.models._observed import Observed
from jaxcop.models._polygon import LEAST_TIES, Tally, follow, jump

# The formulas divide by ξ, and this is as good as zero.
_LEAST_SHAPE = 1e-6
# Zhang and Stephens ask for 20 + √k points, and the estimate barely moves beyond 30.
_GRID = 64
# A tail holds at most this share of the observations that are not in a heap...
_LARGEST_SHARE = 0.2
# ...where a heap is one value with this share of them all, such as the zero of an amount.
_HEAP = 0.1
# However large the weights are, a tail rests on this many different values if there are enough.
_LEAST_VALUES = 20
# Beyond this scale, a density is a better probability of a whole number than a difference is.
_FINE_LATTICE = 300.0
# Under censoring ξ has a normal prior about 0 with this spread, which covers the tails of practice.
_SHAPE_SPREAD = 0.5
# With less information than this, ξ has a standard error of over 0.2.
_LEAST_INFORMATION = 25.0
# A share of an interval that holds next to no mass, and that float32 can still resolve.
_INSET = 2.0**-10


@final
@pytree
class ParetoTail:
    """The law of X above a threshold. A lower tail is kept as the upper tail of −X.

    The excess y has the hazard `1 / (σ + ξ min(y, knee))`, and is then cut off at the bound. Up to
    the knee this is the generalised Pareto law, `P(Y > y) = (1 + ξy/σ)^(−1/ξ)`. With ξ < 0 that law
    ends at `−σ/ξ`, and an estimated end would call a slightly larger value impossible. So the knee
    lies where the sample is expected to stop, and the tail goes on from there as an exponential.

    Attributes:
        threshold: Where the tail starts.
        mass: `P(X > threshold)`. Zero means that there is no tail.
        scale: σ.
        shape: ξ.
        knee: An excess, or ∞.
        bound: The greatest possible value of X, or ∞.
    """

    threshold: Numbers
    mass: Numbers
    scale: Numbers
    shape: Numbers
    knee: Numbers
    bound: Numbers

    def covers(self, x: Numbers) -> Numbers:
        """Whether x lies in the tail or beyond its bound."""
        return (x > self.threshold) & (self.mass > 0)

    def survival(self, x: Numbers) -> Numbers:
        """`P(X > x)`, where the tail `covers` x."""
        xp, cut = namespace(x), self._cut
        share = xp.maximum(xp.exp(self._log_survival(self._excess(x))) - cut, 0) / (1 - cut)
        return xp.where(x >= self.bound, 0, self.mass * share)

    def log_density(self, x: Numbers, whole: bool) -> Numbers:
        """The log density where the tail `covers` x, or the log mass of what rounds to x."""
        xp, y = namespace(x), self._excess(x)
        scale = self._scale_at(y)
        log = self._log_survival(y) - xp.log(scale)
        if whole:
            near, far = (self._log_survival(self._excess(x + half)) for half in (-0.5, 0.5))
            between = near + xp.log(-xp.expm1(xp.minimum(far - near, -eps(x))))
            log = xp.where(scale > _FINE_LATTICE, log, between)
        log = log + xp.log(xp.where(self.mass > 0, self.mass, 1) / (1 - self._cut))
        return xp.where((x > self.bound) | xp.isinf(x), -np.inf, log)

    def quantile(self, above: Numbers) -> Numbers:
        """The x with `P(X > x) = above`, for levels below `mass`."""
        xp, cut = namespace(above), self._cut
        share = xp.clip(above / xp.where(self.mass > 0, self.mass, 1), 0, 1)
        depth = -xp.log(xp.where(share > 0, cut + share * (1 - cut), 1))
        bent = xp.isfinite(self.knee)
        knee = xp.where(bent, self.knee, 0)
        rest = xp.where(bent, xp.maximum(depth + self._log_survival(knee), 0), 0)
        y = self.scale / self.shape * xp.expm1(self.shape * (depth - rest))
        x = self.threshold + y + rest * self._scale_at(knee)
        return xp.where(share > 0, xp.minimum(x, self.bound), self.bound)

    @property
    def _cut(self) -> Numbers:
        """The share of the unbounded law that lies beyond the bound."""
        xp = namespace(self.bound)
        beyond = xp.exp(self._log_survival(self._excess(self.bound)))
        return xp.where(xp.isfinite(self.bound) & (self.mass > 0), beyond, 0)

    def _excess(self, x: Numbers) -> Numbers:
        xp = namespace(x)
        inside = xp.where(x > self.bound, self.bound, x)
        return xp.where(xp.isfinite(inside) & (x > self.threshold), inside - self.threshold, 0)

    def _scale_at(self, y: Numbers) -> Numbers:
        xp = namespace(y)
        return xp.maximum(self.scale + self.shape * xp.minimum(y, self.knee), eps(y) * self.scale)

    def _log_survival(self, y: Numbers) -> Numbers:
        xp = namespace(y)
        before = xp.minimum(y, self.knee)
        growth = xp.maximum(self.shape * before / self.scale, eps(y) - 1)
        return -xp.log1p(growth) / self.shape - (y - before) / self._scale_at(y)


Tails = tuple[ParetoTail, ParetoTail]


def fit_tails(
    column: Observed,
    tally: Tally,
    graph: tuple[Numbers, Numbers],
    bounds: tuple[float, float],
    whole: bool,
    name: Hashable,
) -> Tails:
    """The lower and the upper tail of a column whose middle is the polygon `graph`.

    Each takes the `min(n/5, 3√n)` outermost of n observations, as in Vehtari et al. (2024), not
    counting censored ones. A side whose extreme is a heap of exact values, or lies on its bound,
    gets no tail. Outside a trace, one that censoring leaves too little of warns.
    """
    xp, counts = namespace(tally.values), tally.once_each
    light = counts < _HEAP * counts.sum()
    n, running = xp.where(light, counts, 0).sum(), xp.cumsum(tally.bounded)
    most = xp.where(light, tally.bounded, 0).sum() / 2
    k, last = xp.minimum(xp.minimum(_LARGEST_SHARE * n, 3 * xp.sqrt(n)), most), tally.size - 1
    least = xp.clip(tally.size // 5, 1, _LEAST_VALUES)
    low = xp.maximum(xp.searchsorted(running, k, side="right").astype(np.int32), least)
    high = xp.minimum(xp.searchsorted(running, running[-1] - k).astype(np.int32), last - least)
    high = xp.maximum(high, 0)
    half = 0.5 if whole else 0.0
    # The mass beyond the last interval lies on its end, so a threshold must stay just inside that.
    inset = 0.0 if whole else _INSET * (tally.ends - tally.starts)
    starts = xp.minimum(tally.values - half, tally.starts + inset)
    ends = xp.maximum(tally.values + half, tally.ends - inset)
    bounded = ~column.left & ~column.right
    middles = (column.lower + column.values) / 2

    def tail(sign: int, edges: Numbers, place: Numbers, mass: Numbers) -> ParetoTail:
        censored, extreme = (column.right, graph[0][-1]) if sign > 0 else (column.left, graph[0][0])
        threshold, bound = sign * edges[place], sign * xp.asarray(bounds[sign > 0], n.dtype) + half
        # A whole number that is censored from above is below the next one.
        x = sign * (middles + xp.where(censored, half, 0))
        hidden = xp.where(censored, column.counts, 0) > 0
        cut, goes_on = ((hidden & rows).any() for rows in (x > threshold, x >= sign * extreme))
        heap = xp.where(bounded & (column.lower == extreme), column.counts, 0).sum() >= LEAST_TIES
        closed = (heap & (jump(*graph, extreme) > 0) & ~goes_on) | (sign * extreme >= bound)

        # A cap hides the values that tell most about ξ, so the fit reaches further in for others.
        beyond, information = _information(tally, sign)
        enough = (information >= k) | (beyond >= most)
        inner = xp.where(enough, sign * edges, (sign * edges).min()).max()
        inner = xp.where(cut, xp.minimum(inner, threshold), threshold)
        known = xp.where(sign * edges >= inner, information, 0).max()
        thin = (cut & (known < xp.minimum(_LEAST_INFORMATION, k / 2))) | (most == 0)
        if xp is np and thin and hidden.any() and not closed:
            warn(
                f"Column {name!r} is so heavily censored that its exact values cannot support "
                f"{'an upper' if sign > 0 else 'a lower'} Pareto tail. Quantiles past them are a "
                "guess. Give Joint.fit a family in margins, or leave out tails."
            )
        weights = xp.where((x > inner) & (bounded | censored), column.counts, 0)
        mass = xp.where(closed | (most == 0), 0, mass)
        fitted = _fit(inner, mass, bound, x - inner, weights, censored)
        # The excess over a higher threshold has the same law but for its scale.
        rise = threshold - inner
        knee, scale = xp.maximum(fitted.knee - rise, 0), fitted._scale_at(rise)
        moved = dataclasses.replace(fitted, threshold=threshold, scale=scale, knee=knee)
        return jax.tree.map(xp.asarray, moved)

    low = xp.minimum(low, high)
    return (
        tail(-1, starts, low, follow(*graph, starts[low], "left")[0]),
        tail(1, ends, high, 1 - follow(*graph, ends[high], "right")[0]),
    )


def _information(tally: Tally, sign: int) -> tuple[Numbers, Numbers]:
    """For each value, how many uncensored ones lie further out, and what they tell about ξ.

    The log hazard of a Pareto law falls along the depth `−log P(X > x)` with the slope ξ. So, as in
    a regression, the information is the sum of squares of the depths about their mean.
    """
    xp, level = namespace(tally.values), (tally.below + tally.up_to) / 2
    depth = -xp.log(xp.maximum(1 - level if sign > 0 else level, eps(level)))
    count, first, second = (
        xp.cumsum(terms[::-sign])[::-sign] - terms
        for terms in (tally.bounded, tally.bounded * depth, tally.bounded * depth**2)
    )
    return count, second - divide(first**2, count)


def _fit(
    threshold: Numbers,
    mass: Numbers,
    bound: Numbers,
    y: Numbers,
    weights: Numbers,
    censored: Numbers,
) -> ParetoTail:
    """Fit the excesses y by the posterior mean of θ = ξ/σ (Zhang & Stephens 2009).

    For a given θ the best ξ is `Σ log(1 + θy) / k`, where the sum is over all excesses and k counts
    those that are not censored. The law that ends at the bound is taken if it is about as likely.
    """
    xp = namespace(y)
    if xp is np and weights.any():
        y, weights, censored = (array[weights > 0] for array in (y, weights, censored))
    mass = xp.where(weights.sum() > 0, mass, 0)
    y = xp.where(weights > 0, y, 0)
    unit = xp.where(y.max() > 0, y.max(), 1)
    y, seen = y / unit, xp.where(censored, 0, weights)
    k = xp.maximum(seen.sum(), 1)

    def profile(theta: Numbers) -> tuple[Numbers, Numbers]:
        logs = xp.log1p(xp.maximum(theta[:, None] * y[None], eps(y) - 1))
        shape = (logs * weights[None]).sum(axis=1) / k
        shape = xp.where(shape == 0, theta, shape)
        return shape, k * (xp.log(theta / shape) - 1) - (logs * seen[None]).sum(axis=1)

    def off_zero(theta: Numbers) -> Numbers:
        return xp.where(xp.abs(theta) < _LEAST_SHAPE, _LEAST_SHAPE, theta)

    order = xp.argsort(y)
    quartile = y[order][xp.searchsorted(xp.cumsum(weights[order]), weights.sum() / 4)]
    steps = (np.sqrt(_GRID / (np.arange(_GRID) + 0.5)) - 1).astype(y.dtype)
    grid = off_zero(steps / (3 * xp.where(quartile > 0, quartile, 1)) - 1)
    shapes, likelihoods = profile(grid)
    likelihoods -= xp.where((seen < weights).any(), (shapes / _SHAPE_SPREAD) ** 2 / 2, 0)
    posterior = xp.exp(likelihoods - likelihoods.max())
    free = (grid * posterior).sum() / posterior.sum()

    bounded = xp.isfinite(bound) & (mass > 0)
    pinned = -unit / xp.where(bounded, bound - threshold, 2 * unit)
    thetas = xp.stack([off_zero(free), pinned])
    shapes, likelihoods = profile(thetas)
    # Akaike's price of the parameter that the bound saves is one.
    ends = bounded & (likelihoods[1] > likelihoods[0] - 1) & (pinned < -_LEAST_SHAPE)
    theta, shape = (xp.where(ends, pair[1], pair[0]) for pair in (thetas, shapes))
    knee = xp.expm1(xp.minimum(shape, 0) * xp.log1p(k)) / theta
    knee = xp.where(ends | (shape > 0), np.inf, unit * knee)
    return ParetoTail(threshold, mass, unit * shape / theta, shape, knee, bound)
