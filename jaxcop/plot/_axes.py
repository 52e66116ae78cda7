"""What the plots share."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from jaxcop._copula.arguments import as_copula, holds_copula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._data.sources import split_columns
from jaxcop._util.extras import import_extra
from jaxcop.models import Joint

# matplotlib is optional, so its types cannot be named.
Axes = Any


def matplotlib(module: str) -> ModuleType:
    """One of matplotlib's modules."""
    return import_extra(f"matplotlib.{module}", "plot", "jaxcop.plot")


def axes(ax: Axes | None, **options: Any) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    return matplotlib("pyplot").figure(layout="constrained").add_subplot(**options)


def colour_bar(ax: Axes, picture: Any, **options: Any) -> Any:
    """A colour bar as tall as the axes."""
    return ax.figure.colorbar(picture, cax=ax.inset_axes((1.04, 0, 0.05, 1)), **options)


def single(source: Any, name: str, bivariate: bool = True) -> Any:
    """The one copula in `source`, which may be a `Fit` or a `Joint`, or else a bare density."""
    copula = source.copula if isinstance(source, Joint) else source
    if holds_copula(copula) or not all(hasattr(copula, x) for x in ("pdf", "cdf", "dim")):
        copula = as_copula(copula, f"plot.{name}", single=True)
    if bivariate and copula.dim != 2:
        raise ValueError(
            f"plot.{name} draws two variables, but this copula has {copula.dim}. Pass "
            "copula.margin(i, j), or use plot.pairs."
        )
    return copula


def labels(
    names: Sequence[Any] | None, source: Any, data: Any, default: Sequence[str]
) -> list[str]:
    """The variables' names: those given, or a `Joint`'s, or the data's columns, or `default`."""
    if names is None and isinstance(source, Joint):
        names = source.names
    if names is None and data is not None:
        columns = [name for name, _ in split_columns(data)]
        names = None if columns == list(range(len(columns))) else columns
    if names is not None and len(names) != len(default):
        raise ValueError(f"Got {len(names)} names or columns for {len(default)} variables.")
    return list(map(str, default if names is None else names))


def midpoints(cells: int) -> np.ndarray:
    """The centres of equal cells of [0, 1]."""
    return (np.arange(cells) + 0.5) / cells


def image(copula: Any, u: np.ndarray) -> np.ndarray:
    """The density on the grid `u × u`, with V along the rows, as matplotlib wants it."""
    if isinstance(copula, Copula):  # Two small products, which are not worth compiling.
        first, second = (basis.values(u) for basis in copula.bases)
        return second @ np.asarray(copula.coefficients, float).T @ first.T
    return np.asarray(copula.pdf(np.stack(np.meshgrid(u, u), axis=-1)), float)
