"""The ⋆-product."""

import jax
import jax.numpy as jnp

from jaxcop._copula.copula import Copula, require_bivariate
from jaxcop._util.arrays import float_dtype, matmul, transform
from jaxcop.bases._basis import cross_gram


@jax.jit
def star(a: Copula, b: Copula) -> Copula:
    """The copula with density `∫a(u, s) b(s, v) ds`: two steps of a Markov chain.

    Its coefficients are `B₁ Γ B₂`, where Γ is the cross-Gram matrix of the two inner bases, which
    may differ. The product of valid copulas is valid. Batches broadcast.

    Example:
        >>> cop = jc.from_matrix(np.diag([1.0, 0.3]), jc.Legendre(2))
        >>> print(jc.spearman_rho(jc.star(cop, cop)).round(6))
        0.09
    """
    first, inner = require_bivariate(a, "star").bases
    other, last = require_bivariate(b, "star").bases
    dtype = float_dtype(a.coefficients, b.coefficients)
    batch = jnp.broadcast_shapes(a.batch_shape, b.batch_shape)
    left, right = (
        jnp.broadcast_to(c.coefficients.astype(dtype), batch + c.coefficients.shape[-2:])
        for c in (a, b)
    )
    return Copula(matmul(transform(left, [cross_gram(inner, other).T]), right), (first, last))
