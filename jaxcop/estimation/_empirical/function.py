"""The empirical copula, which is a step function and not a `Copula`."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcop._data.margins import Margins, to_sample
from jaxcop._data.reading import read
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import as_float, clamp, divide, eps, invalidate
from jaxcop._util.blocks import dot_rows, map_blocks


def empirical_copula(
    x: Any,
    u: ArrayLike,
    *,
    weights: Any = None,
    margins: Margins = "rank/n",
    nan_policy: str = "raise",
) -> Array:
    """`Cₙ(u)`: the share of the rows of `x` whose scaled ranks are all at most `u`.

    It is a step function, with no density and no gradient in `u`. With `margins="interval"` it is
    the multilinear interpolant instead, which is a copula. Each point costs one pass over the rows.

    Args:
        x: `(n, d)`. It, `weights`, `margins` and `nan_policy` are as in `fit`, faults included.
        u: `(..., d)`. The result is `(...)`, and NaN where a point holds one.

    Returns:
        One share for each point.

    Example:
        >>> x = [[1, 10], [2, 40], [3, 20], [4, 30]]
        >>> print(jc.estimation.empirical_copula(x, [[0.5, 0.5], [0.75, 0.5]]))
        [0.25 0.5 ]
    """
    sample, ok = to_sample(read(x, weights, nan_policy), margins)
    points = as_float(u, sample.weights)
    if points.shape[-1:] != (sample.dim,):
        raise ValueError(
            f"u must have shape (..., {sample.dim}), one column for each column of x, but got "
            f"{points.shape}."
        )
    values = _share_below(sample, points)
    return values if ok is True else invalidate(ok, values)


@jax.jit
def _share_below(sample: Sample, u: Array) -> Array:
    # A rank k/n must count as at most k/n, however each of the two was rounded.
    nudge = 1 - 2 * eps(sample.weights)
    sample = jax.tree.map(lambda x: x.astype(u.dtype), sample)

    def side(lower: Array, upper: Array, u: Array) -> Array:
        step = (upper * nudge <= u).astype(u.dtype)
        return clamp(divide(u - lower, upper - lower, otherwise=step))

    def block(u: Array) -> Array:
        sides = map(side, sample.lower.T[:, None], sample.upper.T[:, None], u.T[..., None])
        return dot_rows(reduce(jnp.multiply, sides).T, sample.weights) / sample.nobs

    values = map_blocks(block, u.reshape(-1, sample.dim), len(sample.weights))
    return jnp.where(jnp.isnan(u).any(axis=-1), jnp.nan, values.reshape(u.shape[:-1]))
