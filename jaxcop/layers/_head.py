"""From unconstrained numbers to a vine: a network's last layer, or a fitted vine's parameters."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop._copula.arguments import CopulaLike, as_copula, holds_copula
from jaxcop._copula.batches import broadcast, cast
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.mixture import Mixture
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.vine.copula import VineCopula
from jaxcop._copula.vine.notation import from_trees, read_structure, to_trees
from jaxcop._copula.vine.structure import Structure, code_scale, edge_count, is_intact
from jaxcop._util.arrays import Numbers, as_float, dtype_of, is_concrete, namespace
from jaxcop._util.checks import whole
from jaxcop._util.pytree import assemble, checked_pytree, static, with_fields
from jaxcop.bases import Basis, Spline
from jaxcop.estimation._vine.vine import MOST_EDGES
from jaxcop.layers._coordinates import Chart, Fixed, charts
from jaxcop.reference._base import Reference

# The fewest hats that follow a 1% tail to within 0.1 up to Kendall's τ = 0.8.
_DEFAULT_SIZE = 20
# A family starts weakly dependent, and with this share beside its correction.
_FIRST_TAU, _FIRST_SHARE = 0.2, 0.9


@final
@checked_pytree
class VineHead:
    """A map from any real numbers to a valid vine copula: `head(numbers)`, one vine for each row.

    `numbers` has the shape `(..., head.size)` and lists the same count for each edge, tree by tree.
    What an edge's pair is depends on the arguments:

    | given | pair | numbers for each edge |
    |---|---|---|
    | `basis` | `from_logits(L, basis)` | p² |
    | `basis`, `rank` | the same with `L = P M Pᵀ`, for the `rank` slowest cosines P | `rank`² |
    | `family` | a member of the family | its parameters |
    | `family`, and `basis` or `rank` | `(1 − w)` family `+ w` matrix | those of both, and one |

    Zeros give the start: independence for a matrix, `w = 0.1`, and τ = 0.2 for a family (or the
    middle of its range, if that lacks 0.2). `from_copula` starts from a fit.

    A head is a pytree whose leaves hold the start. They get no gradient. Weight decay or noise
    moves the start, but the vines stay valid and keep their trees, families and rotations, of which
    the head has a static copy. One made from a traced vine has none, and gives NaN if those are
    damaged. The call works under `jit`, `vmap` and `grad`.

    Args:
        structure: The number of variables d, for the vine along the path 0, 1, …, d − 1; or trees,
            in any form that `models.VineCopula` takes.
        basis: A partition of unity with p functions. By default `Spline.for_tails(20)`.
        family: A class of `jaxcop.reference`. Or a bivariate copula or `Fit`, such as a reflected
            family, from which every edge starts. Clayton's θ stays positive unless it starts below.
        rank: The rank of the logits' change. By default every logit is free.
        truncation: The number of trees, by default all. The edges then grow as d, not as d².

    Raises:
        ValueError: For a malformed structure or one of more than 20,000 edges, a basis that is no
            partition of unity, or a family whose valid parameters are not known.

    Example:
        >>> head = jc.layers.VineHead(4, family=jc.reference.Clayton, rank=2)
        >>> head.shape  # six edges, each with θ, a 2 × 2 matrix and a weight
        (36,)
        >>> head(np.zeros((100, 36))).batch_shape
        (100,)
    """

    _origin: VineCopula  # The start, with each array of its pairs in coordinates.
    _charts: tuple[Chart, ...] = static()
    _kept: tuple[bytes, ...] = static(default=())  # The `_choices` of the start, in int8.

    def __init__(
        self,
        structure: Any,
        basis: Basis | None = None,
        *,
        family: type[Reference] | CopulaLike | None = None,
        rank: int | None = None,
        truncation: int | None = None,
    ) -> None:
        with jax.ensure_compile_time_eval():
            trees = _read_trees(structure, truncation)
            pair = _first_pair(basis, family, rank)
            vine = VineCopula._of(trees, broadcast(cast(pair, dtype_of(pair)), (len(trees.ends),)))
            vars(self).update(vars(self.from_copula(vine, rank=rank)))

    @classmethod
    def from_copula(cls, copula: CopulaLike, *, rank: int | None = None) -> Self:
        """The head whose zeros give this copula, with its structure and its kinds of pair.

        Train the numbers themselves to fit all trees jointly, or let a network emit them. Edges
        that the vine marks as independent stay so; `Vine(level=1)` marks none. A parameter on an
        end of its range, such as Gumbel's θ = 1, starts 0.001 inside.

        Args:
            copula: A vine, a bivariate copula, or a `Fit` of either. Under `jit` or `vmap` a
                Clayton pair must not have a negative θ, which would give NaN.
            rank: The rank of the change in each matrix's logits. By default every logit is free.

        Returns:
            The head.

        Raises:
            ValueError: For a batch, a larger copula that is no vine, or pairs other than matrices
                on a partition of unity, families, and their reflections and mixtures.

        Example:
            >>> head = jc.layers.VineHead.from_copula(jc.reference.Gumbel(3.0))
            >>> print(head(np.log([[1.0], [2.0]])).pairs.theta.round(3))
            [[3.]
             [5.]]
        """
        vine = as_copula(copula, "VineHead.from_copula", single=True)
        if not isinstance(vine, VineCopula):
            if vine.dim != 2:
                raise ValueError(
                    f"A head starts from a vine or a pair, not from a {type(vine).__name__} of "
                    f"{vine.dim} variables. Fit a vine to the data or to draws: fit(x, Vine())."
                )
            vine = VineCopula([[(0, 1)]], [[vine]])
        maps = charts(vine.pairs, None if rank is None else whole(rank, "rank", 1))
        pairs = broadcast(cast(vine.pairs, dtype_of(vine.pairs)), vine.pairs.batch_shape)
        leaves, kind = jax.tree.flatten(pairs)
        origin = jax.tree.unflatten(kind, [m.origin(x) for m, x in zip(maps, leaves, strict=True)])
        head = assemble(cls, _origin=with_fields(vine, pairs=origin), _charts=tuple(maps))
        given, kept = _choices(vine, head._charts), []
        if is_concrete(given) and _are_legible(given := jax.device_get(given)):
            shapes = map(np.shape, _choices(head._origin, head._charts))
            kept = list(map(np.broadcast_to, map(np.sign, given), shapes))
        return with_fields(head, _kept=tuple(x.astype(np.int8).tobytes() for x in kept))

    @property
    def shape(self) -> tuple[int]:
        """The shape of the numbers for one vine, `(size,)`."""
        return (self.size,)

    @property
    def size(self) -> int:
        """How many numbers one vine takes: the width of a network's last layer."""
        return math.prod(self._layout)

    def __call__(self, numbers: ArrayLike) -> VineCopula:
        """The vine for each row of `numbers`.

        Args:
            numbers: `(..., size)`. A row that is not finite gives a vine that is NaN and passes no
                gradient back, and leaves the other rows alone.

        Returns:
            A batch of vines of shape `(...)`, which broadcasts against the leading axes of points.
            It has the dtype of `numbers`, and at least float32.

        Raises:
            ValueError: For another shape. The message gives the right one.
        """
        numbers = as_float(numbers)
        if numbers.shape[-1:] != self.shape:
            edges, each = self._layout
            raise ValueError(
                f"This head takes numbers of shape (..., {self.size}), which is {each} for each of "
                f"{edges} edges, but got {numbers.shape}. Give the last layer head.size outputs."
            )
        # As an argument the copy lets heads of one size share their compiled code.
        kept = [np.frombuffer(x, np.int8) for x in self._kept]
        return _vines(with_fields(self, _kept=()), kept, numbers)

    def __repr__(self) -> str:
        vine = self._origin
        return f"VineHead({vine.dim} variables, {vine.truncation} trees, shape={self.shape})"

    @property
    def _layout(self) -> tuple[int, int]:
        """The number of edges, and of numbers for each."""
        edges = edge_count(self._origin.dim, self._origin.truncation)
        return edges, sum(chart.size for chart in self._charts)


def _choices(vine: VineCopula, charts: Sequence[Chart]) -> list[Array]:
    """The leaves that hold nothing but 0 and ±1: the code, and those that pick among pairs."""
    leaves = zip(jax.tree.leaves(vine.pairs), charts, strict=True)
    return [vine.code, *(x for x, chart in leaves if isinstance(chart, Fixed))]


def _are_legible(choices: list[Array]) -> Numbers:
    """Whether the code is intact, and the rest have been scaled as it has or not at all."""
    xp, legible, scale = namespace(*choices), is_intact(choices[0]), code_scale(choices[0]).sum()
    for size in map(abs, choices[1:]):
        legible &= xp.all((size == 0) | (size == 1) | xp.isclose(size, scale, atol=0))
    return legible


def _mended(head: VineHead, kept: list[Array]) -> VineCopula:
    """The start, with `kept` for choices that an optimiser has damaged.

    Legible ones stand, since they may come from the checkpoint of another head. Once decay has
    turned the code of such a head over, nothing is known, and its vines are NaN.
    """
    found = _choices(head._origin, head._charts)
    legible, spare = _are_legible(found), found
    if kept:
        own = [k.reshape(x.shape).astype(x.dtype) for k, x in zip(kept, found, strict=True)]
        foreign = is_intact(-found[0]) & (found[0] * own[0] > 0).any()
        spare = jax.tree.map(partial(jnp.where, foreign), found, own)
    code, *rest = jax.tree.map(lambda x, y: jnp.where(legible, jnp.sign(x), y), found, spare)
    leaves, kind = jax.tree.flatten(head._origin.pairs)
    leaves = [
        rest.pop(0) if isinstance(chart, Fixed) else x
        for x, chart in zip(leaves, head._charts, strict=True)
    ]
    return with_fields(head._origin, pairs=jax.tree.unflatten(kind, leaves), code=code)


@jax.jit
def _vines(head: VineHead, kept: list[Array], numbers: Array) -> VineCopula:
    batch, origin = numbers.shape[:-1], _mended(lax.stop_gradient(head), kept)
    finite = jnp.isfinite(numbers).all(axis=-1)

    def where_finite(x: Array, otherwise: float) -> Array:
        return jnp.where(jnp.expand_dims(finite, range(len(batch), x.ndim)), x, otherwise)

    def for_each_row(x: Array) -> Array:
        return lax.broadcast(x.astype(numbers.dtype), batch)

    # A row of NaN would keep the whole batch's scaling from converging, and reach the gradient.
    by_edge = where_finite(numbers, 0).reshape(*batch, *head._layout)
    parts = jnp.split(by_edge, np.cumsum([chart.size for chart in head._charts])[:-1], axis=-1)
    leaves, kind = jax.tree.flatten(origin.pairs)
    moved = zip(head._charts, map(for_each_row, leaves), parts, strict=True)
    pairs = jax.tree.unflatten(kind, [chart.leaf(start, part) for chart, start, part in moved])
    vines = with_fields(origin, pairs=pairs, code=for_each_row(origin.code))
    return jax.tree.map(lambda x: where_finite(x, jnp.nan), vines)


def _read_trees(structure: Any, truncation: int | None) -> Structure:
    most = None if truncation is None else whole(truncation, "truncation", 1)
    if not isinstance(structure, int | float | np.number):
        given = read_structure(structure)
        return given if most is None else from_trees(to_trees(given)[:most], given.order)
    dim = whole(structure, "The number of variables", 2)
    count = min(most or dim, dim - 1)
    if (edges := edge_count(dim, count)) > MOST_EDGES:
        raise ValueError(
            f"{count:,} trees on {dim:,} variables have {edges:,} edges, and the limit is "
            f"{MOST_EDGES:,}. Pass a smaller truncation."
        )
    path = [[(k, k + gap) for k in range(dim - gap)] for gap in range(1, count + 1)]
    return from_trees(path, np.arange(dim))


def _first_pair(basis: Basis | None, family: object, rank: int | None) -> AbstractCopula:
    """The pair from which every edge starts."""
    member = None if family is None else _first_member(family)
    if member is not None and basis is None and rank is None:
        return member
    basis = Spline.for_tails(_DEFAULT_SIZE) if basis is None else basis
    if not isinstance(basis, Basis):
        raise ValueError(
            f"basis must be a basis, such as Spline.for_tails(20), not {basis!r}. Pass a "
            "parametric family as family=."
        )
    dtype = dtype_of(member)
    flat = Copula(jnp.ones((basis.size,) * 2, dtype), (basis,) * 2)
    if member is None:
        return flat
    return Mixture((member, flat), jnp.array([_FIRST_SHARE, 1 - _FIRST_SHARE], dtype))


def _first_member(family: object) -> AbstractCopula:
    if holds_copula(family):
        return as_copula(family, "A head's family", bivariate=True, single=True)
    if not (isinstance(family, type) and issubclass(family, Reference)):
        raise ValueError(
            "family must be a class of jaxcop.reference, such as Clayton, or a bivariate copula, "
            f"not {family!r}."
        )
    return family._near(_FIRST_TAU)
