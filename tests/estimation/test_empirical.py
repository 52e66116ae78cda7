import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.estimation import (
    EmpiricalBernstein,
    EmpiricalBeta,
    EmpiricalCheckerboard,
    empirical_copula,
    positive_part,
)
from tests.support import assert_derivative, density, gauss, skewed, tolerance

POINTS = np.random.default_rng(1).random((9, 2))


def cell_shares(x, size):
    """For each column, `(n, size)`: how a row's interval of ranks falls on equal cells."""
    edges = np.linspace(0, 1, size + 1) * len(x)
    lower, upper = stats.rankdata(x, "min", axis=0) - 1, stats.rankdata(x, "max", axis=0)
    return (
        np.diff(np.clip(edges, lower.T[..., None], upper.T[..., None]))
        / (upper - lower).T[..., None]
    )


def assert_valid(copula, atol):
    B = np.asarray(copula.coefficients)
    assert B.min() >= 0
    for axis in range(B.ndim):
        margin = np.moveaxis(B, axis, 0).reshape(len(B), -1).mean(axis=1)
        np.testing.assert_allclose(margin, 1, atol=atol)


def test_checkerboard_spreads_ties_and_weights_over_cells(dtype):
    x = np.c_[skewed(23), np.arange(23) % 4].round().astype(dtype)
    weights = np.arange(23) % 3
    copula = jc.fit(x, EmpiricalCheckerboard(5), weights=weights).copula
    shares = cell_shares(np.repeat(x, weights, axis=0), 5)
    expected = np.einsum("ni,nj,nk->ijk", *shares) * 125 / weights.sum()
    assert copula.coefficients.dtype == dtype
    np.testing.assert_allclose(copula.coefficients, expected, atol=tolerance(dtype))
    assert_valid(copula, tolerance(dtype))


def test_known_margins_are_ranked_all_the_same():
    u = stats.norm.cdf(skewed(23))
    known, ranked = (jc.fit(u, EmpiricalBernstein(5), margins=m) for m in ("uniform", "interval"))
    np.testing.assert_allclose(known.copula.coefficients, ranked.copula.coefficients, atol=1e-12)


def test_beta_is_the_mean_of_the_laws_of_order_statistics():
    x = skewed(12)
    ranks = stats.rankdata(x, axis=0)[:, None]
    expected = stats.beta.pdf(POINTS, ranks, 13 - ranks).prod(axis=-1).mean(axis=0)
    np.testing.assert_allclose(density(jc.fit(x, EmpiricalBeta()).copula, POINTS), expected)


def test_beta_takes_its_size_from_the_weights(dtype):
    x = skewed(12).round(1).astype(dtype)
    weights = np.array([[0, 2, 1] * 4, [0, 2, 0] * 3 + [1, 0, 0], [2] * 12], dtype)
    batch = jax.jit(jax.vmap(lambda w: jc.fit(x, EmpiricalBeta(), weights=w)))(weights)
    np.testing.assert_array_equal(batch.converged, [True, True, False])
    for B, w in zip(batch.copula.coefficients[:2], weights, strict=False):
        rows = np.repeat(x, w.astype(int), axis=0)
        a, b = cell_shares(rows, len(rows))
        expected = density(jc.Copula(a.T @ b * len(rows), (jc.Bernstein(len(rows)),) * 2), POINTS)
        found = density(jc.Copula(B, batch.copula.bases), POINTS)
        np.testing.assert_allclose(found, expected, atol=tolerance(dtype))
    assert jc.fit(x, EmpiricalBeta(), weights=weights[2]).copula.bases[0].size == 24


def test_sizes_past_the_limits_are_refused():
    x = np.random.default_rng(0).random((257, 3))
    with pytest.raises(ValueError, match=r"at most 256 .* EmpiricalBernstein"):
        jc.fit(x, EmpiricalBeta())
    with pytest.raises(ValueError, match="OneFactor"):
        jc.fit(x, EmpiricalCheckerboard(257))
    with pytest.raises(ValueError, match="whole number"):
        EmpiricalBernstein(2.5)


@pytest.mark.parametrize("kind", [EmpiricalCheckerboard, EmpiricalBernstein])
def test_the_chosen_size_minimises_leave_one_out_error(kind):
    x, n = skewed(48), 48
    result = jc.fit(x, kind())
    sizes, scores = (np.asarray(result.diagnostics[name]) for name in ("sizes", "scores"))
    nodes, w = gauss(np.linspace(0, 1, n + 1), 8)
    ranks = stats.rankdata(x, axis=0).astype(int).T - 1
    for size, score in zip(sizes[:7], scores, strict=False):
        functions = size * type(result.copula.bases[0])(size).values(nodes)
        kernels = cell_shares(x, size) @ functions.T
        means = (kernels * w).reshape(2, n, n, -1).sum(axis=-1) * n
        a, b = (mean[:, rank] - 1 for mean, rank in zip(means, ranks, strict=True))
        left_out = 1 + (np.sum(a * b) - np.trace(a * b)) / (n * (n - 1))
        square = w @ (kernels[0].T @ kernels[1] / n) ** 2 @ w
        assert score == pytest.approx(square - 2 * left_out, abs=1e-6)
    size = int(result.diagnostics["size"])
    assert 1 < size == sizes[scores.argmin()]
    given = jc.fit(x, kind(size)).copula
    np.testing.assert_allclose(density(result.copula, POINTS), density(given, POINTS), atol=1e-11)


def test_selection_is_batched_in_four_dimensions_and_float32():
    z = np.random.default_rng(0).normal(size=(2, 200, 5)).astype(np.float32)
    xs = z[..., 1:] + np.array([0, 2], np.float32)[:, None, None] * z[..., :1]
    with jax.enable_x64(False):
        batch = jax.jit(jax.vmap(lambda x: jc.fit(x, EmpiricalCheckerboard())))(xs)
    assert batch.diagnostics["size"][0] <= 2 < batch.diagnostics["size"][1]
    assert_valid(jc.Copula(np.asarray(batch.copula.coefficients)[1], batch.copula.bases), 1e-4)


def test_derivative_in_the_weights():
    x, (weights, direction) = skewed(20), np.random.default_rng(0).random((2, 20))
    assert_derivative(
        lambda w: jc.spearman_rho(jc.fit(x, EmpiricalBernstein(4), weights=w).copula),
        weights,
        direction,
    )


def test_empirical_copula_counts_rows(dtype):
    x = skewed(30).round(1).astype(dtype)
    ranks = stats.rankdata(x, "max", axis=0)
    steps = np.random.default_rng(0).integers(-1, 33, (4, 25, 2))
    expected = (ranks <= steps[..., None, :]).all(axis=-1).mean(axis=-1)
    u = (steps / 30).astype(dtype)
    np.testing.assert_allclose(empirical_copula(x, u), expected, atol=1e-6)
    batched = jax.jit(jax.vmap(empirical_copula))(np.stack([x, x * np.nan]), u[:2])
    np.testing.assert_allclose(batched, [expected[0], expected[1] * np.nan], atol=1e-6)


def test_empirical_copula_by_the_interval_rule_is_the_finest_checkerboard():
    x = skewed(12).round()
    expected = jc.fit(x, EmpiricalCheckerboard(12)).copula.cdf(POINTS)
    np.testing.assert_allclose(empirical_copula(x, POINTS, margins="interval"), expected)
    assert jnp.isnan(empirical_copula(x, [np.nan, 0.5]))
    with pytest.raises(ValueError, match="one column for each"):
        empirical_copula(x, [0.5])


def test_positive_part_integrates_to_one():
    A = np.array([[1, 0, 0], [0, 0.9, 0.4]])
    signed = jc.from_matrix(A, (jc.Legendre(2), jc.Cosine(3)), check=False)
    grid = np.stack(np.meshgrid(*[np.arange(0.5, 400) / 400] * 2), axis=-1).reshape(-1, 2)
    cut, expected = positive_part(signed), np.maximum(density(signed, grid), 0)
    assert cut.mass > 1.05
    np.testing.assert_allclose(cut.pdf(grid), expected / expected.mean(), 2e-5, 1e-12)
    assert signed.cdf([0.1, 0.1]) < 0 == cut.cdf([0.1, 0.1])
    assert cut.logpdf([0.1, 0.1]) == -np.inf
