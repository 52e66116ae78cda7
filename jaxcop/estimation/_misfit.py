"""Hold a fitted copula against its sample, pair by pair, where a coarse model fails first.

A solver can converge on a model that cannot follow the data. Two things are compared: Spearman's
ρ, and the *joint tail*, the chance that one variable is in its last 1% or 5% given that the other
is. Whatever ties, censoring and gaps leave open is counted in the model's favour.

Concrete values are worked by NumPy, so the check compiles nothing. Under `jit` it is dead code
unless its result is used.
"""

import enum
import math
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial, reduce
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcop._copula.factor.copula import FactorCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import Numbers, dtype_of, namespace
from jaxcop._util.host import detach, dot, host_or_jit, to_device
from jaxcop.bases._basis import Bases

_LEVELS = (0.01, 0.05)
_STRONG_RHO = 0.95
# Smaller differences pass, however large the sample. Near ρ = ±1 the allowance is a share of
# 1 − ρ².
_HARMLESS, _HARMLESS_SHARE = 0.05, 0.2
# A difference counts from this many standard errors, plus √(2 log m) for the worst of m.
_ERRORS = 2.5
# Spearman's ρ has a standard error of (1 − ρ²)/√n times about this, even with heavy tails.
_RHO_ERROR = 1.2
# Caps that keep the check's cost far below the fit's.
_MOST_ROWS_FOR_RHO, _MOST_ROWS_FOR_TAILS, _MOST_COLUMNS = 2**14, 2**17, 256


class Scope(enum.Enum):
    """What is compared. `STRONG_RHO` is the ρ of a pair, but only near ±1, and is all but free."""

    STRONG_RHO = enum.auto()
    RHO = enum.auto()
    RHO_AND_TAILS = enum.auto()


class Check(NamedTuple):
    """How to check an estimator, and what to advise if it fails."""

    scope: Scope
    way_out: str


class _Contrast(NamedTuple):
    """One measure, in m places.

    Attributes:
        fitted: `(m,)`, the model's values.
        observed: The sample's.
        allowed: The differences that chance, or a harmless error, would explain.
        pairs: `(m, 2)`, the columns; `None` for means over the pairs.
        level: The tail's probability, or 0 for ρ.
    """

    fitted: Numbers
    observed: Numbers
    allowed: Numbers
    pairs: np.ndarray | None
    level: float = 0.0

    @property
    def gaps(self) -> Numbers:
        return namespace(self.fitted).abs(self.fitted - self.observed)

    @property
    def misfit(self) -> Numbers:
        return (self.gaps / self.allowed).max()

    def describe(self, names: Sequence[Hashable]) -> str:
        i, where = np.argmax(self.gaps / self.allowed), "averaged over the pairs"
        if self.pairs is not None:
            where = "of columns {!r} and {!r}".format(*(names[k] for k in self.pairs[i]))
        what = f"{self.level:.0%} joint tail" if self.level else "Spearman's ρ"
        digits = max(2, 1 - math.floor(math.log10(self.gaps[i])))
        return (
            f"its {what}, {where}, is {self.fitted[i]:.{digits}f} where the sample has "
            f"{self.observed[i]:.{digits}f}"
        )


def diagnose(copula: Copula | FactorCopula, sample: Sample, scope: Scope) -> dict[str, Array]:
    """`misfit` and, unless the scope is `STRONG_RHO`, the largest gap of each kind."""
    found = _diagnose(*detach((copula, sample)), scope)
    return to_device(jax.tree.map(lambda x: x.astype(sample.weights.dtype), found))


def describe(
    copula: Copula | FactorCopula, sample: Sample, scope: Scope, names: Sequence[Hashable]
) -> str:
    """The worst misfit of a concrete model, in words."""
    contrasts = _contrasts(jax.device_get(copula), jax.device_get(sample), scope)
    return max(contrasts, key=lambda contrast: contrast.misfit).describe(names)


@host_or_jit(2)
def _diagnose(copula: Copula | FactorCopula, sample: Sample, scope: Scope) -> dict[str, Numbers]:
    xp = namespace(sample.weights)
    if scope is Scope.STRONG_RHO:
        first, second = (basis.mu.astype(dtype_of(copula)) for basis in copula.bases)
        weak = abs(12 * dot(dot(first, copula.coefficients), second) - 3) < _STRONG_RHO
        if xp is np and weak:
            return {"misfit": np.zeros(())}
        return {"misfit": xp.where(weak, 0, _contrasts(copula, sample, scope)[0].misfit)}
    rho, *tails = _contrasts(copula, sample, scope)
    largest = partial(reduce, xp.maximum)
    found = {"misfit": largest(c.misfit for c in (rho, *tails)), "rho_gap": rho.gaps.max()}
    return found | ({"tail_gap": largest(c.gaps.max() for c in tails)} if tails else {})


def _contrasts(copula: Copula | FactorCopula, sample: Sample, scope: Scope) -> list[_Contrast]:
    """That of ρ, and then those of the tails."""
    tails = scope is Scope.RHO_AND_TAILS
    columns = np.unique(np.linspace(0, sample.dim - 1, _MOST_COLUMNS).round().astype(np.int32))
    rows = _Rows.of(sample, columns, _MOST_ROWS_FOR_TAILS if tails else _MOST_ROWS_FOR_RHO)
    with (
        np.errstate(all="ignore"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        model = (
            _tensor_pairs(copula) if isinstance(copula, Copula) else _factor_pairs(copula, columns)
        )
        rho = 12 * model.moments([b.mu[None].astype(rows.weights.dtype) for b in model.bases]) - 3
        contrasts = [_of_rho(rho, rows)]
        for level in _LEVELS if tails else ():
            contrasts += _of_tails(model, rows, level, rho > 0)
    return contrasts


class _Rows(NamedTuple):
    """Some of a sample."""

    columns: np.ndarray  # Which of them.
    lower: Numbers  # (columns, rows)
    upper: Numbers
    weights: Numbers  # They sum to one.
    n: Numbers  # The sample size that they are worth.

    @staticmethod
    def of(sample: Sample, columns: np.ndarray, most: int) -> "_Rows":
        parts, count = [sample.lower, sample.upper, sample.weights], sample.weights.shape[0]
        xp, thinned = namespace(sample.weights), isinstance(count, int) and count > most
        parts = [x[_spread(count, most)] for x in parts] if thinned else parts
        lower, upper, weights = (x.astype(float).T if xp is np else x.T for x in parts)
        if len(columns) < sample.dim:
            lower, upper = lower[columns], upper[columns]
        total = xp.maximum(weights.sum(), 1e-30)
        weights = weights / total
        n = xp.minimum(total, 1 / xp.maximum(dot(weights, weights), 1e-30)) if thinned else total
        return _Rows(columns, lower, upper, weights, n)


@lru_cache(maxsize=16)
def _spread(count: int, most: int) -> np.ndarray:
    """Rows from all over a table, at no fixed stride that a period in the data could match."""
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False)).astype(np.int32)


class _Pairs(NamedTuple):
    """All pair margins of a model.

    Attributes:
        bases: The functions ψ of each variable.
        moments: From `∫fψ` for m functions f of each variable to `E f(Uⱼ) g(Uₖ)`, as `(d m, d m)`.
            Only the blocks with j < k mean anything.
    """

    bases: Bases
    moments: Callable[[list[Numbers]], Numbers]


def _tensor_pairs(copula: Copula) -> _Pairs:
    table: Numbers
    rest: Numbers
    table, xp, axes = copula.coefficients, namespace(copula.coefficients), range(copula.dim)
    masses, margins = [basis.mass.astype(table.dtype) for basis in copula.bases], {}
    # An axis is summed away once its pairs are done, so a few passes over the tensor find all.
    for j, first in enumerate(masses[:-1]):
        rest = table = table.reshape(len(first), -1)
        for k in axes[j + 1 :]:
            rest = rest.reshape(len(first), len(masses[k]), -1)
            margins[j, k] = dot(rest, reduce(np.kron, masses[k + 1 :], np.ones(1, table.dtype)))
            rest = dot(masses[k], rest)
        table = dot(first, table)

    def moments(f: list[Numbers]) -> Numbers:
        zero = np.zeros((len(f[0]),) * 2, f[0].dtype)
        blocks = {(j, k): dot(dot(f[j], margin), f[k].T) for (j, k), margin in margins.items()}
        return xp.block([[blocks.get((j, k), zero) for k in axes] for j in axes])

    return _Pairs(copula.bases, moments)


def _factor_pairs(copula: FactorCopula, columns: np.ndarray) -> _Pairs:
    (factor, basis), tables = copula.bases, copula.coefficients[columns]

    def moments(f: list[Numbers]) -> Numbers:
        links = dot(namespace(tables).stack(f), tables.mT).reshape(-1, factor.size)
        return dot(dot(links, factor.gram.astype(links.dtype)), links.T)

    return _Pairs((basis,) * len(columns), moments)


def _allowance(error: Numbers, harmless: Numbers | float = _HARMLESS) -> Numbers:
    errors = _ERRORS + math.sqrt(2 * math.log(len(error)))
    return namespace(error).maximum(errors * error, harmless)


def _of_rho(fitted: Numbers, rows: _Rows) -> _Contrast:
    xp, (j, k) = namespace(fitted), np.triu_indices(len(fitted), 1)
    x = rows.lower + rows.upper
    x = x - dot(x, rows.weights)[:, None]
    # The share of each column's variance that lies within its boxes, and can covary unseen.
    unseen = dot((rows.upper - rows.lower) ** 2, rows.weights)
    x = x / xp.sqrt(dot(x**2, rows.weights) + unseen / 3)[:, None]
    fitted, centre, room = fitted[j, k], dot(x * rows.weights, x.T)[j, k], unseen[j] + unseen[k]
    observed = xp.clip(fitted, centre - room, centre + room)
    rest = xp.maximum(1 - xp.minimum(fitted**2, observed**2), 1e-6)
    harmless = xp.minimum(_HARMLESS, _HARMLESS_SHARE * rest)
    allowed = _allowance(_RHO_ERROR * rest / xp.sqrt(rows.n), harmless)
    return _Contrast(fitted, observed, allowed, rows.columns[np.c_[j, k]])


def _of_tails(model: _Pairs, rows: _Rows, level: float, concordant: Numbers) -> list[_Contrast]:
    """In the four corners of each pair, and in the means of like corners of all pairs."""
    xp, dim = namespace(rows.weights), len(rows.lower)
    # Tail 2j is the lower one of column j, and tail 2j + 1 its upper one, turned round.
    near = xp.stack([rows.lower, 1 - rows.upper], axis=1).reshape(2 * dim, -1)
    far = xp.stack([rows.upper, 1 - rows.lower], axis=1).reshape(2 * dim, -1)
    # A tail ends where a box does, so that it splits no tie.
    end = xp.where((far >= level) & (rows.weights > 0), far, 1).min(axis=1)
    sure = (far <= end[:, None]).astype(near.dtype)
    maybe = xp.maximum(sure, near < end[:, None] * (1 - 1e-4))
    cuts = xp.stack([end[::2], 1 - end[1::2]], axis=1)
    below = [basis.integrals(cut) for basis, cut in zip(model.bases, cuts, strict=True)]
    masses = [basis.mass.astype(end.dtype) for basis in model.bases]
    joint = model.moments([xp.stack([b[0], m - b[1]]) for b, m in zip(below, masses, strict=True)])
    # Under known margins a tail can hold more rows than its share, or fewer.
    fill = xp.clip(end, dot(sure, rows.weights), dot(maybe, rows.weights)) / end
    joint = joint * (fill[:, None] + fill) / 2
    least, most = (dot(flags * rows.weights, flags.T) for flags in (sure, maybe))
    seen, base = xp.clip(joint, least, most), xp.minimum(end[:, None], end)

    column, upper = np.divmod(np.arange(2 * dim, dtype=np.int32), 2)
    ahead, alike = column[:, None] < column, upper[:, None] == upper
    # Counts this small are far from normal: two more of them keep the bound safe.
    error = xp.sqrt(xp.maximum(joint, seen) / rows.n + 2 / rows.n**2)
    fitted, observed, error = ((x / base)[np.nonzero(ahead)] for x in (joint, seen, error))
    pairs = rows.columns[column[np.argwhere(ahead)]]
    each = _Contrast(fitted, observed, _allowance(error), pairs, level)

    def mean_over(chosen: Numbers) -> Numbers:
        shares = chosen / (base * xp.maximum(chosen.sum(), 1))
        fitted, observed = (xp.sum(shares * x) for x in (joint, seen))
        # A row's influence. Its second term is there because ranks fix the size of each tail.
        pull = shares * least / 2
        influence = xp.sum(sure * dot(shares, sure), axis=0)
        influence = influence - dot((pull.sum(axis=0) + pull.sum(axis=1)) / end, sure)
        variance = dot(influence**2, rows.weights) * xp.maximum(fitted / (observed + 1e-9), 1)
        floor = xp.sum(shares**2 * xp.maximum(joint, seen)) / 2 + 2 * shares.max() ** 2 / rows.n
        return xp.stack([fitted, observed, xp.sqrt(xp.maximum(variance, floor) / rows.n)])

    # One pair has few rows in its tails, but a tensor that is too coarse fails in all pairs alike.
    along = ahead & (concordant[column][:, column] == alike)
    groups = [along, along & alike & (upper == 0), along & alike & (upper == 1)]
    fitted, observed, error = xp.stack([mean_over(group) for group in groups], axis=1)
    return [each, _Contrast(fitted, observed, _allowance(error), None, level)]
