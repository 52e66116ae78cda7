"""Probabilities that keep their digits at both ends of the unit interval."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop._copula import edges
from jaxcop._util.derivatives import with_value


class Unit(NamedTuple):
    """Numbers in [0, 1], and their distances from 1 if those are known to more digits.

    A float resolves 10⁻³⁰ but not 1 − 10⁻³⁰. Formulas that take and return both numbers are as
    accurate in an upper tail as in a lower, and to reflect a variable is to exchange the two. XLA
    drops whichever a caller leaves unused.
    """

    value: Array
    complement: Array | None = None

    @staticmethod
    def from_log(log: Array) -> "Unit":
        return Unit(jnp.exp(log), -jnp.expm1(log))

    @staticmethod
    def from_logit(logit: Array) -> "Unit":
        return Unit(lax.logistic(logit), lax.logistic(-logit))

    @staticmethod
    def join(fn: Callable[[list[Array]], Array], parts: Sequence["Unit"]) -> "Unit":
        """Several in one, by a function such as `jnp.stack`."""
        known = any(part.complement is not None for part in parts)
        values = fn([part.value for part in parts])
        return Unit(values, fn([part.rest for part in parts]) if known else None)

    @property
    def rest(self) -> Array:
        """`1 − value`."""
        return 1 - self.value if self.complement is None else self.complement

    @property
    def log(self) -> Array:
        if self.complement is None:
            return jnp.log(self.value)
        low = self.value < 0.5
        near_zero, near_one = jnp.where(low, self.value, 1), jnp.where(low, 0, self.complement)
        return jnp.log(near_zero) + jnp.log1p(-near_one)

    @property
    def log_rest(self) -> Array:
        return jnp.log1p(-self.value) if self.complement is None else self.flipped.log

    @property
    def flipped(self) -> "Unit":
        return Unit(self.rest, self.value)

    @property
    def inside(self) -> "Unit":
        """Off 0 and 1, as `edges.inside`."""
        return self.map(edges.inside)

    @property
    def on_edge(self) -> Array:
        return (self.value <= 0) | (self.rest <= 0)

    def map(self, fn: Callable[[Array], Array]) -> "Unit":
        """The same rearrangement of both numbers."""
        return jax.tree.map(fn, self)

    def columns(self) -> list["Unit"]:
        return [self.map(lambda x, k=k: x[..., k]) for k in range(self.value.shape[-1])]  # type: ignore[misc]

    def rows(self) -> list["Unit"]:
        return self.map(jnp.transpose).columns()

    def where(self, keep: ArrayLike, other: "Unit") -> "Unit":
        """These numbers where `keep` holds, and the others elsewhere."""
        return Unit.join(lambda pair: jnp.where(keep, pair[0], pair[1]), [self, other])

    def flip(self, flags: ArrayLike) -> "Unit":
        """`1 − value` where `flags` holds."""
        return self.flipped.where(flags, self)

    def minus(self, lower: "Unit") -> Array:
        """`value − lower.value`, taken at the nearer end."""
        return jnp.where(lower.value < 0.5, self.value - lower.value, lower.rest - self.rest)

    def towards(self, upper: "Unit", share: "Unit") -> "Unit":
        """The point that lies this share of the way to `upper`."""
        width = upper.minus(self)
        return Unit(self.value + share.value * width, upper.rest + share.rest * width)


def flip_box(lower: Unit, upper: Unit, flags: ArrayLike) -> tuple[Unit, Unit]:
    """The ends of intervals, reflected where `flags` holds."""
    return upper.flipped.where(flags, lower), lower.flipped.where(flags, upper)


def within(u: Array, lower: Array, upper: Array) -> Array:
    """`u` kept in its box despite rounding, so that a given value comes back as it was."""
    return with_value(u, jnp.clip(u, lower, upper))
