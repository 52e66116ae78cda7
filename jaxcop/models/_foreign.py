"""The adapters for SciPy's distributions, and for any object that has methods like theirs."""

from collections.abc import Sequence
from typing import final

import jax
import jax.numpy as jnp
import numpy as np

from jaxcop._data.columns import Series
from jaxcop._util.arrays import Numbers, eps, is_concrete, namespace
from jaxcop.models._law import Law, Level, Margin, as_numbers
from jaxcop.models._scipy import parameters

_CDF = ("cdf",)
_QUANTILE = ("quantile", "icdf", "ppf")
_SURVIVAL = ("sf", "ccdf")
_UPPER_QUANTILE = ("isf", "iccdf")
_LOG_DENSITY = ("logpdf", "log_prob", "logpmf")
# The levels at which a discrete margin is asked for its values.
_PROBES = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])


class Unimplemented(ValueError):
    """A margin has a method in name only."""

    @classmethod
    def of(cls, margin: Margin, name: str) -> "Unimplemented":
        """The error for the method `name`."""
        return cls(
            f"{type(margin).__name__} does not implement {name}. Use another margin, such as "
            "SciPy's version of it."
        )


@final
class Foreign(Law):
    """Any object with the methods of a distribution. A discrete one must live on the integers."""

    def __init__(self, margin: Margin) -> None:
        self.margin, self.has_atoms = margin, _is_discrete(margin)

    def fault(self) -> str | None:
        for names in (_CDF, _QUANTILE, _LOG_DENSITY):
            if not _has(self.margin, names):
                return (
                    f"needs a method {' or '.join(names)}, but {type(self.margin).__name__} has "
                    "none. Use a NumPyro or SciPy distribution, or EmpiricalMargin.fit(column)."
                )
        values = self.quantile(_PROBES) if self.has_atoms else None
        if isinstance(values, np.ndarray) and (odd := values % 1 > 0).any():
            return (
                f"is discrete but takes the value {values[odd][0]}, which is not whole. List its "
                "values, as in stats.rv_discrete(values=(values, probabilities))."
            )
        return None

    def ends(self, x: Series) -> tuple[Level, Level]:
        x = as_numbers(x)
        if not self.has_atoms:
            return (self._level(x),) * 2
        xp = namespace(x)
        return self._level(xp.ceil(x) - 1), self._level(xp.floor(x))

    def quantile(self, u: Numbers, complement: Numbers | None = None) -> Numbers:
        x = call(self.margin, _QUANTILE, u)
        if complement is not None and _has(self.margin, _UPPER_QUANTILE):
            xp = np if is_concrete(x) else jnp
            x = xp.where(u > 0.5, call(self.margin, _UPPER_QUANTILE, complement), x)
        return np.asarray(x) if is_concrete(x) else x

    def log_density(self, x: Series) -> Numbers:
        names = ("logpmf", *_LOG_DENSITY) if self.has_atoms else _LOG_DENSITY
        return call(self.margin, names, as_numbers(x))

    def _level(self, x: Numbers) -> Level:
        below = call(self.margin, _CDF, x)
        survives = _has(self.margin, _SURVIVAL)
        return Level(below, call(self.margin, _SURVIVAL, x) if survives else 1 - below)


@final
class ScipyDiscrete(Law):
    """An `rv_discrete`, frozen or not. Its values are `loc` plus whole numbers, or plus a list.

    SciPy compares values exactly, and would miss 0.1 + 3 − 0.1. So each is first given its rank.
    """

    has_atoms = True

    def __init__(self, margin: Margin) -> None:
        self.margin = margin
        self.family: Margin = getattr(margin, "dist", margin)
        self.shapes = {} if self.family is margin else parameters(margin)
        self.loc = self.shapes.pop("loc", 0)
        self.listed: np.ndarray | None = getattr(self.family, "xk", None)

    def ends(self, x: Series) -> tuple[Level, Level]:
        rank = self._rank(x, "cdf")
        lower, upper = (
            Level(self.family.cdf(k, **self.shapes), self.family.sf(k, **self.shapes))
            for k in map(self._value, (np.ceil(rank) - 1, np.floor(rank)))
        )
        return lower, upper

    def quantile(self, u: Numbers, complement: Numbers | None = None) -> Numbers:
        # A list has no far tail, and SciPy puts the level 0 below the support.
        x = Foreign(self.margin).quantile(u, complement if self.listed is None else None)
        return np.asarray(np.maximum(x, self.margin.support()[0]))

    def log_density(self, x: Series) -> Numbers:
        rank = self._rank(x, "logpmf")
        log = self.family.logpmf(self._value(np.floor(rank)), **self.shapes)
        return np.where(rank > np.floor(rank), -np.inf, log)

    def _rank(self, x: Series, purpose: str) -> np.ndarray:
        """Whole at the margin's values, to within the rounding of x, and in between elsewhere."""
        if not is_concrete(x):
            raise _on_the_host(self.margin, purpose)
        x = as_numbers(x)
        shifted = np.asarray(x, float) - self.loc
        rank = shifted
        if self.listed is not None:
            rank = np.interp(shifted, self.listed, np.arange(len(self.listed)), -0.5, np.inf)
        nearest = np.round(np.where(np.isfinite(rank), rank, self._last))
        nearest = nearest if self.listed is None else nearest.clip(0)
        near = abs(shifted - self._value(nearest)) <= eps(x) * (abs(x) + abs(self.loc))
        return np.where(near & np.isfinite(x), nearest, np.where(np.isnan(x), np.nan, rank))

    @property
    def _last(self) -> int:
        return 0 if self.listed is None else len(self.listed) - 1

    def _value(self, rank: np.ndarray) -> np.ndarray:
        if self.listed is None:
            return rank
        return np.interp(rank, np.arange(len(self.listed)), self.listed, -np.inf, np.inf)


def call(margin: Margin, names: Sequence[str], x: Numbers) -> Numbers:
    """The first of the methods `names` that a margin has, with its failures explained."""
    name = next(name for name in names if hasattr(margin, name))
    try:
        return getattr(margin, name)(x)
    except jax.errors.TracerArrayConversionError as error:
        raise _on_the_host(margin, name) from error
    except NotImplementedError as error:
        raise Unimplemented.of(margin, name) from error


def descends(margin: Margin, *names: str) -> bool:
    """Whether a margin, or the family that it froze, is of a class with one of these names."""
    return any(kind.__name__ in names for kind in type(getattr(margin, "dist", margin)).__mro__)


def _is_discrete(margin: Margin) -> bool:
    if hasattr(margin, "is_discrete"):
        return bool(margin.is_discrete)
    # SciPy's methods do not tell: some of its classes have both `logpdf` and `logpmf`.
    continuous = _has(margin, ("logpdf", "log_prob"))
    return descends(margin, "rv_discrete", "DiscreteDistribution") or not continuous


def _has(margin: Margin, names: Sequence[str]) -> bool:
    return any(callable(getattr(margin, name, None)) for name in names)


def _on_the_host(margin: Margin, name: str) -> ValueError:
    return ValueError(
        f"{type(margin).__name__}.{name} computes with NumPy, so it cannot run under jit, vmap "
        "or grad. Call the model outside them, or use a NumPyro distribution."
    )
