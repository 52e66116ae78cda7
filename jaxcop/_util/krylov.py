"""Linear solves that see a matrix only through its products, for the derivatives of solutions."""

from collections.abc import Callable

import numpy as np
import scipy.sparse.linalg
from jax import Array, lax
from jax.scipy.sparse.linalg import cg, gmres

from jaxcop._util.arrays import eps, namespace

Product = Callable[[Array], Array]

_MAX_CONJUGATE_GRADIENTS = 3000
# GMRES keeps this many vectors before it starts afresh, which it does this often at most.
_RESTART, _MAX_RESTARTS = 40, 25


# On their own JAX's solvers cannot be transposed, since their stopping rules depend on `y`.
def solve_symmetric(product: Product, y: Array) -> Array:
    """The x with `product(x) = y`, for a positive definite matrix, by conjugate gradients.

    NumPy's vector `y` is solved for on the host.
    """
    if namespace(y) is np:
        matrix = scipy.sparse.linalg.LinearOperator((len(y),) * 2, product, dtype=y.dtype)
        return scipy.sparse.linalg.cg(matrix, y, rtol=eps(y) ** 0.5)[0]

    def iterate(product: Product, y: Array) -> Array:
        return cg(product, y, tol=eps(y) ** 0.5, maxiter=_MAX_CONJUGATE_GRADIENTS)[0]

    return lax.custom_linear_solve(product, y, iterate, symmetric=True)


def solve_general(product: Product, y: Array) -> Array:
    """The x with `product(x) = y`, for a matrix not far from the identity, by GMRES."""

    def iterate(product: Product, y: Array) -> Array:
        limits = {"restart": _RESTART, "maxiter": _MAX_RESTARTS}
        return gmres(product, y, tol=eps(y) ** 0.5, solve_method="incremental", **limits)[0]

    return lax.custom_linear_solve(product, y, iterate, iterate)
