"""Evaluate a tensor of coefficients at points inside the cube."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop._util.blocks import LIGHT, map_blocks
from jaxcop._util.derivatives import sparse_jvp
from jaxcop._util.stencil import Stencil, contract, section
from jaxcop.bases._basis import Bases, Basis

# One vector of n coordinates for each axis. XLA copies whatever is stacked into `(n, d)`.
Columns = tuple[Array, ...]

# Up to this many terms a point, one elementwise kernel beats matrix products and compiles quickly.
MAX_TERMS = 700


def terms(bases: Sequence[Basis]) -> int:
    """How many coefficients one point touches."""
    return math.prod(basis.support for basis in bases)


def is_local(bases: Sequence[Basis]) -> bool:
    """Whether a point touches only a window of the coefficients on every axis."""
    return all(basis.support < basis.size for basis in bases)


def is_light(bases: Sequence[Basis]) -> bool:
    """Whether a point costs only a few look-ups, as on the hat functions of two variables."""
    return is_local(bases) and terms(bases) <= 4


def workspace(bases: Sequence[Basis]) -> int:
    """About how many numbers a point needs when it is evaluated by matrix products or gathers."""
    if is_local(bases):
        return math.prod(basis.support + 1 for basis in bases)
    sizes, half = [basis.size for basis in bases], (len(bases) + 1) // 2
    return sum(sizes[1:]) + math.prod(sizes[:half]) + math.prod(sizes[half:])


def evaluate(bases: Bases, integral: tuple[bool, ...], coefficients: Array, u: Columns) -> Array:
    """The density at `u`, integrated from zero along the axes marked in `integral`."""
    table = coefficients
    for axis, basis in enumerate(bases):
        table = basis.accumulate(table, axis) if integral[axis] else table
    if math.prod(b.support + i for b, i in zip(bases, integral, strict=True)) > MAX_TERMS:
        return _blocked(bases, integral, table, u)
    return _fused(bases, integral, table, u)


def _kernel(
    bases: Bases, integral: tuple[bool, ...], table: Array, u: Columns, unroll: bool
) -> Array:
    axes = zip(bases, u, integral, strict=True)
    return contract(table, [b.stencil(x, integral=i, unroll=unroll) for b, x, i in axes])


def _blocked(bases: Bases, integral: tuple[bool, ...], table: Array, u: Columns) -> Array:
    """The plain formula: matrix products, or gathers for local bases, on blocks of points."""
    return map_blocks(partial(_kernel, bases, integral, table, unroll=False), u, workspace(bases))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _fused(bases: Bases, integral: tuple[bool, ...], table: Array, u: Columns) -> Array:
    """Every term written out, which XLA turns into a single pass over the points."""
    return _kernel(bases, integral, table, u, unroll=True)


@partial(_fused.defjvp, symbolic_zeros=True)
def _fused_jvp(bases: Bases, integral: tuple[bool, ...], primals: Any, tangents: Any) -> Any:
    table, u = primals
    fused = partial(_fused, bases, integral, table)
    # A gradient reads the value twice. A loop makes XLA store it, and not every look-up behind it.
    value = map_blocks(fused, u, LIGHT) if is_local(bases) else fused(u)
    # Transposing the fused kernel makes one pass over the points for each term.
    linear = _scattered if is_light(bases) else _blocked
    return value, sparse_jvp(partial(linear, bases, integral), primals, tangents)


def _scattered(bases: Bases, integral: tuple[bool, ...], table: Array, u: Columns) -> Array:
    """The fused kernel on blocks. Its transpose is one scatter for each term."""
    return map_blocks(partial(_kernel, bases, integral, table, unroll=True), u, LIGHT)


def rectangles(bases: Bases, coefficients: Array, lower: Array, upper: Array) -> Array:
    """The mass of boxes. Differences are taken axis by axis, which avoids 2ᵈ cancelling terms."""

    def block(corners: tuple[Array, Array]) -> Array:
        axes = zip(bases, corners[0].T, corners[1].T, strict=True)
        sides = [Stencil((b.integrals(hi) - b.integrals(lo)).T) for b, lo, hi in axes]
        return section(coefficients, sides)

    width = sum(coefficients.shape) + math.prod(coefficients.shape[1:])
    return map_blocks(block, (lower, jnp.maximum(lower, upper)), width)
