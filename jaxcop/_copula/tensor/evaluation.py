"""Evaluate a tensor of coefficients at points inside the cube."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop._util.blocks import LIGHT, at_most, map_blocks
from jaxcop._util.derivatives import blocked_jvp, map_shared
from jaxcop._util.stencil import Stencil, contract, footprint, section
from jaxcop.bases._basis import Bases, Basis

# One vector of n coordinates for each axis. XLA copies whatever is stacked into `(n, d)`.
Columns = tuple[Array, ...]

# Up to this many terms a point, one elementwise kernel beats matrix products and compiles quickly.
MAX_TERMS = 700
# Terms that are looked up take far longer to compile, which a few points do not repay.
_MAX_LOOKUPS, _FEW_POINTS = 32, 2**14
# Running sums add an entry to each axis. With many short axes that multiplies the table many
# times, and past this factor the antiderivatives are evaluated in full instead.
_MAX_GROWTH = 8


def terms(bases: Sequence[Basis]) -> int:
    """How many coefficients one point touches."""
    return math.prod(basis.support for basis in bases)


def is_local(bases: Sequence[Basis]) -> bool:
    """Whether a point touches only a window of the coefficients on every axis."""
    return all(basis._is_local for basis in bases)


def is_light(bases: Sequence[Basis]) -> bool:
    """Whether a point costs only a few look-ups, as on the hat functions of two variables."""
    return is_local(bases) and terms(bases) <= 4


def evaluate(bases: Bases, integral: tuple[bool, ...], coefficients: Array, u: Columns) -> Array:
    """The density at `u`, integrated from zero along the axes marked in `integral`."""
    growth = math.prod(
        1 + 1 / basis.size
        for basis, i in zip(bases, integral, strict=True)
        if i and basis.partition_of_unity
    )
    if growth > _MAX_GROWTH:
        width = footprint(coefficients.shape, coefficients.shape)
        return map_shared(partial(_in_full, bases, integral), coefficients, u, width)
    table = coefficients
    for axis, basis in enumerate(bases):
        table = basis.accumulate(table, axis) if integral[axis] else table
    widths = _widths(bases, table)
    few = at_most(u, _FEW_POINTS) and any(basis._is_local for basis in bases)
    if math.prod(widths) <= (_MAX_LOOKUPS if few else MAX_TERMS):
        return _fused(bases, integral, table, u)
    kernel = partial(_kernel, bases, integral, unroll=False)
    return map_shared(kernel, table, u, footprint(table.shape, widths))


def _widths(bases: Bases, table: Array) -> tuple[int, ...]:
    """The number of terms in each stencil. An axis of running sums has one more."""
    return tuple(b.support + size - b.size for b, size in zip(bases, table.shape, strict=True))


def _in_full(bases: Bases, integral: tuple[bool, ...], coefficients: Array, u: Columns) -> Array:
    axes = zip(bases, u, integral, strict=True)
    return section(
        coefficients, [Stencil((b.integrals if i else b.values)(x).T) for b, x, i in axes]
    )


def _kernel(
    bases: Bases, integral: tuple[bool, ...], table: Array, u: Columns, unroll: bool
) -> Array:
    axes = zip(bases, u, integral, strict=True)
    return contract(table, [b.stencil(x, integral=i, unroll=unroll) for b, x, i in axes])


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
    # Transposing a written-out sum makes one scatter for each term, which pays only for a few.
    if is_light(bases):
        return value, blocked_jvp(partial(_scattered, bases, integral), LIGHT, primals, tangents)
    kernel = partial(_kernel, bases, integral, unroll=False)
    return value, blocked_jvp(
        kernel, footprint(table.shape, _widths(bases, table)), primals, tangents
    )


def _scattered(bases: Bases, integral: tuple[bool, ...], table: Array, u: Columns) -> Array:
    axes = zip(bases, u, integral, strict=True)
    return contract(table, [basis._stored_stencil(x, i) for basis, x, i in axes])


def rectangles(bases: Bases, coefficients: Array, lower: Array, upper: Array) -> Array:
    """The mass of boxes. Differences are taken axis by axis, which avoids 2ᵈ cancelling terms."""

    def block(coefficients: Array, corners: tuple[Array, Array]) -> Array:
        axes = zip(bases, corners[0].T, corners[1].T, strict=True)
        sides = [Stencil((b.integrals(hi) - b.integrals(lo)).T) for b, lo, hi in axes]
        return section(coefficients, sides)

    width = footprint(coefficients.shape, coefficients.shape)
    return map_shared(block, coefficients, (lower, jnp.maximum(lower, upper)), width)
