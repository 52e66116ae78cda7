"""A regular vine as index arrays, so that it can be traced, stacked and chosen under `vmap`.

The *edges* are numbered tree by tree; tree t, counted from 0, has `d − 1 − t`. An edge `(a, b | D)`
has two *sides*. It reads `F(a | D)` on side 0 and `F(b | D)` on side 1, and gives `F(a | b, D)` and
`F(b | a, D)` to the next tree. Side s of a tree's k-th edge is that tree's *output* `2k + s`.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import namespace
from jaxcop._util.pytree import pytree, static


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
    def later(self) -> Array:
        """For each edge, the side whose variable is drawn later."""
        position = jnp.argsort(self.order)[self.ends]
        return (position[:, 1] > position[:, 0]).astype(np.int32)

    @property
    def needed(self) -> Array:
        """`(E, 2)`: whether some edge reads each output."""
        read = jnp.zeros(self.dim + 2 * len(self.ends), bool).at[self.inputs].set(True)
        return read[self.dim :].reshape(-1, 2)

    def drawn_in(self, order: Array) -> "Structure":
        """The same trees with another order, which they must allow."""
        return Structure(order, self.ends, self.sources, self.dependent, self.trees)

    def skipping(self, independent: Any) -> "Structure":
        """The same trees, with just these edges independent."""
        return Structure(self.order, self.ends, self.sources, ~independent, self.trees)


def encode(structure: Structure) -> Any:
    """The structure's binary digits, as ±1 in float32.

    `jax.grad` refuses a pytree with integer leaves, and weight decay would turn an index held as a
    float into another. Signs have no gradient, and survive decay, averaging and half precision.
    """
    xp = namespace(structure.ends)
    parts = structure.order, structure.ends, structure.sources, structure.dependent
    numbers = xp.concatenate([part.ravel().astype(np.int32) for part in parts])
    digits = np.arange((2 * structure.dim - 1).bit_length(), dtype=np.int32)
    return (2 * ((numbers[:, None] >> digits[None]) & 1) - 1).astype(np.float32)


def decode(code: Any, dim: int, trees: int) -> Structure:
    """The inverse of `encode`, for one vine. NumPy input stays on the host."""
    xp, edges = namespace(code), edge_count(dim, trees)
    digits = np.arange(code.shape[-1], dtype=np.int32)
    numbers = ((code > 0).astype(np.int32) << digits[None]).sum(axis=1, dtype=np.int32)
    order, ends, sources, dependent = xp.split(numbers, dim + np.array([0, 2, 4]) * edges)
    return Structure(order, ends.reshape(-1, 2), sources.reshape(-1, 2), dependent > 0, trees)


@jax.jit
def draw_order(structure: Structure, lateness: Array) -> Array:
    """An order that the trees allow, with variables of higher `lateness` as late as they can be.

    The last variable must be a leaf of every tree, and it is so if it is one of the highest tree.
    Without it the rest is a vine again. Of equally late variables, the lower number comes first.
    """
    dim, trees = structure.dim, structure.trees
    variables = jnp.arange(dim, dtype=np.int32)
    rank = lateness.astype(np.int32) * dim + variables

    def remove_last(present: Array, count: Array) -> tuple[Array, Array]:
        tree = jnp.minimum(count - 1, trees) - 1
        edges = edge_count(dim, tree) + variables
        ends, sources = (x.at[edges].get(mode="clip") for x in (structure.ends, structure.sources))
        left = (present[ends].all(axis=1) & (variables < dim - 1 - tree))[:, None]
        nodes = jnp.where(tree == 0, sources, sources // 2)
        degree = jnp.zeros_like(variables).at[nodes].add(left.astype(np.int32))
        last = jnp.where(left & (degree[nodes] == 1), rank[ends], -1).max() % dim
        return present.at[last].set(False), last

    present, rest = lax.scan(remove_last, jnp.ones(dim, bool), variables[1:] + 1, reverse=True)
    return jnp.concatenate([jnp.argmax(present)[None].astype(np.int32), rest])


class Chain(NamedTuple):
    """The edges that join a variable to those drawn before it, one from each tree.

    A chain that is too short for that is filled up with independent edges that write to no output.

    Attributes:
        variable: The variable.
        edges: `(T,)`.
        dependent: `(T,)`.
        side: `(T,)`, the variable's side.
        needed: `(T,)`, whether some edge reads the output on the other side.
        partners: `(T,)`, the input on the other side.
        outputs: `(T, 2)`: the output on the variable's side, and that on the other.
    """

    variable: Array
    edges: Array
    dependent: Array
    side: Array
    needed: Array
    partners: Array
    outputs: Array


def chains(structure: Structure) -> Chain:
    """The chain of every variable, stacked in the order of drawing."""
    dim, side = structure.dim, structure.later
    tree, _ = places(dim, structure.trees)
    edge = jnp.arange(len(tree), dtype=np.int32)

    def table(values: Array, fill: int) -> Array:
        empty = jnp.full((dim, structure.trees, *values.shape[1:]), fill, values.dtype)
        return empty.at[structure.ends[edge, side], tree].set(values)[structure.order]

    outputs = dim + 2 * edge[:, None] + jnp.stack([side, 1 - side], axis=1)
    return Chain(
        structure.order,
        table(edge, 0),
        table(jnp.asarray(structure.dependent), 0),
        table(side, 0),
        table(structure.needed[edge, 1 - side], 0),
        table(structure.inputs[edge, 1 - side], 0),
        table(outputs, dim + 2 * len(tree)),
    )


class Descent(NamedTuple):
    """The edges in the order in which draws invert them: chain by chain, each from its top.

    `level`, `partner`, `own` and `other` are rows of a buffer, whose first rows are the variables
    and whose last takes what no later edge reads.

    Attributes:
        edge: The edge.
        side: The side of the variable that is being drawn.
        starts: Whether the edge starts a chain. If not, its level is the last edge's result.
        level: Where the chain's uniform number is.
        partner: Where the input on the other side is.
        own: Where the input that is found goes.
        other: Where the output on the other side goes.
    """

    edge: Array
    side: Array
    starts: Array
    level: Array
    partner: Array
    own: Array
    other: Array


def descent_rows(structure: Structure) -> int:
    """The rows of a descent's buffer: each variable and its level, each edge's partner, a spare."""
    return 2 * structure.dim + len(structure.ends) + 1


def descent(structure: Structure) -> tuple[Descent, Array]:
    """The steps, and for each variable the row that must hold its uniform number at the start."""
    dim, chain, inputs = structure.dim, chains(structure), structure.inputs
    length = np.minimum(np.arange(dim), structure.trees)
    drawn, depth = np.nonzero(np.arange(structure.trees)[None] < length[:, None])
    tree = length[drawn] - 1 - depth
    edge, side, partner = (x[drawn, tree] for x in (chain.edges, chain.side, chain.partners))
    tops = chain.outputs[np.arange(dim), np.maximum(length - 1, 0), 0].at[0].set(chain.variable[0])
    kept = jnp.arange(dim + 2 * len(edge), dtype=np.int32) < dim
    kept = kept.at[jnp.concatenate([tops, partner])].set(True)
    row = jnp.where(kept, jnp.cumsum(kept, dtype=np.int32) - 1, descent_rows(structure) - 1)
    values = tops[drawn], partner, inputs[edge, side], chain.outputs[drawn, tree, 1]
    steps = Descent(edge, side, jnp.asarray(depth == 0), *(row[x] for x in values))
    return steps, row[tops][jnp.argsort(structure.order)]


def is_subvine(structure: Structure, chosen: np.ndarray) -> bool:
    """Whether the variables flagged in `chosen` form a vine of their own, so can be drawn first."""
    size = max(int(chosen.sum()), 1)
    trees = min(structure.trees, size - 1)
    inside = chosen[structure.ends[: edge_count(structure.dim, trees)]].all(axis=1)
    return bool(inside.sum() == edge_count(size, trees))
