"""B-splines of any degree: the machinery of the local bases."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import divide, eps, namespace, once
from jaxcop._util.quadrature import subdivide
from jaxcop._util.search import locate
from jaxcop._util.stencil import Stencil, lookup, row_for_each
from jaxcop.bases._basis import Basis, constant
from jaxcop.bases._enclosure import Enclosure, bezier_points, join
from jaxcop.bases._guide import guide_pays, guided_quantile
from jaxcop.bases._partition import Partition
from jaxcop.bases._polygons import Place, Polygons, hat_means, stored_cell


class BSplines(Partition):
    """The B-splines of `degree` on `knots`, which rise from 0 to 1."""

    knots: tuple[float, ...]
    degree: int

    @property
    def support(self) -> int:
        return self.degree + 1

    def stencil(self, u: Any, *, integral: bool = False, unroll: bool = False) -> Stencil:
        cell = locate(self.knots, u)
        weights = self._weights(cell, u, self.degree + integral)
        return Stencil(
            weights if unroll else namespace(u).stack(weights), cell if self._is_local else None
        )

    def _stored_stencil(self, u: Array, integral: bool) -> Stencil:
        if self.degree == 1 and self._is_local and not integral:
            return Place.of(self.knots, u).hats
        cell = stored_cell(self.knots, u)
        weights = self._weights(cell, u, self.degree + integral, stored=True)
        return Stencil(weights, cell if self._is_local else None)

    def _weights(self, cell: Any, u: Any, degree: int, stored: bool = False) -> list[Any]:
        """The B-splines of `degree` that are not zero on the cell of each point."""
        knots = np.pad(np.array(self.knots, u.dtype), degree, mode="edge")
        # The Cox–de Boor recurrence: each function of one degree is shared between two of the next.
        weights = [namespace(u).ones_like(u)]
        for j in range(1, degree + 1):
            spans = knots[j:] - knots[:-j]
            # Rounded down, so that no share exceeds one and no weight is negative.
            slopes = np.nextafter(1 / np.where(spans > 0, spans, 1), spans * 0)
            lower, weights = weights, [0.0]
            for r, weight in enumerate(lower):
                i = cell + (degree + 1 - j + r)
                share = weight * ((u - lookup(knots, i)) * lookup(slopes, i))
                share = once(share) if stored else share
                weights[-1] = weights[-1] + (weight - share)
                weights.append(share)
        return weights

    def means(self, lower: Array, upper: Array) -> Array:
        if self.degree == 1:
            return hat_means(self.knots, lower, upper)
        middle, width = (lower + upper) / 2, upper - lower
        cell = locate(self.knots, lower)
        start, end = (lookup(np.array(self.knots, lower.dtype), cell + k) for k in (0, 1))
        # Inside one cell the midpoint is exact for steps. Across cells it never is, however
        # narrow the interval, and the margins depend on it.
        limit = 1.0 if self.degree == 0 else eps(width) ** (1 / 3)
        areas = jnp.maximum(self.integrals(upper) - self.integrals(lower), 0)
        total = areas.sum(axis=-1, keepdims=True)
        midpoint = ((upper <= end) & (width <= limit * (end - start)))[..., None] | (total == 0)
        # A total that is only rounding would overflow the gradient of the branch not taken.
        mean = divide(areas, jnp.where(midpoint, 0, total))
        return jnp.where(midpoint, self.values(middle), mean)

    def invert(self, table: Array, given: Sequence[Stencil], q: Array) -> Array:
        if self.degree > 1:
            return super().invert(table, given, q)
        tabulate = Polygons.padded if all(stencil.unrolled for stencil in given) else Polygons.of
        table, given = row_for_each(table, given)
        return tabulate(self.knots, table).quantile(given, q)

    def _bulk_inverse(self, first: Basis, n: int) -> Callable[..., Array] | None:
        if not isinstance(first, BSplines) or max(first.degree, self.degree) > 1:
            return None
        if not (first._is_local and guide_pays(first.knots, self.knots, n)):
            return None

        def stencil(cell: Array, x: Array) -> Stencil:
            return Stencil(first._weights(cell, x, first.degree), cell)

        return lambda table, x, q: guided_quantile(
            Polygons.padded(self.knots, table), first.knots, stencil, x, q
        )

    @property
    def breaks(self) -> np.ndarray:
        return np.unique(self.knots)

    @property
    def resolution(self) -> int:
        return self.degree + 2

    @constant
    def mass(self) -> np.ndarray:
        knots = np.pad(self.knots, self.degree, mode="edge")
        return (knots[self.support :] - knots[: -self.support]) / self.support

    @constant
    def _frames(self) -> tuple[np.ndarray, np.ndarray]:
        """T and T⁻¹ for `φ = (HΓHᵀ)^(−1/2) Hψ`: Lemma 1 and Proposition 10 of the 2014 paper.

        The rows of H give the constant and the zero-mean functions `ψᵢ − (mᵢ / m₁) ψ₁`. With
        Γ = LLᵀ, φ is the orthogonal factor of HL applied to `L⁻¹ψ`, which avoids squaring H.
        """
        root = np.linalg.cholesky(self.gram)
        left, _, right = np.linalg.svd(
            root[1:] - np.outer(self.mass[1:] / self.mass[0], root[0]), full_matrices=False
        )
        rotation = np.vstack([root.sum(axis=0), left @ right])
        return rotation @ root.T, np.linalg.solve(root.T, rotation.T)

    @property
    def to_orthonormal(self) -> np.ndarray:
        return self._frames[0]

    @property
    def from_orthonormal(self) -> np.ndarray:
        return self._frames[1]

    @property
    def orders(self) -> tuple[int, ...]:
        return (self.size - 1,)

    def check_grid(self, count: int) -> np.ndarray:
        if self.degree == 0:
            return np.concatenate([[0], subdivide(self.breaks, 2)[1::2], [1]])
        return subdivide(self.breaks, self._parts(count))

    def constraints(self, count: int) -> np.ndarray:
        return self.enclosure(count).points

    def enclosure(self, count: int) -> Enclosure:
        if self.degree <= 1 or count < self.degree * len(self.breaks):
            return Enclosure.exact(np.eye(self.size))
        # Halving again and again makes a finer enclosure lie inside a coarser one.
        parts = 2 ** int(np.log2(self._parts(count // self.degree)))
        points = join(bezier_points(self.values, subdivide(self.breaks, parts), self.degree))
        return Enclosure.exact(np.where(points > 1e-13, points, 0))

    def _parts(self, count: int) -> int:
        return 1 if self.degree <= 1 else max(count // (len(self.breaks) - 1), 1)
