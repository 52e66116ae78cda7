"""Stationary Markov chains given by the copula of two successive states."""

from collections.abc import Sequence
from functools import partial
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.arguments import as_copula, over_any_batch
from jaxcop._copula.conditions import check_unit
from jaxcop._copula.edges import off_the_edges
from jaxcop._copula.expansion import expand
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import dependence
from jaxcop._data.reading import check_columns, check_rows
from jaxcop._util.arrays import divide, dtype_of, invalidate, is_concrete, matmul, transform
from jaxcop._util.checks import as_shape, whole
from jaxcop._util.meshes import undivided
from jaxcop._util.pytree import checked_pytree
from jaxcop._util.random import open_uniform
from jaxcop.algebra import discretize, star_power
from jaxcop.bases import Spline
from jaxcop.bases._basis import cross_gram
from jaxcop.estimation import Estimator, fit
from jaxcop.models._empirical import Wishes, fit_margin, parse_series
from jaxcop.models._given import read_condition
from jaxcop.models._joint import Joint
from jaxcop.models._margins import as_law, check_margin


@final
@checked_pytree
class MarkovChain:
    """The stationary chain in which `(Xₜ, Xₜ₊₁)` has a given copula (Darsow et al. 1992).

    The Chapman–Kolmogorov equation is the ⋆-product, which on one orthonormal basis is the product
    of matrices (Amblard, Girard & Menneteau 2014, section 2). So `(Xₜ, Xₜ₊ₖ)` has the matrix `Aᵏ`.

    Args:
        copula: Any copula of today and tomorrow, in that order, a batch of them, or a `Fit`.
            Without a matrix, paths and the first lag are exact, and the rest is approximate.
        margin: The law of a state, as for `Joint`; by default uniform. If it has atoms, the chain
            is Markov on the uniform scale, and the states are its rounded image.

    Example:
        >>> chain = jc.models.MarkovChain(jc.from_matrix(np.diag([1.0, 0.3]), jc.Legendre(2)))
        >>> print(np.round(np.asarray(chain.autocorrelation(3)), 3), f"{chain.mixing_rate:.3f}")
        [1.    0.3   0.09  0.027] 0.300
        >>> chain.sample(jax.random.key(0), 100, (8,)).shape
        (8, 100)
    """

    copula: AbstractCopula
    margin: Any

    def __init__(self, copula: Any, margin: Any = None) -> None:
        copula = as_copula(copula, "MarkovChain", bivariate=True)
        if margin is not None:
            check_margin(margin, "the state")
        vars(self).update(copula=copula, margin=margin)

    @classmethod
    def fit(
        cls, x: Any, estimator: Estimator | None = None, *, nan_policy: str = "raise"
    ) -> "MarkovChain":
        """Fit the copula to the successive pairs of a series `(n,)`, and an `EmpiricalMargin`.

        With `nan_policy="omit"` a gap removes the two pairs that touch it; it is never bridged.
        Faults are handled as in `jaxcop.fit`. Smoothing is chosen as if the pairs were independent.
        """
        table = parse_series(x)
        column = table.columns[0].require_order()
        table = check_columns(check_rows(table, None, nan_policy, boxes=False))
        series = column.values if table.traced else np.ma.array(column.values, mask=column.missing)
        copula = fit({0: series[:-1], 1: series[1:]}, estimator, nan_policy=nan_policy).copula
        return invalidate(table.ok, cls(copula, fit_margin(table, 0, Wishes())))

    def copula_at(self, lag: int) -> Any:
        """The copula of `(Xₜ, Xₜ₊ₗ)`: the ⋆-power, for a static `lag` of 1 or more.

        Past the first lag, a copula without a matrix is discretised on `Spline.for_tails(256)`.
        """
        if whole(lag, "lag", least=1) == 1:
            return self.copula
        return star_power(
            self.copula if isinstance(self.copula, Copula) else _on_hats(self.copula), lag
        )

    def autocorrelation(self, max_lag: int) -> Array:
        """Spearman's `ρₖ = 12 μᵀAᵏμ − 3` for k from 0 to `max_lag`, as `(..., max_lag + 1)`."""
        return _autocorrelation(self.copula, whole(max_lag, "max_lag", least=0))

    @property
    def mixing_rate(self) -> Array:
        """The r for which the chain forgets as `rᵏ`: the second largest `|eigenvalue|` of `A`.

        It is 1 if the chain is periodic or reducible. It is at most the first canonical
        correlation, and equal to it if the chain is reversible. The derivative needs distinct
        eigenvalues.
        """
        return _mixing_rate(self.copula)

    def sample(
        self, key: Array, length: int, shape: int | Sequence[int] = (), *, start: Any = None
    ) -> Any:
        """Paths, as `(*shape, ..., length)`, where `(...)` broadcasts the batch with `start`.

        The first state is `start`, in the margin's units, or else a draw from the margin.

        Raises:
            ValueError: For a `start` outside the margin's support. Traced, its path is NaN.
        """
        if start is None or self.margin is None:
            ends = (0.0, 1.0) if start is None else (check_unit(start, "start"),) * 2
        else:
            condition = read_condition(as_law(self.margin), start, dtype_of(self.copula))
            ends = condition.lower.below, condition.upper.below
        lower, upper = (jnp.asarray(end, dtype_of(self.copula)) for end in ends)
        u = _paths(
            self.copula, key, lower, upper, whole(length, "length", least=1), as_shape(shape)
        )
        if self.margin is None:
            return u
        law = as_law(self.margin)
        paths = law.quantile(np.asarray(u) if is_concrete(u) else u)
        if start is None:
            return paths
        first, xp = law.repeat(start, u[..., 0]), np if is_concrete(paths) else jnp
        return xp.concatenate([first[..., None], paths[..., 1:]], axis=-1)

    def conditional_quantile(self, q: Any, start: Any, *, lag: int = 1) -> Any:
        """The q-quantile of the state `lag` steps after `start`. `q` and `start` broadcast."""
        copula = self.copula_at(lag)
        if self.margin is None:
            return copula.conditional_quantile(q, {0: start})[..., 1]
        pair = Joint(copula, {"start": self.margin, "end": self.margin})
        return pair.conditional_quantile(q, {"start": start})["end"]


@jax.jit
@over_any_batch
def _on_hats(copula: AbstractCopula) -> Copula:
    return discretize(lambda u: copula.cdf(u.astype(dtype_of(copula))), Spline.for_tails(256))


def _transition(copula: Copula) -> tuple[Array, Array]:
    """`D = B − 𝟙𝟙ᵀ`, the departure from independence, and `DΓ`. After k steps it is `(DΓ)ᵏ⁻¹D`."""
    today, tomorrow = copula.bases
    D = dependence(copula)
    return D, transform(D, [cross_gram(today, tomorrow)])


@partial(jax.jit, static_argnums=1)
@over_any_batch
def _autocorrelation(copula: AbstractCopula, max_lag: int) -> Array:
    copula = expand(copula)
    D, step = _transition(copula)
    today, tomorrow = (jnp.asarray(b.mu - b.mass / 2, D.dtype) for b in copula.bases)
    _, rho = lax.scan(
        lambda v, _: (matmul(step, v), 12 * matmul(today, v)), matmul(D, tomorrow), length=max_lag
    )
    return jnp.concatenate([jnp.ones(1, D.dtype), rho])


@jax.jit
@over_any_batch
def _mixing_rate(copula: AbstractCopula) -> Array:
    step = _transition(expand(copula))[1]
    # On a CPU, JAX 0.10's maximum of a large array passes over NaN.
    return invalidate(jnp.isfinite(step).all(), _spectral_radius(step))


@jax.custom_jvp
def _spectral_radius(M: Array) -> Array:
    """Gelfand's `lim ‖Mᵏ‖^(1/k)` by squaring. On a GPU, `eigvals` would go through the host."""

    def square(M: Array, power: Array) -> tuple[Array, Array]:
        norm = jnp.abs(M).max()
        M = divide(M, norm)
        return matmul(M, M), power * jnp.log(norm)

    powers = jnp.asarray(0.5 ** np.arange(60), M.dtype)
    return jnp.exp(lax.scan(square, M, powers)[1].sum())


@_spectral_radius.defjvp
def _spectral_radius_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, slope = jax.jvp(lambda M: jnp.abs(jnp.linalg.eigvals(M)).max(), primals, tangents)
    return _spectral_radius(*primals), slope


@partial(jax.jit, static_argnums=(4, 5))
@undivided
def _paths(
    copula: AbstractCopula,
    key: Array,
    lower: Array,
    upper: Array,
    length: int,
    shape: tuple[int, ...],
) -> Array:
    shape += jnp.broadcast_shapes(copula.batch_shape, lower.shape)
    w = open_uniform(key, (length, *shape), lower.dtype)
    lower, upper = (jnp.broadcast_to(end, shape) for end in (lower, upper))
    first = jnp.where((lower >= 0) & (upper <= 1), lower + (upper - lower) * w[0], jnp.nan)

    def step(u: Array, level: Array) -> tuple[Array, Array]:
        u = off_the_edges(copula.hinv1(jnp.stack([u, level], axis=-1)))
        return u, u

    return jnp.moveaxis(jnp.concatenate([first[None], lax.scan(step, first, w[1:])[1]]), 0, -1)
