"""Projected gradient descent on a copula's matrix."""

import numbers
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.frames import independent
from jaxcop._util.arrays import transform
from jaxcop.admissibility._project import project_within
from jaxcop.admissibility._solvers import check_solver
from jaxcop.bases import Basis
from jaxcop.bases._basis import Bases
from jaxcop.layers._shapes import check_shape, read_bases

if TYPE_CHECKING:
    import optax

_HINT = "If only some parameters are copula matrices, select them with optax.masked."


def keep_admissible(
    basis: Basis | Sequence[Basis], *, min_density: float = 0.0, solver: str = "auto"
) -> "optax.GradientTransformation":
    """An optax transformation that turns the update Δ into `project(A + Δ) − A`.

    Put it last in `optax.chain`, and pass the parameters to `update`. Each parameter is a matrix
    `A` of orthonormal coefficients, as `from_matrix` takes, or a `Copula` on these bases, or a
    batch of either. After every step it is valid on the whole cube, whatever it was before. An
    update that is not finite gives NaN.

    The projection is nearest in `A`, so plain gradient descent on `A` finds a constrained
    minimum. A `Copula` on hats or splines has other coefficients, and may settle elsewhere.

    Args:
        basis: Any basis, for both of two variables, or one for each of d variables.
        min_density: Project on the copulas whose density is at least this, from 0 to below 1. A
            likelihood needs some, such as 0.01, or one point can make its gradient explode.
        solver: As in `project`.

    Returns:
        A transformation without state.

    Raises:
        ValueError: From `init` and `update`, for a parameter of another shape or on other bases.

    Example:
        >>> import optax
        >>> optimizer = optax.chain(optax.sgd(1.0), jc.layers.keep_admissible(jc.Legendre(2)))
        >>> A = jnp.diag(jnp.array([1.0, 0.0]))
        >>> updates, state = optimizer.update(-jnp.ones((2, 2)), optimizer.init(A), A)
        >>> print(np.round(np.asarray(optax.apply_updates(A, updates)), 3))
        [[1.    0.   ]
         [0.    0.333]]
    """
    import optax  # Here, to keep it out of the time that `import jaxcop` takes.

    bases = read_bases(basis)
    if not (isinstance(min_density, numbers.Real) and 0 <= min_density < 1):
        raise ValueError(f"min_density must be a number from 0 to below 1, not {min_density!r}.")
    check_solver(solver)

    def init(params: optax.Params) -> optax.EmptyState:
        jax.tree.map(partial(_check, bases), params, is_leaf=_is_copula)
        return optax.EmptyState()

    def correct(parameter: Array | AbstractCopula, change: Array | AbstractCopula) -> Any:
        _check(bases, parameter)
        step = partial(_step, bases, float(min_density), solver, _is_copula(parameter))
        return jax.tree.map(step, parameter, change)

    def update(
        updates: optax.Updates, state: optax.OptState, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.OptState]:
        if params is None:
            raise ValueError("keep_admissible needs the parameters: update(grads, state, params).")
        return jax.tree.map(correct, params, updates, is_leaf=_is_copula), state

    return optax.GradientTransformation(init, update)


def _is_copula(parameter: object) -> bool:
    return isinstance(parameter, AbstractCopula)


def _check(bases: Bases, parameter: Array | AbstractCopula) -> None:
    # Under `optax.masked` a copula that is not selected has no leaves.
    for leaf in jax.tree.leaves(parameter):
        stable = tuple(basis.stable for basis in bases)
        if _is_copula(parameter) and getattr(parameter, "bases", None) != stable:
            raise ValueError(
                f"keep_admissible trains a Copula only on the bases {stable}, but got "
                f"{parameter!r}. Train a matrix, such as copula.A, and build the copula inside the "
                f"loss with from_matrix(A, basis, check=False). {_HINT}"
            )
        check_shape("A parameter of keep_admissible", jnp.shape(leaf), bases, _HINT)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _step(
    bases: Bases, floor: float, solver: str, natural: bool, old: Array, change: Array
) -> Array:
    """The corrected change of orthonormal coefficients, or of a copula's `natural` ones."""
    if old.ndim > len(bases):
        return jax.vmap(partial(_step, bases, floor, solver, natural))(old, change)
    A = old + change
    if natural:
        A = transform(A, [basis.stable.to_orthonormal for basis in bases])
    # The densities above a floor are the valid ones, shrunk towards independence.
    nearest = project_within(A / (1 - floor), bases, jnp.ones(A.shape, bool), solver=solver).copula
    if natural:
        one = independent(nearest.bases).astype(A.dtype)
        return nearest.coefficients * (1 - floor) + floor * one - old
    return (nearest.A * (1 - floor)).at[(0,) * A.ndim].add(floor) - old
