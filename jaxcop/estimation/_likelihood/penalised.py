"""Penalised maximum likelihood on any basis."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxcop._copula.tensor.frames import free_entries, from_orthonormal, orthonormal, per_axis
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import eps, matmul, outer, transform
from jaxcop._util.blocks import sum_blocks
from jaxcop._util.checks import whole
from jaxcop._util.pytree import options, pytree, static
from jaxcop._util.quadrature import gauss
from jaxcop._util.solve import solve
from jaxcop._util.stencil import Stencil, section
from jaxcop.admissibility._bound import certify
from jaxcop.admissibility._problem import constraints
from jaxcop.bases import Basis
from jaxcop.bases._basis import Bases
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._likelihood.lbfgs import descend

# The Hessian, with one row for each coefficient, is factorised.
_MAX_COEFFICIENTS = 4096
# The wall against negative densities: stiff enough to leave `certify` little, soft enough for
# Cholesky's method in float32.
_STIFFNESS = 1e4
_STEPS_PER_ROUND = 10


@final
@options
class MaximumLikelihood(Estimator):
    """Maximise `Σ wᵢ log c(uᵢ) − (penalty / 2) ∫ Σₖ uₖ(1 − uₖ)(∂c/∂uₖ)²` on any basis.

    The margins are held uniform and the density is kept above `1/(n + 1)` on a check grid, so the
    problem is concave. It is solved by optax's L-BFGS. Whatever is still negative is then mixed
    away as in `project`, so the result is valid even if `converged` is False. For a basis that has
    no derivative the roughness is its weak form. Tied rows contribute the mean density over their
    box, which is the likelihood of discrete data.

    The derivative, in the weights and in uniform inputs, is that of the solution: its memory does
    not grow with the steps.

    Args:
        basis: One basis, or one for each axis, with at most 4,096 coefficients in all. `Bernstein`
            gives a copula on `Legendre`, which spans the same polynomials.
        penalty: The weight of the roughness; 0 is plain maximum likelihood.
        max_steps: A limit on the L-BFGS steps, looked at after every ten or fewer.

    Diagnostics:
        `log_likelihood`, summed over the rows. `edf`: the effective number of parameters, which is
        the number of free coefficients if neither the penalty nor positivity restrains them.
        `aic = 2 edf − 2 log_likelihood` and `bic = edf log n − 2 log_likelihood`. `steps`.
        `independence_share`.

    Example:
        >>> x = jc.reference.Frank(2.0).sample(jax.random.key(0), (300,))
        >>> result = jc.fit(x, jc.estimation.MaximumLikelihood(jc.Legendre(2), penalty=0))
        >>> print(result.converged, result.diagnostics["aic"] < 0)
        True True
    """

    basis: Basis | Sequence[Basis]
    _: dataclasses.KW_ONLY
    penalty: float = 1.0
    max_steps: int = 500

    def __post_init__(self) -> None:
        if isinstance(self.basis, list):
            object.__setattr__(self, "basis", tuple(self.basis))
        per_axis(self.basis, len(self.basis) if isinstance(self.basis, tuple) else 1)
        if not (isinstance(self.penalty, numbers.Real) and 0 <= self.penalty < math.inf):
            raise ValueError(f"penalty must be a finite number, 0 or more, not {self.penalty!r}.")
        whole(self.max_steps, "max_steps", least=1)
        object.__setattr__(self, "penalty", float(self.penalty))

    def resolve(self, rows: int, dim: int) -> "MaximumLikelihood":
        count = math.prod(basis.size for basis in per_axis(self.basis, dim))
        if count > _MAX_COEFFICIENTS:
            raise ValueError(
                f"MaximumLikelihood takes at most {_MAX_COEFFICIENTS:,} coefficients, but these "
                f"bases have {count:,}. Use smaller ones, or the default estimator."
            )
        return self

    @property
    def uses_boxes(self) -> bool:
        return True

    def estimate(self, sample: Sample) -> Fit:
        return _fit(self, sample)


class _Round(NamedTuple):
    x: Array
    stiffness: Array
    steps: Array
    converged: Array


@pytree
class _Penalised:
    """The `Problem` of the free orthonormal coefficients. Its loss is for each observation."""

    phi: list[Array]
    shares: Array
    nobs: Array
    bases: Bases = static()
    penalty: float = static()
    max_steps: int = static()

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero(free_entries([basis.size for basis in self.bases]))

    @property
    def floor(self) -> Array:
        return 1 / (self.nobs + 1)

    def tensor(self, x: Array) -> Array:
        shape = [basis.size for basis in self.bases]
        return jnp.zeros(math.prod(shape), x.dtype).at[0].set(1).at[self.free].set(x).reshape(shape)

    def log_likelihood(self, A: Array) -> Array:
        def block(rows: tuple[list[Array], Array]) -> Array:
            density = section(A, [Stencil(phi.T) for phi in rows[0]])
            # Below the floor the logarithm goes on as its Taylor polynomial, so no step is fatal.
            under = jnp.minimum(density / self.floor - 1, 0)
            log = jnp.log(jnp.maximum(density, self.floor)) + under - under**2 / 2
            return jnp.sum(rows[1] * log)

        return sum_blocks(block, (self.phi, self.shares), A.size // len(A) + len(A))

    def violations(self, A: Array) -> Array:
        return jnp.minimum(constraints(self.bases).apply(A.at[(0,) * A.ndim].add(-self.floor)), 0)

    def loss(self, x: Array, stiffness: Array | float = _STIFFNESS) -> Array:
        A = self.tensor(x)
        roughness = sum(
            jnp.sum(A * transform(A, [_roughness(basis)] + [None] * (A.ndim - 1 - axis)))
            for axis, basis in enumerate(self.bases)
        )
        wall = stiffness * jnp.sum(self.violations(A) ** 2)
        return (self.penalty * roughness / self.nobs + wall) / 2 - self.log_likelihood(A)

    def curvature(self, x: Array, stiffness: Array | float = _STIFFNESS) -> tuple[Array, Array]:
        """The Cholesky factor of the loss's Hessian, and the likelihood's part of that Hessian."""
        A, free = self.tensor(x), np.ix_(self.free, self.free)

        def block(rows: tuple[list[Array], Array]) -> Array:
            products = jax.vmap(outer)(rows[0]).reshape(-1, A.size)
            scores = products / jnp.maximum(matmul(products, A.ravel()), self.floor)[:, None]
            return matmul(scores.T * rows[1][None], scores)

        information = sum_blocks(block, (self.phi, self.shares), max(A.size // 4, 1))[free]
        wall = constraints(self.bases).normal((self.violations(A) < 0).astype(A.dtype))
        eyes = [jnp.eye(size, dtype=A.dtype) for size in A.shape]
        roughness = sum(
            reduce(jnp.kron, [*eyes[:k], jnp.asarray(_roughness(basis), A.dtype), *eyes[k + 1 :]])
            for k, basis in enumerate(self.bases)
        )
        hessian = information + (self.penalty * roughness / self.nobs + stiffness * wall)[free]
        # Without a penalty, directions that no row sees have no curvature at all.
        ridge = eps(A) ** 0.5 / 100 + 8 * eps(A) * jnp.diag(hessian).max(initial=0)
        return jnp.linalg.cholesky(hessian + ridge * jnp.eye(len(x), dtype=A.dtype)), information

    def search(self) -> tuple[Array, _Round]:
        """Rounds of L-BFGS, each in coordinates in which its first Hessian is the identity."""
        dtype = self.nobs.dtype
        tolerance = eps(self.nobs) ** 0.5 * 4

        def one_round(state: _Round) -> _Round:
            # A soft wall finds the right region quickly, and a stiff one finishes.
            stiffness = jnp.minimum(10 * state.stiffness, _STIFFNESS)
            root = self.curvature(state.x, stiffness)[0]

            def moved(z: Array) -> Array:
                return state.x + solve_triangular(root, z, trans="T", lower=True)

            def loss(z: Array) -> Array:
                return self.loss(moved(z), stiffness)

            z, descent = descend(
                loss,
                jnp.zeros_like(state.x),
                tolerance=tolerance,
                max_steps=_STEPS_PER_ROUND,
                memory=_STEPS_PER_ROUND,
                whitened=True,
            )
            # Only a round's first gradient is Newton's decrement, which bounds the loss's excess.
            converged = (descent.first_slope <= tolerance) & (stiffness == _STIFFNESS)
            steps = state.steps + descent.steps.astype(jnp.int32)
            return _Round(moved(z), stiffness, steps, converged)

        x = jnp.zeros(len(self.free), dtype)
        start = _Round(x, jnp.ones((), dtype), jnp.int32(0), jnp.bool(False))
        end = lax.while_loop(lambda s: (s.steps < self.max_steps) & ~s.converged, one_round, start)
        return end.x, end

    def residual(self, x: Array) -> Array:
        return jax.grad(self.loss)(x)

    def correction(self, x: Array, end: _Round, residual: Array) -> Array:
        return -cho_solve((self.curvature(x)[0], True), residual)


@jax.jit
def _fit(estimator: MaximumLikelihood, sample: Sample) -> Fit:
    bases, n = per_axis(estimator.basis, sample.dim), sample.nobs
    sides = zip(bases, sample.lower.T, sample.upper.T, strict=True)
    phi = [orthonormal(basis, basis.stable.means(lower, upper)) for basis, lower, upper in sides]
    problem = _Penalised(phi, sample.weights / n, n, bases, estimator.penalty, estimator.max_steps)
    x, end = solve(problem)
    copula, share = certify(from_orthonormal(problem.tensor(x), bases))
    log_likelihood = n * problem.log_likelihood(problem.tensor((1 - share) * x))
    root, information = problem.curvature(x)
    edf = jnp.trace(cho_solve((root, True), information))
    diagnostics = {
        "log_likelihood": log_likelihood,
        "edf": edf,
        "aic": 2 * edf - 2 * log_likelihood,
        "bic": edf * jnp.log(n) - 2 * log_likelihood,
        "steps": end.steps,
        "independence_share": share,
    }
    return Fit(copula, end.converged, n, diagnostics)


@lru_cache(maxsize=64)
def _roughness(basis: Basis) -> np.ndarray:
    """`∫u(1 − u)φ′φ′ᵀ` in a form that needs no derivative: the inverse of `∫ΦΦᵀ / (u(1 − u))`.

    Φ is the antiderivative of φ. The two agree for polynomials, where they are `diag(k(k + 1))`.
    """
    u, weights = gauss(basis.breaks, basis.resolution + 8)
    Phi = orthonormal(basis, basis.stable.integrals(u))[:, 1:]
    return np.pad(np.linalg.inv((Phi.T * weights / (u * (1 - u))) @ Phi), (1, 0))
