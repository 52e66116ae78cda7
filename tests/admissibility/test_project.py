import re
from functools import partial, reduce
from unittest import mock

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

import jaxcop as jc
from jaxcop._copula.tensor.frames import free_entries
from jaxcop.admissibility._grids import constraint_rows
from jaxcop.admissibility._problem import Constraints
from jaxcop.admissibility._project import _project
from jaxcop.admissibility._solvers import DEFAULT_STEPS, nearest
from tests.support import assert_derivative, clayton, legendre_values, skewed, tolerance


def raw_estimate(x, p, q=None):
    u, v = ((stats.rankdata(x, axis=0) - 0.5) / len(x)).T
    A = legendre_values(u, p).T @ legendre_values(v, q or p) / len(x)
    A[0, 1:] = A[1:, 0] = 0
    return A


def gaussian(tau, n):
    r = np.sin(np.pi * tau / 2)
    return np.random.default_rng(0).multivariate_normal([0, 0], [[1, r], [r, 1]], n)


def by_clarabel(rows, target):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    problem = sparse.eye(len(target), format="csc"), -target, sparse.csc_matrix(-rows)
    cones = [clarabel.NonnegativeConeT(len(rows))]
    solution = clarabel.DefaultSolver(*problem, np.ones(len(rows)), cones, settings).solve()
    return np.array(solution.x), np.ones(len(rows), bool)


def by_nnls(rows, target):
    """The least-distance programme of Lawson and Hanson, which is much the quicker here."""
    system = np.vstack([rows.T, -1 - rows @ target])
    goal = np.eye(len(system))[-1]
    multipliers = optimize.nnls(system, goal, maxiter=10**5)[0]
    residual = system @ multipliers - goal
    return target - residual[:-1] / residual[-1], multipliers > 0


def general_qp(A, left, right, solver):
    """Minimise the distance to A with `1 + rows @ a >= 0`, adding violated rows until none is."""
    rows = np.kron(left[:, 1:], right[:, 1:])
    target = solution = A[1:, 1:].ravel()
    chosen = np.zeros(len(rows), bool)
    while (density := np.where(chosen, 0, 1 + rows @ solution)).min() < -1e-6:
        violated = np.flatnonzero(density < -1e-6)
        chosen[violated[:: 1 + len(violated) // 400]] = True
        solution, chosen[chosen] = solver(rows[chosen], target)
    result = A.copy()
    result[1:, 1:] = solution.reshape(len(A) - 1, -1)
    return result


def before_mixing(result):
    A = np.asarray(result.copula.A) / (1 - float(result.independence_share))
    A[0, 0] = 1
    return A


@pytest.mark.parametrize(
    ("bases", "first"),
    [((jc.Legendre(4), jc.Cosine(3)), 1), ((jc.Legendre(3), jc.Spline(4), jc.Legendre(2)), 0)],
)
def test_the_normal_matrix_is_that_of_the_kronecker_product(bases, first):
    grid = Constraints(bases)
    rows = reduce(np.kron, [matrix[:, first:] for matrix in grid.rows])
    D = np.random.default_rng(0).random([len(matrix) for matrix in grid.rows])
    assert_allclose(grid.normal(jnp.asarray(D), first), (rows.T * D.ravel()) @ rows, atol=1e-10)


def test_agrees_with_a_general_solver_on_the_same_grid(dtype):
    bases, A = (jc.Legendre(6), jc.Legendre(5)), raw_estimate(skewed(200), 6, 5)
    result = jc.project(jc.from_matrix(A.astype(dtype), bases, check=False))
    assert result.converged
    expected = general_qp(A, *constraint_rows(bases), by_clarabel)
    assert np.abs(expected - A).max() > 0.02
    assert_allclose(before_mixing(result), expected, atol=1e-6 if dtype is np.float64 else 1e-3)


@pytest.mark.parametrize("solver", ["gradient", "admm"])
def test_a_first_order_solver_agrees_with_a_general_one(solver):
    # The constraints of a checkerboard are its cells.
    basis = jc.Checkerboard(33)
    cells = np.full((33, 33), 1.0)
    cells[:4, :4] += np.outer([1, -1, 2, -2], [2, 1, -1, -2])
    signed = jc.Copula(jnp.asarray(cells), (basis, basis))
    result = jc.project(signed, solver=solver)
    assert result.converged
    expected = general_qp(np.asarray(signed.A), *constraint_rows(signed.bases), by_nnls)
    assert_allclose(before_mixing(result), expected, atol=2e-4)
    assert result.copula.coefficients.min() >= 0


@pytest.mark.parametrize(
    ("x", "p"),
    [(clayton(0.55, 500), 10), (gaussian(0.8, 500), 11), (clayton(0.8, 500), 18)],
    ids=["clayton-0.55", "gaussian-0.8", "clayton-0.8"],
)
def test_strong_dependence_survives_certification(x, p):
    A, u = raw_estimate(x, p), np.linspace(0, 1, 2000)
    grid = legendre_values(np.sin(np.linspace(0, np.pi / 2, 8 * p)) ** 2, p)
    optimum = general_qp(A, grid, grid, by_nnls)[1, 1]
    for dtype in (np.float64, np.float32):
        result = jc.fit(x.astype(dtype), jc.Series(jc.Legendre(p), order=None))
        cop, points = result.copula, u.astype(dtype)
        assert result.converged
        assert cop.pdf_grid(points, points).min() >= 0
        assert jc.density_lower_bound(cop) >= 0
        C = np.asarray(cop.cdf_grid(points, points))
        assert_allclose([C[-1], C[:, -1]], [u, u], atol=tolerance(dtype) / 10)
        assert abs(float(jc.spearman_rho(cop)) - optimum) < 0.015


def test_projected_gradient_ends_near_the_exact_rho(dtype):
    basis, u = jc.Legendre(11), np.linspace(0, 1, 500, dtype=dtype)
    grid = legendre_values(np.sin(np.linspace(0, np.pi / 2, 88)) ** 2, 11)
    for x in (clayton(0.55, 500), gaussian(0.8, 500), skewed(500)):
        result = jc.fit(x.astype(dtype), jc.Series(basis, order=None, solver="gradient"))
        assert result.converged and 100 < result.diagnostics["steps"] < 1500
        assert jc.density_lower_bound(result.copula) >= 0 <= result.copula.pdf_grid(u, u).min()
        optimum = general_qp(raw_estimate(x, 11), grid, grid, by_nnls)[1, 1]
        assert abs(float(result.copula.A[1, 1]) - optimum) < 0.005


def test_projected_gradient_factorises_nothing_and_is_chosen_for_a_batch_on_an_accelerator():
    def factorises(platform, batch, solver):
        signed = jc.Copula(jnp.zeros((*batch, 3, 3)), (jc.Legendre(3),) * 2)
        traced = jax.jit(lambda signed: jc.project(signed, solver=solver)).trace(signed)
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        return bool(re.search("cholesky|potrf|triangular_solve|trsm", text))

    assert not factorises("cpu", (), "gradient") and not factorises("cuda", (2,), "auto")
    assert factorises("cuda", (), "auto") and factorises("cpu", (2,), "auto")
    assert factorises("cuda", (2,), "interior-point")


@pytest.mark.slow
def test_a_batch_that_runs_as_one_gives_the_numbers_of_a_loop():
    bases, A = (jc.Legendre(4), jc.Cosine(3)), np.random.default_rng(0).normal(size=(3, 4, 3))
    A[0] /= 100
    kept = np.arange(4)[None, :, None] < np.array([4, 4, 2])[:, None, None] + np.zeros(A.shape)

    def project():
        one = partial(_project, bases, ((2, 3), (4, 3)), "auto", limit=np.int32(DEFAULT_STEPS))
        return jax.device_get(jax.jit(jax.vmap(one))(A, kept))

    with mock.patch("jax.lax.platform_dependent") as choose:
        choose.side_effect = lambda *args, cpu, default: cpu(*args)
        looped = project()
        choose.side_effect = lambda *args, cpu, default: default(*args)
        together = project()
    assert together.converged.all() and together.steps[0] == 0 < looped.steps[1]
    assert not np.any(together.steps % 20)  # Projected gradient looks up every 20 steps.
    assert_allclose(together.copula.coefficients, looped.copula.coefficients, atol=2e-3)


@pytest.mark.slow
def test_a_series_is_projected_as_on_the_basis_of_its_selected_order():
    large, raw = jc.Series(jc.Legendre(12)), jc.Series(jc.Legendre(12), valid=False)
    for x, block in [(clayton(0.4, 300), 9), (gaussian(0.9, 300), 12)]:
        result = jc.fit(x, large)
        size, A = int(result.diagnostics["order"][0]) + 1, np.asarray(result.copula.A)
        assert (size <= 9) == (block == 9) and result.diagnostics["steps"] > 0
        rows = [m[:, :size] for m in constraint_rows((jc.Legendre(block),) * 2)]
        expected = general_qp(np.asarray(jc.fit(x, raw).copula.A)[:size, :size], *rows, by_nnls)
        share = float(result.diagnostics["independence_share"])
        assert_allclose(A[1:size, 1:size] / (1 - share), expected[1:, 1:], atol=1e-5)
        assert not A[size:].any() and not A[:, size:].any()
        assert jc.density_lower_bound(result.copula) >= 0


def test_a_solver_that_cannot_be_used_is_refused():
    signed = jc.Copula(np.ones((65, 64)), (jc.Checkerboard(65), jc.Checkerboard(64)))
    with pytest.raises(ValueError, match="up to 4,096 coefficients, not 4,160"):
        jc.project(signed, solver="interior-point")
    with pytest.raises(ValueError, match="solver must be one of"):
        jc.project(signed, solver="newton")
    with pytest.raises(ValueError, match="solver must be one of"):
        jc.Series(jc.Legendre(3), solver="newton")


@pytest.mark.slow
def test_the_interior_point_method_runs_at_its_limit():
    basis = jc.Checkerboard(64)
    signed = jc.Copula(3 * 64 * np.eye(64) - 2, (basis, basis))
    result = jc.project(signed, solver="interior-point", max_steps=1)
    assert result.steps == 1 and jc.density_lower_bound(result.copula) >= 0


@pytest.mark.parametrize("solver", ["auto", "gradient"])
def test_an_early_stop_is_reported_and_still_valid(solver):
    signed = jc.from_matrix(raw_estimate(clayton(0.8, 200), 5), jc.Legendre(5), check=False)
    result = jc.project(signed, max_steps=2, solver=solver)
    assert not result.converged
    assert result.steps == 2
    assert jc.density_lower_bound(result.copula) >= 0


def test_each_of_a_batch_is_projected_alone():
    valid = np.array([[1, 0, 0], [0, 0.2, 0.05], [0, -0.03, 0.1]])
    batch = np.stack([valid, np.diag([1, 0.9, 0.8]), valid * np.nan, np.diag([1, 1e4, -1e3])])
    result = jc.project(jc.Copula(jnp.asarray(batch), (jc.Legendre(3),) * 2))
    assert result.converged.tolist() == [True, True, False, True]
    assert result.steps[0] == 0
    assert_allclose(result.copula.A[0], valid, atol=1e-15)
    assert np.isnan(result.copula.A[2]).all()
    assert np.all(np.asarray(jc.density_lower_bound(result.copula))[[0, 1, 3]] >= 0)


@pytest.mark.slow
def test_the_derivative_is_that_of_the_solution():
    A, rng = raw_estimate(skewed(200), 5), np.random.default_rng(0)
    probe = rng.normal(size=A.shape)

    def loss(A, solver="auto"):
        result = jc.project(jc.from_matrix(A, jc.Legendre(5), check=False), solver=solver)
        return jnp.sum(result.copula.A * probe)

    assert_derivative(loss, A, rng.normal(size=A.shape), step=1e-4, rtol=1e-4)

    def motion(solver):
        def solution(A):
            return nearest((jc.Legendre(5),) * 2, solver, A, free_entries(A.shape), -1).A

        return jax.jit(jax.jacrev(solution))(A)

    assert_allclose(motion("gradient"), motion("interior-point"), atol=1e-4)


def test_the_bound_is_below_the_minimum_and_near_it():
    matrices = np.random.default_rng(0).normal(size=(20, 12, 9)) / 10
    bases, u = (jc.Legendre(12), jc.Cosine(9)), np.sin(np.linspace(0, np.pi / 2, 1000)) ** 2
    bounds = jax.vmap(lambda A: jc.density_lower_bound(jc.Copula(A, bases)))(matrices)
    right = np.c_[u**0, np.sqrt(2) * np.cos(np.pi * u[:, None] * np.arange(1, 9))]
    lowest = (legendre_values(u, 12) @ matrices @ right.T).min(axis=(1, 2))
    assert np.all(bounds <= lowest)
    assert_allclose(bounds, lowest, atol=0.01)
