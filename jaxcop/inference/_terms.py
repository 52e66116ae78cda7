"""The coefficients that tests look at: far fewer than pᵈ, and not only those of pairs."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import matmul
from jaxcop._util.blocks import dot_rows, sum_blocks
from jaxcop.bases import Legendre

# A group's order is lowered until it has at most this many terms.
_PAIR_TERMS, _HIGHER_TERMS = 2048, 100
# Subsets of three, four, … variables are taken, size by size, while they number at most this.
_SUBSETS = 4096
_MAX_DIM = 1000
_MOST_UNROLLED = 4
# Degree 6 has a twentieth of the weight of degree 1 in `distance`.
DISTANCE_ORDER = 6


class Group(NamedTuple):
    """The terms `φₘ₁(uᵢ₁) ⋯ φₘᵣ(uᵢᵣ)` in r variables. Their values form a (subsets, degrees) table.

    Attributes:
        subsets: `(s, r)`, every choice of the variables i.
        degrees: `(orderʳ, r)`, every choice of the degrees m from 1 to `order`.
    """

    subsets: np.ndarray
    degrees: np.ndarray

    @property
    def order(self) -> int:
        return int(self.degrees.max())

    @property
    def size(self) -> int:
        return self.subsets.shape[1]


@lru_cache(maxsize=32)
def groups(dim: int, max_order: int) -> tuple[Group, ...]:
    """All pairs, then all triples and so on as far as the budget goes, and the whole set."""
    if dim > _MAX_DIM:
        raise ValueError(
            f"Got {dim} variables, and the limit is {_MAX_DIM}. If the variables are in the rows, "
            "pass x.T."
        )

    def group(size: int) -> Group:
        most, least = (_PAIR_TERMS, 2) if size == 2 else (_HIGHER_TERMS, 1)
        order = min(max(int((most / math.comb(dim, size)) ** (1 / size) + 1e-9), least), max_order)
        subsets = itertools.combinations(range(dim), size)
        degrees = itertools.product(range(1, order + 1), repeat=size)
        return Group(np.array(list(subsets), np.int32), np.array(list(degrees), np.int32))

    totals = itertools.accumulate(math.comb(dim, size) for size in range(3, dim))
    affordable = [size for size, total in enumerate(totals, start=3) if total <= _SUBSETS]
    return tuple(map(group, sorted({2, *affordable, dim})))


def term_sums(group: Group, features: Array) -> Array:
    """Each term summed over the rows. `features[i, k, m − 1]` is φₘ of variable k in row i."""
    order = group.order
    table = features[:, :, :order].reshape(len(features), -1)
    columns = order * group.subsets[:, None] + group.degrees[None] - 1
    if group.size == 2:
        gram = dot_rows(table[:, :-order], table[:, order:])
        return gram[columns[..., 0], columns[..., 1] - order]

    def block(rows: Array) -> Array:
        if group.size > _MOST_UNROLLED:
            return rows.T[columns].prod(axis=2).sum(axis=2)
        return reduce(jnp.multiply, [rows.T[k] for k in np.moveaxis(columns, 2, 0)]).sum(axis=2)

    return sum_blocks(block, table, columns.size)


def legendre_means(lower: Array, upper: Array) -> Array:
    """The mean of each Legendre polynomial but the constant over each interval, `(..., order)`."""
    return Legendre(DISTANCE_ORDER + 1).means(lower, upper)[..., 1:]


def coefficients(terms: Sequence[Group], features: Array) -> list[Array]:
    """The mean of each term over the rows, one table for each group."""
    return [term_sums(group, features) / len(features) for group in terms]


def distance(terms: Sequence[Group], differences: Sequence[Array]) -> Array:
    """`Σ δ² / ∏ m(m + 1)` over the terms, for tables δ with any leading axes.

    For two copulas of two variables this is the Anderson–Darling distance
    `∬ (C₁ − C₂)² / (u(1 − u) v(1 − v))`, cut at the order of the terms.
    """

    def part(group: Group, delta: Array) -> Array:
        weights = np.prod(1 / (group.degrees * (group.degrees + 1.0)), axis=1)
        return matmul(jnp.sum(delta**2, axis=-2), jnp.asarray(weights, delta.dtype))

    return jnp.stack(list(map(part, terms, differences))).sum(axis=0)
