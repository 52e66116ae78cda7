"""The one-factor copula's functions of a point, as those of a mixture over quadrature nodes.

`bases` are the factor's and the variables', `links` is `(d, q, p)` and points are `(n, d)`. The
rule integrates ψ and ψψᵀ exactly, so the mixture is itself a copula and has the model's pair
margins. Its density, distribution function and conditionals therefore agree to rounding.
"""

from collections.abc import Callable
from functools import wraps

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.edges import safe_log
from jaxcop._copula.hooks import Side, Sides
from jaxcop._copula.numerical import log_sum_exp
from jaxcop._copula.tensor.given import quantile
from jaxcop._util.arrays import einsum, matmul, transform
from jaxcop._util.blocks import map_blocks
from jaxcop._util.quadrature import Rule, gauss
from jaxcop._util.stencil import Stencil
from jaxcop.bases import Basis
from jaxcop.bases._basis import Bases

# Without a cap on the nodes, the cost would be quadratic in d.
MAX_NODES = 256


def factor_rule(basis: Basis, dim: int) -> Rule:
    """A rule for products of `dim` functions, cut down to `MAX_NODES` but exact for two."""
    most = max(MAX_NODES // (len(basis.breaks) - 1), basis.resolution)
    return gauss(basis.breaks, min(-(-dim // 2) * basis.resolution, most))


class Mixture:
    """The links at the nodes of a rule."""

    def __init__(self, bases: Bases, links: Array, rule: Rule | None = None) -> None:
        nodes, weights = rule or factor_rule(bases[0], len(links))
        self.basis, self.links = bases[1], links
        self.factor_values = jnp.asarray(bases[0].values(nodes), links.dtype)
        self.log_prior = jnp.asarray(np.log(weights), links.dtype)[None]

    def at_nodes(self, rows: Array, axes: slice | np.ndarray | Array = slice(None)) -> Array:
        """`ψ(v)ᵀ Bⱼ r` at each node v, with one r for each variable and point: `(d, n, nodes)`."""
        tables = transform(self.links[axes], [self.factor_values, None])
        return einsum("jnp,jkp->jnk", rows, tables)

    def log_density(self, rows: Array) -> Array:
        """`log ∫ Πⱼ ψ(v)ᵀ Bⱼ rⱼ dv`."""
        return log_sum_exp(self.log_prior + safe_log(self.at_nodes(rows)).sum(axis=0), axis=1)

    def posterior(self, log_joint: Array) -> Array:
        """The law of the node. A condition without density leaves the prior, and so uniforms."""
        impossible = jnp.isneginf(log_joint).all(axis=1, keepdims=True)
        return jax.nn.softmax(jnp.where(impossible, self.log_prior, log_joint), axis=1)


def _in_blocks(fn: Callable[..., Array]) -> Callable[..., Array]:
    """Make `fn(mixture, *columns)` a function of the bases, the links and points `(n, d)`."""

    @wraps(fn)
    def run(bases: Bases, links: Array, *points: Array, **options: object) -> Array:
        mixture = Mixture(bases, links)
        width = len(links) * mixture.log_prior.size
        return map_blocks(lambda rows: fn(mixture, *(x.T for x in rows), **options), points, width)

    return run


@_in_blocks
def logpdf(mixture: Mixture, u: Array) -> Array:
    return mixture.log_density(mixture.basis.values(u))


@_in_blocks
def log_mean_density(mixture: Mixture, lower: Array, upper: Array) -> Array:
    return mixture.log_density(mixture.basis.means(lower, upper))


@_in_blocks
def cdf(mixture: Mixture, u: Array) -> Array:
    return _mass(mixture, mixture.basis.integrals(u))


@_in_blocks
def probability(mixture: Mixture, lower: Array, upper: Array) -> Array:
    return _mass(mixture, mixture.basis.integrals(upper) - mixture.basis.integrals(lower))


def _mass(mixture: Mixture, sides: Array) -> Array:
    return (jnp.exp(mixture.log_prior) * mixture.at_nodes(sides).prod(axis=0)).sum(axis=1)


@_in_blocks
def rosenblatt(mixture: Mixture, u: Array) -> Array:
    def step(log_joint: Array, link: tuple[Array, Array]) -> tuple[Array, Array]:
        density, cdf = link
        return log_joint + safe_log(density), (mixture.posterior(log_joint) * cdf).sum(axis=1)

    links = mixture.at_nodes(mixture.basis.values(u)), mixture.at_nodes(mixture.basis.integrals(u))
    start = jnp.broadcast_to(mixture.log_prior, links[0].shape[1:])
    return lax.scan(step, start, links)[1].T


@_in_blocks
def conditional_quantiles(
    mixture: Mixture, lower: Array, upper: Array, levels: Array, *, sides: Sides, in_turn: bool
) -> Array:
    basis, ranges = mixture.basis, Side.RANGE in sides
    known = np.flatnonzero([side is not Side.FREE for side in sides])
    sought = np.flatnonzero([side is not Side.POINT for side in sides])
    rows = basis.means(lower[known], upper[known]) if ranges else basis.values(lower[known])
    log_joint = mixture.log_prior + safe_log(mixture.at_nodes(rows, known)).sum(axis=0)

    def step(log_joint: Array, j: Array) -> tuple[Array, Array]:
        def log_link(rows: Array) -> Array:
            return safe_log(mixture.at_nodes(rows[None], j[None])[0])

        others, within = log_joint, (lower[j], upper[j]) if ranges else None
        if within:
            # A node that gives the range no mass adds nothing inside it, so it can stay out.
            own = log_link(basis.means(*within))
            others = log_joint - jnp.where(jnp.isneginf(own), 0, own)
        factor = Stencil(matmul(mixture.posterior(others), mixture.factor_values).T)
        u = quantile(basis, mixture.links[j], [factor], levels[j], within)
        return others + log_link(basis.values(u)) if in_turn else log_joint, u

    u = lower.at[sought].set(lax.scan(step, log_joint, jnp.asarray(sought))[1])
    possible = (log_joint.max(axis=1) > -jnp.inf) & ~jnp.isnan(mixture.links).any()
    return jnp.where(possible[:, None], u.T, jnp.nan)
