"""The trees of a vine."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcop._copula.vine.copula import VineCopula
from jaxcop._copula.vine.structure import edge_count
from jaxcop._copula.vine.summary import strengths
from jaxcop._util.checks import whole
from jaxcop.plot._axes import Axes, axes, colour_bar, labels, matplotlib, single

_LAYOUT_STEPS = 200
# Past this many nodes their labels would hide the tree.
_MOST_LABELS = 60
# The space between two trees, each of which is one unit wide.
_GAP = 0.25


def trees(
    vine: Any, count: int = 2, *, names: Sequence[Any] | None = None, ax: Axes | None = None
) -> Axes:
    """The first trees of a vine, side by side.

    An edge's colour is its pair's Spearman's ρ. Its width grows with the mutual information, so a
    wide grey edge is dependence that is not monotone. An independent edge is dotted. A node of a
    later tree is an edge of the one before, and is labelled by that edge's two variables.

    Args:
        vine: A `models.VineCopula`, or a `Fit` or `Joint` that holds one.
        count: The most trees to draw.
        names: The variables' names.
        ax: Where to draw.

    Returns:
        The axes.
    """
    copula = single(vine, "trees", bivariate=False)
    if not isinstance(copula, VineCopula):
        raise ValueError(
            f"plot.trees draws a VineCopula, as from fit(x, Vine()), not {type(copula).__name__}."
        )
    structure, dim = copula._on_host("plot.trees"), copula.dim
    count = min(whole(count, "count", 1), structure.trees)
    variables = texts = labels(names, vine, None, list(map(str, range(dim))))
    drawn = structure.dependent & (np.arange(len(structure.ends)) < edge_count(dim, count))
    rho, information = np.asarray(strengths(copula.pairs, drawn)).T
    # The correlation of the Gaussian pair that has this information (Linfoot 1957).
    widths = 1 + 5 * np.sqrt(-np.expm1(-2 * np.maximum(information, 0)))
    if ax is None:
        ax, side = axes(None), min(2.5 + 0.17 * dim, 7)
        ax.figure.set_size_inches(count * side + 1, side)
    for t in range(count):
        span = slice(edge_count(dim, t), edge_count(dim, t + 1))
        joined, used = structure.sources[span] // (2 if t else 1), drawn[span]
        points = _layout(joined) + np.array([t * (1 + _GAP), 0])
        lines = matplotlib("collections").LineCollection
        ax.add_collection(lines(points[joined[~used]], colors="0.6", linestyles=":"))
        picture = lines(points[joined[used]], array=rho[span][used], linewidths=widths[span][used])
        picture.set(cmap="coolwarm", clim=(-1, 1))
        ax.add_collection(picture)
        ax.text(t * (1 + _GAP) + 0.5, 1.09, f"Tree {t + 1}", ha="center", weight="bold")
        _nodes(ax, points, texts)
        texts = [f"{variables[a]}\n{variables[b]}" for a, b in structure.ends[span]]
    ax.set(xlim=(-_GAP / 2, count * (1 + _GAP) - _GAP / 2), ylim=(-0.08, 1.16))
    ax.set_axis_off()
    colour_bar(ax, picture, label="Spearman's ρ")
    return ax


def _nodes(ax: Axes, points: np.ndarray, texts: list[str]) -> None:
    if len(points) > _MOST_LABELS:
        ax.plot(*points.T, "o", color="0.2", markersize=2)
        return
    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "0.5", "linewidth": 0.5}
    for (x, y), text in zip(points, texts, strict=True):
        ax.text(x, y, text, ha="center", va="center", size=7, color="black", bbox=box)


def _layout(edges: np.ndarray) -> np.ndarray:
    """Points in the unit square whose distances follow those in the tree (Gansner et al. 2004)."""
    from scipy.sparse import csgraph, csr_array  # Here, because it is slow to import.

    n = len(edges) + 1
    graph = csr_array((np.ones(n - 1), tuple(edges.T)), shape=(n, n))
    distance = csgraph.shortest_path(graph, directed=False)
    weights = np.divide(1, distance**2, out=np.zeros((n, n)), where=distance > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    # Start on a spiral in depth-first order, on which branches hardly cross.
    turn = np.argsort(csgraph.depth_first_order(graph, 0, directed=False)[0]) / n
    z = (1 + turn) * np.exp(2j * np.pi * turn)
    for _ in range(_LAYOUT_STEPS):
        gaps = z[:, None] - z[None]
        z = inverse @ np.sum(weights * distance * gaps / (np.abs(gaps) + 1e-12), axis=1)
    # The long axis goes along the diagonal, so that even a path fills the square.
    z *= np.exp(1j * (np.pi / 4 - np.angle(np.sum(z**2)) / 2))
    points = np.stack([z.real, z.imag], axis=1)
    return (points - points.min(axis=0)) / np.ptp(points, axis=0)
