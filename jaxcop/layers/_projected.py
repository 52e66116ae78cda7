"""Projected gradient descent on a copula's matrix."""

import numbers
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.admissibility._project import project_within
from jaxcop.bases import Basis
from jaxcop.bases._basis import Bases
from jaxcop.layers._shapes import check_shape, read_bases

if TYPE_CHECKING:
    import optax

_HINT = "If only some parameters are copula matrices, select them with optax.masked."


def keep_admissible(
    basis: Basis | Sequence[Basis], *, min_density: float = 0.0
) -> "optax.GradientTransformation":
    """An optax transformation that turns the update Δ into `project(A + Δ) − A`.

    Put it last in `optax.chain`, and pass the parameters to `update`. Each parameter is a matrix
    `A` of orthonormal coefficients, as `from_matrix` takes, or a batch of them. After every step it
    is valid on the whole cube, whatever it was before. An update that is not finite gives NaN.

    Args:
        basis: Any basis, for both of two variables, or one for each of d variables.
        min_density: Project on the copulas whose density is at least this, from 0 to below 1. A
            likelihood needs some, such as 0.01, or one point can make its gradient explode.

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

    def init(params: Any) -> Any:
        for A in jax.tree.leaves(params):
            check_shape("A parameter of keep_admissible", jnp.shape(A), bases, _HINT)
        return optax.EmptyState()

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("keep_admissible needs the parameters: update(grads, state, params).")
        return jax.tree.map(partial(_step, bases, float(min_density)), params, updates), state

    return optax.GradientTransformation(init, update)


@partial(jax.jit, static_argnums=(0, 1))
def _step(bases: Bases, floor: float, A: Array, change: Array) -> Array:
    if A.ndim > len(bases):
        return jax.vmap(partial(_step, bases, floor))(A, change)
    # The densities above a floor are the valid ones, shrunk towards independence.
    nearest = project_within((A + change) / (1 - floor), bases, jnp.ones(A.shape, bool)).copula.A
    return (nearest * (1 - floor)).at[(0,) * A.ndim].add(floor) - A
