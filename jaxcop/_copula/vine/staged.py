"""Run a fitted vine's passes from Python, so that all there is to compile is one edge.

That edge serves every vine on the same hat functions, whatever its width and the number of points,
and the code for a crease is compiled only for a vine that has one. The points stay in NumPy, as do
the rules of `edges` for the boundary and for NaN, since a program for those would depend on both.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import jax
import numpy as np
from jax import Array, lax

from jaxcop._copula import edges
from jaxcop._copula.batches import Kernel
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.vine.links import Flags, Hats, Link, on_hats
from jaxcop._copula.vine.passes import (
    INVERSE_ROSENBLATT,
    LOG_DENSITY,
    ROSENBLATT,
    Edge,
    Pass,
    Steps,
    most_points,
    row,
    with_row,
)
from jaxcop._copula.vine.stack import members
from jaxcop._copula.vine.structure import Structure
from jaxcop._util.arrays import Numbers, eps
from jaxcop._util.random import seed, uniforms

# An edge's tables take five times the memory of its matrix. Past this many dependent edges that
# would be hundreds of megabytes, and the wait for a compiled loop matters less.
_MOST_EDGES = 2048
# The shape of one variable's values in a block, as *strips* of points. An edge works only on the
# strips that are in use, so one program serves any number of points. A block is long enough to hide
# the cost of a call, and a strip that of a step.
_BLOCK = (4, 2560)
# For many points a second program pays: its calls cost nothing to speak of, and XLA shares so long
# a strip among threads. It takes each block that is at least this full.
_LONG_BLOCK, _LEAST_FULL = (1, 2**17), 0.6

Shape = tuple[int, int]
# From some of the points and the shape of their block, to the values of each variable.
Inputs = Callable[[slice, Shape], Sequence[Numbers]]


def _blocks(n: int, most: int) -> Iterator[tuple[slice, Shape]]:
    """The points and the shape of each block. A long one must have at `most` so many points."""
    start, long = 0, math.prod(_LONG_BLOCK)
    while start < n:
        shape = _LONG_BLOCK if n - start >= _LEAST_FULL * long and long <= most else _BLOCK
        stop = min(start + math.prod(shape), n)
        yield slice(start, stop), shape
        start = stop


def _as_block(u: np.ndarray, shape: Shape) -> list[np.ndarray]:
    """The columns of `(n, d)` points, each filled up to a block of this shape."""
    block = np.full((u.shape[1], math.prod(shape)), 0.5, u.dtype)
    block[:, : len(u)] = u.T
    return list(block.reshape(-1, *shape))


@partial(jax.jit, static_argnums=0)
def _on_strips(
    edge: Edge, count: int, pair: Link, needed: Flags, *rows: Array
) -> tuple[Array, ...]:
    """`edge` on the first `count` strips of a block. The others are left as they are."""

    def step(k: Array, results: tuple[Array, ...]) -> tuple[Array, ...]:
        found = edge(pair, needed, *(row(x, k) for x in rows))
        return jax.tree.map(lambda result, strip: with_row(result, k, strip), results, found)

    if len(rows[0]) == 1:
        return tuple(x[None] for x in edge(pair, needed, *(x[0] for x in rows)))
    return lax.fori_loop(np.int32(0), count, step, rows)


@partial(jax.jit, static_argnums=(3, 4))
def _uniforms(words: Array, start: int, step: int, shape: Shape, dtype: np.dtype) -> Array:
    return uniforms(words, start, step, math.prod(shape), dtype).reshape(shape)


class Staged:
    """One concrete vine, with the tables of its pairs made once and its plans as lists."""

    def __init__(
        self, pairs: dict[int, AbstractCopula], structure: Structure, dtype: np.dtype
    ) -> None:
        self.structure, self.dtype = structure, dtype
        links = jax.device_put({e: Hats.of(x) if on_hats(x) else x for e, x in pairs.items()})

        @cache
        def steps(way: Pass) -> Steps:
            visited, stacked = way.plan(structure)
            fields = {name: x.tolist() for name, x in stacked._asdict().items()}
            fields["needed"] = jax.device_put(list(stacked.needed))
            listed = map(stacked._make, zip(*fields.values(), strict=True))
            on_edges = map(links.get, np.arange(len(structure.ends))[visited].tolist())
            return list(zip(listed, on_edges, strict=True))

        self._steps = steps

    @classmethod
    def of(cls, pairs: AbstractCopula, structure: Structure, dtype: np.dtype) -> "Staged | None":
        """`None` unless the pairs are on hat functions. A family's edge is quicker than a call."""
        if structure.dependent.sum() > _MOST_EDGES:
            return None
        found = members(pairs, structure.dependent, dtype)
        return cls(found, structure, dtype) if all(map(on_hats, found.values())) else None

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        """`edges.logpdf`."""
        logs = self._at(LOG_DENSITY, u, 1)[:, 0]
        if not _is_open(u):
            logs[((u < 0) | (u > 1)).any(axis=1)] = -np.inf
            logs[np.isnan(u).any(axis=1)] = np.nan
        return logs

    def pdf(self, u: np.ndarray) -> np.ndarray:
        """`edges.pdf`."""
        with np.errstate(over="ignore"):
            return np.exp(self.logpdf(u))

    def transform(self, u: np.ndarray, way: Pass) -> np.ndarray:
        """`edges.rosenblatt` or its inverse."""
        result = self._at(way, u, u.shape[1])
        if not _is_open(u):
            result[u <= 0], result[u >= 1] = 0, 1
            result[np.isnan(u).any(axis=1)] = np.nan
        return result

    def sample(self, key: Array, n: int) -> np.ndarray:
        """The draws for `open_uniform(key, (n, d))`, which is made block by block."""
        dim, words = self.structure.dim, seed(key, n * self.structure.dim)

        def levels(rows: slice, shape: Shape) -> list[Array]:
            starts = np.arange(dim, dtype=np.uint32) + np.uint32(rows.start * dim)
            return [_uniforms(words, start, np.uint32(dim), shape, self.dtype) for start in starts]

        return self._run(INVERSE_ROSENBLATT, levels, n, dim)

    def _at(self, way: Pass, u: np.ndarray, width: int) -> np.ndarray:
        return self._run(way, lambda rows, shape: _as_block(_inside(u[rows]), shape), len(u), width)

    def _run(self, way: Pass, inputs: Inputs, n: int, width: int) -> np.ndarray:
        """The results of a pass, `(n, width)`."""
        dim, height = self.structure.dim, way.height(self.structure)
        result = np.empty((n, width), self.dtype)
        for rows, shape in _blocks(n, most_points(height)):
            used = rows.stop - rows.start
            edge = partial(_on_strips, way.edge, jax.device_put(np.int32(-(-used // shape[1]))))
            buffer = [*inputs(rows, shape), *[None] * (height - dim)]
            found = way.run(edge, self._steps(way), buffer, dim)
            result[rows] = np.reshape(found, (width, -1)).T[:used]
        return result


# The kernels of `edges` that a staged vine can stand in for.
KERNELS: dict[Kernel, Callable[[Staged, np.ndarray], np.ndarray]] = {
    edges.logpdf: Staged.logpdf,
    edges.pdf: Staged.pdf,
    edges.rosenblatt: partial(Staged.transform, way=ROSENBLATT),
    edges.inverse_rosenblatt: partial(Staged.transform, way=INVERSE_ROSENBLATT),
}


def _inside(u: np.ndarray) -> np.ndarray:
    """`edges.inside`, with NaN taken for zero."""
    if _is_open(u):
        return u
    return np.where(u >= np.finfo(u.dtype).tiny, np.minimum(u, 1 - eps(u) / 2), eps(u) ** 2)


def _is_open(u: np.ndarray) -> bool:
    """Whether all the points lie strictly inside the cube, as they nearly always do."""
    return bool(u.min(initial=0.5) >= np.finfo(u.dtype).tiny and u.max(initial=0.5) < 1)
