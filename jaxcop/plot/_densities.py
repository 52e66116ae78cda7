"""Pictures of the density."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.scipy.special import ndtr, ndtri

from jaxcop.estimation import Fit, pseudo_obs
from jaxcop.measures import high_probability_region
from jaxcop.plot._axes import Axes, axes, colour_bar, image, matplotlib, midpoints, single

_SCORES = np.linspace(-3.5, 3.5, 141)
_LEVELS = (0.002, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5)


def density(
    copula: Any, *, ax: Axes | None = None, cells: int = 200, colorbar: bool = True, **style: Any
) -> Axes:
    """A heat map of the density: white at 1, red above, blue below, and black where negative.

    Colours follow its square root, so that a peak in a corner does not wash out the rest. Any
    other keyword goes to `imshow`.
    """
    values, ax = image(single(copula, "density"), midpoints(cells)), axes(ax)
    if not style.keys() & {"norm", "vmin", "vmax"}:
        style["norm"] = _centred_on_one(np.fmax(np.quantile(values, 0.999), 1.1))
    style.setdefault("cmap", matplotlib("pyplot").get_cmap("RdBu_r").with_extremes(under="black"))
    picture = ax.imshow(values, origin="lower", extent=(0, 1, 0, 1), **style)
    if colorbar:
        above = bool(values.max() > picture.norm.vmax)
        extend = ("neither", "max", "min", "both")[above + 2 * bool(values.min() < 0)]
        bar = colour_bar(ax, picture, label="density", extend=extend)
        if picture.norm.vmax > 3:
            ticks = np.array([0, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200])
            bar.set_ticks(ticks[(ticks >= picture.norm.vmin) & (ticks <= picture.norm.vmax)])
    ax.set(xlabel="u", ylabel="v")
    return ax


def surface(copula: Any, *, ax: Axes | None = None, cells: int = 50, **style: Any) -> Axes:
    """The density as a surface, on axes with `projection="3d"`. Keywords go to `plot_surface`."""
    u = midpoints(cells)
    values, ax = image(single(copula, "surface"), u), axes(ax, projection="3d")
    if not hasattr(ax, "plot_surface"):
        raise ValueError('plot.surface needs 3D axes: figure.add_subplot(projection="3d").')
    ax.plot_surface(*np.meshgrid(u, u), values, **{"cmap": "viridis", **style})
    ax.set(xlabel="u", ylabel="v", zlabel="density")
    return ax


def contours(copula: Any, data: Any = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Contours of the density with standard normal margins, where a Gaussian copula has ellipses.

    Args:
        copula: Two variables.
        data: `(n, 2)`, raw or uniform, in any form that `fit` takes. Its ranks are drawn as dots.
        ax: Where to draw.
        **style: Goes to `contour`.
    """
    copula = single(copula, "contours")
    return _contours(copula, None if data is None else _scores(data, 2), axes(ax), style)


def regions(
    source: Any,
    levels: Sequence[float] = (0.25, 0.5, 0.75),
    *,
    ax: Axes | None = None,
    cells: int = 100,
    legend: bool = True,
) -> Axes:
    """The smallest regions that hold each probability, of a copula or of a table of counts."""
    if isinstance(source, Fit) or hasattr(source, "pdf"):
        source = single(source, "regions")
    elif np.ndim(source) != 2:
        raise ValueError("plot.regions takes a copula, or a table of counts with two axes.")
    ordered, ax = np.sort(np.atleast_1d(levels)), axes(ax)
    depth = np.asarray(high_probability_region(source, ordered, cells=cells)).sum(axis=0)
    style = {"cmap": "Blues", "vmin": 0, "vmax": len(ordered), "interpolation": "nearest"}
    picture = ax.imshow(
        np.ma.masked_equal(depth.T, 0), origin="lower", extent=(0, 1, 0, 1), **style
    )
    if legend:
        shades = picture.to_rgba(np.arange(len(ordered), 0, -1))
        patches = [matplotlib("patches").Patch(color=shade) for shade in shades]
        labels = [f"{100 * level:g}%" for level in ordered]
        ax.legend(patches, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    ax.set(xlabel="u", ylabel="v")
    return ax


def pairs(
    copula: Any, data: Any = None, *, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Every pair of variables: `contours` below the diagonal and `density` above it.

    Args:
        copula: A `Copula` or `FactorCopula` of up to twelve variables.
        data: `(n, d)`, drawn with the contours.
        names: One for each variable; by default the data's columns.
        ax: A `(d, d)` array of axes, which is also what is returned.
    """
    copula = single(copula, "pairs", bivariate=False)
    d = copula.dim
    if d > 12 or not hasattr(copula, "margin"):
        raise ValueError("plot.pairs takes up to twelve variables of a Copula or FactorCopula.")
    scores = None if data is None else _scores(data, d)
    if names is None:
        columns = data if isinstance(data, dict) else getattr(data, "columns", range(d))
        names = list(map(str, columns))
    if ax is None:
        ax = matplotlib("pyplot").subplots(d, d, figsize=(2 * d, 2 * d), layout="constrained")[1]
    if np.shape(ax) != (d, d) or len(names) != d:
        raise ValueError(f"plot.pairs needs a ({d}, {d}) array of axes and {d} names.")
    for i, j in itertools.permutations(range(d), 2):
        if i > j:
            _contours(
                copula.margin(j, i), None if scores is None else scores[:, [j, i]], ax[i][j], {}
            )
        else:
            density(copula.margin(j, i), ax=ax[i][j], cells=100, colorbar=False)
        ax[i][j].set(xlabel="", ylabel="", xticks=[], yticks=[])
    for i, name in enumerate(names):
        ax[i][i].text(0.5, 0.5, str(name), ha="center", va="center", size="large")
        ax[i][i].set_axis_off()
    return ax


def _centred_on_one(top: float) -> Any:
    """A colour scale on which the densities 0, 1 and `top` fall at 0, ½ and 1."""
    span = top**0.5 - 1

    def forward(c: np.ndarray) -> np.ndarray:
        root = np.sign(c) * np.sqrt(np.abs(c))
        return np.where(root < 1, root, 1 + (root - 1) / span) / 2

    def inverse(t: np.ndarray) -> np.ndarray:
        root = np.where(t < 0.5, 2 * t, 1 + (2 * t - 1) * span)
        return root * np.abs(root)

    return matplotlib("colors").FuncNorm((forward, inverse), vmin=0, vmax=top)


def _scores(data: Any, dim: int) -> np.ndarray:
    u = np.asarray(pseudo_obs(data, nan_policy="omit"))
    if u.shape[1] != dim:
        raise ValueError(f"The data have {u.shape[1]} columns, but the copula has {dim} variables.")
    return np.asarray(ndtri(u))


def _contours(copula: Any, scores: np.ndarray | None, ax: Axes, style: dict[str, Any]) -> Axes:
    normal = np.exp(-(_SCORES**2) / 2) / np.sqrt(2 * np.pi)
    values = image(copula, np.asarray(ndtr(_SCORES))) * np.outer(normal, normal)
    if scores is not None:
        alpha = float(np.clip(15 / len(scores) ** 0.5, 0.05, 0.8))
        ax.scatter(*scores.T, s=4, color="0.4", alpha=alpha, linewidths=0, rasterized=True)
    colour = {} if "cmap" in style else {"colors": "C3"}
    ax.contour(_SCORES, _SCORES, values, **{"levels": _LEVELS, "linewidths": 1, **colour, **style})
    ax.set(xlabel="normal score of u", ylabel="normal score of v", aspect="equal")
    ax.set(xlim=_SCORES[[0, -1]], ylim=_SCORES[[0, -1]])
    return ax
