"""Run a fitted vine's passes from Python, so that all there is to compile is one edge.

That edge serves every vine on the same hat functions, whatever its width, and the code for a crease
is compiled only for a vine that has one. The points stay in NumPy, as do the rules of `edges` for
the boundary and for NaN, since a program for those would depend on the width.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import jax
import numpy as np
from jax import Array

from jaxcop._copula import edges
from jaxcop._copula.batches import Kernel
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.vine.crease import Creased
from jaxcop._copula.vine.links import Hats, Link, on_hats
from jaxcop._copula.vine.passes import INVERSE_ROSENBLATT, LOG_DENSITY, ROSENBLATT, Pass, Steps
from jaxcop._copula.vine.stack import members
from jaxcop._copula.vine.structure import Structure
from jaxcop._util.arrays import eps
from jaxcop._util.blocks import pad_rows
from jaxcop._util.random import seed, uniforms

# An edge's tables take five times the memory of its matrix. Past this many dependent edges that
# would be hundreds of megabytes, and the wait for a compiled loop matters less.
_MOST_EDGES = 2048
# The points of a full block: enough to hide the cost of a call, and few enough for the cache.
_FULL_BLOCK = 10_240
# Below this many points a call costs more than its work.
_LEAST_BLOCK = 128
# The share of padding that is put up with, so that many sizes share their compiled code.
_MOST_PADDING = 1 / 4

_uniforms = jax.jit(uniforms, static_argnums=(3, 4))


def link(pair: AbstractCopula) -> Link:
    """One of a stack's `members`, with its tables made if it has any."""
    return jax.device_put(Hats.of(pair)) if on_hats(pair) else pair


def blocks(u: np.ndarray) -> Iterator[Sequence[np.ndarray]]:
    """The columns of `(n, d)` points, in blocks of one size. The last is padded."""
    size = _block_size(len(u))
    for start in range(0, len(u), size):
        yield np.ascontiguousarray(pad_rows(u[start : start + size], size, 0.5).T)


def _block_size(n: int) -> int:
    count = max(-(-n // _FULL_BLOCK), 1)
    if count * _FULL_BLOCK <= (1 + _MOST_PADDING) * n:
        return _FULL_BLOCK
    least = max(-(-n // count), 1)
    step = max(int(_MOST_PADDING * 2 ** (least.bit_length() - 1)), _LEAST_BLOCK)
    return -(-least // step) * step


class Staged:
    """One concrete vine, with the tables of its pairs made once and its plans as lists."""

    def __init__(self, links: dict[int, Link], structure: Structure, dtype: np.dtype) -> None:
        self.structure, self.dtype = structure, dtype

        @cache
        def steps(way: Pass) -> Steps:
            visited, stacked = way.plan(structure)
            listed = map(stacked._make, zip(*(x.tolist() for x in stacked), strict=True))
            pairs = map(links.get, np.arange(len(structure.ends))[visited].tolist())
            return list(zip(listed, pairs, strict=True))

        self._steps = steps

    @classmethod
    def of(cls, pairs: AbstractCopula, structure: Structure, dtype: np.dtype) -> "Staged | None":
        """`None` unless the pairs are on hat functions. A family's edge is quicker than a call."""
        if structure.dependent.sum() > _MOST_EDGES:
            return None
        found = members(pairs, structure.dependent, dtype)
        if not all(on_hats(x.smooth if isinstance(x, Creased) else x) for x in found.values()):
            return None
        return cls({edge: link(pair) for edge, pair in found.items()}, structure, dtype)

    def logpdf(self, u: np.ndarray) -> np.ndarray:
        """`edges.logpdf`."""
        logs = self._run(LOG_DENSITY, blocks(_inside(u)), (len(u), 1))[:, 0]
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
        result = self._run(way, blocks(_inside(u)), u.shape)
        if not _is_open(u):
            result[u <= 0], result[u >= 1] = 0, 1
            result[np.isnan(u).any(axis=1)] = np.nan
        return result

    def sample(self, key: Array, n: int) -> np.ndarray:
        """The draws for `open_uniform(key, (n, d))`, which is made block by block."""
        dim, size = self.structure.dim, _block_size(n)
        words, step = seed(key, n * dim), np.uint32(dim)
        levels = (
            [_uniforms(words, np.uint32(start + k), step, size, self.dtype) for k in range(dim)]
            for start in range(0, n * dim, size * dim)
        )
        return self._run(INVERSE_ROSENBLATT, levels, (n, dim))

    def _run(self, way: Pass, inputs: Iterator[Sequence], shape: tuple[int, ...]) -> np.ndarray:
        dim, result, start = self.structure.dim, np.empty(shape, self.dtype), 0
        blank = [None] * (way.height(self.structure) - dim)
        with jax.core.eval_context():
            for columns in inputs:
                found = np.stack(way.run(self._steps(way), [*columns, *blank], dim), axis=1)
                result[start : start + len(found)] = found[: len(result) - start]
                start += len(found)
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
