"""The one-factor copula."""

from collections.abc import Sequence
from dataclasses import field
from functools import partial
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula.arguments import as_matrix, holds_copula
from jaxcop._copula.edges import off_the_edges
from jaxcop._copula.expansion import over_pairs
from jaxcop._copula.factor import mixture
from jaxcop._copula.hooks import Measure, Side, Sides
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import along, dtype_of, float_dtype, matmul, transform, widen
from jaxcop._util.checks import as_shape, check_key, different_axes
from jaxcop._util.meshes import undivided
from jaxcop._util.pytree import frozen, static, with_fields
from jaxcop._util.random import open_uniform
from jaxcop.bases._basis import Bases


@final
@frozen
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

    coefficients: Array = field(metadata={"ndim": 3})
    bases: Bases = static()

    _tag = "one-factor"
    _is_series = True

    def __init__(self, links: Copula | Sequence[Copula]) -> None:
        if holds_copula(links):
            links = as_matrix(links, "FactorCopula")
        elif isinstance(links, Sequence) and links:
            links = [as_matrix(link, "FactorCopula") for link in links]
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
    def links(self) -> Copula:
        """The copulas of `(V, Uⱼ)`, as a batch. `spearman_rho(cop.links)` gives the loadings."""
        return Copula(self.coefficients, self.bases)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Random draws `(*shape, *batch_shape, d)`, as for `AbstractCopula.sample`."""
        return _sample(self, check_key(key), as_shape(shape))

    def margin(self, *axes: int) -> "Copula | FactorCopula":
        """The copula of some of the variables. A pair is the `Copula` `cᵢᵀ ⋆ cⱼ`."""
        return self._margin(different_axes(axes, self.dim, "margin", least=2))

    def _margin(self, axes: tuple[int, ...]) -> "Copula | FactorCopula":
        if len(axes) == 2:
            return _pair(self, *axes)
        return with_fields(self, coefficients=self.coefficients[..., axes, :, :])

    def _logpdf(self, u: Array) -> Array:
        return mixture.logpdf(self.bases, self.coefficients, u)

    def _cdf(self, u: Array) -> Array:
        return mixture.cdf(self.bases, self.coefficients, u)

    def _rosenblatt(self, u: Array) -> Array:
        return mixture.rosenblatt(self.bases, self.coefficients, u)

    def _inverse_rosenblatt(self, w: Array) -> Array:
        free = (Side.FREE,) * self.dim
        return self._conditional_quantiles(free, True, jnp.zeros_like(w), jnp.ones_like(w), w)

    def _hfunc_given(self, axis: int, u: Array) -> Array:
        return _pair(self, 0, 1)._hfunc_given(axis, u)

    def _hinv_given(self, axis: int, u: Array) -> Array:
        return _pair(self, 0, 1)._hinv_given(axis, u)

    def _probability(self, lower: Array, upper: Array) -> Array:
        return mixture.probability(self.bases, self.coefficients, lower, upper)

    def _log_mean_density(self, lower: Array, upper: Array) -> Array:
        return mixture.log_mean_density(self.bases, self.coefficients, lower, upper)

    def _conditions_exactly(self, sides: Sides, in_turn: bool) -> bool:
        return True

    def _conditional_quantiles(
        self, sides: Sides, in_turn: bool, lower: Array, upper: Array, levels: Array
    ) -> Array:
        return mixture.conditional_quantiles(
            self.bases, self.coefficients, lower, upper, levels, sides=sides, in_turn=in_turn
        )

    def _closed_form(self, measure: Measure) -> Array:
        def entry(i: ArrayLike, j: ArrayLike) -> Array:
            return measure.of_matrix(_pair(self, i, j))

        return entry(0, 1) if self.dim == 2 else over_pairs(entry, self.dim, measure.symmetric)

    def _draw(self, key: Array, n: int) -> Array:
        return _sample(self, key, (n,))

    def _reflect(self, axes: frozenset[int]) -> "FactorCopula | None":
        mirrored = self.links._reflect(frozenset({1}))
        if len(axes) == self.dim:
            return FactorCopula(mirrored)
        if mirrored.bases != self.bases:  # The links would no longer share a basis.
            return None
        chosen = along(np.isin(np.arange(self.dim), list(axes)), -3, self.coefficients.ndim)
        return with_fields(
            self, coefficients=jnp.where(chosen, mirrored.coefficients, self.coefficients)
        )

    def _record(self) -> dict[str, Any]:
        return {"links": self.links}

    def __repr__(self) -> str:
        return f"FactorCopula({self.links!r})"


@jax.jit
def _pair(copula: FactorCopula, i: ArrayLike, j: ArrayLike) -> Copula:
    factor, basis = copula.bases
    first, second = (widen(copula.coefficients[..., k, :, :]) for k in (i, j))
    return Copula(matmul(first.mT, transform(second, [factor.gram, None])), (basis, basis))


@partial(jax.jit, static_argnums=2)
@undivided
def _sample(copula: FactorCopula, key: Array, shape: tuple[int, ...]) -> Array:
    w = open_uniform(key, (*shape, *copula.batch_shape, 1 + copula.dim), dtype_of(copula))
    pairs = jnp.stack(jnp.broadcast_arrays(w[..., :1], w[..., 1:]), axis=-1)
    return off_the_edges(copula.links.hinv1(pairs))
