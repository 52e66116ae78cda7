"""The positive part of a signed density: Remark 4 of Ngounou Bakam & Pommeret (2023)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula.arguments import over_batch
from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import clamp, transform
from jaxcop._util.blocks import map_blocks
from jaxcop._util.pytree import pytree
from jaxcop._util.quadrature import Rule, gauss
from jaxcop.bases import Basis

_MAX_NODES = 2**24


@pytree
class PositivePart:
    """The result of `positive_part`. Points are `(..., d)` and results `(...)`.

    Attributes:
        signed: The density c that was cut.
        mass: `∫max(0, c)`, which is 1 if c was nowhere negative.
    """

    signed: Copula
    mass: Array

    def pdf(self, u: ArrayLike) -> Array:
        """`max(0, c(u)) / mass`."""
        density = jnp.maximum(self.signed.pdf(u), 0)
        return density / jnp.broadcast_to(self.mass, density.shape).astype(density.dtype)

    def logpdf(self, u: ArrayLike) -> Array:
        """The log of `pdf`: −∞, with zero gradient, where c is not positive."""
        density = self.pdf(u)
        return jnp.where(density == 0, -jnp.inf, jnp.log(jnp.where(density == 0, 1, density)))

    def cdf(self, u: ArrayLike) -> Array:
        """The remark's `min(max(0, C(u)), 1)`. It is not the integral of `pdf`."""
        return clamp(self.signed.cdf(u))


@jax.jit
@over_batch
def positive_part(copula: Copula) -> PositivePart:
    """Cut a signed density at zero and scale it to mass one: `max(0, c) / ∫max(0, c)`.

    This is Remark 4 of Ngounou Bakam & Pommeret (2023), offered for comparison. The result is a
    density but not a copula, since its margins are no longer uniform; `project` gives a copula.
    The integral is by quadrature, on 512 points a side for two variables and 2²⁴ in all for more.

    Args:
        copula: A `Copula`, whose density may be signed; a batch; or a `Fit`.

    Returns:
        A `PositivePart`, with `pdf`, `logpdf` and `cdf`.

    Example:
        >>> signed = jc.from_matrix(np.diag([1.0, 0.9]), jc.Legendre(2), check=False)
        >>> cut = jc.estimation.positive_part(signed)
        >>> print(f"{cut.mass:.3f} {cut.pdf([0.0, 1.0]):.3f}")
        1.068 0.000
    """
    B, count = copula.coefficients, min(512, int(_MAX_NODES ** (1 / copula.dim) + 1e-9))
    nodes, weights = zip(*(_rule(basis, count) for basis in copula.bases), strict=True)
    first, *rest = (basis.values(u) for basis, u in zip(copula.bases, nodes, strict=True))

    def deficits(rows: Array) -> Array:
        return transform(jnp.maximum(-transform(B, [rows, *rest]), 0), weights[1:])

    slices = map_blocks(deficits, jnp.asarray(first, B.dtype), count ** (copula.dim - 1))
    # The signed mass is exact, which leaves only the negative part to the quadrature.
    mass = transform(B, [basis.mass for basis in copula.bases]) + transform(slices, weights[:1])
    return PositivePart(copula, mass)


def _rule(basis: Basis, count: int) -> Rule:
    breaks = basis.breaks if len(basis.breaks) <= count + 1 else np.array([0.0, 1.0])
    return gauss(breaks, count // (len(breaks) - 1))
