"""The law of the last variable given all the others. The points lie inside the cube."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop._copula.tensor.evaluation import Columns, evaluate, terms
from jaxcop._util.arrays import divide, transform
from jaxcop._util.blocks import LIGHT, map_blocks
from jaxcop._util.derivatives import sparse_jvp
from jaxcop.bases._basis import Bases


def conditional_cdf(bases: Bases, coefficients: Array, u: Columns) -> Array:
    """`P(U_d ≤ u_d | U₁ = u₁, …)`. Where the condition has no density, the law is uniform."""
    given = bases[:-1]
    joint = evaluate(bases, (False,) * len(given) + (True,), coefficients, u)
    if len(given) == 1:
        return joint
    return divide(joint, _condition_density(bases, coefficients, u), otherwise=u[-1])


def _search_width(bases: Bases) -> float:
    """The width to block a search by. Its steps are light, so larger blocks pay than elsewhere."""
    if all(basis.support <= 2 for basis in bases):
        return LIGHT if len(bases) == 2 else terms(bases[:-1])
    return 1 + (bases[-1].size + math.prod(basis.size for basis in bases[1:])) // 4


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def conditional_quantile(bases: Bases, coefficients: Array, w: Columns) -> Array:
    """The `u_d` at which `conditional_cdf` reaches `w_d`, given the other columns of `w`."""
    *given, last = bases

    def block(w: Columns) -> Array:
        # Each step of a search repeats the contraction, so it is written out only if short.
        unroll = terms(given) <= 32
        stencils = [b.stencil(x, unroll=unroll) for b, x in zip(given, w, strict=False)]
        return last.invert(coefficients, stencils, w[-1])

    level = w[-1]
    quantile = map_blocks(block, w, _search_width(bases))
    if len(given) > 1:
        quantile = jnp.where(_condition_density(bases, coefficients, w) == 0, level, quantile)
    return jnp.where((level == 0) | (level == 1), level, quantile)


@partial(conditional_quantile.defjvp, symbolic_zeros=True)
def _quantile_jvp(bases: Bases, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Differentiate what the search solves, ∫₀ᵛc = w ∫₀¹c, and not the search. The second integral
    # is 1 for a pair, but a change of the coefficients need not keep it so.
    coefficients, w = primals
    v = conditional_quantile(bases, coefficients, w)
    last_only = (False,) * (len(bases) - 1) + (True,)

    def shortfall(coefficients: Array, w: Columns) -> Array:
        mass = _condition_density(bases, coefficients, w)
        below = evaluate(bases, last_only, coefficients, (*w[:-1], v))
        return jnp.where(mass == 0, w[-1], w[-1] * mass - below)

    density = evaluate(bases, (False,) * len(bases), coefficients, (*w[:-1], v))
    density = jnp.where(_condition_density(bases, coefficients, w) == 0, 1, density)
    # The slope is infinite where the density vanishes; zero keeps the other points' gradients.
    return v, sparse_jvp(shortfall, primals, tangents) * divide(jnp.ones_like(v), density)


def _condition_density(bases: Bases, coefficients: Array, u: Columns) -> Array:
    margin = transform(coefficients, [bases[-1].mass])
    return evaluate(bases[:-1], (False,) * (len(bases) - 1), margin, u[:-1])
