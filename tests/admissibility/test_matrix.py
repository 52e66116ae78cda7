import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcop as jc
from jaxcop.admissibility._balance import balance
from tests.support import assert_derivative, tolerance


def test_a_density_that_touches_zero_passes(dtype):
    for basis, A in [(jc.Legendre(2), np.diag([1, -1 / 3])), (jc.Checkerboard(6), np.eye(6))]:
        assert_allclose(jc.from_matrix(A.astype(dtype), basis).A, A, atol=tolerance(dtype))


@pytest.mark.parametrize(
    ("A", "message"),
    [
        ([[1, 0], [0, 0.3334]], r"negative, -0.0002 at \(0, 1\).*project"),
        ([[1, 0.1], [0, 0]], r"A\[0, 1\] is 0.1.*uniform margins"),
        ([[2, 0], [0, 0]], r"A\[0, 0\] is 2"),
        ([[1, 0], [0, np.nan]], r"A\[1, 1\] is nan"),
        (np.eye(3), r"shape \(3, 3\).*sizes \(2, 2\)"),
        ([1, 0], "two or more"),
    ],
)
def test_faults_are_named(A, message):
    with pytest.raises(ValueError, match=message):
        jc.from_matrix(A, jc.Legendre(2))


def test_under_vmap_only_the_faulty_matrix_is_nan():
    batch = np.array([np.diag([1, 0.3]), np.diag([1, 0.5])])
    A = jax.vmap(lambda A: jc.from_matrix(A, jc.Legendre(2)).A)(batch)
    assert_array_equal(A[0], batch[0])
    assert np.isnan(A[1]).all()


def test_balance_gives_uniform_margins_for_any_logits(dtype):
    bases = jc.Spline([0.01, 0.2, 0.7]), jc.Bernstein(4)
    scales = np.repeat([0.1, 3, 30, 1e4], 10)[:, None, None]
    logits = (np.random.default_rng(0).uniform(-1, 1, (40, 5, 4)) * scales).astype(dtype)
    B = np.asarray(jax.vmap(lambda x: balance(x, bases).coefficients)(logits), float)
    assert B.min() >= 0
    assert_allclose(B @ bases[1].mass, 1, atol=64 * np.finfo(dtype).eps)
    assert_allclose(bases[0].mass @ B, 1, atol=64 * np.finfo(dtype).eps)
    # Up to logits of 30, rows and columns have only been scaled.
    shift = np.log(B[:30]) - logits[:30]
    assert_allclose(np.diff(np.diff(shift, axis=1), axis=2), 0, atol=10 * tolerance(dtype))


def test_balance_has_the_derivative_of_its_solution():
    bases = jc.Spline([0.2]), jc.Bernstein(4), jc.Checkerboard(2)
    logits, direction, probe = 2 * np.random.default_rng(0).normal(size=(3, 3, 4, 2))
    assert_derivative(lambda x: jnp.sum(balance(x, bases).coefficients * probe), logits, direction)


def test_one_nan_in_a_large_table_is_noticed():
    B = np.ones((96, 96))
    B[40, 7] = np.nan
    assert np.isnan(jc.density_lower_bound(jc.Copula(B, (jc.Checkerboard(96),) * 2)))
