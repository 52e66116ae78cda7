import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcop as jc
from jaxcop import canonical
from tests.support import assert_derivative, gauss, random_copula, tolerance

BASES = jc.Spline([0.3, 0.6]), jc.Legendre(5)


def grid(cop, u, v):
    return cop.bases[0].values(u) @ np.asarray(cop.coefficients, float) @ cop.bases[1].values(v).T


def test_the_expansion_against_the_discretised_kernel(dtype):
    cop, atol = random_copula(*BASES, dtype=dtype), tolerance(dtype)
    (u, wu), (v, wv) = (gauss(basis.breaks, 8) for basis in BASES)
    kernel = grid(cop, u, v) - 1
    U, s, Vt = np.linalg.svd(wu[:, None] ** 0.5 * kernel * wv**0.5)

    @jax.jit
    def everything(cop, u, v):
        functions = canonical.functions(cop, u), canonical.functions(cop, v, axis=1)
        summary = canonical.correlations(cop), canonical.explained_share(cop), canonical.rank(cop)
        extra = canonical.principal_coordinates(cop, u), canonical.reduce_rank(cop, 2, valid=False)
        return *functions, *summary, *extra

    result = everything(cop, u.astype(dtype), v.astype(dtype))
    a, b, rho, share, rank, coordinates, reduced = jax.tree.map(np.asarray, result)
    assert rank == 3 and rho.dtype == dtype
    assert_allclose(rho, s[:3], atol=atol)
    assert_allclose(share, np.cumsum(s[:3] ** 2) / (wu @ kernel**2 @ wv), atol=atol)
    assert_allclose((a * rho) @ b.T, kernel, atol=atol)
    assert_allclose((a.T * wu) @ a, np.eye(3), atol=atol)
    distance = (kernel[2] - kernel[17]) ** 2 @ wv
    assert_allclose(np.sum((coordinates[2] - coordinates[17]) ** 2), distance, atol=atol)
    nearest = (U[:, :2] * s[:2]) @ Vt[:2] / np.outer(wu, wv) ** 0.5
    assert_allclose(grid(reduced, u, v) - 1, nearest, atol=atol)


def test_valid_reductions():
    cop = jc.families.trigonometric(0.65, 0.25)
    reduced = canonical.reduce_rank(cop, 1)
    assert jc.density_lower_bound(reduced) >= 0
    assert_allclose(canonical.correlations(reduced), [0.5, 0], atol=1e-6)
    fitted = canonical.diagonal_fit(jc.families.haar(1.0, 4, check=False), jc.Cosine(3))
    assert jc.density_lower_bound(fitted) >= 0
    assert_allclose(fitted.A, np.diag(np.diag(fitted.A)), atol=1e-12)


def summary(B):
    cop = jc.Copula(B, BASES)
    parts = [
        canonical.correlations(cop),
        canonical.explained_share(cop),
        canonical.principal_coordinates(cop, 0.2),
        canonical.functions(cop, 0.7, axis=1),
        canonical.reduce_rank(cop, 1, valid=False).coefficients.ravel(),
    ]
    flat = jnp.concatenate(parts)
    return flat @ np.sin(np.arange(len(flat)))


def test_derivatives_and_their_value_at_independence():
    B = random_copula(*BASES).coefficients
    assert_derivative(summary, B, np.random.default_rng(0).normal(size=B.shape))
    start = jc.families.independence(basis=BASES).coefficients
    # There the singular values tie at zero, and no derivative exists. Training needs a finite one.
    assert np.isfinite(jax.jit(jax.grad(summary))(start)).all()


def test_a_batch_and_a_basis_of_one_function():
    batch = jax.vmap(lambda t: jc.families.fgm(t, check=False))(jnp.array([0.0, -0.6]))
    assert_allclose(canonical.maximal_correlation(batch), [0, 0.2], atol=1e-15)
    assert canonical.rank(batch).tolist() == [0, 1]
    assert canonical.functions(batch, np.linspace(0, 1, 5)).shape == (2, 5, 1)
    assert canonical.principal_coordinates(jc.families.independence(), 0.3) == 0
    with pytest.raises(ValueError, match="two variables"):
        canonical.correlations(jc.families.independence(3))
