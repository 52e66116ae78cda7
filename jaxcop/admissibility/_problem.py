"""The quadratic programme behind `project`, and what its solvers have in common."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import eps, matmul, outer, transform
from jaxcop._util.krylov import solve_symmetric
from jaxcop._util.linalg import distinct_pairs
from jaxcop._util.stencil import lookup
from jaxcop.admissibility._grids import constraint_rows
from jaxcop.bases._basis import Bases

Shape = tuple[int, ...]
State = TypeVar("State")

# An accelerator reports to the host at each test for the end, so cheap steps have few of them.
_STEPS_PER_CHECK = 20


class Solution(NamedTuple):
    """A solver's result.

    Attributes:
        A: The nearest coefficients.
        stiffness: D on the grid, such that the solution moves by `(I + ΦᵀDΦ)⁻¹ dÂ`: huge where a
            constraint is active and nil elsewhere.
        steps: How many the solver took.
        residual: How far the optimality conditions are from holding, by the solver's measure.
        converged: Whether that is within the solver's tolerance.
    """

    A: Array
    stiffness: Array
    steps: Array
    residual: Array
    converged: Array


class Constraints:
    """The map Φ from orthonormal coefficients to the product grid, its rows scaled to unit norm.

    The programme is to minimise `‖A − Â‖` over the free entries of A, subject to `ΦA ≥ 0`. Φ is a
    Kronecker product and is only ever applied one axis at a time: `Φ₁ A Φ₂ᵀ` for two.

    Args:
        bases: One for each axis.
        shape: That of A, if it holds only the first few coefficients on each axis.
    """

    def __init__(self, bases: Bases, shape: Shape | None = None) -> None:
        shape = shape or tuple(basis.size for basis in bases)
        if len(bases) == 2:
            # Fewer functions need fewer points. With more axes the grid is also the proof of
            # validity, which has to be that of the whole basis.
            bases = tuple(basis.head(size) for basis, size in zip(bases, shape, strict=True))
        rows = [m[:, :size] for m, size in zip(constraint_rows(bases), shape, strict=True)]
        self.norms = [np.linalg.norm(matrix, axis=1) for matrix in rows]
        self.rows = [matrix / norm[:, None] for matrix, norm in zip(rows, self.norms, strict=True)]

    def apply(self, A: Array) -> Array:
        """`ΦA`."""
        return _both_sides(A, self.rows)

    def adjoint(self, y: Array) -> Array:
        """`Φᵀy`."""
        return _both_sides(y, [matrix.T for matrix in self.rows])

    def to_density(self, y: Array) -> Array:
        """Undo the scaling of the rows."""
        return y * outer([jnp.asarray(norm, y.dtype) for norm in self.norms])

    def normal(self, D: Array, first: int = 0) -> Array:
        """`ΦᵀDΦ` as a square matrix, for the entries of A from index `first` on along each axis."""
        left, right = zip(*self._products, strict=True)
        # Each product φᵢφⱼ is worked out once, for i ≤ j, and then looked up.
        tables, place = [], jnp.zeros((1, 1), np.int32)
        for table in (table[first:, first:] for table in left):
            pairs, own = distinct_pairs(len(table))
            tables.append(table[pairs])
            place = len(tables[-1]) * place[:, None, :, None] + own[None, :, None, :]
            place = place.reshape(len(place) * len(own), -1)
        return lookup(_both_sides(_both_sides(D, right), tables).ravel(), place)

    @cached_property
    def _products(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Factors of each axis's table of φᵢφⱼ, whose p² rows span only about 2p dimensions."""
        factors = []
        for matrix in self.rows:
            count, size = matrix.shape
            table = (matrix[:, :, None] * matrix[:, None, :]).reshape(count, -1).T
            left, singular, right = np.linalg.svd(table, full_matrices=False)
            rank = np.sum(singular > 1e-14 * singular[0])
            factors.append(((left * singular)[:, :rank].reshape(size, size, rank), right[:rank]))
        return factors


constraints = lru_cache(maxsize=64)(Constraints)


def _both_sides(tensor: Array, matrices: Sequence[np.ndarray]) -> Array:
    """`transform`, which for a matrix needs no transposition."""
    if len(matrices) != 2:
        return transform(tensor, matrices)
    left, right = (jnp.asarray(m, tensor.dtype) for m in (matrices[0], matrices[1].T))
    return matmul(matmul(left, tensor), right)


class Progress(NamedTuple, Generic[State]):
    """How far a solver with cheap steps has come."""

    state: State
    steps: Array
    residual: Array

    def until(
        self,
        goal: float,
        max_steps: Array,
        step: Callable[[Array, State], State],
        residual: Callable[[State], Array],
    ) -> "Progress[State]":
        """Go on with `step(count, state)` until the residual is within `goal`."""

        def advance(now: Progress[State]) -> Progress[State]:
            stop = jnp.minimum(now.steps + _STEPS_PER_CHECK, max_steps)
            state = lax.fori_loop(now.steps, stop, step, now.state)
            return Progress(state, stop, residual(state))

        return lax.while_loop(lambda p: (p.steps < max_steps) & (p.residual > goal), advance, self)


def stiff_where(active: Array, like: Array) -> Array:
    """The stiffness of a solver that knows only which constraints are active."""
    return active.astype(like.dtype) * eps(like) ** -0.5


def respond_by_products(grid: Constraints, stiffness: Array, free: Array, change: Array) -> Array:
    """How the solution moves when the target moves by `change`, without a factorisation.

    By Woodbury's identity the motion is `change − Φᵀy`, where `(D⁻¹ + ΦΦᵀ) y = Φ change` on the
    active constraints. Unlike `I + ΦᵀDΦ`, that matrix is no worse conditioned for a huge D.
    """
    active = stiffness > 0

    def push(y: Array) -> Array:
        return jnp.where(free, grid.adjoint(jnp.where(active, y, 0)), 0)

    def operator(y: Array) -> Array:
        return jnp.where(active, grid.apply(push(y)), 0) + y / jnp.where(active, stiffness, 1)

    change = jnp.where(free, change, 0)
    strain = jnp.where(active, grid.apply(change), 0)
    return change - push(solve_symmetric(operator, strain))
