"""Measures that are zero only at independence."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula import edges
from jaxcop._copula.arguments import compiled, over_any_batch, over_batch
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import dependence
from jaxcop._util.arrays import eps, matmul, transform
from jaxcop._util.checks import whole
from jaxcop._util.quadrature import Rule, gauss
from jaxcop.bases import Basis
from jaxcop.measures._pairs import integral_gram, pairwise

_POINTS, _MAX_POINTS = 2**22, 2**28


@partial(pairwise, symmetric=False)
def chatterjee_xi(copula: Copula) -> Array:
    """Chatterjee's `ξ = 6 ∬(∂C/∂u)² − 2`: how nearly V is a function of U.

    It is not symmetric. For more than two variables, entry `[i, j]` is for Uⱼ as a function of Uᵢ.

    Args:
        copula: Any copula, a batch, or a `Fit`.

    Returns:
        `(*batch_shape,)` for two variables, and `(*batch_shape, d, d)` for more.

    Example:
        >>> print(f"{jc.measures.chatterjee_xi(jc.families.fgm(0.9)):.3f}")
        0.054
    """
    first, second = copula.bases
    return 6 * _squared_norm(copula, [first.gram, integral_gram(second, second)])


@pairwise
def hoeffding_phi2(copula: Copula) -> Array:
    """Hoeffding's `Φ² = 90 ∬(C − uv)²`; for more than two variables, the matrix of pairs.

    Args:
        copula: Any copula, a batch, or a `Fit`.

    Returns:
        `(*batch_shape,)` for two variables, and `(*batch_shape, d, d)` for more.

    Example:
        >>> print(f"{jc.measures.hoeffding_phi2(jc.families.fgm(0.9)):.3f}")
        0.081
    """
    return 90 * _squared_norm(copula, [integral_gram(basis, basis) for basis in copula.bases])


@compiled
@over_batch
def pearson_phi2(copula: Copula) -> Array:
    """Pearson's `φ² = ∫(c − 1)² = ‖A‖² − 1`, over all the variables together.

    Args:
        copula: A `Copula`. Most parametric families have no matrix, and an infinite φ².

    Returns:
        One number for each copula of a batch.

    Example:
        >>> print(f"{jc.measures.pearson_phi2(jc.families.fgm(0.9)):.3f}")
        0.090
    """
    return _squared_norm(copula, [basis.gram for basis in copula.bases])


@partial(compiled, static_argnames="points")
@over_any_batch
def mutual_information(copula: AbstractCopula, *, points: int | None = None) -> Array:
    """`∫c log c` in nats, over all the variables together. It is NaN for a signed density.

    This measure has no closed form. It is integrated by Gauss's rule, exactly for step functions.
    For a copula without a matrix it is the mean of `log c` at fixed draws, and ignores `points`.

    Args:
        copula: Any number of variables.
        points: About how many nodes an axis gets. The default is 8 for each function and at least
            128, lowered so that there are about four million in all.

    Returns:
        One number for each copula of a batch.

    Example:
        >>> print(f"{jc.measures.mutual_information(jc.families.haar(1.0, 2)):.4f}")
        0.6931
    """
    if not isinstance(copula, Copula):
        u, weights = copula._rule()
        logs = edges.logpdf(copula, u)
        # Rounding can put a draw just outside the support.
        return matmul(weights, jnp.where(jnp.isneginf(logs), 0, logs))
    rules = [_rule(basis, copula.dim, points) for basis in copula.bases]
    if (count := math.prod(len(rule.nodes) for rule in rules)) > _MAX_POINTS:
        raise ValueError(
            f"The integral would take {count:.3g} points. Lower `points`, or average "
            "copula.logpdf over a sample."
        )
    first, *rest = (basis.values(r.nodes) for basis, r in zip(copula.bases, rules, strict=True))
    B = copula.coefficients

    def section(row: Array) -> Array:
        c = transform(B, [row, *rest])
        entropy = c * jnp.log(jnp.where(c > 0, c, 1))
        entropy = jnp.where(c < -(eps(c) ** 0.5), jnp.nan, entropy)
        return transform(entropy, [rule.weights for rule in rules[1:]])

    sections = lax.map(jax.checkpoint(section), jnp.asarray(first, B.dtype))
    return matmul(sections, rules[0].weights.astype(B.dtype))


def _rule(basis: Basis, dim: int, points: int | None) -> Rule:
    if points is None:
        points = min(max(8 * basis.size, 128), max(int(_POINTS ** (1 / dim)), basis.size))
    each = -(-whole(points, "points", least=1) // (len(basis.breaks) - 1))
    return gauss(basis.breaks, 1 if basis.support == 1 else max(each, 2))


def _squared_norm(copula: Copula, grams: list[np.ndarray]) -> Array:
    D = dependence(copula)
    return jnp.sum(D * transform(D, grams))
