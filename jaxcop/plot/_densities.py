"""Pictures of the density."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy.special import ndtr, ndtri

from jaxcop import montecarlo
from jaxcop._copula.arguments import as_copula
from jaxcop._copula.interface import AbstractCopula, Margin
from jaxcop._data.sources import split_columns
from jaxcop.estimation import fit, pseudo_obs
from jaxcop.measures import high_probability_region
from jaxcop.models import Joint
from jaxcop.plot._axes import Axes, axes, colour_bar, image, labels, matplotlib, midpoints, single

_SCORES = np.linspace(-3.5, 3.5, 141)
_MOST_VARIABLES, _POINTS = 12, 2**14
_LEVELS = (0.002, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5)


def density(
    copula: Any,
    *,
    ax: Axes | None = None,
    cells: int = 200,
    colorbar: bool = True,
    names: Sequence[str] | None = None,
    **style: Any,
) -> Axes:
    """A heat map of the density: white at 1, red above, blue below, and black where negative.

    Colours follow its square root, so that a peak in a corner does not wash out the rest.

    Args:
        copula: Two variables.
        ax: Where to draw.
        cells: The number of pixels on each side.
        colorbar: Whether to add one.
        names: Of the two variables, such as a frame's columns.
        **style: Goes to `imshow`.

    Returns:
        The axes.
    """
    values, ax = image(single(copula, "density"), midpoints(cells)), axes(ax)
    picture = _heat_map(ax, values, values, style)
    if colorbar:
        _ticked(colour_bar(ax, picture, **_bar_options(picture, values)))
    return _name_uniforms(ax, labels(names, copula, None, "uv"))


def surface(
    copula: Any,
    *,
    ax: Axes | None = None,
    cells: int = 50,
    names: Sequence[str] | None = None,
    **style: Any,
) -> Axes:
    """The density as a surface.

    Args:
        copula: Two variables.
        ax: Where to draw: axes with `projection="3d"`.
        cells: The number of facets on each side.
        names: Of the two variables.
        **style: Goes to `plot_surface`.

    Returns:
        The axes.
    """
    u = midpoints(cells)
    values, ax = image(single(copula, "surface"), u), axes(ax, projection="3d")
    if not hasattr(ax, "plot_surface"):
        raise ValueError('plot.surface needs 3D axes: figure.add_subplot(projection="3d").')
    ax.plot_surface(*np.meshgrid(u, u), values, **{"cmap": "viridis", **style})
    ax.set(zlabel="density")
    return _name_uniforms(ax, labels(names, copula, None, "uv"))


def contours(
    copula: Any,
    data: Any = None,
    *,
    ax: Axes | None = None,
    names: Sequence[str] | None = None,
    **style: Any,
) -> Axes:
    """Contours of the density with standard normal margins, where a Gaussian copula has ellipses.

    Args:
        copula: Two variables.
        data: `(n, 2)`, raw or uniform, in any form that `fit` takes. Its ranks are drawn as dots.
        ax: Where to draw.
        names: Of the two variables; by default the data's columns.
        **style: Goes to `contour`.

    Returns:
        The axes. Each contour is labelled with its density.
    """
    pair, scores, ax = single(copula, "contours"), _scores(copula, data, 2), axes(ax)
    lines = _contours(pair, scores, ax, style)
    _label_levels(ax, lines)
    x, y = labels(names, copula, data, "uv")
    ax.set(xlabel=f"{x}, normal score", ylabel=f"{y}, normal score")
    return ax


def regions(
    source: Any,
    levels: Sequence[float] = (0.25, 0.5, 0.75),
    *,
    ax: Axes | None = None,
    cells: int = 100,
    legend: bool = True,
    names: Sequence[str] | None = None,
) -> Axes:
    """The smallest regions that hold each probability.

    Args:
        source: A copula of two variables, or a table of counts.
        levels: The probabilities.
        ax: Where to draw.
        cells: The number on each side, for a copula.
        legend: Whether to add one.
        names: Of the two variables.

    Returns:
        The axes.
    """
    named = labels(names, source, None, "uv")
    if hasattr(source, "copula") or hasattr(source, "pdf"):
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
        shares = [f"{100 * level:g}%" for level in ordered]
        ax.legend(patches, shares, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return _name_uniforms(ax, named)


def pairs(
    copula: Any, data: Any = None, *, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Every pair of variables: `contours` below the diagonal and `density` above it.

    The heat maps share one colour bar. A pair whose density has no closed form, such as two distant
    variables of a vine, is drawn from the default fit to 16,384 of the copula's points.

    Args:
        copula: Up to twelve variables.
        data: `(n, d)`, drawn with the contours.
        names: One for each variable; by default the data's columns.
        ax: A `(d, d)` array of axes.

    Returns:
        The `(d, d)` array of axes.
    """
    source, copula = copula, single(copula, "pairs", bivariate=False)
    d = as_copula(copula, "plot.pairs").dim
    if d > _MOST_VARIABLES:
        raise ValueError(
            f"plot.pairs takes up to twelve variables, not {d}. Pick some with copula.margin."
        )
    scores, names = _scores(source, data, d), labels(names, source, data, [*map(str, range(d))])
    if ax is None:
        size = 2 * d + 1, 2 * d
        ax = matplotlib("pyplot").subplots(d, d, figsize=size, layout="constrained")[1]
    if np.shape(ax) != (d, d):
        raise ValueError(f"plot.pairs needs a ({d}, {d}) array of axes and {d} names.")

    margins = _pair_margins(copula)
    heights = {pair: image(margin, midpoints(100)).T for pair, margin in margins.items()}
    every = np.stack(list(heights.values()))
    for (i, j), margin in margins.items():
        _contours(margin, None if scores is None else scores[:, [i, j]], ax[j][i], {})
        ax[j][i].set(xticks=[-2, 0, 2], yticks=[-2, 0, 2])
        ax[j][i].tick_params(labelbottom=j == d - 1, labelleft=i == 0)
        picture = _heat_map(ax[i][j], heights[i, j], every, {})
        ax[i][j].set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        ax[i][j].tick_params(top=True, right=True, bottom=False, left=False)
        ax[i][j].tick_params(
            labelbottom=False, labelleft=False, labeltop=i == 0, labelright=j == d - 1
        )
    for i, name in enumerate(names):
        ax[i][i].text(0.5, 0.5, name, ha="center", va="center", size="large")
        ax[i][i].set_axis_off()
    ax[-1][0].set(xlabel="normal score", ylabel="normal score")
    options = _bar_options(picture, every) | {"shrink": 0.6, "aspect": 30}
    _ticked(ax[0][0].figure.colorbar(picture, ax=np.ravel(ax).tolist(), **options))
    return ax


def _pair_margins(copula: AbstractCopula) -> dict[tuple[int, int], AbstractCopula]:
    margins = {pair: copula.margin(*pair) for pair in itertools.combinations(range(copula.dim), 2)}
    # Integrating the other variables out at every pixel would take minutes.
    numerical = [pair for pair, m in margins.items() if copula.dim > 2 and _is_numerical(m)]
    if numerical:
        u = np.asarray(montecarlo.sample(copula, jax.random.key(0), _POINTS))
        margins |= {pair: fit(u[:, pair]).copula for pair in numerical}
    return margins


def _is_numerical(copula: AbstractCopula) -> bool:
    parts = jax.tree.leaves(copula, is_leaf=lambda part: isinstance(part, Margin))
    return any(isinstance(part, Margin) for part in parts)


def _heat_map(ax: Axes, values: np.ndarray, scale: np.ndarray, style: dict[str, Any]) -> Any:
    """Draw `values`, in colours that suit the densities `scale`."""
    if not style.keys() & {"norm", "vmin", "vmax"}:
        style["norm"] = _centred_on_one(np.fmax(np.quantile(scale, 0.999), 1.1))
    style.setdefault("cmap", matplotlib("pyplot").get_cmap("RdBu_r").with_extremes(under="black"))
    return ax.imshow(values, origin="lower", extent=(0, 1, 0, 1), **style)


def _bar_options(picture: Any, values: np.ndarray) -> dict[str, Any]:
    above, below = bool(values.max() > picture.norm.vmax), bool(values.min() < 0)
    return {"label": "density", "extend": ("neither", "max", "min", "both")[above + 2 * below]}


def _ticked(bar: Any) -> None:
    if bar.norm.vmax > 3:
        ticks = np.array([0, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200])
        bar.set_ticks(ticks[(ticks >= bar.norm.vmin) & (ticks <= bar.norm.vmax)])


def _name_uniforms(ax: Axes, names: list[str]) -> Axes:
    x, y = names if names == ["u", "v"] else (f"{name}, quantile level" for name in names)
    ax.set(xlabel=x, ylabel=y)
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


def _scores(source: Any, data: Any, dim: int) -> np.ndarray | None:
    if data is None:
        return None
    columns = dict(split_columns(data))
    if isinstance(source, Joint) and source.names and columns.keys() >= set(source.names):
        data = {name: columns[name] for name in source.names}
    u = np.asarray(pseudo_obs(data, nan_policy="omit"))
    if u.shape[1] != dim:
        raise ValueError(f"The data have {u.shape[1]} columns, but the copula has {dim} variables.")
    return ndtri(u)


def _contours(copula: Any, scores: np.ndarray | None, ax: Axes, style: dict[str, Any]) -> Any:
    normal = np.exp(-(_SCORES**2) / 2) / np.sqrt(2 * np.pi)
    values = image(copula, ndtr(_SCORES)) * np.outer(normal, normal)
    if scores is not None:
        alpha = float(np.clip(15 / len(scores) ** 0.5, 0.05, 0.8))
        ax.scatter(*scores.T, s=4, color="0.4", alpha=alpha, linewidths=0, rasterized=True)
    colour = {} if "cmap" in style else {"colors": "C3"}
    ax.set(xlim=_SCORES[[0, -1]], ylim=_SCORES[[0, -1]], aspect="equal")
    options = {"levels": _LEVELS, "linewidths": 1, **colour, **style}
    return ax.contour(_SCORES, _SCORES, values, **options)


def _label_levels(ax: Axes, lines: Any) -> None:
    """Write each level on its contour, at alternate ends of the cloud, where there is room."""
    box = {"boxstyle": "square,pad=0.1", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}
    for k, (level, path) in enumerate(zip(lines.levels, lines.get_paths(), strict=True)):
        if len(points := path.vertices):
            along = max(points @ [1, 1], points @ [1, -1], key=np.ptp)
            x, y = points[np.argmax(along * (-1) ** k)]
            ax.text(x, y, f"{level:g}", size="x-small", ha="center", va="center", bbox=box)
