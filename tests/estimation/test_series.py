import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcop as jc
from tests.support import assert_derivative, clayton, gauss, legendre_values, skewed

X = skewed(60)
U = stats.rankdata(X, axis=0) / 61
BASES = jc.Legendre(5), jc.Legendre(4)


def raw(x, **options):
    series = {k: options.pop(k) for k in ("order", "uniform_margins") if k in options}
    return jc.fit(x, jc.Series(BASES, valid=False, **{"order": None, **series}), **options)


def products(u):
    return legendre_values(u[:, 0], 5)[:, :, None] * legendre_values(u[:, 1], 4)[:, None, :]


def test_the_two_estimators_of_2014():
    first = raw(U, uniform_margins=False, margins="uniform").copula.A
    assert_allclose(first, products(U).mean(axis=0), atol=1e-14)
    left, right = legendre_values(U[:, 0], 5) - np.eye(5)[0], legendre_values(U[:, 1], 4)
    second = left.T @ (right - np.eye(4)[0]) / 60 + np.outer(np.eye(5)[0], np.eye(4)[0])
    assert_allclose(raw(U, margins="uniform").copula.A, second, atol=1e-14)


def test_rank_rules_and_known_margins():
    x = X.round(1)
    rules = {
        "rank/n": stats.rankdata(x, "max", axis=0) / 60,
        "rank/(n+1)": stats.rankdata(x, axis=0) / 61,
        (stats.norm(), stats.logistic.cdf): np.c_[
            stats.norm.cdf(x[:, 0]), stats.logistic.cdf(x[:, 1])
        ],
    }
    for margins, u in rules.items():
        A = raw(x, uniform_margins=False, margins=margins).copula.A
        assert_allclose(A, products(u).mean(axis=0), atol=1e-14)


def test_the_interval_rule_averages_over_ties():
    x, (t, w) = X.round(0), gauss()
    lower, upper = stats.rankdata(x, "min", axis=0) - 1, stats.rankdata(x, "max", axis=0)
    nodes = (lower[..., None] + (upper - lower)[..., None] * t) / 60
    left, right = (w @ legendre_values(nodes[:, k], size) for k, size in enumerate((5, 4)))
    A = np.asarray(raw(x, uniform_margins=False).copula.A)
    assert_allclose(A, left.T @ right / 60, atol=1e-14)
    assert_allclose(np.r_[A[0, 1:], A[1:, 0]], 0, atol=1e-14)


@pytest.mark.parametrize("uniform_margins", [True, False])
def test_lscv_is_brute_force_leave_one_out(uniform_margins):
    terms = products(U)

    def estimate(rows, n1, n2):
        A = terms[rows].mean(axis=0)
        if uniform_margins:
            A[0, 1:] = A[1:, 0] = 0
        A[n1 + 1 :] = A[:, n2 + 1 :] = 0
        return A

    expected, rows = np.zeros((5, 4)), np.arange(60)
    for order in itertools.product(range(5), range(4)):
        held_out = [np.sum(estimate(rows != i, *order) * terms[i]) for i in rows]
        expected[order] = np.sum(estimate(rows, *order) ** 2) - 2 * np.mean(held_out)
    options = {"uniform_margins": uniform_margins, "margins": "rank/(n+1)"}
    each, common = raw(X, order="lscv_per_axis", **options), raw(X, order="lscv", **options)
    assert_allclose(each.diagnostics["scores"], expected, atol=1e-13)
    best = np.unravel_index(expected.argmin(), expected.shape)
    assert_array_equal(each.diagnostics["order"], best)
    assert_allclose(each.copula.A, estimate(rows, *best), atol=1e-14)
    assert_allclose(common.diagnostics["scores"], expected[range(5), [0, 1, 2, 3, 3]], atol=1e-13)


def test_the_spearman_rule_takes_the_nearest_whole_frequency():
    u = clayton(0.4, 100)

    def fit(size, order):
        series = jc.Series(jc.Trigonometric(size), order=order, valid=False)
        return jc.fit(u, series, margins="uniform")

    A, mu = np.asarray(fit(15, None).copula.A), jc.Trigonometric(15).mu
    rhos = np.array([12 * mu[:p] @ A[:p, :p] @ mu[:p] - 3 for p in range(1, 16, 2)])
    expected = 2 * np.abs(rhos - stats.spearmanr(u).statistic).argmin()
    assert_array_equal(fit(15, "spearman").diagnostics["order"], [expected, expected])


def test_selection_and_projection_under_jit_and_vmap(dtype):
    xs = np.stack([np.random.default_rng(1).random((100, 2)), clayton(0.35, 100), skewed(100)])
    xs, series = xs.astype(dtype), jc.Series(jc.Legendre(7))
    batch = jax.device_get(jax.jit(jax.vmap(lambda x: jc.fit(x, series)))(xs))
    orders = batch.diagnostics["order"][:, 0]
    assert orders.min() < orders.max() < 6
    assert batch.diagnostics["steps"][2] > 0
    for x, A, order in zip(xs, batch.copula.coefficients, orders, strict=True):
        assert_allclose(A, jc.fit(x, series).copula.A, atol=1e-8 if dtype is np.float64 else 1e-3)
        assert not A[order + 1 :].any()
        assert not A[:, order + 1 :].any()


def test_weights_are_frequencies_and_row_order_is_nothing():
    x, rng = X.round(1), np.random.default_rng(0)
    counts = rng.integers(0, 4, 60)
    for margins in ("interval", "rank/n", "rank/(n+1)"):
        a = raw(x, order="lscv", weights=counts, margins=margins)
        b = raw(rng.permutation(np.repeat(x, counts, axis=0)), order="lscv", margins=margins)
        assert_allclose(a.copula.A, b.copula.A, atol=1e-13)
        assert_allclose(a.diagnostics["scores"], b.diagnostics["scores"], atol=1e-13)


def test_swapping_the_columns_transposes_the_fit():
    a, b = (jc.fit(x, jc.Series(jc.Legendre(7))).copula.A for x in (X, X[:, ::-1]))
    assert np.abs(a - a.T).max() > 0.05
    assert_allclose(a, b.T, atol=1e-8)


def test_binned_margins_stay_exact_for_many_rows_in_float32():
    x, basis = skewed(100_003).astype(np.float32), jc.Spline([1e-4, 3e-4, 0.5, 0.9995])
    A = jc.fit(x, jc.Series(basis, order=None, valid=False, uniform_margins=False)).copula.A
    assert_allclose([A[0], A[:, 0]], [np.eye(6)[0]] * 2, atol=1e-5)


@pytest.mark.slow
def test_derivatives_in_weights_and_uniform_inputs():
    rng = np.random.default_rng(0)
    probe = rng.normal(size=(5, 4))

    def loss(x, **options):
        return (raw(x, **options).copula.A * probe).sum()

    def both(z):
        return loss(X, weights=z[:, 2]) + loss(z[:, :2], margins="uniform")

    assert_derivative(both, np.c_[U, 1 + rng.random(60)], rng.normal(size=(60, 3)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.Series(5), "Expected a basis"),
        (lambda: jc.Series(BASES, order="aic"), "order must be"),
        (lambda: jc.Series(BASES, order=-1), "order must be"),
        (lambda: jc.Series(BASES, uniform_margins=False), "valid=False"),
        (lambda: raw(X, order=4), "N \\+ 1 functions"),
        (lambda: raw(np.c_[X, X]), "2 bases for 4 variables"),
        (lambda: jc.fit(np.tile(X, 6), jc.Series(jc.Legendre(11))), "limit.*one-factor"),
    ],
)
def test_bad_options_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
