"""The margins of a table, and the effects `fᵢ + gⱼ + …` that move them.

A table of any number of axes is held as a matrix, with half of the axes along each side. So the
number of operations does not grow with the number of variables.
"""

import math
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import matmul, outer
from jaxcop._util.linalg import matvec, solve_definite
from jaxcop.bases._basis import Bases


class Side(NamedTuple):
    """The axes along one side of the matrix. A *slice* is one function of one of those axes.

    Attributes:
        mass: `(slices,)`, the probability that each should have.
        axis: `(slices,)`, the axis of each.
        slices: `(length, axes)`, those in which each row or column of the matrix lies.
    """

    mass: np.ndarray
    axis: np.ndarray
    slices: np.ndarray

    @classmethod
    def of(cls, bases: Bases, dtype: np.dtype) -> "Side":
        """The side with these axes."""
        sizes = [basis.size for basis in bases]
        slices = np.indices(sizes).reshape(len(sizes), -1).T + np.cumsum([0, *sizes[:-1]])
        mass = np.concatenate([basis.mass for basis in bases]).astype(dtype)
        return cls(mass, np.repeat(np.arange(len(sizes), dtype=np.int32), sizes), slices)

    @property
    def members(self) -> np.ndarray:
        """`(length, slices)`: one where a row or column lies in a slice."""
        return np.eye(len(self.mass), dtype=self.mass.dtype)[self.slices].sum(axis=1)

    @property
    def is_one_axis(self) -> bool:
        """Whether each row or column is a slice."""
        return self.slices.shape[1] == 1

    def gather(self, totals: Array) -> Array:
        """From the totals of the rows or columns to those of the slices."""
        return totals if self.is_one_axis else matvec(self.members.T, totals)

    def each(self, values: Array) -> Array:
        """From a value for each slice to `(length, axes)`."""
        return values[:, None] if self.is_one_axis else values[self.slices.astype(np.int32)]

    def sweep(self, log_totals: Array) -> Array:
        """What to add to the log totals so that each axis in turn gets its margin."""
        if self.is_one_axis:
            return np.log(self.mass) - log_totals

        def step(shift: Array, axis: Array) -> tuple[Array, None]:
            inside = jnp.where(self.members > 0, (log_totals + shift)[:, None], -jnp.inf)
            gaps = np.log(self.mass) - jax.nn.logsumexp(inside, axis=0)
            return shift + self.each(jnp.where(self.axis == axis, gaps, 0)).sum(axis=1), None

        return lax.scan(step, jnp.zeros_like(log_totals), jnp.asarray(np.unique(self.axis)))[0]


class Margins(NamedTuple):
    """Both sides. A vector over all the slices has those of the rows first."""

    rows: Side
    columns: Side

    @property
    def mass(self) -> np.ndarray:
        """The probability that each slice should have."""
        return np.concatenate([self.rows.mass, self.columns.mass])

    @property
    def shape(self) -> tuple[int, int]:
        """That of the matrix."""
        return len(self.rows.slices), len(self.columns.slices)

    def of(self, table: Array) -> Array:
        """The total of each slice."""
        return jnp.concatenate([self.rows.gather(table.sum(1)), self.columns.gather(table.sum(0))])

    def add(self, effects: Array) -> Array:
        """The matrix of `fᵢ + gⱼ + …`."""
        first, second = (x.sum(axis=1) for x in self._each(effects))
        return first[:, None] + second[None]

    def multiply(self, factors: Array) -> Array:
        """The matrix of `fᵢ gⱼ …`."""
        return outer([x.prod(axis=1) for x in self._each(factors)])

    def _each(self, values: Array) -> tuple[Array, Array]:
        count = len(self.rows.mass)
        return self.rows.each(values[:count]), self.columns.each(values[count:])

    def effects(self, table: Array, amounts: Array, damping: Array | float) -> Array:
        """Newton's system: the effects that, added to `log table`, move its margins by `amounts`.

        `damping` also removes the freedom to add a constant to f and take it from g.
        """
        ridge, count = damping * self.mass, len(self.rows.mass)
        if not (self.rows.is_one_axis and self.columns.is_one_axis):
            left, right = self.rows.members, self.columns.members
            cross = matmul(left.T, matmul(table, right))
            first = matmul(left.T * table.sum(1)[None], left)
            second = matmul(right.T * table.sum(0)[None], right)
            return _solve(jnp.block([[first, cross], [cross.T, second]]), ridge, amounts)
        # The columns' block is diagonal, so only the rows' equations are factorised.
        pivots = self.of(table) + ridge
        ratios = table / pivots[None, count:]
        rest = amounts[:count] - matvec(ratios, amounts[count:])
        rows = _solve(-matmul(ratios, table.T), pivots[:count], rest)
        return jnp.concatenate([rows, amounts[count:] / pivots[count:] - matvec(ratios.T, rows)])


@cache
def margins(bases: Bases, dtype: np.dtype) -> Margins:
    """Those of a table on partitions of unity, split so that its matrix is nearly square."""
    sizes = [basis.size for basis in bases]
    half = min(range(1, len(bases)), key=lambda k: math.prod(sizes[:k]) + math.prod(sizes[k:]))
    return Margins(Side.of(bases[:half], dtype), Side.of(bases[half:], dtype))


def _solve(matrix: Array, diagonal: Array, y: Array) -> Array:
    return solve_definite(matrix + np.eye(len(y), dtype=y.dtype) * diagonal[None], y)
