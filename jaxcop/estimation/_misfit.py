"""Hold a fitted copula against its sample, pair by pair, where a coarse model fails first.

A solver can converge on a model that cannot follow the data. Two things are compared: Spearman's
ρ, and the *joint tail*, the chance that one variable is in its last 1% or 5% given that the other
is. Whatever ties, censoring and gaps leave open is counted in the model's favour.

Concrete values are worked by NumPy, so the check compiles nothing. Under `jit` it is dead code
unless its result is used.
"""

import enum
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.factor.copula import FactorCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import is_concrete, matmul, namespace

# An array of NumPy's or of JAX's.
Numbers = np.ndarray | Array | Any

_LEVELS = (0.01, 0.05)
_STRONG_RHO = 0.95
# Smaller gaps pass, however large the sample. Near ρ = ±1 the allowance is a share of 1 − ρ².
_HARMLESS_GAP = 0.05
_HARMLESS_SHARE = 0.2
# A gap counts from this many standard errors, plus √(2 log m) for the worst of m.
_ERRORS = 2.5
# Spearman's ρ has a standard error of (1 − ρ²)/√n times about this, even with heavy tails.
_RHO_ERROR = 1.2
# Caps that keep the check's cost far below the fit's.
_MOST_ROWS_FOR_RHO = 2**14
_MOST_ROWS_FOR_TAILS = 2**17
_MOST_COLUMNS = 256


class Scope(enum.Enum):
    """What is compared. `STRONG_RHO` is the ρ of a pair, but only near ±1, and is all but free."""

    STRONG_RHO = enum.auto()
    RHO = enum.auto()
    RHO_AND_TAILS = enum.auto()


class Check(NamedTuple):
    """How to check an estimator, and what to advise if it fails."""

    scope: Scope
    way_out: str


class Gap(NamedTuple):
    """The worst difference of one kind between a model and its sample.

    Attributes:
        largest: The largest absolute difference.
        misfit: The highest ratio of a difference to what chance, or a harmless error, would allow.
        fitted: The model's value where that ratio is highest.
        observed: The sample's value there.
        pair: The two columns there, or −1 for the mean over the pairs.
        level: The tail's probability there, or 0 for ρ.
    """

    largest: Numbers
    misfit: Numbers
    fitted: Numbers
    observed: Numbers
    pair: Numbers
    level: Numbers

    def describe(self, names: list[Any]) -> str:
        """What is wrong, in words."""
        j, k = self.pair
        where = "averaged over the pairs" if j < 0 else f"of columns {names[j]!r} and {names[k]!r}"
        what = f"{self.level:.0%} joint tail" if self.level else "Spearman's ρ"
        digits = max(2, 1 - math.floor(math.log10(abs(float(self.fitted - self.observed)))))
        return (
            f"its {what}, {where}, is {self.fitted:.{digits}f} where the sample has "
            f"{self.observed:.{digits}f}"
        )


def diagnose(
    copula: Copula | FactorCopula, sample: Sample, scope: Scope
) -> tuple[dict[str, Array], Gap | None]:
    """The diagnostics, and the worst gap if it is known now to be a misfit."""
    concrete, dtype = is_concrete(copula, sample), sample.weights.dtype
    weak: Numbers = False
    if scope is Scope.STRONG_RHO:
        table = np.asarray(copula.coefficients) if concrete else copula.coefficients
        first, second = (basis.mu.astype(table.dtype) for basis in copula.bases)
        weak = abs(12 * _dot(_dot(first, table), second) - 3) < _STRONG_RHO
        if concrete and weak:
            return {"misfit": _zero(copula.coefficients)}, None
    gaps = find_gaps(copula, sample, scope is Scope.RHO_AND_TAILS)
    worst = worst_of(list(gaps.values()))
    found = {"misfit": worst.misfit if concrete else jnp.where(weak, 0, worst.misfit)}
    if scope is not Scope.STRONG_RHO:
        found |= {f"{name}_gap": gap.largest for name, gap in gaps.items()}
    diagnostics = jax.device_put({name: x.astype(dtype) for name, x in found.items()})
    return diagnostics, worst if concrete and worst.misfit > 1 else None


@jax.jit
def _zero(like: Array) -> Array:
    """A compiled call is several times quicker than a transfer to the device."""
    return jnp.zeros((), like.dtype)


def find_gaps(copula: Copula | FactorCopula, sample: Sample, tails: bool) -> dict[str, Gap]:
    """The gaps in `"rho"` and, if asked for, in the `"tail"`."""
    if is_concrete(copula, sample):
        return _find_gaps(np.asarray, copula, sample, tails)
    return _compiled_gaps(jnp.asarray, *lax.stop_gradient((copula, sample)), tails)


def _find_gaps(
    take: Callable[[Array], Numbers], copula: Copula | FactorCopula, sample: Sample, tails: bool
) -> dict[str, Gap]:
    columns = np.unique(np.linspace(0, sample.dim - 1, _MOST_COLUMNS).round().astype(np.int32))
    rows = _Rows.of(
        jax.tree.map(take, sample), columns, _MOST_ROWS_FOR_TAILS if tails else _MOST_ROWS_FOR_RHO
    )
    model = _Pairs(copula, take(copula.coefficients), columns)
    with (
        np.errstate(all="ignore"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        rho = 12 * model.moments([basis.mu[None] for basis in model.bases]) - 3
        gaps = {"rho": _rho_gap(rho, rows)}
        if tails:
            gaps["tail"] = worst_of([_tail_gap(model, rows, level, rho > 0) for level in _LEVELS])
        xp = namespace(rows.weights)
        return {
            name: gap._replace(pair=xp.where(gap.pair < 0, -1, xp.asarray(columns)[gap.pair]))
            for name, gap in gaps.items()
        }


_compiled_gaps = jax.jit(_find_gaps, static_argnums=(0, 3))


class _Rows(NamedTuple):
    """Corners as `(d, n)`, weights that sum to one, and the sample size that they are worth."""

    lower: Numbers
    upper: Numbers
    weights: Numbers
    n: Numbers

    @staticmethod
    def of(sample: Sample, columns: np.ndarray, most: int) -> "_Rows":
        parts, count = (sample.lower, sample.upper, sample.weights), sample.weights.shape[0]
        xp, thinned = namespace(sample.weights), isinstance(count, int) and count > most
        if thinned:
            parts = tuple(xp.take(x, _spread(count, most), axis=0) for x in parts)  # type: ignore[assignment]
        lower, upper, weights = (x.astype(float) if xp is np else x for x in parts)
        total = xp.maximum(weights.sum(), 1e-30)
        weights = weights / total
        n = xp.minimum(total, 1 / xp.maximum(_dot(weights, weights), 1e-30)) if thinned else total
        return _Rows(lower.T[columns], upper.T[columns], weights, n)


@lru_cache(maxsize=16)
def _spread(count: int, most: int) -> np.ndarray:
    """Rows from all over a table, at no fixed stride that a period in the data could match."""
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False)).astype(np.int32)


class _Pairs:
    """Expectations under all pair margins of a matrix or factor copula."""

    def __init__(self, copula: Copula | FactorCopula, table: Numbers, columns: np.ndarray) -> None:
        self.factor = copula.bases[0] if isinstance(copula, FactorCopula) else None
        self.bases = copula.bases if self.factor is None else copula.bases[1:] * len(columns)
        self.dtype = table.dtype if namespace(table) is jnp else float
        self.tables: Any = self._margins(table) if self.factor is None else table[columns]

    def _margins(self, table: Numbers) -> dict[tuple[int, int], Numbers]:
        masses, margins = [basis.mass.astype(table.dtype) for basis in self.bases], {}
        for j, first in enumerate(masses[:-1]):
            rest = table = table.reshape(len(first), -1)
            for k in range(j + 1, len(masses)):
                rest = pair = rest.reshape(len(first), len(masses[k]), -1)
                for mass in masses[:k:-1]:
                    pair = _dot(pair.reshape(-1, len(mass)), mass)
                margins[j, k] = pair.reshape(len(first), -1)
                rest = _dot(masses[k], rest)
            table = _dot(first, table)
        return margins

    def moments(self, integrals: list[Numbers]) -> Numbers:
        """`E f(Uⱼ) g(Uₖ)` as `(d m, d m)`, from `∫fψ` for m functions of each variable.

        Only the blocks with j < k mean anything.
        """
        xp = np if is_concrete(self.tables, integrals) else jnp
        vectors = [xp.asarray(x, self.dtype) for x in integrals]
        if self.factor is not None:
            links = _dot(xp.stack(vectors), self.tables.mT).reshape(-1, self.factor.size)
            return _dot(_dot(links, self.factor.gram.astype(self.dtype)), links.T)
        dim, size = len(vectors), len(vectors[0])
        blocks = [[xp.zeros((size, size), self.dtype)] * dim for _ in range(dim)]
        for (j, k), table in self.tables.items():
            blocks[j][k] = _dot(_dot(vectors[j], table), vectors[k].T)
        return xp.concatenate([xp.concatenate(row, axis=1) for row in blocks])


def _rho_gap(fitted: Numbers, rows: _Rows) -> Gap:
    xp, dim = namespace(fitted), len(fitted)
    x = rows.lower + rows.upper
    x = x - _dot(x, rows.weights)[:, None]
    covariance = 3 * _dot(x * rows.weights, x.T)
    # The share of each column's variance that lies within its boxes, and can covary unseen.
    unseen = _dot((rows.upper - rows.lower) ** 2, rows.weights)
    scale = xp.sqrt(xp.diag(covariance) + unseen)
    centre, room = covariance / (scale[:, None] * scale), unseen[:, None] + unseen
    observed = xp.clip(fitted, centre - room, centre + room)
    rest = xp.maximum(1 - xp.minimum(fitted**2, observed**2), 1e-6)
    error = _RHO_ERROR * rest / xp.sqrt(rows.n)
    harmless = xp.minimum(_HARMLESS_GAP, _HARMLESS_SHARE * rest)
    j, k = (index.astype(np.int32) for index in np.triu_indices(dim, 1))
    return _judge(fitted[j, k], observed[j, k], error[j, k], harmless[j, k], np.c_[j, k], 0.0)


def _tail_gap(model: _Pairs, rows: _Rows, level: float, concordant: Numbers) -> Gap:
    """Over the four corners of each pair, and over the means of like corners of all pairs."""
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
    fill = xp.clip(end, _dot(sure, rows.weights), _dot(maybe, rows.weights)) / end
    joint = joint * (fill[:, None] + fill) / 2
    least, most = (_dot(flags * rows.weights, flags.T) for flags in (sure, maybe))
    seen, base = xp.clip(joint, least, most), xp.minimum(end[:, None], end)

    column, upper = np.divmod(np.arange(2 * dim, dtype=np.int32), 2)
    ahead, alike = column[:, None] < column, upper[:, None] == upper
    a, b = np.nonzero(ahead)
    # Counts this small are far from normal: two more of them keep the bound safe.
    error = xp.sqrt(xp.maximum(joint, seen) / rows.n + 2 / rows.n**2) / base
    model, data = ((x / base)[a, b] for x in (joint, seen))
    each = _judge(model, data, error[a, b], _HARMLESS_GAP, np.c_[column[a], column[b]], level)

    def mean_over(chosen: Numbers) -> Numbers:
        shares = chosen / (base * xp.maximum(chosen.sum(), 1))
        fitted, observed = (xp.sum(shares * x) for x in (joint, seen))
        # A row's influence. Its second term is there because ranks fix the size of each tail.
        pull = shares * least / 2
        influence = xp.sum(sure * _dot(shares, sure), axis=0)
        influence = influence - _dot((pull.sum(axis=0) + pull.sum(axis=1)) / end, sure)
        variance = _dot(influence**2, rows.weights) * xp.maximum(fitted / (observed + 1e-9), 1)
        floor = xp.sum(shares**2 * xp.maximum(joint, seen)) / 2 + 2 * shares.max() ** 2 / rows.n
        return xp.stack([fitted, observed, xp.sqrt(xp.maximum(variance, floor) / rows.n)])

    # One pair has few rows in its tails, but a tensor that is too coarse fails in all pairs alike.
    along = ahead & (concordant[column][:, column] == alike)
    groups = [along, along & alike & (upper == 0), along & alike & (upper == 1)]
    model, data, error = xp.stack([mean_over(group) for group in groups], axis=1)
    no_pair = np.full((3, 2), -1, np.int32)
    return worst_of([each, _judge(model, data, error, _HARMLESS_GAP, no_pair, level)])


def _judge(
    fitted: Numbers,
    observed: Numbers,
    error: Numbers,
    harmless: Numbers,
    pairs: np.ndarray,
    level: float,
) -> Gap:
    xp, errors = namespace(fitted), _ERRORS + math.sqrt(2 * math.log(len(pairs)))
    gap = xp.abs(fitted - observed)
    ratio = gap / xp.maximum(errors * error, harmless)
    i = xp.argmax(ratio)
    return Gap(gap.max(), ratio[i], fitted[i], observed[i], xp.asarray(pairs)[i], xp.asarray(level))


def worst_of(gaps: list[Gap]) -> Gap:
    """The gap with the highest misfit."""
    if len(gaps) == 1:
        return gaps[0]
    xp = namespace(gaps[0].misfit)
    stacked = Gap(*map(xp.stack, zip(*gaps, strict=True)))
    i = xp.argmax(stacked.misfit)
    return Gap(*(field[i] for field in stacked))._replace(largest=stacked.largest.max())


def _dot(a: Numbers, b: Numbers) -> Numbers:
    return a @ b if namespace(a) is namespace(b) is np else matmul(a, b)
