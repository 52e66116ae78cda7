"""The one-factor copula."""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop._copula.factor import mixture
from jaxcop._copula.interface import AbstractCopula, apply_kernel, off_the_edges
from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import float_dtype, matmul, transform
from jaxcop._util.checks import as_shape
from jaxcop._util.pytree import assemble, checked_pytree, static
from jaxcop._util.random import open_uniform
from jaxcop.bases._basis import Bases


@final
@checked_pytree
class FactorCopula(AbstractCopula):
    """Variables that are independent given a uniform factor V: `c(u) = ∫ Πⱼ cⱼ(v, uⱼ) dv`.

    This is the model of Krupskii & Joe (2013) with matrix copulas as links, so its size and cost
    are linear in d. Estimate one with `fit(x, jaxcop.estimation.OneFactor())`.

    Shapes, edges, batches and derivatives are those of `Copula`. The integral is a Gauss rule of
    about 256 nodes at most; `sample` and the pair margins are exact. `spearman_rho` and
    `kendall_tau` give the matrices of all pairs.

    Args:
        links: The copulas of `(V, Uⱼ)`, all on the same bases: a list, or a batch whose last axis
            runs over the variables.

    Attributes:
        coefficients: Those of the links, `(*batch_shape, d, q, p)`.
        bases: The factor's basis and the one that the variables share.

    Example:
        >>> links = [jc.from_matrix(np.diag([1.0, a]), jc.Legendre(2)) for a in (0.3, 0.2, -0.1)]
        >>> cop = jc.models.FactorCopula(links)
        >>> print(np.round(np.asarray(jc.spearman_rho(cop)[0]), 3))
        [ 1.    0.06 -0.03]
    """

    coefficients: Array
    bases: Bases = static()

    _conditional_quantiles = staticmethod(mixture.conditional_quantiles)
    _log_mean_density = staticmethod(mixture.log_mean_density)

    def __init__(self, links: Copula | Sequence[Copula]) -> None:
        if isinstance(links, Sequence) and links and all(isinstance(x, Copula) for x in links):
            if len({(link.bases, link.batch_shape) for link in links}) > 1:
                raise ValueError(
                    "The links must share their bases and batch shape, but they are "
                    f"{sorted({repr(link) for link in links})}. Build them on the same bases."
                )
            tables = [link.coefficients for link in links]
            stack = jnp.stack(tables, len(links[0].batch_shape), dtype=float_dtype(*tables))
            links = Copula(stack, links[0].bases)
        if not isinstance(links, Copula) or links.dim != 2 or links.batch_shape[-1:] < (2,):
            raise ValueError(
                "FactorCopula takes a list or a batch of two or more bivariate Copulas, one for "
                f"each variable, not {links!r}."
            )
        vars(self).update(coefficients=links.coefficients, bases=links.bases)

    @property
    def dim(self) -> int:
        """The number of variables, the factor apart."""
        return self.coefficients.shape[-3]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of copulas; empty for a single one."""
        return self.coefficients.shape[:-3]

    @property
    def links(self) -> Copula:
        """The copulas of `(V, Uⱼ)`, as a batch. `spearman_rho(cop.links)` gives the loadings."""
        return Copula(self.coefficients, self.bases)

    def pdf(self, u: ArrayLike) -> Array:
        """The density `∫ Πⱼ cⱼ(v, uⱼ) dv`. It can overflow for a large d: prefer `logpdf`."""
        return apply_kernel(mixture.pdf, self, self._points(u))

    def logpdf(self, u: ArrayLike) -> Array:
        """The log density, computed in logarithms: −∞, with zero gradient, where it vanishes."""
        return apply_kernel(mixture.logpdf, self, self._points(u))

    def cdf(self, u: ArrayLike) -> Array:
        """The distribution function `∫ Πⱼ P(Uⱼ ≤ uⱼ | V = v) dv`."""
        return apply_kernel(mixture.cdf, self, self._points(u))

    def probability(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        """`P(lower < U ≤ upper)`. An empty box has mass zero."""
        return apply_kernel(mixture.probability, self, self._corners(lower, upper))

    def rosenblatt(self, u: ArrayLike) -> Array:
        """`wₖ = P(Uₖ ≤ uₖ | U₁ = u₁, …, Uₖ₋₁ = uₖ₋₁)`, as `(..., d)`: independent uniforms."""
        return apply_kernel(mixture.rosenblatt, self, self._points(u))

    def inverse_rosenblatt(self, w: ArrayLike) -> Array:
        """Turn independent uniforms `(..., d)` into draws. `sample` is quicker."""
        return apply_kernel(mixture.inverse_rosenblatt, self, self._points(w))

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Draws `(*shape, *batch_shape, d)`: the factor, then each variable given it."""
        return _sample(self, key, as_shape(shape))

    def margin(self, *axes: int) -> "Copula | FactorCopula":
        """The copula of some of the variables. A pair is the `Copula` `cᵢᵀ ⋆ cⱼ`."""
        kept = self._kept(axes)
        if len(kept) == 2:
            return _pair(self, *kept)
        return assemble(
            FactorCopula, coefficients=self.coefficients[..., kept, :, :], bases=self.bases
        )

    def __repr__(self) -> str:
        return f"FactorCopula({self.links!r})"


def over_factor_pairs(measure: Callable[[Copula], Array]) -> Callable[[Any], Array]:
    """Let a symmetric measure, which takes batches, give a `FactorCopula`'s `(d, d)` matrix."""

    @wraps(measure)
    def pairwise(copula: Any) -> Array:
        if not isinstance(copula, FactorCopula):
            return measure(copula)
        if copula.batch_shape:
            return jax.vmap(pairwise)(copula)
        if copula.dim == 2:
            return measure(_pair(copula, 0, 1))
        axes = np.arange(copula.dim)
        # Row by row, so that d² tables are never held at once.
        matrix = lax.map(lambda i: measure(_pair(copula, jnp.full_like(axes, i), axes)), axes)
        return jnp.where(np.eye(copula.dim, dtype=bool), 1, (matrix + matrix.T) / 2)

    return pairwise


@jax.jit
def _pair(copula: FactorCopula, i: Any, j: Any) -> Copula:
    factor, basis = copula.bases
    first, second = (copula.coefficients[..., k, :, :] for k in (i, j))
    return Copula(matmul(first.mT, transform(second, [factor.gram, None])), (basis, basis))


@partial(jax.jit, static_argnums=2)
def _sample(copula: FactorCopula, key: Array, shape: tuple[int, ...]) -> Array:
    w = open_uniform(key, (*shape, *copula.batch_shape, 1 + copula.dim), copula.coefficients.dtype)
    pairs = jnp.stack(jnp.broadcast_arrays(w[..., :1], w[..., 1:]), axis=-1)
    return off_the_edges(copula.links.hinv1(pairs))
