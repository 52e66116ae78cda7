"""A tensor's law of all the variables, given the values or the ranges of any of them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcop._copula.edges import safe_log
from jaxcop._copula.hooks import Side, Sides
from jaxcop._copula.tensor.conditioning import unrolls
from jaxcop._util.arrays import around, clamp, columns, divide, once, transform
from jaxcop._util.derivatives import map_shared
from jaxcop._util.stencil import Stencil, contract, footprint, row_for_each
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
    rows, own = row_for_each(table, given)
    running = basis.accumulate(rows, rows.ndim - 1)

    def cdf(v: Array) -> Array:
        return contract(running, [*own, basis.stencil(v, integral=True, unroll=basis._is_local)])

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
    return once(jnp.where(level == 1, high, v))


def log_mean_density(bases: Bases, coefficients: Array, lower: Array, upper: Array) -> Array:
    """The log of the mean density over each box. Sides may be points."""
    step = _Step(bases, (Side.RANGE,) * len(bases))

    def block(table: Array, box: tuple[Array, Array]) -> Array:
        return safe_log(contract(table, step.stencils(*map(columns, box))))

    return map_shared(block, coefficients, (lower, upper), step.width)


def conditional_quantiles(
    sides: Sides, in_turn: bool, bases: Bases, coefficients: Array, rows: tuple[Array, Array, Array]
) -> Array:
    """Each variable's quantile given a box and, if `in_turn`, the quantiles found before it.

    `rows` holds the lower corners, the upper corners and the levels, each `(n, d)`.
    """
    whole, steps, known = _Step(bases, sides), {}, list(sides)
    for k, side in enumerate(sides):
        if side is not Side.POINT:
            steps[k] = _Step(bases, tuple(known), sought=k)
            known[k] = Side.POINT if in_turn else side

    def block(tables: tuple[Array, dict[int, Array]], rows: tuple[Array, ...]) -> Array:
        lower, upper, levels = (list(columns(x)) for x in rows)
        possible, found = contract(tables[0], whole.stencils(lower, upper)) > 0, list(lower)
        for k, step in steps.items():
            within = (lower[k], upper[k]) if sides[k] is Side.RANGE else None
            given = step.stencils(lower, upper)
            found[k] = quantile(bases[k], tables[1][k], given, levels[k], within)
            if in_turn:
                lower[k] = found[k]
        return jnp.where(possible[:, None], jnp.stack(found, axis=1), jnp.nan)

    tables = whole.table(coefficients), {k: step.table(coefficients) for k, step in steps.items()}
    return map_shared(block, tables, rows, max(step.width for step in (whole, *steps.values())))


class _Step(NamedTuple):
    """The density of the variable `sought` given `sides`, or else that of the condition itself."""

    bases: Bases
    sides: Sides
    sought: int | None = None

    @property
    def known(self) -> list[int]:
        """The axes of the condition."""
        return [k for k, s in enumerate(self.sides) if s is not Side.FREE and k != self.sought]

    @property
    def width(self) -> int:
        """About how many numbers a row needs."""
        sizes = [self.bases[k].size for k in self.known]
        widths = [
            self.bases[k].support if self.sides[k] is Side.POINT else self.bases[k].size
            for k in self.known
        ]
        own = [] if self.sought is None else [self.bases[self.sought].size]
        return footprint(sizes + own, widths) + sum(own)

    def table(self, coefficients: Array) -> Array:
        """The coefficients on the known axes and then the sought one, the rest summed away."""
        kept = [*self.known] if self.sought is None else [*self.known, self.sought]
        masses = [None if k in kept else basis.mass for k, basis in enumerate(self.bases)]
        table = transform(coefficients, masses)
        if self.sought is not None:
            moved = around(table, sorted(kept).index(self.sought)).swapaxes(1, 2)
            table = moved.reshape([self.bases[k].size for k in kept])
        return table if self.known else table[None]

    def stencils(self, lower: Sequence[Array], upper: Sequence[Array]) -> list[Stencil]:
        """One for each known axis of `table`."""
        if not self.known:
            return [Stencil(jnp.ones_like(lower[0])[None])]
        points = all(self.sides[k] is Side.POINT for k in self.known)
        unroll = points and unrolls([self.bases[k] for k in self.known])
        return [
            self.bases[k].stencil(lower[k], unroll=unroll)
            if self.sides[k] is Side.POINT
            else Stencil(self.bases[k].means(lower[k], upper[k]).T)
            for k in self.known
        ]
