"""Draws that each follow the copula, but cover it more evenly than independent ones."""

from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.arguments import CopulaLike, as_copula
from jaxcop._copula.edges import off_the_edges
from jaxcop._util.arrays import dtype_of, eps
from jaxcop._util.checks import whole
from jaxcop._util.random import open_uniform

_SOBOL_BITS = 30


def sample(copula: CopulaLike, key: Array, n: int, *, method: str = "sobol") -> Array:
    """n dependent draws whose averages are unbiased and vary less, as `(n, *batch_shape, d)`.

    Like `copula.sample`, they lie strictly inside the cube and are differentiable in the
    parameters. The copulas of a batch share their uniforms, which sharpens comparisons. The usual
    standard error does not apply: repeat the whole average with `summarize`.

    Args:
        copula: Any copula or a `Fit`. Its `inverse_rosenblatt` maps the uniforms.
        key: Different keys give independent sets of draws.
        n: The number of draws: at best a power of two for `"sobol"`, and even for `"antithetic"`.
        method: `"sobol"` for Sobol' points under Owen's nested scrambling. `"antithetic"` for
            neighbouring rows from w and 1 − w, which helps a monotone integrand and harms a
            symmetric one.

    Returns:
        `(n, *batch_shape, d)`, in the copula's dtype.

    Example:
        >>> cop = jc.from_matrix(np.diag([1.0, 0.3]), jc.Legendre(2))
        >>> u = jc.montecarlo.sample(cop, jax.random.key(0), 1024)
        >>> print(f"{12 * np.prod(u, axis=1).mean() - 3:.2f}")  # Spearman's ρ
        0.30
    """
    copula = as_copula(copula, "montecarlo.sample")
    if method not in _METHODS:
        raise ValueError(f"method must be one of {tuple(_METHODS)}, not {method!r}.")
    if whole(n, "n", least=1) > 2**_SOBOL_BITS:
        raise ValueError(f"{n:,} draws are too many at once: use jaxcop.replicate.")
    w = _METHODS[method](key, int(n), copula.dim, dtype_of(copula))
    shared = w.reshape(n, *[1] * len(copula.batch_shape), copula.dim)
    return jax.jit(off_the_edges)(copula.inverse_rosenblatt(shared))  # type: ignore[attr-defined]


@partial(jax.jit, static_argnums=(1, 2, 3))
def _antithetic(key: Array, n: int, dim: int, dtype: Any) -> Array:
    w = open_uniform(key, (-(-n // 2), dim), dtype)
    return jnp.stack([w, 1 - w], axis=1).reshape(-1, dim)[:n]


@partial(jax.jit, static_argnums=(1, 2, 3))
def _sobol(key: Array, n: int, dim: int, dtype: Any) -> Array:
    """Each point has a cell of width 2⁻ᵐ to itself on each axis. Scrambling permutes the cells."""
    m = max(n - 1, 1).bit_length()
    index = lax.iota(np.int32, n)[:, None]
    cells = jnp.zeros((n, dim), np.int32)
    for k, direction in enumerate(_directions(m, dim)):
        cells ^= (index >> k & 1) * direction[None]
    # Owen's scrambling swaps the two halves at each node of a binary tree, by that node's coin.
    coin_key, jitter_key = jax.random.split(key)
    coins = (open_uniform(coin_key, (2**m, dim), np.float32) < 0.5).astype(np.int8)

    def swap(scrambled: Array, digit: Array) -> tuple[Array, None]:
        node = (2**m + cells) >> (digit + 1)
        coin = jnp.take_along_axis(coins, node, axis=0, mode="promise_in_bounds")
        return scrambled ^ (coin.astype(np.int32) << digit), None

    scrambled = lax.scan(swap, cells, jnp.arange(m, dtype=np.int32))[0]
    # Below the depth at which the points part, their scrambled digits are independent.
    w = (scrambled.astype(dtype) + open_uniform(jitter_key, (n, dim), dtype)) / 2**m
    return jnp.minimum(w, 1 - eps(w) / 2)


@lru_cache
def _directions(m: int, dim: int) -> np.ndarray:
    """The first m direction numbers of each axis, as m-bit integers, from SciPy's table."""
    from scipy.stats import qmc  # Here, because it is slow to import.

    engine, rows = qmc.Sobol(dim, scramble=False, bits=_SOBOL_BITS), []
    for k in range(1, m + 1):
        # SciPy follows the Gray code, in which point 2ᵏ − 1 is the k-th direction alone.
        rows.append(engine.fast_forward(2**k - 1 - engine.num_generated).random(1)[0])
    return (np.array(rows) * 2**m).astype(np.int32)


_METHODS = {"sobol": _sobol, "antithetic": _antithetic}
