"""What one edge does on the way up the trees and on the way down, by the quickest kernel.

Inputs and outputs are vectors `(n,)` strictly inside the unit interval. An output that is not
`needed` is not computed, and holds anything.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar, final

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop._copula.edges import inside, off_the_edges, safe_log
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.switch import Switch
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.vine.crease import SEARCH_WIDTH, Creased, score
from jaxcop._util import logarithm
from jaxcop._util.arrays import is_concrete, side_by_side
from jaxcop._util.blocks import map_blocks
from jaxcop._util.derivatives import sparse_jvp
from jaxcop._util.pytree import frozen
from jaxcop._util.roots import solve_increasing
from jaxcop._util.stages import when
from jaxcop.bases import Spline
from jaxcop.bases._polygons import Place, Polygons

T = TypeVar("T")
Flags = Array | Sequence[ArrayLike]


class Hats(NamedTuple):
    """A pair on hat functions, as the law of each variable given the other, and any crease."""

    first: Polygons
    second: Polygons
    crease: Creased | None = None  # Only its Gaussians are read.

    @classmethod
    def of(cls, pair: AbstractCopula) -> "Hats":
        """The tables of a pair that is `on_hats`. NumPy coefficients stay on the host."""
        if isinstance(pair, Creased):
            return cls.of(pair.smooth)._replace(crease=pair)
        assert isinstance(pair, Copula)
        B, (first, second) = pair.coefficients, (tuple(b.breaks.tolist()) for b in pair.bases)
        return cls(Polygons.padded(first, B.T), Polygons.padded(second, B))


# What stands on an edge: any pair, or the tables of one, made beforehand.
Link = AbstractCopula | Hats


def on_hats(pair: AbstractCopula) -> bool:
    """Whether `pair` is a matrix on hat functions, with or without a crease, as a fitted one is."""
    smooth = pair.smooth if isinstance(pair, Creased) else pair
    return isinstance(smooth, Copula) and all(
        isinstance(basis, Spline) and basis.degree == 1 for basis in smooth.bases
    )


def up(
    pair: Link, first: Array, second: Array, needed: Flags, density: bool = True
) -> tuple[Array, Array, Array]:
    """The two outputs, and the log density if it is asked for. `needed` has a flag for each."""
    if isinstance(pair, Switch):
        return pair._pick(lambda option: up(option, first, second, needed, density))
    if isinstance(pair, Creased):
        smooth = up(pair.smooth, first, second, needed, density)
        return when(pair.direction != 0, partial(crease_up, pair, first, second, *smooth), smooth)
    quick, plain = (partial(kernel, density=density) for kernel in (_hats_up, _plain_up))
    return _quickest(quick, plain, pair, first, second, needed)


def down(pair: Link, partner: Array, level: Array, needed: ArrayLike) -> tuple[Array, Array]:
    """The second input, from the first input and the second output; and the first output."""
    if isinstance(pair, Switch):
        return pair._pick(lambda option: down(option, partner, level, needed))
    invert = partial(_quickest, _hats_down, _plain_down, pair, partner, level, needed)
    if isinstance(pair, Creased):
        return when(pair.direction != 0, invert, down(pair.smooth, partner, level, needed))
    return invert()


def facing(fn: Callable[..., T], pair: Link, side: ArrayLike, *args: object) -> T:
    """`fn(pair, *args)`, with the pair turned so that its variable on `side` comes second."""
    if is_concrete(side):
        return fn(pair if side else _turned(pair), *args)
    turned = _turned(pair)
    if isinstance(turned, _Turned):
        return lax.cond(side == 1, partial(fn, pair), partial(fn, turned), *args)
    return fn(jax.tree.map(partial(jnp.where, side == 1), pair, turned), *args)


def _quickest(quick: Callable[..., T], plain: Callable[..., T], pair: Link, *args: object) -> T:
    """`quick` for a pair on hat functions, with the derivatives of `plain`, which takes any."""
    if isinstance(pair, Hats):
        return quick(pair, *args)
    if not on_hats(pair):
        return plain(pair, *args)
    kernel = jax.custom_jvp(lambda pair, *args: quick(Hats.of(pair), *args))
    kernel.defjvp(lambda x, dx: (kernel(*x), sparse_jvp(plain, x, dx)), symbolic_zeros=True)
    return kernel(pair, *args)


# The kernels on the way up


def _plain_up(
    pair: AbstractCopula, first: Array, second: Array, needed: Flags, density: bool
) -> tuple[Array, Array, Array]:
    u = side_by_side([first, second])
    return (
        when(needed[0], lambda: inside(pair._hfunc_given(1, u)), first),
        when(needed[1], lambda: inside(pair._hfunc_given(0, u)), second),
        pair._logpdf(u) if density else jnp.zeros_like(first),
    )


def _hats_up(
    pair: Hats, first: Array, second: Array, needed: Flags, density: bool
) -> tuple[Array, Array, Array]:
    # Up to three functions share the work of placing each input among the knots.
    p, q = Place.of(pair.first.knots, first), Place.of(pair.second.knots, second)
    log = jnp.zeros_like(first)
    if density:
        # A branch, always taken, keeps XLA from making each look-up a kernel of its own.
        height = when(jnp.all(first[:1] != -1), lambda: pair.second.density([p.hats], q), first)
        log = safe_log(height, logarithm.log)
    smooth = (
        when(needed[0], lambda: off_the_edges(pair.first.cdf([q.hats], p)), first),
        when(needed[1], lambda: off_the_edges(pair.second.cdf([p.hats], q)), second),
        log,
    )
    return smooth if pair.crease is None else crease_up(pair.crease, first, second, *smooth)


def crease_up(
    pair: Creased, first: Array, second: Array, *smooth: Array
) -> tuple[Array, Array, Array]:
    x, y = score(first), score(second)
    cdfs = pair.mixed_cdf(smooth[0], y, x), pair.mixed_cdf(smooth[1], x, y)
    return inside(cdfs[0]), inside(cdfs[1]), pair.mixed_logpdf(smooth[2], x, y)


# The kernels on the way down


def _plain_down(
    pair: AbstractCopula, partner: Array, level: Array, needed: Array
) -> tuple[Array, Array]:
    own = inside(pair._hinv_given(0, side_by_side([partner, level])))
    u = side_by_side([partner, own])
    return own, when(needed, lambda: inside(pair._hfunc_given(1, u)), partner)


def _hats_down(pair: Hats, partner: Array, level: Array, needed: Array) -> tuple[Array, Array]:
    if pair.crease is not None:
        own = map_blocks(partial(_crease_down, pair, pair.crease), (partner, level), SEARCH_WIDTH)
        return own, _hats_up(pair, partner, own, (needed, False), density=False)[0]
    p = Place.of(pair.first.knots, partner)
    q = pair.second.reach([p.hats], level * pair.second.total([p.hats], level))
    other = when(needed, lambda: off_the_edges(pair.first.cdf([q.hats], p)), partner)
    return off_the_edges(q.point(pair.second.knots)), other


def _crease_down(pair: Hats, crease: Creased, rows: tuple[Array, Array]) -> Array:
    partner, level = rows
    given, x = [Place.of(pair.first.knots, partner).hats], score(partner)

    def cdf_and_density(own: Array) -> tuple[Array, Array]:
        q, y = Place.of(pair.second.knots, inside(own)), score(inside(own))
        cdf, density = pair.second.cdf(given, q), pair.second.density(given, q)
        return crease.mixed_cdf(cdf, x, y), crease.mixed_pdf(density, x, y)

    return inside(solve_increasing(cdf_and_density, level, crease.rough_quantile(x, level)))


# Pairs with their variables swapped


def _turned(pair: Link) -> Link:
    if isinstance(pair, Hats):
        return Hats(pair.second, pair.first, pair.crease)
    turned = pair._margin((1, 0))
    same_kind = jax.tree.structure(turned) == jax.tree.structure(pair)  # type: ignore[operator]
    return turned if same_kind else _Turned(pair)


@final
@frozen
class _Turned(AbstractCopula):
    """Any pair with its variables swapped, as far as an edge needs it."""

    pair: AbstractCopula

    dim = 2

    def _logpdf(self, u: Array) -> Array:
        return self.pair._logpdf(u[:, ::-1])

    def _rosenblatt(self, u: Array) -> Array:
        return side_by_side([u[:, 0], self._hfunc_given(0, u)])

    def _hfunc_given(self, axis: int, u: Array) -> Array:
        return self.pair._hfunc_given(1 - axis, u[:, ::-1])

    def _hinv_given(self, axis: int, u: Array) -> Array:
        return self.pair._hinv_given(1 - axis, u[:, ::-1])
