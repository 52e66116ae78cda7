"""Fit one of SciPy's families to a column by maximum likelihood.

SciPy's own `fit` makes one search, in the data's units, from shapes of 1, and reports no failure.
Here the coordinates have no units and keep the support around the data, and there are many starts.
"""

import itertools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from jaxcop._util.arrays import is_concrete
from jaxcop._util.warn import warn
from jaxcop.models._empirical import Bounds, read_bounds
from jaxcop.models._law import Margin
from jaxcop.models._observed import Observed
from jaxcop.models._polygon import LEAST_TIES
from jaxcop.models._units import Units

# The discrete families, each with a first guess from the mean and the variance.
_COUNTS: dict[str, Callable[[float, float], list[float]]] = {
    "bernoulli": lambda mean, _: [mean],
    "geom": lambda mean, _: [1 / mean],
    "poisson": lambda mean, _: [mean],
    "nbinom": lambda mean, variance: [
        size := mean**2 / max(variance - mean, mean / 10),
        size / (size + mean),
    ],
}
# The families whose maximum SciPy has in closed form: with free ends, and with a given lower one.
_SOLVED = {False: ("norm", "expon", "uniform", "laplace"), True: ("gamma", "lognorm")}
# The shapes that are tried. At exactly 1, many densities change their behaviour at an end.
_SHAPES = (-3.0, -0.6, -0.15, 0.1, 0.35, 0.8, 1.6, 4.0, 15.0)
_MOST_GUESSES = 40
# The best guesses are searched from until two searches agree, to this many nats in all.
_MOST_SEARCHES = 5
_AGREEMENT = 0.01
# A density may be infinite at its end, so a free end stays this share of a spacing off the data.
_CLEARANCE = 1e-6
# A value whose density, times the distance to its neighbour, exceeds this has become an atom.
_SPIKE = 100.0


def fit_family(
    name: Hashable, family: Margin, units: Units, column: Observed, bounds: Bounds | None
) -> Margin:
    """The member of `family` with the greatest likelihood, given the weights and the censoring.

    A bound of the user's pins an end that the support always has, and limits any other.
    """
    if not is_concrete(column):
        raise ValueError(
            f"SciPy cannot fit the margin of {name!r} under jit, vmap or grad. Call Joint.fit "
            'outside them, or use tails="pareto".'
        )
    if units.labels is not None or np.dtype(units.dtype).kind in "mM":
        raise ValueError(
            f"Column {name!r} holds labels or times, which SciPy's {family.name} cannot describe. "
            "Convert it to numbers, or leave its margin to be empirical."
        )
    if not hasattr(family, "fit") and family.name not in _COUNTS:
        raise _misfit(name, family, f"of the discrete families only {list(_COUNTS)} are fitted")
    read_bounds(name, units, column, bounds)
    low, high = bounds or (None, None)
    limits = np.array([-np.inf if low is None else low, np.inf if high is None else high], float)
    data = _Data.of(column, units)
    with np.errstate(all="ignore"):
        best = _solved(family, data, limits) or _search(_Chart(family, data, limits))
        if best.beyond(family, limits).any():
            # An end that moves with the shape has crossed a bound, so the best one lies on it.
            pinned = _search(_Chart(family, data, limits, best.beyond(family, limits)))
            best = pinned if np.isfinite(pinned.loss) else best
        if not np.isfinite(best.loss):
            on_bound = ", such as one on a bound" if np.isin(limits, data.exact).any() else ""
            raise _misfit(name, family, f"some of its values are impossible{on_bound}")
        if (beyond := best.beyond(family, limits)).any():
            raise _misfit(name, family, f"its support goes beyond the bound {limits[beyond][0]:g}")
        fitted = family(*best.parameters)
        if not best.converged or data.has_spike(fitted):
            warn(
                f"The search for the best {family.name} of column {name!r} found no maximum of the "
                "likelihood, so this margin may fit badly. Heaps of tied values, or an end without "
                "a bound, can cause that. Give bounds or another family, or leave it empirical."
            )
    return fitted


class _Data:
    """The distinct exact values and ranges of a column, in its own units, with their shares."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, counts: np.ndarray) -> None:
        exact = lower == upper
        self.exact, index = np.unique(lower[exact], return_inverse=True)
        self.counts = np.bincount(index, counts[exact])
        self.ranges, index = np.unique(np.c_[lower, upper][~exact], axis=0, return_inverse=True)
        self.range_counts, self.total = np.bincount(index.ravel(), counts[~exact]), counts.sum()
        self.plain = exact.all() and np.ptp(counts) == 0
        # One finite number for each row, to start from.
        ends = np.where(np.isinf(lower), upper, lower), np.where(np.isinf(upper), lower, upper)
        self.points, self.weights = (ends[0] + ends[1]) / 2, counts
        # A support must reach below the least upper end, and above the greatest lower one.
        self.extremes = np.array([upper.min(), lower.max()])

    @classmethod
    def of(cls, column: Observed, units: Units) -> "_Data":
        censored = np.any(column.left | column.right | (column.lower < column.values))
        # The masses allow for gaps that depend on the other columns.
        counts = np.asarray(column.counts if censored else column.masses)
        lower, upper = (units.origin + units.step * x for x in (column.lower, column.values))
        lower, upper = np.where(column.left, -np.inf, lower), np.where(column.right, np.inf, upper)
        return cls(lower[counts > 0], upper[counts > 0], counts[counts > 0])

    def loss(self, family: Margin, parameters: list[float]) -> float:
        """Minus the mean log-likelihood, or ∞."""
        log_density = family.logpdf if hasattr(family, "fit") else family.logpmf
        total = np.sum(self.counts * log_density(self.exact, *parameters))
        if len(self.ranges):
            below, above = (tail(self.ranges.T, *parameters) for tail in (family.cdf, family.sf))
            masses = np.where(below[0] < 0.5, below[1] - below[0], above[0] - above[1])
            total += np.sum(self.range_counts * np.log(masses))
        return -total / self.total if np.isfinite(total) else np.inf

    def has_spike(self, fitted: Margin) -> bool:
        """Whether a density has collapsed on a heap."""
        heaps = self.counts >= LEAST_TIES * self.weights.min()
        if not hasattr(fitted, "pdf") or not hasattr(fitted.dist, "fit") or len(self.exact) < 2:
            return False
        spacings = np.gradient(self.exact)[heaps]
        return bool(np.any(fitted.pdf(self.exact[heaps]) * spacings > _SPIKE))


class _Found(NamedTuple):
    loss: float
    parameters: list[float]
    converged: bool = True

    def beyond(self, family: Margin, limits: np.ndarray) -> np.ndarray:
        """For each end of the support, whether it crosses its limit by more than rounding."""
        slack = 1e-12 * (abs(limits) + np.abs(self.parameters[family.numargs :]).sum())
        return np.array([-1, 1]) * (family.support(*self.parameters) - limits) > slack


class _Chart:
    """Coordinates without units or limits: one for each shape, then up to two for the position.

    Those two are the logs of the free ends' distances from the data, the log of the scale, or the
    location, as far as the ends that are `pinned` to the user's limits leave them open.
    """

    def __init__(
        self, family: Margin, data: _Data, limits: np.ndarray, pinned: np.ndarray | None = None
    ) -> None:
        self.family, self.data, self.limits = family, data, limits
        self.placed = hasattr(family, "fit")
        always = np.isfinite([family.a, family.b]) & self.placed
        self.pinned = (always & np.isfinite(limits)) | (False if pinned is None else pinned)
        # Pareto's support starts at its scale. A bound of 0 is then its location, and not its end.
        self.scaled = bool(self.pinned[0] and limits[0] == 0 and family.a > 0)
        self.ends = always | self.pinned

        grid = np.array(list(itertools.product(_SHAPES, repeat=family.numargs)))
        self.grid = grid[~np.isnan(family.support(*grid.T)[0] + np.zeros(len(grid)))]
        self.signed, self.fraction = (self.grid < 0).any(axis=0), (self.grid < 1).all(axis=0)

        levels = [0.1, 0.5, 0.9]
        self.deciles = np.quantile(data.points, levels, weights=data.weights, method="inverted_cdf")
        self.spread = np.ptp(self.deciles) or np.ptp(data.points) or 1.0
        values = np.unique(data.points)
        spacings = np.diff(values)[[0, -1]] if len(values) > 1 else self.spread
        clearance = np.maximum(_CLEARANCE * spacings, 16 * np.spacing(abs(data.extremes)))
        self.nearest = data.extremes + np.array([-1, 1]) * clearance

    def parameters(self, t: np.ndarray) -> list[float]:
        """The shapes, the location and the scale at the coordinates t."""
        shapes, rest = t[: self.family.numargs], iter(t[self.family.numargs :])
        positive = np.where(self.fraction, 1 / (1 + np.exp(-shapes)), np.exp(shapes))
        shapes = np.where(self.signed, np.sinh(shapes), positive)
        if not self.placed:
            return shapes.tolist()
        standard = self.family.support(*shapes)
        ends = [
            self.limits[side]
            if self.pinned[side] and not (self.scaled and side == 0)
            else self.nearest[side] + (2 * side - 1) * self.spread * np.exp(next(rest))
            for side in np.flatnonzero(self.ends)
        ]
        if len(ends) == 2:
            scale = (ends[1] - ends[0]) / (standard[1] - standard[0])
        else:
            scale = ends[0] / standard[0] if self.scaled else self.spread * np.exp(next(rest))
        if not ends:
            return [
                *shapes.tolist(),
                float(self.deciles[1] + self.spread * next(rest)),
                float(scale),
            ]
        loc = 0.0 if self.scaled else ends[0] - standard[self.ends.argmax()] * scale
        return [*shapes.tolist(), float(loc), float(scale)]

    def guesses(self) -> list[np.ndarray]:
        """Coordinates for a spread of shapes, each placed to match the data's deciles."""
        if not self.placed:
            x, weights = self.data.points, self.data.weights
            mean = np.average(x, weights=weights)
            guess = _COUNTS[self.family.name](mean, np.average((x - mean) ** 2, weights=weights))
            return [self._of_shapes(np.array(guess))]
        chosen = np.random.default_rng(0).permutation(len(self.grid))[:_MOST_GUESSES]
        return [np.r_[self._of_shapes(row), self._position(row)] for row in self.grid[chosen]]

    def _of_shapes(self, shapes: np.ndarray) -> np.ndarray:
        positive = np.log(np.where(self.fraction, shapes / (1 - shapes), shapes))
        return np.where(self.signed, np.arcsinh(shapes), positive)

    def _position(self, shapes: np.ndarray) -> list[float]:
        family, deciles = self.family, self.deciles
        standard, ends = family.ppf([0.1, 0.5, 0.9], *shapes), np.array(family.support(*shapes))
        scale, side = self.spread / np.ptp(standard), self.pinned.argmax()
        if self.pinned.any() and deciles[1] != self.limits[side]:
            scale = (deciles[1] - self.limits[side]) / (
                standard[1] - ends[side] * (not self.scaled)
            )
        loc = deciles[1] - scale * standard[1]
        gaps = np.array([-1, 1]) * (loc + scale * ends - self.nearest) / self.spread
        free = self.ends & ~(self.pinned & [not self.scaled, True])
        # An end that would cut off some of the data starts just beyond them.
        near = 0.01 * (min(1, self.nearest[0] / self.spread) if self.scaled else 1)
        t = np.log(np.maximum(gaps[free], near)).tolist()
        if not self.ends.all() and not self.scaled:
            t.append(np.log(scale / self.spread))
        return t if self.ends.any() else [*t, (loc - deciles[1]) / self.spread]


def _solved(family: Margin, data: _Data, limits: np.ndarray) -> _Found | None:
    pinned = bool(np.isfinite(limits[0]))
    if not data.plain or family.name not in _SOLVED[pinned] or np.isfinite(limits[1]):
        return None
    if limits[0] == data.extremes[0]:
        return None
    parameters = list(
        map(float, family.fit(data.points, **({"floc": limits[0]} if pinned else {})))
    )
    loss = data.loss(family, parameters)
    return _Found(loss, parameters) if np.isfinite(loss) else None


def _search(chart: _Chart) -> _Found:
    """Descend from the best guesses: by BFGS, and by Nelder and Mead where that meets a corner."""
    from scipy.optimize import minimize

    def loss(t: np.ndarray) -> float:
        return chart.data.loss(chart.family, chart.parameters(t))

    guesses = sorted(((loss(t), t) for t in chart.guesses()), key=lambda pair: pair[0])
    best = _Found(guesses[0][0], chart.parameters(guesses[0][1]))
    for count, (value, t) in enumerate(guesses[:_MOST_SEARCHES]):
        if np.isinf(value) or not len(t):
            break
        found = minimize(loss, t, method="BFGS", options={"gtol": 1e-6, "maxiter": 200})
        converged = found.fun <= value and abs(found.jac).max() < 1e-5
        if not converged:
            t = found.x if found.fun < value else t
            simplex = np.vstack([t, t + 0.1 * np.eye(len(t))])
            settings = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 1e-9}
            found = minimize(loss, t, method="Nelder-Mead", options=settings)
            converged = found.success
        agreed = count > 0 and abs(found.fun - best.loss) * len(chart.data.points) < _AGREEMENT
        if found.fun < best.loss:
            best = _Found(found.fun, chart.parameters(found.x), converged)
        if agreed:
            return best._replace(converged=True)
    return best


def _misfit(name: Hashable, family: Margin, reason: str) -> ValueError:
    return ValueError(
        f"SciPy's {family.name} cannot be fitted to column {name!r}: {reason}. Choose another "
        f"family, give it its parameters as in stats.{family.name}(...), or leave it empirical."
    )
