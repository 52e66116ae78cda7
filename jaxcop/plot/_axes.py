"""What the plots share."""

from types import ModuleType
from typing import Any

import numpy as np

from jaxcop._util.extras import import_extra
from jaxcop.estimation import Fit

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
    """The one copula in `source`, which may be a `Fit`."""
    copula = source.copula if isinstance(source, Fit) else source
    if not hasattr(copula, "pdf") or not hasattr(copula, "cdf") or not hasattr(copula, "dim"):
        hint = " Pass its .copula." if hasattr(copula, "copula") else ""
        raise ValueError(f"plot.{name} takes a copula or a Fit, not {type(copula).__name__}.{hint}")
    if getattr(copula, "batch_shape", ()):
        raise ValueError(
            f"plot.{name} draws one copula, but got a batch of shape {copula.batch_shape}. Pick "
            "one with jax.tree.map(lambda x: x[i], copula)."
        )
    if bivariate and copula.dim != 2:
        raise ValueError(
            f"plot.{name} draws two variables, but this copula has {copula.dim}. Pass "
            "copula.margin(i, j), or use plot.pairs."
        )
    return copula


def midpoints(cells: int) -> np.ndarray:
    """The centres of equal cells of [0, 1]."""
    return (np.arange(cells) + 0.5) / cells


def image(copula: Any, u: np.ndarray) -> np.ndarray:
    """The density on the grid `u × u`, with V along the rows, as matplotlib wants it."""
    return np.asarray(copula.pdf(np.stack(np.meshgrid(u, u), axis=-1)), float)
