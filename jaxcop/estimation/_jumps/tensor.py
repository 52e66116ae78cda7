"""Let a smooth tensor jump between categories, where the counts say that it should.

A smooth density cannot be zero on one side of a step and large on the other, so it leaks into
combinations of categories that never occur. The cure is a finer tensor, with knots at the steps,

    B = smooth fit × Π ratios × margins.

There is a table of ratios for each pair of axes of which one has steps, and one for all the
discrete axes together. A continuous axis enters twice: by its stretches between jumps, and hat by
hat. A ratio has a gamma prior of mean 1, as in Clayton & Kaldor (1987), mixed with a spike near 0
for cells that cannot occur. The prior of each table is chosen by marginal likelihood. The tables
are fitted by turns, with the rows shared among the cells by EM. The knots depend on the data, so
all this runs on the host, and compiles nothing.
"""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import expit, gammaln, logit, ndtri

from jaxcop._copula.tensor.copula import Copula
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import along, divide, dtype_of, outer
from jaxcop.bases import Basis
from jaxcop.bases._basis import cross_gram
from jaxcop.bases._steps import Steps
from jaxcop.estimation._jumps.knots import Finer, Staircase, finer_basis

# The default tensor of eight variables has 1.7 million coefficients.
_MOST_COEFFICIENTS = 2**21
# The prior's strengths, in observations for each cell.
_STRENGTHS = 2.0 ** np.arange(-4, 14)
# The prior's chances that a cell cannot occur, and the mean ratio of such a cell.
_SPIKES, _SPIKE_MEAN = (1e-9, 0.003, 0.01, 0.03, 0.1, 0.3, 0.6), 0.01
# The log Bayes factor at which a table of ratios is taken up: Kass and Raftery's "strong".
_EVIDENCE = 3.0
# Rows whose boxes agree to this fraction of a standard deviation are handled as one.
_FINENESS = 16
_MOST_SWEEPS = 40
# The sweeps stop when no cell moves by this share of its standard error.
_TOLERANCE = 0.05
# Margins within this of uniform are repaired, which leaks as little into the empty cells.
_UNIFORM, _MOST_SCALINGS = 1e-5, 200


class _Axis(NamedTuple):
    """One variable of the finer tensor.

    Attributes:
        basis: Its functions.
        classes: For each row, which of the distinct boxes it has.
        means: `(boxes, size)`: the means of the functions over each of those.
        stretches: For each function, how many jumps lie before it.
    """

    basis: Basis
    classes: np.ndarray
    means: np.ndarray
    stretches: np.ndarray


class _Table(NamedTuple):
    """Which axes a table of ratios spans, and whether a ratio covers a whole stretch of them."""

    axes: tuple[int, ...]
    coarse: bool


def sharpen(copula: Copula, sample: Sample, stairs: Sequence[Staircase]) -> Copula:
    """A tensor on hats with jumps added to suit its sample, or the same object if it needs none."""
    weights = np.asarray(sample.weights, float)
    nobs = weights.sum()
    bases, jumps = zip(*_finer_bases(copula.bases, stairs, nobs), strict=True)
    stepped = [k for k, basis in enumerate(bases) if basis is not copula.bases[k]]
    if not stepped:
        return copula
    boxes = (np.asarray(end, float)[weights > 0].T for end in (sample.lower, sample.upper))
    axes = list(map(_axis, bases, jumps, *boxes))
    transfers = list(map(_transfer, copula.bases, bases))
    table = _apply(np.asarray(copula.coefficients, float), transfers)
    volumes = outer([basis.mass for basis in bases])

    pairs = itertools.combinations(range(len(bases)), 2)
    groups: list[tuple[int, ...]] = [pair for pair in pairs if set(pair) & set(stepped)]
    discrete = tuple(k for k in stepped if isinstance(bases[k], Steps))
    if len(discrete) > 2 and math.prod(len(axes[k].means) for k in discrete) <= 8 * volumes.size:
        groups.append(discrete)
    continuous = set(stepped) - set(discrete)
    tables = [_Table(g, True) for g in groups if set(g) <= set(stepped) and set(g) & continuous]
    tables += [_Table(group, False) for group in groups]
    shares = _fit_ratios(table * volumes, axes, tables, weights[weights > 0])
    if shares is None:
        return copula
    coefficients = with_uniform_margins(shares / volumes, bases).astype(dtype_of(copula))
    return Copula(jax.device_put(coefficients), bases)


def with_uniform_margins(density: np.ndarray, bases: Sequence[Basis]) -> np.ndarray:
    """Coefficients with nearly uniform margins, made a copula's by Sinkhorn's scaling."""
    masses = [basis.mass for basis in bases]
    shares = np.maximum(density, np.finfo(np.float32).tiny) * outer(masses)
    for _ in range(_MOST_SCALINGS):
        if _scale(shares, masses) < _UNIFORM:
            break
    # Slices that are still too heavy are scaled down, and what is missing is spread independently.
    _scale(shares, masses, most=1)
    missing = [np.maximum(mass - _margin(shares, (k,)), 0) for k, mass in enumerate(masses)]
    shares += outer([missing[0], *(divide(part, part.sum()) for part in missing[1:])])
    return shares / outer(masses)


def _scale(shares: np.ndarray, masses: Sequence[np.ndarray], most: float = np.inf) -> float:
    """Match each margin of `shares` in turn, in place. The result is the largest relative error."""
    error, axes, half = 0.0, tuple(range(shares.ndim)), shares.ndim // 2
    # Half of the axes at a time, on their own small margin, so that the table is read just twice.
    for side, others in ((axes[:half], axes[half:]), (axes[half:], axes[:half])):
        before = _margin(shares, side)
        product = np.ones_like(before)
        for place, k in enumerate(side):
            factors = masses[k] / _margin(before * product, (place,))
            product *= along(np.minimum(factors, most), place, len(side))
            error = max(error, np.abs(factors - 1).max())
        shares *= np.expand_dims(product, others)
    return error


def _margin(shares: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The first axes go first, since NumPy is slow to add along short rows."""
    others = [k for k in range(shares.ndim) if k not in axes]
    for gone, k in enumerate(others):
        shares = shares.sum(axis=k - gone)
    return shares


def _finer_bases(smooth: Sequence[Basis], stairs: Sequence[Staircase], nobs: float) -> list[Finer]:
    """The finer bases. While they are too large, those that grow most lose knots, and then all."""
    finer = [finer_basis(basis, own, nobs) for basis, own in zip(smooth, stairs, strict=True)]
    thrifty = [finer_basis(*pair, nobs, True) for pair in zip(smooth, stairs, strict=True)]
    for smaller in (thrifty, list(map(Finer, smooth))):
        growth = [new.basis.size / old.basis.size for new, old in zip(finer, smaller, strict=True)]
        for k in np.argsort(growth)[::-1]:
            if growth[k] > 1 and math.prod(basis.size for basis, _ in finer) > _MOST_COEFFICIENTS:
                finer[k] = smaller[k]
    return finer


def _axis(basis: Basis, jumps: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> _Axis:
    middle = (lower + upper) / 2
    marks = [np.round(_FINENESS * ndtri(end.clip(1e-9, 1 - 1e-9))) for end in (lower, upper)]
    cell = np.searchsorted(basis.breaks, middle)
    # A normal score is under 8 in size, so each mark fits in a byte.
    classes = np.unique((cell * 256 + marks[0]) * 256 + marks[1], return_inverse=True)[1]
    lower, upper = (np.bincount(classes, end) / np.bincount(classes) for end in (lower, upper))
    # The boxes may be in float32, and rounding must not carry one over a step.
    inset = np.minimum(2e-7, (upper - lower) / 2)
    stretches = np.searchsorted(jumps, basis.breaks[: basis.size], side="right")
    return _Axis(basis, classes, _means(basis, lower + inset, upper - inset), stretches)


def _means(basis: Basis, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    areas = np.maximum(basis.integrals(upper) - basis.integrals(lower), 0)
    narrow = (upper - lower < 1e-9)[:, None]
    total = np.where(narrow, 1, areas.sum(axis=1, keepdims=True))
    return np.where(narrow, basis.values((lower + upper) / 2), areas / total)


def _transfer(old: Basis, new: Basis) -> np.ndarray:
    """The coefficients of the old hats in the new functions: their means, or their heights."""
    knots = new.breaks
    if isinstance(new, Steps):
        return _means(old, knots[:-1], knots[1:])
    # One cell spans a whole heap. The heights at its ends say little of its mass, so the two hats
    # there take the old density's means.
    spans = np.diff(np.searchsorted(old.breaks, knots)) > 2
    wide = np.r_[spans, False] | np.r_[False, spans]
    return np.where(wide[:, None], cross_gram(new, old) / new.mass[:, None], old.values(knots))


def _apply(table: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """One matrix on each axis. Each product moves its axis last, so the order is restored."""
    return reduce(lambda t, matrix: np.tensordot(t, matrix, (0, 1)), matrices, table)


def _fit_ratios(
    shares: np.ndarray, axes: Sequence[_Axis], tables: Sequence[_Table], weights: np.ndarray
) -> np.ndarray | None:
    """The cells' probabilities times the fitted ratios, or `None` if no table is needed."""
    nobs = weights.sum()
    ratios: dict[_Table, np.ndarray] = {}
    counts = {group: _count([axes[k] for k in group], weights) for group, _ in tables}
    for sweep in range(_MOST_SWEEPS):
        movement = 0.0
        # A table that is not needed at first is not asked again.
        for table in list(ratios) if sweep else tables:
            own = [axes[k] for k in table.axes]
            others = tuple(k for k in range(shares.ndim) if k not in table.axes)
            fitted, old = nobs * _margin(shares, table.axes), ratios.get(table, 1.0)
            seen = _share_out(fitted, own, counts[table.axes])
            new, evidence = _ratios(seen, fitted / old, own if table.coarse else None)
            if sweep or evidence > _EVIDENCE:
                ratios[table], change = new, new / old
                shares *= np.expand_dims(change, others)
                movement = max(movement, np.max(fitted * abs(change - 1) / np.sqrt(1 + fitted)))
        if not ratios:
            return None
        _scale(shares, [axis.basis.mass for axis in axes])
        if movement < _TOLERANCE:
            break
    return shares


def _count(axes: Sequence[_Axis], weights: np.ndarray) -> np.ndarray:
    """The weight of each combination of boxes."""
    shape = [len(axis.means) for axis in axes]
    cells = np.ravel_multi_index([axis.classes for axis in axes], shape)
    return np.bincount(cells, weights, math.prod(shape)).reshape(shape)


def _share_out(fitted: np.ndarray, axes: Sequence[_Axis], counts: np.ndarray) -> np.ndarray:
    """The E step: each box's count, shared among the cells in proportion to their mass in it."""
    density = fitted / outer([axis.basis.mass for axis in axes])
    means = _apply(density, [axis.means for axis in axes])
    quotients = np.divide(counts, means, out=np.zeros_like(counts), where=means > 0)
    return density * _apply(quotients, [axis.means.T for axis in axes])


def _ratios(
    seen: np.ndarray, expected: np.ndarray, coarse: Sequence[_Axis] | None
) -> tuple[np.ndarray, float]:
    """The posterior means under the likeliest prior, and its log odds against ratios of 1."""
    if coarse is not None:
        pools = [np.eye(axis.stretches.max() + 1)[axis.stretches] for axis in coarse]
        seen, expected = (_apply(counts, [pool.T for pool in pools]) for counts in (seen, expected))
        ratios, evidence = _ratios(seen, expected, None)
        return _apply(ratios, pools), evidence
    # A cell in which next to nothing is seen or expected says nothing of the prior.
    telling = seen + expected > _SPIKE_MEAN
    cells = seen[telling], expected[telling]
    spike, slabs = _gain(*cells, 1.0, 1 / _SPIKE_MEAN), [_gain(*cells, a, a) for a in _STRENGTHS]
    evidence, a, chance = max(
        (np.logaddexp(slab + np.log1p(-chance), spike + np.log(chance)).sum(), a, chance)
        for a, slab in zip(_STRENGTHS, slabs, strict=True)
        for chance in _SPIKES
    )
    odds = _gain(seen, expected, 1.0, 1 / _SPIKE_MEAN) - _gain(seen, expected, a, a)
    never = expit(odds + logit(chance))
    means = (seen + 1) / (expected + 1 / _SPIKE_MEAN), (seen + a) / (expected + a)
    return never * means[0] + (1 - never) * means[1], evidence


def _gain(seen: np.ndarray, expected: np.ndarray, shape: float, rate: float) -> np.ndarray:
    """The log odds of Poisson counts under a gamma ratio, against a ratio of 1."""
    terms = gammaln(seen + shape) - gammaln(shape) - seen * np.log(rate + expected)
    return terms + expected - shape * np.log1p(expected / rate)
