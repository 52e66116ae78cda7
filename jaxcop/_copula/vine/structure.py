"""A regular vine as index arrays, so that it can be traced, stacked and chosen under `vmap`.

The *edges* are numbered tree by tree; tree t, counted from 0, has `d − 1 − t`. An edge `(a, b | D)`
has two *sides*. It reads `F(a | D)` on side 0 and `F(b | D)` on side 1, and gives `F(a | b, D)` and
`F(b | a, D)` to the next tree. Side s of a tree's k-th edge is that tree's *output* `2k + s`.
"""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import Numbers, namespace
from jaxcop._util.host import host_or_jit
from jaxcop._util.pytree import pytree, static
from jaxcop._util.stages import fold


def edge_count(dim: int, trees: Any) -> Any:
    """The number of edges in the first `trees` trees, which is the number of the next edge."""
    return trees * (2 * dim - 1 - trees) // 2


@cache
def places(dim: int, trees: int) -> tuple[np.ndarray, np.ndarray]:
    """For each edge, its tree and its number within that tree."""
    tree = np.repeat(np.arange(trees, dtype=np.int32), dim - 1 - np.arange(trees))
    return tree, np.arange(len(tree), dtype=np.int32) - edge_count(dim, tree)


@pytree
class Structure:
    """The trees of one vine, in JAX or NumPy arrays.

    Attributes:
        order: `(d,)`, the variables in the order in which they are drawn.
        ends: `(E, 2)`, the variable on each side of each edge.
        sources: `(E, 2)`, the output of the tree before that each side reads. In the first tree,
            the variable.
        dependent: `(E,)`, False where the pair is independence, and so is skipped.
        trees: The number of trees.
    """

    order: Any
    ends: Any
    sources: Any
    dependent: Any
    trees: int = static()

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.order.shape[-1]

    @property
    def inputs(self) -> Array:
        """`sources` in one numbering for all trees: the variables, then each edge's outputs."""
        tree, _ = places(self.dim, self.trees)
        first = np.where(tree == 0, 0, self.dim + 2 * edge_count(self.dim, tree - 1))
        return self.sources + first[:, None]

    @property
    def position(self) -> Array:
        """For each variable, its place in the order."""
        return namespace(self.order).argsort(self.order).astype(np.int32)

    @property
    def later(self) -> Array:
        """For each edge, the side whose variable is drawn later."""
        position = self.position[self.ends]
        return (position[:, 1] > position[:, 0]).astype(np.int32)

    @property
    def needed(self) -> Numbers:
        """`(E, 2)`: whether some edge reads each output."""
        return counts(self.inputs, self.dim + 2 * len(self.ends))[self.dim :].reshape(-1, 2) > 0

    def drawn_in(self, order: Numbers) -> "Structure":
        """The same trees with another order, which they must allow."""
        return Structure(order, self.ends, self.sources, self.dependent, self.trees)

    def skipping(self, independent: Any) -> "Structure":
        """The same trees, with just these edges independent."""
        return Structure(self.order, self.ends, self.sources, ~independent, self.trees)


def encode(structure: Structure) -> Any:
    """The structure's binary digits, as ±1 in float32.

    `jax.grad` refuses a pytree with integer leaves, and weight decay would turn an index held as a
    float into another. Any positive multiple of these digits reads the same: see `is_intact`.
    """
    xp = namespace(structure.ends)
    parts = structure.order, structure.ends, structure.sources, structure.dependent
    numbers = xp.concatenate([part.ravel().astype(np.int32) for part in parts])
    digits = np.arange((2 * structure.dim - 1).bit_length(), dtype=np.int32)
    return (2 * ((numbers[:, None] >> digits[None]) & 1) - 1).astype(np.float32)


def code_scale(code: Numbers) -> Numbers:
    """The factor by which a code has been scaled. Its last digit, a flag's highest, was −1."""
    return -code[..., -1:, -1:]


def is_intact(code: Numbers) -> Numbers:
    """Whether each code is still near a positive multiple of what `encode` gave.

    An optimiser that treats all digits alike can spoil that only by a factor of zero or less. Noise
    makes their sizes differ long before it changes a sign.
    """
    xp, scale = namespace(code), code_scale(code)
    return (xp.abs(xp.abs(code) - scale) < scale / 4).all(axis=(-2, -1))


def decode(code: Any, dim: int, trees: int) -> Structure:
    """The inverse of `encode`, for one vine. NumPy input stays on the host."""
    xp, edges = namespace(code), edge_count(dim, trees)
    digits = np.arange(code.shape[-1], dtype=np.int32)
    numbers = ((code > 0).astype(np.int32) << digits[None]).sum(axis=1, dtype=np.int32)
    order, ends, sources, dependent = xp.split(numbers, dim + np.array([0, 2, 4]) * edges)
    return Structure(order, ends.reshape(-1, 2), sources.reshape(-1, 2), dependent > 0, trees)


def counts(values: Numbers, size: int) -> Numbers:
    """How often each number below `size` occurs. NumPy input stays on the host."""
    if namespace(values) is np:
        return np.bincount(values.ravel(), minlength=size)
    return jnp.zeros(size, np.int32).at[values].add(1)


@host_or_jit()
def draw_order(structure: Structure, lateness: Numbers) -> Numbers:
    """An order that the trees allow, with variables of higher `lateness` as late as they can be.

    The last variable must be a leaf of every tree, and it is so if it is one of the highest tree.
    Without it the rest is a vine again. Of equally late variables, the lower number comes first.
    """
    xp, dim = namespace(lateness), structure.dim
    variables = np.arange(dim, dtype=np.int32)
    rank = lateness.astype(np.int32) * dim + variables

    def place_last(position: Numbers, last: Numbers) -> Numbers:
        """Give `last` to one of the variables whose `position` is still zero."""
        tree = xp.minimum(last, structure.trees) - 1
        edges = xp.minimum(edge_count(dim, tree) + variables, len(structure.ends) - 1)
        ends, sources = structure.ends[edges], structure.sources[edges]
        left = ((position[ends] == 0).all(axis=1) & (variables < dim - 1 - tree))[:, None]
        nodes = xp.where(left, xp.where(tree == 0, sources, sources // 2), dim)
        is_leaf = left & (counts(nodes, dim + 1)[nodes] == 1)
        return xp.where(variables == xp.where(is_leaf, rank[ends], -1).max() % dim, last, position)

    position = fold(place_last, xp.zeros_like(rank), variables[:0:-1])
    return xp.argsort(position).astype(np.int32)


def is_subvine(structure: Structure, chosen: np.ndarray) -> bool:
    """Whether the variables flagged in `chosen` form a vine of their own, so can be drawn first."""
    size = max(int(chosen.sum()), 1)
    trees = min(structure.trees, size - 1)
    inside = chosen[structure.ends[: edge_count(structure.dim, trees)]].all(axis=1)
    return bool(inside.sum() == edge_count(size, trees))
