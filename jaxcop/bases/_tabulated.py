"""Functions held as piecewise Legendre series that match them to rounding."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from jaxcop._util.arrays import namespace
from jaxcop._util.quadrature import chebyshev, gauss, subdivide
from jaxcop._util.search import locate
from jaxcop._util.stencil import Stencil, lookup
from jaxcop.bases._basis import Basis, constant
from jaxcop.bases._enclosure import Enclosure, bezier_points
from jaxcop.bases._legendre import Legendre

TERMS = 12
_NARROWEST = 2.0**-44
_MAX_CELLS = 1024


class Tabulated(Basis):
    """Orthonormal functions held as a Legendre series on each of some cells."""

    @property
    @abc.abstractmethod
    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """The breaks `(cells + 1,)` and the series `(cells, TERMS, size)` in `Pₖ(x)`, |x| ≤ 1."""

    @property
    def breaks(self) -> np.ndarray:
        return self.table[0]

    @property
    def resolution(self) -> int:
        return TERMS + 1

    @constant
    def _series(self) -> tuple[np.ndarray, np.ndarray]:
        """The series in `Legendre(TERMS)` on each cell, and Ψ at the start of each cell."""
        breaks, series = self.table
        areas = np.diff(breaks)[:, None] * series[:, 0]
        return series / np.sqrt(2 * np.arange(TERMS) + 1)[:, None], areas.cumsum(axis=0) - areas

    def stencil(self, u: Any, *, integral: bool = False, unroll: bool = False) -> Stencil:
        xp, breaks = namespace(u), self.breaks.astype(u.dtype)
        series, below = (xp.asarray(table, u.dtype) for table in self._series)
        cell = locate(tuple(self.breaks.tolist()), u)
        start, width = lookup(breaks, cell), lookup(np.diff(breaks), cell)
        local = Legendre(TERMS).integrals if integral else Legendre(TERMS).values
        values = xp.sum(series[cell] * local((u - start) / width)[..., None], axis=-2)
        if integral:
            values = below[cell] + width[..., None] * values
        values = xp.moveaxis(values, -1, 0)
        return Stencil(list(values) if unroll else values)

    def check_grid(self, count: int) -> np.ndarray:
        widths = np.diff(self.breaks)
        wide = self.breaks[1:-1][np.maximum(widths[:-1], widths[1:]) > 1 / (64 * count)]
        # A function may jump at a break, so look just before it too.
        return np.unique(np.concatenate([chebyshev(count), wide, wide - 1e-9]))

    def constraints(self, count: int) -> np.ndarray:
        return self.values(self.check_grid(2 * count))

    def enclosure(self, count: int) -> Enclosure:
        breaks, series = self.table
        parts = np.maximum(np.round(np.diff(breaks) * count / TERMS), 1).astype(int)
        points = [
            bezier_points(
                lambda t, cell=cell: legendre.legvander(2 * t - 1, TERMS - 1) @ cell,  # type: ignore[misc]
                subdivide(np.array([0.0, 1.0]), k),
                TERMS - 1,
            ).reshape(-1, self.size)
            for cell, k in zip(series, parts, strict=True)
        ]
        return Enclosure.exact(np.concatenate(points))


def centre(breaks: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The series less their means, and the same as columns whose dot products are integrals."""
    widths = np.diff(breaks)
    centred = series.copy()
    centred[:, 0] -= widths @ series[:, 0]
    norms = np.sqrt(widths[:, None] / (2 * np.arange(TERMS) + 1))
    return centred, (centred * norms[..., None]).reshape(-1, series.shape[-1])


def with_constant(series: np.ndarray) -> np.ndarray:
    one = np.zeros((*series.shape[:2], 1))
    one[:, 0] = 1
    return np.concatenate([one, series], axis=-1)


def tabulate(
    fn: Callable[[np.ndarray], np.ndarray], breaks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Halve the cells between `breaks` until `TERMS` Legendre terms resolve `fn` on each.

    `fn` maps n points to `(n, k)`. Returns the breaks and the series, `(cells, TERMS, k)`.
    """
    x, w = legendre.leggauss(2 * TERMS)
    analysis = (legendre.legvander(x, 2 * TERMS - 1) * w[:, None] * (np.arange(2 * TERMS) + 0.5)).T
    ends = legendre.legvander(np.array([-1, 1]) * (1 - 2.0**-19), TERMS - 1)
    while len(breaks) <= _MAX_CELLS:
        widths = np.diff(breaks)
        # Gauss points stay clear of the ends, so two more points look for a jump close to them.
        probes = np.stack([breaks[:-1] + widths * 2.0**-20, breaks[1:] - widths * 2.0**-20], 1)
        points = np.hstack([gauss(breaks, 2 * TERMS).nodes.reshape(len(widths), -1), probes])
        samples = fn(points.ravel())
        noise = 64 * np.finfo(samples.dtype).eps
        samples = samples.astype(float).reshape(*points.shape, -1)
        series = analysis @ samples[:, :-2]
        errors = np.abs(np.hstack([series[:, TERMS:], ends @ series[:, :TERMS] - samples[:, -2:]]))
        scale = np.maximum(np.abs(samples).max(axis=(0, 1)), np.finfo(float).tiny)
        # A narrow cell may be less exact: it carries little mass, and rounding u matters there.
        rough = (errors / scale).max(axis=(1, 2)) > 4 * noise / np.sqrt(widths)
        rough &= widths > _NARROWEST
        if not rough.any():
            return breaks, series[:, :TERMS]
        breaks = np.union1d(breaks, (breaks[:-1] + widths / 2)[rough])
    raise ValueError(
        f"The functions are not resolved by {_MAX_CELLS} polynomial pieces. They must be bounded "
        "and piecewise smooth; list the points where they jump or have a kink in `breaks`."
    )
