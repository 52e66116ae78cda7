"""A tensor's law of all the variables, given the values or the ranges of any of them."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcop._copula.conditions import Side, Sides
from jaxcop._copula.edges import safe_log
from jaxcop._copula.tensor.evaluation import terms
from jaxcop._util.arrays import clamp, divide, transform
from jaxcop._util.blocks import map_blocks
from jaxcop._util.stencil import Stencil, contract
from jaxcop.bases import Basis
from jaxcop.bases._basis import Bases


def quantile(
    basis: Basis,
    table: Array,
    given: Sequence[Stencil],
    level: Array,
    within: tuple[Array, Array] | None = None,
) -> Array:
    """`basis.invert`, with the derivative of its solution, for densities cut down to `within`."""
    running = basis.accumulate(table, table.ndim - 1)

    def cdf(v: Array) -> Array:
        return contract(running, [*given, basis.stencil(v, integral=True)])

    low, high = within or (jnp.zeros_like(level), jnp.ones_like(level))
    total = cdf(jnp.ones_like(level))
    q = clamp(divide((1 - level) * cdf(low) + level * cdf(high), total)) if within else level
    v = lax.custom_root(
        lambda v: cdf(v) - q * total,
        level,
        lambda _, __: basis.invert(table, given, q),
        lambda slope, y: y * divide(jnp.ones_like(y), slope(jnp.ones_like(y))),
    )
    v = jnp.where((level == 0) | (low == high), low, clamp(v, low, high))
    return jnp.where(level == 1, high, v)


def log_mean_density(bases: Bases, coefficients: Array, corners: Array) -> Array:
    """The log of the mean density over each box. Sides may be points."""

    def block(corners: Array) -> Array:
        lower, upper = jnp.split(corners.T, 2)
        sides = [Side.RANGE] * len(bases)
        return safe_log(contract(*_restrict(bases, coefficients, sides, lower, upper)))

    return map_blocks(block, corners, _width(bases))


def conditional_quantiles(
    sides: Sides, in_turn: bool, bases: Bases, coefficients: Array, x: Array
) -> Array:
    """Each variable's quantile given a box and, if `in_turn`, the quantiles found before it.

    The columns of `x` are the lower corner, the upper corner and the levels.
    """

    def block(x: Array) -> Array:
        lower, upper, levels = (list(part) for part in jnp.split(x.T, 3))
        possible = contract(*_restrict(bases, coefficients, sides, lower, upper)) > 0
        known, columns = list(sides), list(lower)
        for k, side in enumerate(sides):
            if side is Side.POINT:
                continue
            table, stencils = _restrict(bases, coefficients, known, lower, upper, keep=k)
            within = (lower[k], upper[k]) if side is Side.RANGE else None
            columns[k] = quantile(bases[k], table, stencils, levels[k], within)
            if in_turn:
                known[k], lower[k] = Side.POINT, columns[k]
        return jnp.where(possible[:, None], jnp.stack(columns, axis=1), jnp.nan)

    return map_blocks(block, x, _width(bases))


def _restrict(
    bases: Bases,
    table: Array,
    sides: Sequence[Side],
    lower: Any,
    upper: Any,
    keep: int | None = None,
) -> tuple[Array, list[Stencil]]:
    """Sum the free axes away and give a stencil for each of the rest, but move `keep` last."""
    known = [k for k, side in enumerate(sides) if side is not Side.FREE and k != keep]
    table = transform(table, [None if k in (*known, keep) else b.mass for k, b in enumerate(bases)])
    if not known:
        return table[None], [Stencil(jnp.ones_like(lower[0])[None])]
    if keep is not None:
        table = jnp.moveaxis(table, sum(k < keep for k in known), -1)
    unroll = terms([bases[k] for k in known]) <= 32
    return table, [
        bases[k].stencil(lower[k], unroll=unroll)
        if sides[k] is Side.POINT
        else Stencil(bases[k].means(lower[k], upper[k]).T)
        for k in known
    ]


def _width(bases: Bases) -> int:
    sizes = sorted(basis.size for basis in bases)
    return sum(sizes) + math.prod(sizes[1:])
