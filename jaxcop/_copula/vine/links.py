"""What one edge does on the way up the trees and on the way down, by the quickest kernel.

Inputs and outputs are vectors `(n,)` strictly inside the unit interval. An output that is not
`needed` is not computed, and holds anything.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, final

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop._copula.edges import inside, off_the_edges
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.vine import hats
from jaxcop._copula.vine.crease import bare
from jaxcop._util.arrays import side_by_side
from jaxcop._util.batching import any_in_batch
from jaxcop._util.derivatives import sparse_jvp
from jaxcop._util.pytree import frozen


def up(
    pair: AbstractCopula, first: Array, second: Array, needed: Array, density: bool = True
) -> tuple[Array, Array, Array]:
    """The two outputs, and the log density if it is asked for. `needed` is `(2,)`."""

    def plain(pair: AbstractCopula, first: Array, second: Array, needed: Array) -> Any:
        u = side_by_side([first, second])
        return (
            _if(needed[0], lambda: inside(pair._hfunc_given(1, u)), first),
            _if(needed[1], lambda: inside(pair._hfunc_given(0, u)), second),
            pair._logpdf(u) if density else jnp.zeros_like(first),
        )

    def tuned(pair: Copula, first: Array, second: Array, needed: Array) -> Any:
        table, (p, q) = hats.Table.of(pair), map(hats.position, pair.bases, (first, second))
        outputs = (_if(needed[k], partial(table.cdf, k, p, q), x) for k, x in enumerate((p, q)))
        log = jnp.zeros_like(p)
        if density:
            # The branch is always taken. It keeps XLA from making each look-up a kernel of its own.
            log = hats.log(_if(jnp.all(p[:1] != -1), partial(table.density, p, q), p))
        return *map(off_the_edges, outputs), log

    return _quickest(tuned, plain, pair, first, second, needed)


def down(pair: AbstractCopula, partner: Array, level: Array, needed: Array) -> tuple[Array, Array]:
    """The second input, from the first input and the second output; and the first output."""

    def plain(pair: AbstractCopula, partner: Array, level: Array, needed: Array) -> Any:
        own = inside(pair._hinv_given(0, side_by_side([partner, level])))
        return own, _if(
            needed, lambda: inside(pair._hfunc_given(1, side_by_side([partner, own]))), partner
        )

    def tuned(pair: Copula, partner: Array, level: Array, needed: Array) -> Any:
        p = hats.position(pair.bases[0], partner)
        own, q = hats.Table.of(pair, normalised=True).quantile(p, level)
        other = _if(needed, lambda: hats.Table.of(pair).cdf(0, p, q), partner)
        return off_the_edges(own), off_the_edges(other)

    return _quickest(tuned, plain, pair, partner, level, needed)


def facing(fn: Callable[..., Any], pair: AbstractCopula, side: Array, *args: Any) -> Any:
    """`fn(pair, *args)`, with the pair turned so that its variable on `side` comes second."""
    turned = pair._margin((1, 0))
    if jax.tree.structure(turned) != jax.tree.structure(pair):  # type: ignore[operator]
        return lax.cond(side == 1, partial(fn, pair), partial(fn, _Turned(pair)), *args)
    return fn(jax.tree.map(partial(jnp.where, side == 1), pair, turned), *args)


@final
@frozen
class _Turned(AbstractCopula):
    """Any pair with its variables swapped, as far as an edge needs it."""

    pair: AbstractCopula

    dim = 2

    def _logpdf(self, u: Array) -> Array:
        return self.pair._logpdf(u[:, ::-1])

    def _rosenblatt(self, u: Array) -> Array:
        return side_by_side([u[:, 0], self.pair._hfunc_given(1, u[:, ::-1])])

    def _hfunc_given(self, axis: int, u: Array) -> Array:
        return self.pair._hfunc_given(1 - axis, u[:, ::-1])

    def _hinv_given(self, axis: int, u: Array) -> Array:
        return self.pair._hinv_given(1 - axis, u[:, ::-1])


def _quickest(tuned: Callable[..., Any], plain: Callable[..., Any], pair: Any, *args: Array) -> Any:
    """`tuned` where it serves, with the derivatives of `plain`."""
    kernel = jax.custom_jvp(tuned)
    kernel.defjvp(lambda x, dx: (kernel(*x), sparse_jvp(plain, x, dx)), symbolic_zeros=True)
    return bare(
        lambda pair, *args: (kernel if hats.serves(pair) else plain)(pair, *args), pair, *args
    )


def _if(needed: Array, compute: Callable[[], Array], otherwise: Array) -> Array:
    """`compute()` unless no member of a batch needs it."""
    return lax.cond(any_in_batch(needed), compute, lambda: otherwise)
