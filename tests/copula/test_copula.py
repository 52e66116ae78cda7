import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcop as jc
from tests.support import density, gauss, random_copula

MIXED = (jc.Legendre(4), jc.Checkerboard(3))
HATS = (jc.Spline([0.1, 0.6]), jc.Spline([0.3, 0.4, 0.8]))
WIDE = (jc.Legendre(36), jc.Cosine(34))
U = np.random.default_rng(0).random((20, 2))
METHODS = ["pdf", "logpdf", "cdf", "hfunc1", "hfunc2", "hinv1", "hinv2"]


def box_mass(cop, lower, upper):
    rules = [
        gauss(np.unique(np.clip(basis.breaks, a, b)), 50)
        for basis, a, b in zip(cop.bases, lower, upper, strict=True)
    ]
    points = np.stack(np.meshgrid(*(u for u, _ in rules), indexing="ij"), -1)
    weights = np.prod(np.meshgrid(*(w for _, w in rules), indexing="ij"), axis=0)
    return weights.ravel() @ density(cop, points.reshape(-1, cop.dim))


@pytest.mark.parametrize("bases", [MIXED, HATS, WIDE], ids=["mixed", "hats", "wide"])
def test_closed_forms_agree_with_quadrature(bases):
    cop = random_copula(*bases)
    assert_allclose(cop.pdf(U), density(cop, U), atol=1e-12)
    assert_allclose(cop.cdf(U), [box_mass(cop, (0, 0), u) for u in U], atol=1e-12)
    assert_allclose(cop.probability(U / 3, U), [box_mass(cop, u / 3, u) for u in U], atol=1e-12)
    for method, inverse, step in (("hfunc1", "hinv1", [1e-6, 0]), ("hfunc2", "hinv2", [0, 1e-6])):
        h = getattr(cop, method)(U)
        assert_allclose(h, (cop.cdf(U + step) - cop.cdf(U - step)) / 2e-6, atol=1e-8)
        w = np.where(np.array(step) > 0, U, np.asarray(h)[:, None])
        assert_allclose(getattr(cop, inverse)(w), U[:, np.argmin(step)], atol=1e-12)


@pytest.mark.parametrize("bases", [HATS, WIDE], ids=["hats", "wide"])
@pytest.mark.slow
def test_blocks_join_up(bases):
    cop, u = random_copula(*bases), np.random.default_rng(1).random((40_009, 2))
    assert_allclose(cop.pdf(u), density(cop, u), atol=1e-12)
    assert_allclose(cop.rosenblatt(cop.inverse_rosenblatt(u)), u, atol=1e-12)


def test_edges_outside_and_nan():
    cop = random_copula(*MIXED)
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], float)
    assert_allclose(cop.pdf(corners), density(cop, corners), atol=1e-14)
    assert_allclose(cop.cdf(corners), [0, 0, 0, 1], atol=1e-15)
    assert_allclose(cop.hfunc1(corners), [0, 1, 0, 1], atol=1e-15)
    assert_array_equal(cop.hinv1(corners), [0, 1, 0, 1])
    outside = np.array([[-0.1, 0.5], [0.4, 1.5], [np.inf, 0.3], [2, -np.inf]])
    assert_array_equal(cop.pdf(outside), 0)
    assert_array_equal(cop.logpdf(outside), -np.inf)
    assert_allclose(cop.cdf(outside), [0, 0.4, 0.3, 0], atol=1e-15)
    assert cop.probability([0.5, 0.5], [0.4, 0.4]) == 0
    holes = np.array([[np.nan, 0.5], [0.5, np.nan], [np.nan, 2], [0.5, 0.5]])
    for method in METHODS:
        assert_array_equal(np.isnan(getattr(cop, method)(holes)), [True, True, True, False])


def test_a_signed_density_is_not_clipped():
    cop = jc.from_matrix(np.diag([1, 0.9]), jc.Legendre(2), check=False)
    assert_allclose(cop.pdf([0, 1]), -1.7)
    assert np.isnan(cop.logpdf([0, 1]))


def test_inverses_are_accurate_where_the_density_touches_zero(dtype):
    # Given u = 0 the density is 1 + cos(2πv), with a double zero at the median.
    cop = jc.from_matrix(np.diag([1, 0, 0.5]).astype(dtype), jc.Cosine(3))
    levels = np.r_[1e-30, 1e-9, 0.5 + np.array([-1e-3, -1e-6, -1e-12, 0, 1e-9, 1e-4]), 1 - 1e-7]
    levels = levels.astype(dtype)
    v = np.asarray(cop.hinv1(np.c_[0 * levels, levels]), float)
    assert_allclose(v + np.sin(2 * np.pi * v) / (2 * np.pi), levels, rtol=8 * np.finfo(dtype).eps)


def test_draws_avoid_empty_cells(dtype):
    cycle = jnp.asarray(3 * np.roll(np.eye(3), 1, axis=1), dtype)
    cop = jc.Copula(cycle, (jc.Checkerboard(3),) * 2)
    cells = np.floor(3 * np.asarray(cop.sample(jax.random.key(0), (5000,)), float))
    assert_array_equal(cells[:, 1], (cells[:, 0] + 1) % 3)


def test_draws_follow_the_cell_probabilities(dtype):
    cop, edges = random_copula(*MIXED, dtype=dtype), np.linspace(0, 1, 7, dtype=dtype)
    u = np.asarray(cop.sample(jax.random.key(1), (100, 200))).reshape(-1, 2)
    assert u.dtype == dtype
    cells = np.diff(np.diff(np.asarray(cop.cdf_grid(edges, edges), float), axis=0), axis=1).ravel()
    counts = np.histogram2d(*u.T, bins=[edges, edges])[0].ravel()
    assert stats.chisquare(counts, len(u) * cells / cells.sum()).pvalue > 0.01


def test_grids_match_points():
    cop, u, v = random_copula(*MIXED), np.array([-1, 0, 0.3, np.nan]), np.array([0.1, 0.5, 1, 2, 3])
    points = np.stack(np.meshgrid(u, v, indexing="ij"), -1)
    assert_allclose(cop.pdf_grid(u, v), cop.pdf(points), atol=1e-14)
    assert_allclose(cop.cdf_grid(u, v), cop.cdf(points), atol=1e-14)


def test_a_batch_of_copulas_broadcasts_against_points():
    copulas = [random_copula(*MIXED, seed=seed) for seed in range(4)]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *copulas)
    u = U.reshape(5, 4, 2)
    expected = np.stack([density(cop, u[:, k]) for k, cop in enumerate(copulas)], axis=1)
    assert_allclose(batch.pdf(u), expected)
    assert_allclose(batch.pdf(U[0]), [density(cop, U[:1])[0] for cop in copulas])
    assert_allclose(batch.A[2], copulas[2].A, atol=1e-15)
    assert_allclose(jc.kendall_tau(batch)[3], jc.kendall_tau(copulas[3]))
    assert jax.eval_shape(lambda: batch.sample(jax.random.key(0), 7)).shape == (7, 4, 2)


def test_trailing_zeros_cost_nothing_and_keep_their_gradient():
    A = np.zeros((9, 9))
    A[0, 0], A[1, 2] = 1, 0.1
    cop = jc.from_matrix(A, jc.Legendre(9), check=False)
    assert cop._trimmed.bases == (jc.Legendre(2), jc.Legendre(3))
    assert_allclose(cop.pdf(U), density(cop, U))
    gradient = jax.jit(jax.grad(lambda cop: cop.pdf([1.0, 1.0])))(cop).coefficients
    assert_allclose(gradient[8, 8], 17)


def test_pickle_and_empty_input():
    cop = random_copula(*HATS)
    assert_array_equal(pickle.loads(pickle.dumps(cop)).pdf(U), cop.pdf(U))
    assert cop.cdf(np.empty((0, 2))).shape == (0,)
    assert cop.sample(jax.random.key(0), (0,)).shape == (0, 2)


def test_raw_data_get_a_warning():
    with pytest.warns(UserWarning, match="Column 1 .*raw data.*pseudo_obs"):
        random_copula(*MIXED).logpdf(U * [1, 100])


def test_nearby_sizes_share_their_compiled_code():
    cop = random_copula(*HATS)
    cop.pdf(U)
    with jax.no_tracing():
        assert_allclose(cop.pdf(U[:13]), density(cop, U[:13]))


def test_bad_shapes_are_named():
    cop, triple = random_copula(*MIXED), random_copula(*[jc.Legendre(2)] * 3)
    with pytest.raises(ValueError, match="transposed"):
        cop.pdf(U.T)
    with pytest.raises(ValueError, match="2 vectors"):
        cop.pdf_grid(U)
    with pytest.raises(ValueError, match=r"margin\(i, j\)"):
        triple.hfunc1(U)
    with pytest.raises(ValueError, match="different axes"):
        triple.margin(0, 3)
