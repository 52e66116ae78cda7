"""The law of the last variable given all the others. The points lie inside the cube."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.export import is_symbolic_dim

from jaxcop._copula.tensor.evaluation import Columns, evaluate, is_light, terms
from jaxcop._util.arrays import divide, transform
from jaxcop._util.batching import one_at_a_time
from jaxcop._util.blocks import LIGHT, by_platform, count_rows, map_blocks
from jaxcop._util.derivatives import sparse_jvp
from jaxcop._util.stencil import Stencil, footprint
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
def quantiles_in_turn(bases: Bases, margins: Sequence[Array], w: Columns) -> Columns:
    """`w` with each level replaced by the point at which its `conditional_cdf` reaches it.

    `margins` are the coefficients of the first two variables, of the first three, and so on. The
    first column is a point already.
    """

    # With one size of block for all the variables, they share their stencils and compiled kernels.
    def block(margins: Sequence[Array], w: Columns) -> list[Array]:
        u = [w[0]]
        stencil = cache(lambda k, unroll: _stencil(bases[k], u[k], unroll))
        for k, table in enumerate(margins, start=1):
            given = [stencil(j, unrolls(bases[:k])) for j in range(k)]
            u.append(_keeping_the_ends(w[k], bases[k].invert(table, given, w[k])))
        return u[1:]

    def search(margins: Sequence[Array], w: Columns) -> list[Array]:
        width = max(_search_width(bases[: x.ndim]) for x in margins)
        return map_blocks(partial(block, margins), w, width)

    n = count_rows(w)
    if len(bases) > 2 or is_symbolic_dim(n) or not (bulk := bases[1]._bulk_inverse(bases[0], n)):
        return w[0], *search(margins, w)

    def guided(margins: Sequence[Array], w: Columns) -> list[Array]:
        return [_keeping_the_ends(w[1], one_at_a_time(bulk)(margins[0], *w))]

    return w[0], *by_platform(margins, w, cpu=guided, accelerator=search)


def _keeping_the_ends(level: Array, found: Array) -> Array:
    return jnp.where(((level == 0) | (level == 1)) & ~jnp.isnan(found), level, found)


def _stencil(basis: Basis, u: Array, unroll: bool) -> Stencil:
    if not (unroll or basis._is_local):
        return basis.stencil(u)
    stored = basis._stored_stencil(u, False)
    return stored if unroll else Stencil(jnp.stack(stored.weights), stored.start)


@partial(quantiles_in_turn.defjvp, symbolic_zeros=True)
def _quantiles_jvp(bases: Bases, primals: Any, tangents: Any) -> tuple[Columns, Columns]:
    (margins, w), (changes, dw) = primals, tangents
    u, du = quantiles_in_turn(bases, margins, w), tuple(dw[:1])
    for k, (table, change) in enumerate(zip(margins, changes, strict=True), start=1):
        at, moves = (table, (*u[:k], w[k])), (change, (*du, dw[k]))
        du += (_quantile_tangent(bases[: k + 1], u[k], at, moves),)
    return u, du


def _quantile_tangent(bases: Bases, v: Array, primals: Any, tangents: Any) -> Array:
    # Differentiate what the search solves, ∫₀ᵛc = w ∫₀¹c, and not the search. The second integral
    # is 1 for a pair, but a change of the coefficients need not keep it so.
    coefficients, w = primals
    last_only = (False,) * (len(bases) - 1) + (True,)

    def shortfall(coefficients: Array, w: Columns) -> Array:
        mass = _condition_density(bases, coefficients, w)
        below = evaluate(bases, last_only, coefficients, (*w[:-1], v))
        return jnp.where(mass == 0, w[-1], w[-1] * mass - below)

    density = evaluate(bases, (False,) * len(bases), coefficients, (*w[:-1], v))
    density = jnp.where(_condition_density(bases, coefficients, w) == 0, 1, density)
    # The slope is infinite where the density vanishes; zero keeps the other points' gradients.
    return sparse_jvp(shortfall, primals, tangents) * divide(jnp.ones_like(v), density)


def _condition_density(bases: Bases, coefficients: Array, u: Columns) -> Array:
    margin = transform(coefficients, [bases[-1].mass])
    return evaluate(bases[:-1], (False,) * (len(bases) - 1), margin, u[:-1])
