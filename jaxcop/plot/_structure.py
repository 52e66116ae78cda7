"""Pictures of the matrix and of what follows from it."""

from typing import Any

import numpy as np

from jaxcop import admissibility, canonical
from jaxcop._copula.arguments import as_matrix
from jaxcop.estimation import Fit
from jaxcop.plot._axes import Axes, axes, colour_bar, matplotlib, midpoints, single

# The share of each end that has no say in the scale of the canonical functions.
_EDGE = 0.02


def coefficients(copula: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The matrix `A`, without its fixed first row and column, and laid out as `density` is.

    Args:
        copula: A `Copula` of two variables. The functions of U run to the right, and V's upwards.
        ax: Where to draw.
        **style: Goes to `imshow`.

    Returns:
        The axes.
    """
    A = np.asarray(as_matrix(single(copula, "coefficients"), "plot.coefficients").A)
    free, ax = A[1:, 1:] if min(A.shape) > 1 else np.zeros((1, 1)), axes(ax)
    limit = np.abs(free).max() or 1
    extent = 0.5, len(free) + 0.5, 0.5, free.shape[1] + 0.5
    norm = {} if "norm" in style else {"vmin": -limit, "vmax": limit}
    picture = ax.imshow(
        free.T, extent=extent, **{"origin": "lower", "cmap": "RdBu_r", **norm, **style}
    )
    colour_bar(ax, picture, label="A[i, j]")
    ax.set(xlabel="i, the function of u", ylabel="j, the function of v")
    return _whole_ticks(ax, ax.xaxis, ax.yaxis)


def selection(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The criterion by which a `Series` chose its order, with the choice marked.

    Args:
        fit: The result of `fit(x, Series(...))`.
        ax: Where to draw.

    Returns:
        The axes.
    """
    diagnostics = getattr(fit, "diagnostics", {})
    if not {"scores", "order"} <= diagnostics.keys():
        raise ValueError(
            "plot.selection takes the Fit of a Series that chose its order, such as "
            "fit(x, Series(Legendre(11)))."
        )
    scores, order = np.asarray(diagnostics["scores"]), np.asarray(diagnostics["order"])
    if order.ndim > 1 or scores.ndim > 2:
        raise ValueError(
            "plot.selection draws one fit, with one order or one for each of two axes."
        )
    ax, mark = axes(ax), {"marker": "*", "color": "C3", "markersize": 14, "linestyle": ""}
    if scores.ndim == 1:
        ax.plot(scores, marker="o", markersize=4)
        ax.plot(order.max(), scores[order.max()], **mark)
        ax.set(xlabel="order", ylabel="criterion")
        return _whole_ticks(ax, ax.xaxis)
    colour_bar(ax, ax.imshow(scores.T, origin="lower"), label="criterion")
    ax.plot(*order, **mark)
    ax.set(xlabel="order in u", ylabel="order in v")
    return _whole_ticks(ax, ax.xaxis, ax.yaxis)


def canonical_functions(copula: Any, count: int = 3, *, ax: Axes | None = None) -> Axes:
    """The first `count` canonical functions: `aₙ(u)` solid and `bₙ(v)` dashed.

    The vertical axis fits the middle 96% of each curve, so a spike at an edge may run off it.

    Args:
        copula: A `Copula` of two variables.
        count: How many pairs of functions to draw.
        ax: Where to draw.

    Returns:
        The axes.
    """
    copula, u = single(copula, "canonical_functions"), midpoints(400)
    rho = np.asarray(canonical.correlations(copula))[: min(count, int(canonical.rank(copula)))]
    a, b = (np.asarray(canonical.functions(copula, u, axis)) for axis in (0, 1))
    ax = axes(ax)
    for n, correlation in enumerate(rho):
        ax.plot(u, a[:, n], color=f"C{n}", label=f"$ρ_{{{n + 1}}}$ = {correlation:.3f}")
        ax.plot(u, b[:, n], color=f"C{n}", linestyle="--")
    if len(rho):
        middle = np.stack([a, b])[:, (u > _EDGE) & (u < 1 - _EDGE), : len(rho)]
        room = np.ptp(middle) / 5
        ax.set(ylim=(middle.min() - room, middle.max() + room))
        ax.legend(fontsize="small")
    ax.set(xlabel="u (solid) or v (dashed)", ylabel="canonical function", xlim=(0, 1))
    return ax


def admissible_region(family: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The admissible parameters of a family with two.

    Args:
        family: A function `family(s, t)`, or the `Region` that `admissible_region` gave for one.
        ax: Where to draw.
        **style: Goes to `fill`.

    Returns:
        The axes.
    """
    region = admissibility.admissible_region(family) if callable(family) else family
    if not isinstance(region, admissibility.Region):
        raise ValueError("plot.admissible_region takes a family of two parameters, or a Region.")
    ax = axes(ax)
    ax.fill(*np.asarray(region.vertices).T, **{"alpha": 0.3, **style})
    ax.set(xlabel="first parameter", ylabel="second parameter")
    return ax


def _whole_ticks(ax: Axes, *sides: Any) -> Axes:
    for side in sides:
        side.set_major_locator(matplotlib("ticker").MaxNLocator(integer=True, min_n_ticks=1))
    return ax
