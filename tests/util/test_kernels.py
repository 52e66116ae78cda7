"""Tuned kernels against the plain formulas."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry2x32_p
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcop as jc
from jaxcop._util import logarithm
from jaxcop._util.linalg import inverse_root
from jaxcop._util.random import open_uniform, seed, threefry
from jaxcop._util.roots import solve_increasing
from jaxcop._util.search import locate
from tests.support import accelerator_branch, density, random_copula


def test_threefry_is_that_of_jax():
    key, x, y = np.split(np.random.default_rng(0).integers(0, 2**32, 102, np.uint32), [2, 52])
    assert_array_equal(jax.jit(threefry)(key, x, y), threefry2x32_p.bind(*key, x, y))


def test_uniforms_are_uniform_and_inside(dtype):
    u = np.asarray(
        jax.jit(open_uniform, static_argnums=(1, 2))(jax.random.key(0), (9999, 2), dtype)
    )
    assert u.dtype == dtype
    assert_array_equal(u / np.finfo(dtype).eps % 1, 0.5)
    assert stats.kstest(u.ravel(), "uniform").pvalue > 0.01
    assert stats.pearsonr(*u.T).pvalue > 0.01


def test_many_uniforms_have_the_bits_of_jaxs_generator():
    keys, n = jax.random.split(jax.random.key(3)), 2**17 + 3
    words, counter = jax.random.bits(keys[1], (2,), np.uint32), np.arange(n, dtype=np.uint32)
    high, low = (
        np.asarray(x, np.uint64) for x in threefry2x32_p.bind(*words, 0 * counter, counter)
    )
    expected = ((high << 20 | low >> 12) + 0.5) * 2.0**-52

    def draw(key):
        return open_uniform(key, (n,), np.float64)

    assert_array_equal(jax.jit(draw)(keys[1]), expected)
    assert_array_equal(jax.jit(jax.vmap(draw))(keys)[1], expected)


@pytest.mark.parametrize("n", [1, 31, 32, 123])
def test_the_inverse_root_is_that_of_numpy(n, dtype):
    x = np.random.default_rng(n).normal(size=(n, 2 * n + 5))
    expected = np.linalg.inv(np.linalg.cholesky(x @ x.T))
    root = jax.jit(inverse_root)(np.tril(x @ x.T).astype(dtype))
    assert_allclose(root, expected, atol=20 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    "inner",
    [
        [0.5],
        [1e-9, 2e-9, 3e-9, 0.3, 0.3, 0.7],
        np.arange(1, 4096) / 4096,
        jc.Spline.for_tails(200).knots[1:-1],
    ],
    ids=["one", "crowded", "even", "tails"],
)
def test_locate_is_searchsorted(inner, dtype):
    knots = (0.0, *map(float, inner), 1.0)
    rounded = np.array(knots, dtype)
    u = np.r_[rounded, np.nextafter(rounded[1:], 0), np.random.default_rng(0).random(99, dtype)]
    expected = np.searchsorted(rounded[:-1], u, side="right") - 1
    assert_array_equal(jax.jit(lambda u: locate(knots, u))(u), expected)
    assert_array_equal(locate(knots, u), expected)
    outside = np.array([-3, -1e-6, -0.0, 1 + 1e-6, 2.5, 7, np.inf], dtype)
    for find in (lambda u: locate(knots, u), jax.jit(lambda u: locate(knots, u))):
        assert_array_equal(find(outside), 3 * [0] + 4 * [len(inner)])


@pytest.mark.parametrize("cells", [255, 256, 257, 258])
def test_locate_where_a_cell_outgrows_a_byte(cells):
    knots, u = np.linspace(0, 1, cells + 1) ** 1.5, np.random.default_rng(0).random(5000)
    found = jax.jit(lambda u: locate(tuple(knots.tolist()), u))(u)
    assert_array_equal(found, np.searchsorted(knots, u, side="right") - 1)


@pytest.mark.parametrize("power", [1, 2, 7, 40])
@pytest.mark.parametrize("branch", [nullcontext, accelerator_branch])
def test_roots_keep_their_relative_accuracy(power, branch, dtype):
    y = np.array([1e-20, 1e-7, 1e-3, 0.5, 1 - 1e-6, 1], dtype)
    solve = jax.jit(lambda y: solve_increasing(lambda x: (x**power, power * x ** (power - 1)), y))
    with branch():
        roots = solve(jnp.asarray(y))
    assert_allclose(roots, y.astype(float) ** (1 / power), 16 * np.finfo(dtype).eps)


def test_hat_kernels_over_several_blocks_and_past_a_nan():
    cop = random_copula(jc.Spline([0.2, 0.5]), jc.Spline([0.7]))
    key, n = jax.random.key(0), 200_001
    u = np.array(cop.sample(key, n))
    levels = np.asarray(open_uniform(key, (2, n), np.float64)).T
    assert_allclose(cop.rosenblatt(u), levels, atol=1e-12)
    first, second = (basis.values(x) for basis, x in zip(cop.bases, u[1:].T, strict=True))
    expected = (first.T / density(cop, u[1:])) @ second
    u[0, 1] = np.nan
    gradient = jax.jit(jax.grad(lambda cop, u: jnp.nansum(cop.logpdf(u))))(cop, u)
    assert_allclose(gradient.coefficients, expected)


@pytest.mark.parametrize(
    "basis", [jc.Spline.for_tails(12), pytest.param(jc.Checkerboard(12), marks=pytest.mark.slow)]
)
def test_quantiles_of_wild_rows_reach_their_levels(basis, dtype):
    rng = np.random.default_rng(0)
    B, u = (rng.random((12, 12)) ** 6).round(2), rng.random((5000, 2), dtype)  # With empty cells.
    u[-5:] = [[1, 1e-30], [0, 0.5], [0.3, 0], [0.3, 1], [np.nan, 0.5]]
    v = np.asarray(jc.Copula(B.astype(dtype), (basis, basis)).hinv1(u))
    assert_array_equal(v[-3:], [0, 1, np.nan])
    rows = basis.values(u[:-1, 0].astype(float)) @ B
    reached = (rows * basis.integrals(v[:-1].astype(float))).sum(axis=1) / (rows @ basis.mass)
    assert_allclose(reached, u[:-1, 1], atol=500 * np.finfo(dtype).eps)


def test_the_mean_at_a_point_beside_a_knot_has_the_slope_of_the_hats():
    basis = jc.Spline.for_tails(24)
    knots = np.array(basis.knots[1:-1], np.float32)
    u = np.concatenate([knots * np.float32(1 + k * 1e-7) for k in range(-9, 10)])
    # Hats reproduce a line from its values at the knots, so the slope is one on both sides.
    line = np.array(basis.knots, np.float32)
    gradient = jax.jit(jax.grad(lambda u: jnp.sum(basis.means(u, u) @ line)))(u)
    assert_allclose(gradient, 1, rtol=1e-3)


def test_a_chain_on_an_accelerator_has_no_loop_that_waits_for_the_data(dtype):
    chain = jc.models.MarkovChain(random_copula(jc.Legendre(3), jc.Cosine(4), dtype=dtype))
    key = jax.random.key(0)
    with accelerator_branch():
        traced = jax.jit(lambda: chain.sample(key, 5, 37)).trace()
    assert "while[" not in str(traced.jaxpr)
    u = np.asarray(traced.lower().compile()())
    levels = np.asarray(open_uniform(key, (5, 37), dtype)).T
    found = chain.copula.hfunc1(np.stack([u[:, :-1], u[:, 1:]], axis=-1))
    assert_allclose(found, levels[:, 1:], atol=16 * np.finfo(dtype).eps)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
@pytest.mark.parametrize("partitionable", [True, False])
def test_a_seed_is_the_keys_first_two_words(impl, partitionable):
    key = jax.random.fold_in(jax.random.key(3, impl=impl), 7)
    with jax.threefry_partitionable(partitionable):
        assert_array_equal(seed(key, 1), jax.random.bits(key, (2,), np.uint32))


def test_the_vectorised_logarithm_is_numpys():
    x = np.r_[np.geomspace(1e-300, 1e300, 999), 1 + np.geomspace(1e-15, 1, 99), 0.5**0.5, 1]
    assert_allclose(jax.jit(logarithm.log)(x), np.log(x), rtol=1e-15)


@pytest.mark.parametrize("basis", [jc.Spline(4), jc.Legendre(4)], ids=str)
def test_a_failed_fit_has_no_quantiles(basis):
    failed = jc.Copula(np.full((4, 4), np.nan), (basis, basis))
    assert np.isnan(failed.hinv1([[0.3, 0.6], [0.3, 0], [0.3, 1]])).all()


@pytest.mark.parametrize(
    "basis", [jc.Spline.for_tails(12), pytest.param(jc.Checkerboard(12), marks=pytest.mark.slow)]
)
def test_the_guide_finds_what_the_search_finds(basis, dtype):
    # Rows that differ wildly, with empty cells, so that the guide often misses.
    rng, n = np.random.default_rng(0), 50_021
    cop = jc.Copula((rng.random((12, 12)) ** 6).round(2).astype(dtype), (basis, basis))
    u = rng.random((n, 2), dtype)
    u[-5:] = [[0.3, 0], [0.3, 1], [np.nan, 0.5], [1, 1e-30], [0, 0.5]]
    assert basis._bulk_inverse(basis, n) and not basis._bulk_inverse(basis, 10_000)
    pieces = np.concatenate([u, u[:9979]]).reshape(6, 10_000, 2)
    expected = np.concatenate([cop.hinv1(piece) for piece in pieces])[:n]
    assert_allclose(cop.hinv1(u), expected, rtol=np.finfo(dtype).eps ** 0.5)


@pytest.mark.slow
def test_the_guide_at_the_most_cells_that_it_serves():
    basis, rng, n = jc.Spline(257), np.random.default_rng(0), 900_000
    cop, u = jc.Copula(1 + rng.random((257, 257)), (basis, basis)), rng.random((n, 2))
    assert basis._bulk_inverse(basis, n)
    assert not basis._bulk_inverse(jc.Spline(258), 10 * n)
    assert_allclose(cop.hinv1(u)[:20_000], cop.hinv1(u[:20_000]), rtol=1e-10)


@pytest.mark.slow
def test_the_guide_under_vmap_and_for_a_failed_fit():
    basis, rng = jc.Spline.for_tails(12), np.random.default_rng(0)
    tables, u = 1 + rng.random((2, 12, 12)), rng.random((50_000, 2))
    tables[1] = np.nan
    found = jax.vmap(lambda B: jc.Copula(B, (basis, basis)).hinv1(u))(tables)
    assert_allclose(found[0, :99], jc.Copula(tables[0], (basis, basis)).hinv1(u[:99]), rtol=1e-10)
    assert np.isnan(found[1]).all()
