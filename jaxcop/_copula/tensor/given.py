"""The law of all the variables, given the values or the ranges of any of them.

A condition is a box. Its side on each axis is a point, a range, or the whole unit interval.
"""

import enum
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.tensor.evaluation import terms
from jaxcop._util.arrays import clamp, divide, eps, is_concrete, transform
from jaxcop._util.blocks import map_blocks
from jaxcop._util.stencil import Stencil, contract
from jaxcop.bases import Basis
from jaxcop.bases._basis import Bases


class Side(enum.Enum):
    """What is known of one variable."""

    FREE = enum.auto()
    POINT = enum.auto()
    RANGE = enum.auto()


Sides = tuple[Side, ...]


def read_given(given: Any, dim: int) -> tuple[Sides, list[Any], list[Any]]:
    """The kind, the lower end and the upper end of each side of a user's condition."""
    if not isinstance(given, Mapping):
        raise ValueError(
            "given must be a dict from axes to values or slices, as in {0: 0.9} or "
            f"{{0: slice(0, 0.05)}}, not {type(given).__name__}."
        )
    axes = [int(axis) % dim for axis in given if axis in range(-dim, dim)]
    if len(set(axes)) != len(given):
        raise ValueError(
            f"The keys of given must be different axes from 0 to {dim - 1}, but got {list(given)}."
        )
    sides, lower, upper = [Side.FREE] * dim, [0.0] * dim, [1.0] * dim
    for axis, value in zip(axes, given.values(), strict=True):
        if not isinstance(value, slice):
            sides[axis], lower[axis], upper[axis] = Side.POINT, value, value
        elif value.step is None:
            sides[axis] = Side.RANGE
            lower[axis] = 0.0 if value.start is None else value.start
            upper[axis] = 1.0 if value.stop is None else value.stop
        else:
            raise ValueError(f"A range is slice(lower, upper), without a step, but got {value}.")
        low, high = (check_unit(end[axis], f"given[{axis}]") for end in (lower, upper))
        if is_concrete(low, high) and np.any(np.greater(low, high)):
            raise ValueError(f"given[{axis}] is an empty range: write slice(lower, upper).")
        lower[axis], upper[axis] = low, high
    return tuple(sides), lower, upper


def check_unit(value: Any, name: str) -> Any:
    """`value` as an array, refused if it is known to leave [0, 1]. NaN passes, to give NaN."""
    if not is_concrete(value):
        return jnp.asarray(value)
    array = np.asarray(value)
    if array.dtype.kind in "OSUMmc" or np.any((array < 0) | (array > 1)):
        raise ValueError(
            f"{name} must lie in [0, 1], but got {value!r}. A copula works on the uniform scale; "
            "jaxcop.models.Joint takes values in the data's own units."
        )
    # Python numbers stay as they are, so that they do not set the dtype of the result.
    return array if hasattr(value, "dtype") else value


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


def safe_log(density: Array) -> Array:
    """−∞, with zero gradient, where `density` is zero up to rounding; NaN where it is negative."""
    zero = (density <= 0) & (density > -256 * eps(density))
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, density)))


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
