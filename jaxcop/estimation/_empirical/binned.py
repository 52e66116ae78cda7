"""The empirical checkerboard, Bernstein and beta copulas: cell counts, smoothed or not."""

import abc
import dataclasses
import math
from functools import lru_cache, partial, reduce
from typing import Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import MAX_COEFFICIENTS, per_axis
from jaxcop._data.ranks import count_on_host, count_traced, intervals
from jaxcop._data.sample import Sample, outer_sum
from jaxcop._util.arrays import divide, invalidate, is_concrete, matmul, namespace, transform
from jaxcop._util.blocks import sum_blocks
from jaxcop._util.host import host_or_jit
from jaxcop._util.pytree import options
from jaxcop._util.stages import when
from jaxcop.bases import Basis, Bernstein, Checkerboard
from jaxcop.bases._basis import MAX_SIZE
from jaxcop.estimation._estimator import Estimator, Fit

# Cross-validation chooses among the divisors of the first of these whose tensor is small enough.
_FINEST = (96, 48, 24, 12, 8, 6, 4, 3, 2)
_MAX_SEARCHED = 2**17


@dataclasses.dataclass(frozen=True)
class _Binned(Estimator):
    """Give each function of a partition of unity the share of the ranks in one of equal cells."""

    size: int | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            object.__setattr__(self, "size", self._basis(self.size).size)

    @abc.abstractmethod
    def _basis(self, size: int) -> Basis:
        """The partition with `size` functions."""

    @abc.abstractmethod
    def _embedding(self, size: int, finest: int) -> np.ndarray:
        """`(finest, size)`: each function of the smaller partition in terms of the finest."""

    @property
    def uses_nobs(self) -> bool:
        return self.size is None

    def resolve(self, rows: int, dim: int) -> Self:
        per_axis(self._basis(self.size or _finest(dim)), dim)
        return self

    def estimate(self, sample: Sample) -> Fit:
        return (_cross_validated if self.size is None else _of_given_size)(self, _boxes(sample))


@final
@options
class EmpiricalCheckerboard(_Binned):
    """The histogram of the ranks on `size` equal cells a side.

    Each row is spread over its box `[F(x−), F(x)]`, so the result is a copula for every n, with
    ties and weights, whether or not `size` divides n. It depends on the data only through their
    ranks, whatever `margins` is, and is differentiable in the weights. Empty cells have density 0.

    Args:
        size: By default least-squares cross-validation chooses among the divisors of 96 (of 48,
            12, 8 and 6 for three to six variables). The result is then written exactly on that
            finest basis, so its shape is fixed and the choice works under `jit` and `vmap`.

    Diagnostics:
        `size`. If it was chosen, the candidates `sizes` and their criterion `scores`.

    Example:
        >>> x = [[1, 1], [2, 3], [3, 2]]
        >>> print(jc.fit(x, jc.estimation.EmpiricalCheckerboard(2)).copula.coefficients)
        [[1.333... 0.666...]
         [0.666... 1.333...]]
    """

    def _basis(self, size: int) -> Basis:
        return Checkerboard(size)

    def _embedding(self, size: int, finest: int) -> np.ndarray:
        return _refinement(size, finest)


@final
@options
class EmpiricalBernstein(_Binned):
    """The empirical checkerboard with each cell replaced by a product of beta densities.

    With m = `size` and `Pᵢⱼ` the share of the ranks in a cell, `c(u, v) = m² Σ Pᵢⱼ bᵢ(u) bⱼ(v)` on
    `Bernstein(m)`. It is smooth, and weaker than the data: its ρ is `(m/(m + 1))²` times the
    checkerboard's. Validity, the choice of `size` and the diagnostics are those of
    `EmpiricalCheckerboard`.

    Example:
        >>> result = jc.fit([[1, 1], [2, 2]], jc.estimation.EmpiricalBernstein(2))
        >>> print(f"{jc.spearman_rho(result.copula):.4f}")
        0.3333
    """

    def _basis(self, size: int) -> Basis:
        return Bernstein(size)

    def _embedding(self, size: int, finest: int) -> np.ndarray:
        return _elevation(size, finest)


@final
@options
class EmpiricalBeta(Estimator):
    """The empirical Bernstein copula of size n: the mean of the `Beta(R, n + 1 − R)` laws.

    Tied rows are averaged over the ranks that they share. There is nothing to tune, but the model
    has nᵈ coefficients, so n is at most 4,096 for two variables, 256 for three and 64 for four.

    Weights are frequencies, so n is their sum, rounded. Under `jit` or `vmap` shapes cannot follow
    the weights: the result is written exactly on `Bernstein(rows)`, and weights that sum to more
    than the number of rows give NaN. For those, use `EmpiricalBernstein` with their sum.

    Diagnostics:
        `size`: n.

    Example:
        >>> jc.fit([[1, 1], [2, 3], [3, 2]], jc.estimation.EmpiricalBeta()).copula
        Copula(Bernstein(size=3) × Bernstein(size=3), float64)
    """

    _rows: int | None = dataclasses.field(default=None, repr=False, kw_only=True)

    def resolve(self, rows: int, dim: int) -> "EmpiricalBeta":
        return EmpiricalBeta(_rows=rows)

    def estimate(self, sample: Sample) -> Fit:
        known = is_concrete(nobs := sample.nobs)
        size = round(float(nobs)) if known else self._rows or len(sample.weights)
        limit = min(MAX_SIZE, int(MAX_COEFFICIENTS ** (1 / sample.dim) + 1e-9))
        if size > limit:
            raise ValueError(
                f"The empirical beta copula has n coefficients a side, so for {sample.dim} "
                f"variables it takes at most {limit:,} observations, not {size:,}. Use "
                "EmpiricalBernstein(), which chooses a smaller size."
            )
        if known:
            return EmpiricalBernstein(max(size, 1)).estimate(sample)
        return _beta_within(size, _boxes(sample))


@host_or_jit()
def _boxes(sample: Sample) -> Sample:
    """The sample by the interval rule, which alone makes the margins of the counts uniform."""
    lower, upper, weights = sample.lower, sample.upper, sample.weights

    def ranked() -> tuple[Array, Array]:
        counts = count_on_host(list(lower.T)) if namespace(lower) is np else count_traced(lower)
        return jax.tree.map(lambda end: end.astype(lower.dtype), intervals(counts, weights))

    return Sample(*when((lower == upper).all(), ranked, (lower, upper)), weights)


@jax.jit
def _of_given_size(estimator: _Binned, sample: Sample) -> Fit:
    size, dim = estimator.size or 1, sample.dim
    B = sample.moments((Checkerboard(size),) * dim) * float(size) ** dim
    return _result(B, estimator._basis(size), sample, size=jnp.int32(size))


@jax.jit
def _cross_validated(estimator: _Binned, sample: Sample) -> Fit:
    dim, n, finest = sample.dim, sample.nobs, _finest(sample.dim)
    basis, dtype = estimator._basis(finest), sample.weights.dtype
    sizes = [size for size in range(1, finest + 1) if finest % size == 0]
    merge = [_refinement(size, finest) for size in sizes]
    spread = [size * estimator._embedding(size, finest) for size in sizes]
    # Each of these takes the finest cells' shares to one candidate's coefficients.
    smoothers = jnp.asarray(np.stack([a @ b.T for a, b in zip(spread, merge, strict=True)]), dtype)
    candidate = np.repeat(np.eye(len(sizes)), sizes, axis=0)

    def own_density(cells: Array, values: Array) -> Array:
        """What a row adds to each candidate's density at itself, along one axis."""
        terms = transform(cells, [np.hstack(merge).T]) * transform(values, [np.hstack(spread).T])
        return transform(terms, [candidate.T])

    def sums(rows: Sample) -> tuple[Array, Array, Array]:
        sides = list(zip(rows.lower.T, rows.upper.T, strict=True))
        cells, values = ([b.means(*side) for side in sides] for b in (Checkerboard(finest), basis))
        own = list(map(own_density, cells, values))
        # The margins are fixed, not estimated, so a row's share in them is not left out.
        joint = reduce(jnp.multiply, own) - sum(own) + dim - 1
        w = rows.weights / n
        return outer_sum(cells, w), outer_sum(values, w), matmul(w, joint)

    shares, moments, own = sum_blocks(sums, sample, sum(sizes) + finest ** -(-dim // 2))

    def score(smoother: Array, own: Array) -> Array:
        """`∫ĉ² − (2/n) Σᵢ ĉ₋ᵢ(uᵢ)`."""
        B = transform(shares, [smoother] * dim)
        left_out = (n * jnp.sum(B * moments) - 1 - own) / (n - 1)
        return jnp.sum(B * transform(B, [basis.gram] * dim)) - 2 * left_out

    scores = lax.map(lambda pair: score(*pair), (smoothers, own))
    best, candidates = jnp.argmin(scores), jnp.array(sizes, jnp.int32)
    B = transform(shares, [smoothers[best]] * dim)
    return _result(B, basis, sample, size=candidates[best], sizes=candidates, scores=scores)


@partial(jax.jit, static_argnums=0)
def _beta_within(finest: int, sample: Sample) -> Fit:
    """The Bernstein copula whose size is the traced total weight, written on `finest` functions."""
    size = jnp.round(sample.nobs)
    edges = jnp.minimum(jnp.arange(finest + 1, dtype=size.dtype) / size, 1)[None]

    def cells(lower: Array, upper: Array) -> Array:
        point = (edges > lower) | (edges == 1)
        below = divide(
            jnp.clip(edges, lower, upper) - lower, upper - lower, point.astype(size.dtype)
        )
        return jnp.diff(below, axis=1)

    def sums(rows: Sample) -> Array:
        sides = map(cells, rows.lower.T[..., None], rows.upper.T[..., None])
        return outer_sum(list(sides), rows.weights / sample.nobs)

    # Raising the degree by one averages neighbouring coefficients, which is stable in any dtype.
    def elevate(degree: Array, matrix: Array) -> Array:
        share = jnp.arange(finest, dtype=size.dtype)[:, None] / degree.astype(size.dtype)
        return share * jnp.roll(matrix, 1, axis=0) + jnp.maximum(1 - share, 0) * matrix

    shares = sum_blocks(sums, sample, 2 * finest ** -(-sample.dim // 2))
    count = jnp.clip(size, 1, finest).astype(jnp.int32)
    elevation = lax.fori_loop(count, jnp.int32(finest), elevate, jnp.eye(finest, dtype=size.dtype))
    B = transform(shares, [size * elevation] * sample.dim)
    return invalidate(size <= finest, _result(B, Bernstein(finest), sample, size=count))


def _result(B: Array, basis: Basis, sample: Sample, **diagnostics: Array) -> Fit:
    return Fit(Copula(B, (basis,) * B.ndim), jnp.isfinite(B).all(), sample.nobs, diagnostics)


def _finest(dim: int) -> int:
    return next((size for size in _FINEST if size**dim <= _MAX_SEARCHED), 2)


def _refinement(size: int, finest: int) -> np.ndarray:
    return np.repeat(np.eye(size), finest // size, axis=0)


@lru_cache
def _elevation(size: int, finest: int) -> np.ndarray:
    """Hypergeometric probabilities: i successes in `size − 1` trials, given j in `finest − 1`."""
    m, p = size - 1, finest - 1
    ways = [[math.comb(j, i) * math.comb(p - j, m - i) for i in range(size)] for j in range(finest)]
    return np.array(ways, float) / float(math.comb(p, m))
