"""Calculus on a user's function of one variable, done once on the host."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.polynomial import legendre

from jaxcop.bases import Basis, Custom, Legendre
from jaxcop.bases._tabulated import TERMS, tabulate

Function = Callable[[Any], Any]

# On a narrower cell the series is not resolved, or its slope is lost to rounding.
_NARROW = 2.0**-20


@dataclass(frozen=True)
class Curve:
    """A function on [0, 1], as a Legendre series `(cells, TERMS)` between breaks.

    Attributes:
        noise: The rounding of the samples it came from.
    """

    breaks: np.ndarray
    series: np.ndarray
    noise: float

    def __call__(self, u: np.ndarray) -> np.ndarray:
        cell = np.clip(np.searchsorted(self.breaks, u, side="right") - 1, 0, len(self.series) - 1)
        x = 2 * (u - self.breaks[cell]) / np.diff(self.breaks)[cell] - 1
        return legendre.legval(x, self.series[cell].T, tensor=False)


def on_host(fn: Function, name: str) -> Function:
    """`fn` as a function from NumPy vectors to finite NumPy vectors."""
    if not callable(fn):
        raise ValueError(f"{name} must be a function on [0, 1], not {type(fn).__name__}.")

    def call(u: np.ndarray) -> np.ndarray:
        try:
            with jax.ensure_compile_time_eval():
                values = np.broadcast_to(np.asarray(fn(u)), u.shape)
        except jax.errors.TracerArrayConversionError:
            raise ValueError(
                f"{name} depends on a traced value, but it is tabulated before tracing. Only the "
                "family's own parameters can be traced."
            ) from None
        if not np.isfinite(values).all():
            raise ValueError(f"{name} is not finite at u = {u[~np.isfinite(values)][0]:.6g}.")
        return values if values.dtype == np.float32 else values.astype(float)

    return call


def sample(fn: Function, breaks: Any) -> Curve:
    """The curve through a function whose size is about one or less."""
    if not all(0 <= point <= 1 for point in breaks):
        raise ValueError(f"The breaks must lie in [0, 1], but got {list(breaks)}.")
    noise = float(np.finfo(fn(np.array([0.5])).dtype).eps)
    # The offset makes the tolerance absolute, so a function that is zero to rounding is resolved.
    breaks, series = tabulate(lambda u: fn(u)[:, None] + 2, np.union1d(breaks, [0.0, 0.5, 1.0]))
    series = series[..., 0] - 2 * np.eye(1, TERMS)
    return Curve(breaks, np.where(np.abs(series) > max(16 * noise, 1e-13), series, 0), noise)


def slope(fn: Function, breaks: Any, name: str) -> Curve:
    """The derivative of a continuous function."""
    curve = sample(fn, breaks)
    widths, rises = np.diff(curve.breaks), np.diff(fn(curve.breaks).astype(float))
    series = np.pad(legendre.legder(curve.series, axis=1), [(0, 0), (0, 1)]) * 2 / widths[:, None]
    narrow = widths < _NARROW
    series[narrow] = (rises / widths)[narrow, None] * np.eye(1, TERMS)
    jumps = np.where(narrow, rises / 100, rises - widths * series[:, 0])
    if np.abs(jumps).max() > max(1e-4, curve.noise**0.4):
        raise ValueError(
            f"{name} jumps near u = {curve.breaks[np.abs(jumps).argmax()]:.6g}, so the copula "
            "would have no density. It must be continuous."
        )
    return Curve(curve.breaks, series, curve.noise)


def inverse(cdf: Function) -> Function:
    """The quantile function of a continuous cdf on [0, 1], by bisection."""

    def quantile(level: np.ndarray) -> np.ndarray:
        u = np.zeros_like(level)
        for step in 0.5 ** np.arange(1, 61):
            values = cdf(u + step)
            u = np.where(values < level, u + step, u)
        return np.where(level < 1, u, 1).astype(values.dtype)

    return quantile


def expand(curves: Sequence[Curve]) -> tuple[Basis, np.ndarray]:
    """A basis for curves less their means, and their orthonormal coefficients, one in each row."""
    if not any(curve.series.any() for curve in curves):
        return Legendre(1), np.zeros((len(curves), 1))
    breaks = np.unique(np.concatenate([curve.breaks for curve in curves]))
    basis = Custom(curves, breaks=breaks.tolist())
    return basis, basis.gram_root[1:]
