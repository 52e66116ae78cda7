"""The laws of the coordinates of a spherical vector z, each given those before it.

Coordinate k is a *spread* times a variable of law k. For a normal vector every law is standard and
the spread is 1. For Student's, law k has ν + k degrees of freedom and the spread is
`√(1 + z₁² + … + zₖ²)`. Throughout, a Student variable is divided by the root of its ν.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcop._copula.unit import Unit
from jaxcop.reference._student import StudentTable


class Normal(NamedTuple):
    """The standard normal law, with the methods of `StudentTable`."""

    def logpdf(self, x: Array) -> Array:
        return -(x**2 + math.log(2 * math.pi)) / 2

    def widen(self, spread: Array, z: Array) -> Array:
        return spread

    def cdf(self, x: Array) -> Unit:
        tail = ndtr(jnp.where(x < 0, x, -x))
        return Unit(tail).flip(~(x < 0))

    def quantile(self, u: Unit) -> Array:
        if u.complement is None:
            return _ndtri(u.value)
        low = u.value < 0.5
        x = _ndtri(jnp.where(low, u.value, u.complement))
        return jnp.where(low, x, -x)


# One law, or several stacked along a leading axis.
Law = Normal | StudentTable


def ndtr(x: Array) -> Array:
    """The normal cdf by one `erfc`, where `jax.scipy.special.ndtr` also evaluates `erf`."""
    return lax.erfc(-x * math.sqrt(0.5)) / 2


@jax.custom_jvp
def _ndtri(u: Array) -> Array:
    return ndtri(u)


# JAX would differentiate its three rational approximations, term by term.
_ndtri.defjvp(lambda u, du: (x := _ndtri(*u), du[0] * jnp.exp(-Normal().logpdf(x))))


def pick(laws: Law, index: int | slice) -> Law:
    """Some of the stacked laws."""
    return jax.tree.map(lambda x: x[index], laws)


def standardise(laws: Law, z: Array) -> tuple[Array, Array]:
    """Each of the coordinates `(k, n)` over its spread, and the spread of the next."""

    def step(spread: Array, row: tuple[Law, Array]) -> tuple[Array, Array]:
        law, z = row
        return law.widen(spread, z), z / spread

    spread, scores = lax.scan(step, jnp.ones(z.shape[1:], z.dtype), (laws, z))
    return scores, spread


def unstandardise(laws: Law, scores: Array, spread: Array) -> Array:
    """The inverse of `standardise`, for coordinates of which the first has this spread."""

    def step(spread: Array, row: tuple[Law, Array]) -> tuple[Array, Array]:
        law, score = row
        return law.widen(spread, spread * score), spread * score

    return lax.scan(step, spread, (laws, scores))[1]
