"""The law of the last variable given all the others. The points lie inside the cube."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop._copula.tensor.evaluation import Columns, evaluate, is_light, terms
from jaxcop._util.arrays import divide, transform
from jaxcop._util.blocks import LIGHT, map_blocks
from jaxcop._util.derivatives import sparse_jvp
from jaxcop._util.stencil import footprint
from jaxcop.bases._basis import Bases, Basis

# Past these many terms, looked up or not, the conditions are contracted once before a search.
_MAX_REPEATED = 4
_MAX_WRITTEN_OUT = 32


def conditional_cdf(bases: Bases, coefficients: Array, u: Columns) -> Array:
    """`P(U_d ≤ u_d | U₁ = u₁, …)`. Where the condition has no density, the law is uniform."""
    given = bases[:-1]
    joint = evaluate(bases, (False,) * len(given) + (True,), coefficients, u)
    if len(given) == 1:
        return joint
    return divide(joint, _condition_density(bases, coefficients, u), otherwise=u[-1])


def unrolls(given: Sequence[Basis]) -> bool:
    """Whether the conditions' terms are few enough to write out in each step of a search."""
    return terms(given) <= (_MAX_REPEATED if any(b._is_local for b in given) else _MAX_WRITTEN_OUT)


def _search_width(bases: Bases) -> float:
    """The width to block a search by. Its steps are light, so larger blocks pay than elsewhere."""
    *given, last = bases
    if unrolls(given) and last._is_local and last.support <= 2:
        return LIGHT if is_light(bases) else terms(given)
    width = footprint([basis.size for basis in bases], [basis.support for basis in given])
    return 1 + (last.size + width) // 4


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def conditional_quantile(bases: Bases, coefficients: Array, w: Columns) -> Array:
    """The `u_d` at which `conditional_cdf` reaches `w_d`, given the other columns of `w`."""
    *given, last = bases

    def block(w: Columns) -> Array:
        axes = zip(given, w, strict=False)
        stencils = [
            b._stored_stencil(x, False) if unrolls(given) else b.stencil(x) for b, x in axes
        ]
        return last.invert(coefficients, stencils, w[-1])

    level, quantile = w[-1], map_blocks(block, w, _search_width(bases))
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
