"""Orthogonal series estimators."""

import dataclasses
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula.tensor.frames import (
    free_entries,
    from_orthonormal,
    orthonormal,
    per_axis,
    with_uniform_margins,
)
from jaxcop._data.sample import Sample, outer_sum
from jaxcop._util.pytree import options
from jaxcop._util.stages import stage
from jaxcop.admissibility._project import project_within
from jaxcop.admissibility._solvers import check_solver
from jaxcop.bases import Basis
from jaxcop.bases._basis import Bases
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._series import selection

_RULES = ("lscv", "lscv_per_axis", "spearman")
# The sizes of an axis at which a selected order is projected, for two variables and for more. Each
# is a solver to compile, so they are far enough apart for one to cost a fraction of the next.
_MATRIX_SIZES, _TENSOR_SIZES = (9, 14, 21, 32, 64, 128, 256, 512), (4, 7, 10, 16, 32, 64)


class Statistics(NamedTuple):
    """All that a series needs of the data. Fields that its rule does not use are `None`."""

    A: Array
    nobs: Array
    squares: Array | None
    rho: Array | None


@final
@options
class Series(Estimator):
    """Estimate each coefficient by its sample mean, `Â = mean φ(U)φ(V)ᵀ`, up to some order.

    With `valid=False` this is the second estimator of Amblard, Girard & Menneteau (2014) and, on
    `Legendre`, that of Ngounou Bakam & Pommeret (2023). Add `uniform_margins=False` for the first
    estimator of the 2014 paper.

    Order N keeps the first N + 1 functions, so order 0 is independence. Coefficients beyond it are
    zero and shapes stay fixed, so selection works under `jit` and `vmap`. Rules choose among
    `basis.orders`; a checkerboard or spline has no natural order and is always kept whole.

    Args:
        basis: One basis, or one for each axis.
        order: `"lscv"` for one common order by least-squares cross-validation; `"lscv_per_axis"`;
            `"spearman"` for the order whose ρ is nearest the sample's (two variables); an int;
            one int for each axis; or `None` for the whole basis.
        valid: Whether to `project` the estimate, within the selected order.
        uniform_margins: Whether to fix the first row and column of `A` at 1, 0, 0, … The interval
            rule does so by itself; other margins do not.
        solver: As in `project`. The projection costs what the selected order does, to the next of
            a few sizes, however large the basis.

    Diagnostics:
        `order` `(d,)`. With a rule, `scores`: its criterion for each N, or each combination. With
        `valid`, the projection's `steps`, `residual` and `independence_share`.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (300, 2))
        >>> print(jc.fit(x, jc.Series(jc.Legendre(6), order=2, valid=False)).diagnostics["order"])
        [2 2]
    """

    basis: Basis | Sequence[Basis]
    _: dataclasses.KW_ONLY
    order: str | int | Sequence[int] | None = "lscv"
    valid: bool = True
    uniform_margins: bool = True
    solver: str = "auto"

    def __post_init__(self) -> None:
        if isinstance(self.basis, list):
            object.__setattr__(self, "basis", tuple(self.basis))
        per_axis(self.basis, len(self.basis) if isinstance(self.basis, tuple) else 1)
        if self.order is not None and not (isinstance(self.order, str) and self.order in _RULES):
            order = np.asarray(self.order)
            if order.dtype.kind not in "iu" or order.ndim > 1 or np.any(order < 0):
                raise ValueError(
                    f"order must be one of {_RULES}, a non-negative int, one for each axis, or "
                    f"None, not {self.order!r}."
                )
            object.__setattr__(self, "order", tuple(order.tolist()) if order.ndim else int(order))
        check_solver(self.solver)
        if self.valid and not self.uniform_margins:
            raise ValueError("A valid copula has uniform margins: pass valid=False as well.")

    @property
    def uses_nobs(self) -> bool:
        return self.order in ("lscv", "lscv_per_axis")

    def resolve(self, rows: int, dim: int) -> "Series":
        sizes = tuple(basis.size for basis in per_axis(self.basis, dim))
        if self.order == "spearman" and dim != 2:
            raise ValueError(f'order="spearman" needs two variables, not {dim}. Use "lscv".')
        if isinstance(self.order, int | tuple) and (
            np.shape(self.order) not in ((), (dim,)) or np.any(np.array(self.order) >= sizes)
        ):
            raise ValueError(
                f"order={self.order} does not fit {dim} bases of sizes {sizes}. Give one order or "
                "one for each axis; order N needs N + 1 functions."
            )
        return self

    def estimate(self, sample: Sample) -> Fit:
        return from_statistics(self, statistics(self, sample))


@jax.jit
def statistics(series: Series, sample: Sample) -> Statistics:
    """One pass over the rows."""
    A, squares = jax.tree.map(lambda total: total / sample.nobs, sums(series, sample))
    rho = selection.sample_spearman(sample) if series.order == "spearman" else None
    return Statistics(A, sample.nobs, squares, rho)


def sums(series: Series, sample: Sample) -> tuple[Array, Array | None]:
    """The weighted sums of `φ(u) φ(v)ᵀ` and, if the rule needs them, of its squared entries."""
    bases = per_axis(series.basis, sample.dim)

    def block(means: list[Array], weights: Array) -> tuple[Array, Array | None]:
        phi = list(map(orthonormal, bases, means))
        squares = outer_sum([f**2 for f in phi], weights) if series.uses_nobs else None
        return outer_sum(phi, weights), squares

    return sample.total(tuple(basis.stable for basis in bases), block)


def from_statistics(series: Series, stats: Statistics) -> Fit:
    """Select the order, cut the series there, and project it."""
    A, kept, raw = _cut(series, stats)
    if not series.valid:
        return raw
    bases = per_axis(series.basis, A.ndim)
    result = project_within(A, bases, kept, solver=series.solver, shapes=_shapes(series, bases))
    report = {name: getattr(result, name) for name in ("steps", "residual", "independence_share")}
    return Fit(result.copula, result.converged, raw.nobs, raw.diagnostics | report)


@stage()
def _cut(series: Series, stats: Statistics) -> tuple[Array, Array, Fit]:
    """The coefficients, flags for those within the selected order, and the signed estimate."""
    bases = per_axis(series.basis, stats.A.ndim)
    A = with_uniform_margins(stats.A) if series.uniform_margins else stats.A
    diagnostics = _select(series, bases, jax.lax.stop_gradient(stats._replace(A=A)))
    kept = selection.within(diagnostics["order"], A.shape)
    copula = from_orthonormal(jnp.where(kept, A, 0), bases)
    return A, kept, Fit(copula, jnp.isfinite(A).all(), stats.nobs, diagnostics)


@lru_cache(maxsize=64)
def _shapes(series: Series, bases: Bases) -> list[tuple[int, ...]]:
    """Growing leading blocks of A, the last of which holds any order that can be selected."""
    whole = tuple(basis.size for basis in bases)
    if series.order is None:
        return [whole]
    if isinstance(series.order, str):
        candidates = selection.common_orders(bases)
        sizes = _MATRIX_SIZES if len(bases) == 2 else _TENSOR_SIZES
        # A block that is only one smaller than the whole does not repay its compilation.
        orders = [*(candidates[k - 1] for k in sizes if k + 1 < max(whole)), candidates[-1]]
    else:
        orders = [np.array(series.order)]
    # The solvers need an entry besides the constant.
    return sorted({tuple(np.clip(order + 1, 2, whole).tolist()) for order in orders})


def _select(series: Series, bases: Bases, stats: Statistics) -> dict[str, Array]:
    A = stats.A
    if stats.squares is not None:
        terms = selection.lscv_terms(A, stats.squares, stats.nobs)
        if series.uniform_margins:
            # Fixed coefficients are not estimated, so they have no term; the constant's is −1.
            terms = jnp.where(free_entries(A.shape), terms, -A)
        scores = selection.partial_sums(terms)
    elif stats.rho is not None:
        scores = jnp.abs(selection.partial_sums(selection.rho_terms(A, bases)) - 3 - stats.rho)
    else:
        order = np.array(A.shape) - 1 if series.order is None else np.array(series.order)
        return {"order": jnp.asarray(np.broadcast_to(order, A.ndim), jnp.int32)}
    best = selection.best_per_axis if series.order == "lscv_per_axis" else selection.best_common
    return dict(zip(("order", "scores"), best(scores, bases), strict=True))
