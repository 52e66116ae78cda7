"""The paper's estimator and its rivals, on a grid.

Each rival is `mean K(u, R) K(v, S) …` over the rows' ranks, for some kernel K. With K tabulated
once, an estimate is one matrix product. That spares the nᵈ coefficients of `EmpiricalBeta`.
"""

import jax.numpy as jnp
import numpy as np

import jaxcop as jc
from experiments.papers.study import truncate


def legendre(u, order, size):
    """The raw series on the pseudo-observations `u`, cut at an order that may be traced.

    The tables were computed with the marginal coefficients as estimated, not set to zero.
    """
    series = jc.Series(jc.Legendre(size), order=None, valid=False, uniform_margins=False)
    return truncate(jc.fit(u, series, margins="uniform").copula, order)


def selected_order(u, size):
    series = jc.Series(jc.Legendre(size), valid=False, uniform_margins=False)
    return jc.fit(u, series, margins="uniform").diagnostics["order"][0]


def cdf_kernels(n, axis):
    """Each rival's `(n, len(axis))` table: what a row of each rank adds at each point."""
    return {
        "Emp": (np.arange(1, n + 1)[:, None] / (n + 1) <= axis).astype(float),
        "Beta": _by_rank(jc.Bernstein(n).integrals(axis), n),
        "Check": _by_rank(jc.Checkerboard(n).integrals(axis), n),
        "Berns10": _by_rank(jc.Bernstein(10).integrals(axis), n),
        "Berns25": _by_rank(jc.Bernstein(25).integrals(axis), n),
    }


def pdf_kernels(n, axis):
    return {f"Berns{size}": _by_rank(jc.Bernstein(size).values(axis), n) for size in (10, 25)}


def _by_rank(functions, n):
    """Give each rank the function of its cell, scaled to mass one. The cells must divide n."""
    size = functions.shape[1]
    table = np.repeat(size * functions.T, n // size, axis=0)
    # Products of far tails would be subnormal numbers, which are slow.
    return np.where(table < 1e-9, 0, table)


def smooth(kernel, u):
    """A rival's estimate on the grid, from the pseudo-observations `u`."""
    n, dim = u.shape
    ranks = jnp.round(u * (n + 1)).astype(int) - 1
    operands = [x for k in range(dim) for x in (jnp.asarray(kernel)[ranks[:, k]], [dim, k])]
    return jnp.einsum(*operands, list(range(dim)), precision="highest") / n
