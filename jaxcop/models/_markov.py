"""Stationary Markov chains given by the copula of two successive states."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop._copula.arguments import CopulaLike, as_copula, over_any_batch
from jaxcop._copula.conditions import check_unit
from jaxcop._copula.edges import off_the_edges
from jaxcop._copula.expansion import expand
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import dependence
from jaxcop._data.columns import Series
from jaxcop._data.reading import check_columns, check_rows, read
from jaxcop._util.arrays import Numbers, divide, dtype_of, invalidate, is_concrete, matmul
from jaxcop._util.checks import as_shape, whole
from jaxcop._util.meshes import undivided
from jaxcop._util.pytree import checked_pytree, static, with_fields
from jaxcop._util.random import open_uniform
from jaxcop.algebra import discretize, star_power
from jaxcop.bases import Basis, Spline
from jaxcop.bases._basis import cross_gram
from jaxcop.estimation._choice import Method
from jaxcop.estimation._fit import fit_table
from jaxcop.models._atoms import Atoms
from jaxcop.models._empirical import Wishes, fit_margin, parse_series
from jaxcop.models._fitting import staircase_of
from jaxcop.models._given import read_condition
from jaxcop.models._joint import Joint
from jaxcop.models._law import Margin
from jaxcop.models._margins import as_law, check_margin

T = TypeVar("T")


@final
@checked_pytree
class MarkovChain:
    """The stationary chain in which `(Xₜ, Xₜ₊₁)` has a given copula (Darsow et al. 1992).

    The Chapman–Kolmogorov equation is the ⋆-product, which on one orthonormal basis is the product
    of matrices (Amblard, Girard & Menneteau 2014, section 2). So `(Xₜ, Xₜ₊ₖ)` has the matrix `Aᵏ`.

    Args:
        copula: Any copula of today and tomorrow, in that order, a batch of them, or a `Fit`.
            Without a matrix, paths and the first lag are exact, and the rest is approximate.
        margin: The law of a state, as for `Joint`; by default uniform. If it has atoms, a chain
            built here is Markov on the uniform scale, and its states, the rounded image, remember
            more than one step. A chain from `fit` is Markov in the states themselves.

    Example:
        >>> chain = jc.models.MarkovChain(jc.from_matrix(np.diag([1.0, 0.3]), jc.Legendre(2)))
        >>> print(np.round(np.asarray(chain.autocorrelation(3)), 3), f"{chain.mixing_rate:.3f}")
        [1.    0.3   0.09  0.027] 0.300
        >>> chain.sample(jax.random.key(0), 100, (8,)).shape
        (8, 100)
    """

    copula: AbstractCopula
    margin: Margin
    # Whether each step starts from the whole interval of its state.
    _by_state: bool = static(default=False, init=False, repr=False)

    def __init__(self, copula: CopulaLike, margin: Margin = None) -> None:
        copula = as_copula(copula, "MarkovChain", bivariate=True)
        if margin is not None:
            check_margin(margin, "the state")
        vars(self).update(copula=copula, margin=margin)

    @classmethod
    @undivided
    def fit(
        cls, x: Series, estimator: Method = None, *, nan_policy: str = "raise"
    ) -> "MarkovChain":
        """Fit the copula to the successive pairs of a series `(n,)`, and an `EmpiricalMargin`.

        After a tied value, such as a category or a zero, the next one depends on that value alone,
        and not on a hidden place within its interval. Like that of `Joint.fit`, the copula can jump
        between such values.

        With `nan_policy="omit"` a gap removes the two pairs that touch it; it is never bridged.
        Faults are handled as in `jaxcop.fit`. Smoothing is chosen as if the pairs were independent.
        """
        table = parse_series(x)
        column = table.columns[0].require_order()
        table = check_columns(check_rows(table, None, nan_policy, boxes=False))
        series = column.values if table.traced else np.ma.array(column.values, mask=column.missing)
        pairs = read({0: series[:-1], 1: series[1:]}, None, nan_policy, boxes=True)
        margin = fit_margin(table, 0, Wishes())
        tied = table.traced or bool(Atoms.of(margin).exist)
        stairs = [staircase_of(margin)] * 2 if tied and not table.traced else []
        copula = fit_table(pairs, estimator, stairs=stairs, warns=True).copula
        return invalidate(table.ok, with_fields(cls(copula, margin), _by_state=tied))

    def copula_at(self, lag: int) -> AbstractCopula:
        """The copula of `(Xₜ, Xₜ₊ₗ)`: the ⋆-power, for a static `lag` of 1 or more.

        Past the first lag, a copula without a matrix is discretised on `Spline.for_tails(256)`.
        """
        if whole(lag, "lag", least=1) == 1:
            return self.copula
        matrix = self.copula if isinstance(self.copula, Copula) else _on_hats(self.copula)
        if self._atoms is None:
            return star_power(matrix, lag)
        return _each(partial(_after, lag=lag), matrix, self._atoms)

    def autocorrelation(self, max_lag: int) -> Array:
        """Spearman's `ρₖ = 12 μᵀAᵏμ − 3` for k from 0 to `max_lag`, as `(..., max_lag + 1)`.

        For a fitted chain with tied states it is the correlation of their mid-ranks.
        """
        max_lag = whole(max_lag, "max_lag", least=0)
        return _each(partial(_autocorrelation, max_lag=max_lag), self.copula, self._atoms)

    @property
    def mixing_rate(self) -> Array:
        """The r for which the chain forgets as `rᵏ`: the second largest `|eigenvalue|` of `A`.

        It is 1 if the chain is periodic or reducible. It is at most the first canonical
        correlation, and equal to it if the chain is reversible. The derivative needs distinct
        eigenvalues.
        """
        return _each(_mixing_rate, self.copula, self._atoms)

    def sample(
        self, key: Array, length: int, shape: int | Sequence[int] = (), *, start: Series = None
    ) -> Numbers:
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
        length = whole(length, "length", least=1)
        u = _paths(self.copula, self._atoms, key, lower, upper, length, as_shape(shape))
        if self.margin is None:
            return u
        law = as_law(self.margin)
        paths = law.quantile(np.asarray(u) if is_concrete(u) else u)
        if start is None:
            return paths
        first, xp = law.repeat(start, u[..., 0]), np if is_concrete(paths) else jnp
        return xp.concatenate([first[..., None], paths[..., 1:]], axis=-1)

    def conditional_quantile(self, q: ArrayLike, start: Series, *, lag: int = 1) -> Numbers:
        """The q-quantile of the state `lag` steps after `start`. `q` and `start` broadcast."""
        copula = self.copula_at(lag)
        if self.margin is None:
            return copula.conditional_quantile(q, {0: start})[..., 1]
        pair = Joint(copula, {"start": self.margin, "end": self.margin})
        return pair.conditional_quantile(q, {"start": start})["end"]

    @property
    def _atoms(self) -> Atoms | None:
        return Atoms.of(self.margin) if self._by_state else None


def _each(fn: Callable[..., T], copula: AbstractCopula, atoms: Atoms | None) -> T:
    """`fn(copula, atoms)`, also for a batch of fitted chains, in which each has its own atoms."""
    if atoms is None or atoms.lower.ndim == 1:
        return fn(copula, atoms)
    return jax.vmap(partial(_each, fn))(copula, atoms)


@jax.jit
@over_any_batch
def _on_hats(copula: AbstractCopula) -> Copula:
    return discretize(lambda u: copula.cdf(u.astype(dtype_of(copula))), Spline.for_tails(256))


def _step(B: Array, bases: Sequence[Basis], atoms: Atoms | None) -> Array:
    """`BΓ`, with which the coefficients after k steps are `(BΓ)ᵏ⁻¹B`. So it is for `B − 𝟙𝟙ᵀ`."""
    today, tomorrow = bases
    if atoms is None:
        return matmul(B, jnp.asarray(cross_gram(tomorrow, today), B.dtype))
    return matmul(B, atoms.gram(tomorrow, today, B.dtype))


@partial(jax.jit, static_argnames="lag")
def _after(copula: Copula, atoms: Atoms, lag: int) -> Copula:
    B, step = copula.coefficients, _step(copula.coefficients, copula.bases, atoms)
    for digit in reversed(f"{lag - 1:b}"):
        B, step = matmul(step, B) if digit == "1" else B, matmul(step, step)
    return Copula(B, copula.bases)


@partial(jax.jit, static_argnames="max_lag")
@over_any_batch
def _autocorrelation(copula: AbstractCopula, atoms: Atoms | None, max_lag: int) -> Array:
    copula = expand(copula)
    D = dependence(copula)
    step = _step(D, copula.bases, atoms)
    today, tomorrow = (
        jnp.asarray(b.mu - b.mass / 2, D.dtype) if atoms is None else atoms.rank_moments(b, D.dtype)
        for b in copula.bases
    )
    _, rho = lax.scan(
        lambda v, _: (matmul(step, v), 12 * matmul(today, v)), matmul(D, tomorrow), length=max_lag
    )
    return jnp.concatenate([jnp.ones(1, D.dtype), rho])


@jax.jit
@over_any_batch
def _mixing_rate(copula: AbstractCopula, atoms: Atoms | None) -> Array:
    copula = expand(copula)
    step = _step(dependence(copula), copula.bases, atoms)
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


@partial(jax.jit, static_argnums=(5, 6))
@undivided
def _paths(
    copula: AbstractCopula,
    atoms: Atoms | None,
    key: Array,
    lower: Array,
    upper: Array,
    length: int,
    shape: tuple[int, ...],
) -> Array:
    shape += jnp.broadcast_shapes(copula.batch_shape, lower.shape)
    shares = None
    if atoms is not None and atoms.lower.ndim == 1:
        shares = open_uniform(jax.random.fold_in(key, 1), (length - 1, *shape), lower.dtype)
    w = open_uniform(key, (length, *shape), lower.dtype)
    lower, upper = (jnp.broadcast_to(end, shape) for end in (lower, upper))
    first = jnp.where((lower >= 0) & (upper <= 1), lower + (upper - lower) * w[0], jnp.nan)

    def step(u: Array, draws: tuple[Array, Array | None]) -> tuple[Array, Array]:
        level, share = draws
        u = u if atoms is None or share is None else off_the_edges(atoms.redraw(u, share))
        u = off_the_edges(copula.hinv1(jnp.stack([u, level], axis=-1)))
        return u, u

    later = lax.scan(step, first, (w[1:], shares))[1]
    return jnp.moveaxis(jnp.concatenate([first[None], later]), 0, -1)
