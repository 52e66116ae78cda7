"""The symmetries of the cube, applied to a copula. All of them are exact and keep it valid."""

from functools import partial

import jax

from jaxcop._copula.tensor.copula import Copula, require_copula
from jaxcop._util.arrays import transform


def transpose(copula: Copula) -> Copula:
    """The copula of `(V, U)`, with matrix `Aᵀ`. More variables are put in reverse order.

    Example:
        >>> cop = jc.from_matrix([[1, 0, 0], [0, 0.2, 0.1]], (jc.Legendre(2), jc.Cosine(3)))
        >>> jc.algebra.transpose(cop)
        Copula(Cosine(size=3) × Legendre(size=2), float64)
    """
    return copula.margin(*reversed(range(require_copula(copula, "transpose").dim)))


def reflect(copula: Copula, *axes: int) -> Copula:
    """The copula with `1 − Uₖ` in place of `Uₖ` on each of `axes`.

    Example:
        >>> print(f"{jc.spearman_rho(jc.algebra.reflect(jc.families.fgm(0.9), 1)):.3f}")
        -0.300
    """
    dim = require_copula(copula, "reflect").dim
    chosen = frozenset(int(axis) % dim for axis in axes if axis in range(-dim, dim))
    if not axes or len(chosen) != len(axes):
        raise ValueError(
            f"reflect takes one or more different axes from 0 to {dim - 1}, as in "
            f"reflect(copula, 0), but got {axes}."
        )
    return _reflect(copula, chosen)


def survival(copula: Copula) -> Copula:
    """The copula of `1 − U`: for two variables, `u + v − 1 + C(1 − u, 1 − v)`."""
    return reflect(copula, *range(require_copula(copula, "survival").dim))


@partial(jax.jit, static_argnums=1)
def _reflect(copula: Copula, axes: frozenset[int]) -> Copula:
    images = [b.reflected if k in axes else (b, None) for k, b in enumerate(copula.bases)]
    bases, matrices = zip(*images, strict=True)
    return Copula(transform(copula.coefficients, matrices), bases)
