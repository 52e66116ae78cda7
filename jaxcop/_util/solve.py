"""Search for a solution by any means, then differentiate the solution and not the search.

Every iterative fit is a `Problem` handed to `solve`. `lax.custom_root` does the same job, but
traces the residual and a linear solve at every call, whether or not a derivative is asked for.
"""

from functools import partial
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import zero_from_primal

from jaxcop._util.arrays import eps, matmul
from jaxcop._util.derivatives import sparse_jvp
from jaxcop._util.linalg import solve_definite

Report = TypeVar("Report")

# About as many as the directions in which EM is slow.
_REMEMBERED = 8
_SOLUTION = "jaxcop's solution"

# A policy for `jax.checkpoint` under which no search is run twice.
keep_solutions = jax.checkpoint_policies.save_only_these_names(_SOLUTION)


class Problem(Protocol[Report]):
    """Equations for an array x: a pytree, whose leaves are all that the solution depends on."""

    def search(self) -> tuple[Array, Report]:
        """The solution, and a report of how it was found. Neither is differentiated."""

    def residual(self, x: Array) -> Array:
        """Zero at the solution. Only its derivative in the problem's leaves is used."""

    def correction(self, x: Array, report: Report, residual: Array) -> Array:
        """Newton's step `−J⁻¹ residual` at the solution, linear in `residual`."""


@jax.custom_jvp
def solve(problem: Problem[Report]) -> tuple[Array, Report]:
    """`problem.search()`. The solution has derivatives of every order, and the report has none."""
    return problem.search()


@partial(solve.defjvp, symbolic_zeros=True)
def _follow(
    primals: tuple[Problem[Report]], tangents: tuple[Problem[Report]]
) -> tuple[tuple[Array, Report], tuple[Array, Report]]:
    # The residual stays zero, so the solution moves by the step that cancels its change.
    x, report = checkpoint_name(solve(*primals), _SOLUTION)
    change = sparse_jvp(lambda problem: problem.residual(x), primals, tangents)
    motion = primals[0].correction(x, report, change)
    return (x, report), (motion, zero_from_primal(report, symbolic_zeros=True))


class Memory(NamedTuple):
    """The last few steps of a slow iteration such as EM, for Anderson's (1965) acceleration.

    A step comes twice: as it is, and *scaled* to units in which lengths are Euclidean.

    Attributes:
        ends: `(k, 2, n)`, where each step would have led, in both units, from the present point.
        scaled: `(k, n)`, the steps themselves.
        used: How many of them are in use, the newest first.
    """

    ends: Array
    scaled: Array
    used: Array

    @classmethod
    def empty(cls, like: Array) -> Self:
        """Room for steps with the size and dtype of `like`."""
        ends = jnp.zeros((_REMEMBERED, 2, like.size), like.dtype)
        return cls(ends, ends[:, 1], jnp.int32(0))

    def accelerate(self, step: Array, scaled: Array, reach: float) -> tuple[Array, Array, "Memory"]:
        """The mixture of recent steps after which a linear iteration would take its shortest.

        Args:
            step: What the plain iteration would do now.
            scaled: The same, scaled.
            reach: How far a move may go beyond the plain step, scaled.

        Returns:
            The move; its product with the step, which is twice the gain that it promises; and the
            memory once it is made.
        """
        plain = jnp.stack([step.ravel(), scaled.ravel()])
        in_use = np.arange(_REMEMBERED, dtype=np.int32)[:, None] < self.used
        vectors = jnp.vstack([plain[1], jnp.where(in_use, plain[1:] - self.scaled, 0)])
        products = matmul(vectors, vectors.T)
        # Successive steps are all but parallel, and those not in use are zero.
        ridge = eps(step) ** 0.75 * products[1:, 1:] + jnp.finfo(step.dtype).tiny ** 0.5
        gram = products[1:, 1:] + np.eye(_REMEMBERED, dtype=step.dtype) * ridge
        shares = solve_definite(gram, products[1:, :1])
        extra = jnp.sum(shares[..., None] * (self.ends - plain[None]), axis=0)

        both = jnp.stack([plain[1], extra[1]])
        (size, along), (_, length) = matmul(both, both.T)
        stretch = jnp.minimum(reach * lax.rsqrt(length), 1)
        # Where the likelihood is not concave the mixture can point back to a saddle, and is turned.
        sound = size + along > 0
        move = plain + jnp.where(sound, stretch, -stretch) * extra
        memory = Memory(
            jnp.concatenate([plain[None], self.ends[:-1]]) - move[None],
            jnp.concatenate([plain[1:], self.scaled[:-1]]),
            jnp.where(sound, self.used + 1, 1),
        )
        gain = size + jnp.where(sound, jnp.abs(along), 0)
        return move[0].reshape(step.shape), gain, memory
