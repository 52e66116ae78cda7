"""The generator estimator of Amblard & Girard (2005)."""

import dataclasses
from functools import lru_cache, partial
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula.tensor.frames import from_orthonormal, orthonormal, per_axis
from jaxcop._data.kendall import sample_kendall
from jaxcop._data.ranks import count_traced, intervals
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import Numbers, as_float, clamp, is_concrete, matmul, tensordot, transform
from jaxcop._util.blocks import sum_blocks
from jaxcop._util.linalg import inverse_root
from jaxcop._util.pytree import options, pytree, static
from jaxcop._util.solve import solve
from jaxcop._util.warn import warn
from jaxcop.admissibility import _interior_point
from jaxcop.admissibility._bound import certify
from jaxcop.admissibility._grids import constraint_rows, enclosures
from jaxcop.admissibility._problem import Constraints, Solution
from jaxcop.bases import Basis, Checkerboard, MultiscaleSine
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.measures import spearman_rho

_MAX_SIZE = 256
# The weight of ∫ψ′², which settles ψ where there are no data.
_RIDGE = 1e-6
# ψ may be this far below zero, which keeps a constraint from vanishing where all functions do.
_SLACK = 1e-9
# Whitened coefficients are this many times larger, which suits the solver's tolerance.
_SCALE = 30
# The 99th percentile of the statistic on this grid for large samples of independent variables.
_PQD_CELLS, _PQD_LIMIT = 32, 0.82


@final
@options
class Generator(Estimator):
    """Fit `C(u, v) = uv + ψ(u)ψ(v)` with ψ ≥ 0, after Amblard & Girard (2005).

    With `wᵢ` the sorted values of `max(u, v)`, ψ is fitted by least squares to
    `√max(0, i/(n + 1) − wᵢ²)`, subject to `ψ ≥ 0` and `|ψ′| ≤ 1`. The paper asks this at the data,
    which does not give a copula. Here it is asked on a grid, and ψ is then divided by a proven
    bound on its slope if that exceeds 1, so the result is valid. Ranks are scaled by n + 1.

    The model is for two continuous, positively quadrant dependent variables, and its ρ is at most
    3/4. If the data reject `C ≥ uv`, the diagnostic `pqd` is False and, outside `jit` and `vmap`,
    there is a warning. Derivatives are those of the solution, with the ranks held fixed.

    Args:
        basis: The functions that make up ψ′, at most 256. The default is the paper's, to scale 3.

    Diagnostics:
        `rho_sp = 12(∫ψ)²`, the copula's ρ. `rho_np`: 3/2 times the sample's τ; a wide gap between
        the two speaks against the model. `pqd_statistic = √n max(uv − Cₙ)` on a grid, and `pqd`:
        whether it passes at about the 1% level. `coefficients`: ψ′ in the orthonormal frame.

    Example:
        >>> x = jc.reference.Frank(3.0).sample(jax.random.key(0), (300,))
        >>> result = jc.fit(x, jc.estimation.Generator(jc.Legendre(4)))
        >>> print(result.diagnostics["pqd"], 0.2 < jc.estimation.Generator.psi(result, 0.5) < 0.4)
        True True
    """

    basis: Basis = dataclasses.field(default_factory=lambda: MultiscaleSine(3))

    def __post_init__(self) -> None:
        if not (isinstance(self.basis, Basis) and 2 <= self.basis.size <= _MAX_SIZE):
            raise ValueError(
                f"Generator takes one basis of 2 to {_MAX_SIZE} functions, such as "
                f"bases.MultiscaleSine(3), not {self.basis!r}."
            )

    @staticmethod
    def psi(result: Fit, u: ArrayLike) -> Array:
        """The fitted generator ψ̂ at `u`, as `(*batch_shape, *u.shape)`."""
        if "rho_sp" not in getattr(result, "diagnostics", {}):
            raise ValueError("psi takes the result of fit(x, Generator()).")
        a = result.diagnostics["coefficients"]
        return _psi(result.copula.bases[0], a, as_float(u, a))  # type: ignore[attr-defined]

    def resolve(self, rows: int, dim: int) -> "Generator":
        if dim != 2:
            raise ValueError(f"Generator needs two variables, not {dim}. Fit one pair at a time.")
        return self

    def estimate(self, sample: Sample) -> Fit:
        result = _fit(self.basis, sample)
        if is_concrete(result) and not result.diagnostics["pqd"]:
            warn(
                "These data are not positively quadrant dependent (the statistic is "
                f"{result.diagnostics['pqd_statistic']:.2f}, above {_PQD_LIMIT}), so the generator "
                "model cannot describe them. Negate one column, or use the default estimator."
            )
        return result


@partial(jax.jit, static_argnums=0)
def _fit(basis: Basis, sample: Sample) -> Fit:
    a, solution = solve(_LeastSquares(*_normal_equations(basis, sample), basis))
    a = a / jnp.maximum(_steepest(basis, a), 1)
    A = (a[:, None] * a[None]).at[0, 0].set(1)
    # Only rounding is left to mix away, and the mixture is in the family again.
    copula, share = certify(from_orthonormal(A, per_axis(basis, 2)))
    statistic = _pqd_statistic(sample)
    diagnostics = {
        "rho_sp": spearman_rho(copula),
        "rho_np": 1.5 * sample_kendall(sample),
        "pqd": statistic <= _PQD_LIMIT,
        "pqd_statistic": statistic,
        "coefficients": a * jnp.sqrt(1 - share),
    }
    return Fit(copula, solution.converged, sample.nobs, diagnostics)


def _antiderivatives(basis: Basis, u: Numbers) -> Array:
    """`∫₀ᵘφ`, as `(..., size)`. All but the first vanish at both ends."""
    return orthonormal(basis, basis.stable.integrals(u))


@partial(jax.jit, static_argnums=0)
def _psi(basis: Basis, a: Array, u: Array) -> Array:
    return tensordot(a.astype(u.dtype), _antiderivatives(basis, clamp(u)), (-1, -1))


def _normal_equations(basis: Basis, sample: Sample) -> tuple[Array, Array]:
    """`MᵀM / n` and `Mᵀb / n` of the paper's equation (3.5)."""
    n = sample.nobs

    def scaled_rank(lower: Array, upper: Array) -> Array:
        return jnp.where(lower < upper, (n * (lower + upper) + 1) / (2 * (n + 1)), upper)

    w = scaled_rank(sample.lower, sample.upper).max(axis=1, keepdims=True)
    radicand = (scaled_rank(*intervals(count_traced(w), sample.weights)) - w**2)[:, 0]
    b = jnp.where(radicand > 0, jnp.sqrt(jnp.where(radicand > 0, radicand, 1)), 0)

    def block(rows: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        w, b, shares = rows
        M = _antiderivatives(basis, w)[:, 1:]
        return matmul(M.T * shares[None], M), matmul(shares * b, M)

    gram, moments = sum_blocks(block, (w[:, 0], b, sample.weights / n), 16 * basis.size)
    return gram + _RIDGE * jnp.eye(len(gram), dtype=gram.dtype), moments


class _Rows(Constraints):
    """Any dense constraints `rows @ x ≥ 0`, for the projection's solver."""

    def __init__(self, rows: Array) -> None:
        self.matrix = rows / jnp.linalg.norm(rows, axis=1, keepdims=True)

    def apply(self, A: Array) -> Array:
        return matmul(self.matrix, A)

    def adjoint(self, y: Array) -> Array:
        return matmul(y, self.matrix)

    def normal(self, D: Array, first: int = 0) -> Array:
        return matmul(self.matrix.T * D[None], self.matrix)[first:, first:]


@lru_cache(maxsize=32)
def _constraints(basis: Basis) -> np.ndarray:
    """Rows r with `r @ (1, a) ≥ 0` where `|ψ′| ≤ 1` and `ψ ≥ 0` on the grid."""
    slopes = constraint_rows((basis, basis))[0]
    values = np.array(_antiderivatives(basis, np.linspace(0, 1, 8 * basis.size + 1)[1:-1]))
    values[:, 0] = _SLACK
    return np.vstack([slopes, np.hstack([slopes[:, :1], -slopes[:, 1:]]), values])


@pytree
class _LeastSquares:
    """The `Problem` of the constrained coefficients, led by a zero for the constant."""

    gram: Array
    moments: Array
    basis: Basis = static()

    def search(self) -> tuple[Array, Solution]:
        W, grid, free = self._whitened()
        target = (_SCALE**2 * matmul(self.moments, W[1:])).at[0].set(1)
        solution = _interior_point.solve(grid, target, free, jnp.int32(_interior_point.MAX_STEPS))
        return matmul(W, solution.A), solution

    def residual(self, a: Array) -> Array:
        """Zero but for the push of the constraints, which `correction` allows for."""
        return matmul(self.gram, a[1:]) - self.moments

    def correction(self, a: Array, solution: Solution, residual: Array) -> Array:
        W, grid, free = self._whitened()
        change = -(_SCALE**2) * matmul(residual, W[1:])
        return matmul(W, _interior_point.respond(grid, solution.stiffness, free, change))

    def _whitened(self) -> tuple[Array, _Rows, Array]:
        """W, the constraints and the free entries. With `a = Wz` this is a projection of z."""
        W = jnp.pad(inverse_root(self.gram).T / _SCALE, (1, 0))
        grid = _Rows(matmul(jnp.asarray(_constraints(self.basis), W.dtype), W.at[0, 0].set(1)))
        return W, grid, jnp.arange(self.basis.size) > 0


def _steepest(basis: Basis, a: Array) -> Array:
    """A bound on `|ψ′|` that holds on the whole interval."""
    hull, natural = enclosures((basis.stable,) * 2)[0], transform(a, [basis.from_orthonormal])
    slopes = transform(natural, [hull.points])
    return jnp.abs(slopes).max() + transform(jnp.abs(natural), [hull.slack])


def _pqd_statistic(sample: Sample) -> Array:
    C = sample.moments((Checkerboard(_PQD_CELLS),) * 2).cumsum(axis=0).cumsum(axis=1)
    return jnp.sqrt(sample.nobs) * jnp.max(C[:, -1:] * C[-1:] - C)
