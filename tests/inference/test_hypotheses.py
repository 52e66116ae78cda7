"""Each test's statistic against NumPy, and its p-values under the null and an alternative."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
from numpy.polynomial import legendre
from numpy.testing import assert_allclose
from scipy import stats

import jaxcop as jc
from jaxcop import inference
from jaxcop.inference._goodness import _pair_coefficients
from jaxcop.inference._independence import _evidence, _polynomials
from jaxcop.inference._results import conclude
from jaxcop.inference._terms import distance, groups, term_sums
from tests.support import clayton, gauss, random_copula, skewed, tolerance
from tests.test_accelerators import lower_for_cuda

KEY = jax.random.key(0)
ROWS, REPLICATIONS, RESAMPLES = 60, 400, 19
WEIGHTS = 1 / (np.arange(1, 7) * np.arange(2, 8))
CLAYTON = np.stack([clayton(0.4, ROWS, seed) for seed in range(REPLICATIONS)])


def study(test, null, alternative, **options):
    """Check size, power and a faulty sample in one compiled batch; return the alternative's."""
    xs = np.stack([alternative, alternative, *null])
    xs[1, 3, 1] = np.nan
    batch = jax.vmap(lambda x, key: test(x, key=key, resamples=RESAMPLES, **options))
    result = jax.device_get(jax.jit(batch)(xs, jax.random.split(KEY, len(xs))))
    assert result.pvalue[0] == result.pvalue.dtype.type(1 / (RESAMPLES + 1))
    assert np.isnan([result.statistic[1], result.pvalue[1]]).all()
    assert_size(result.pvalue[2:])
    return jax.tree.map(lambda leaf: leaf[0], result)


def assert_size(pvalues):
    """Under the null the 20 possible p-values are equally likely, above all the smallest."""
    ranks = np.round(pvalues * (RESAMPLES + 1)).astype(int) - 1
    assert stats.binomtest(np.sum(ranks == 0), len(ranks), 0.05).pvalue > 0.01
    assert stats.chisquare(np.bincount(ranks // 4, minlength=5)).pvalue > 0.002


@pytest.mark.parametrize(("replications", "size"), [(400, 0.09), (400, 0.02), (200, 0.11)])
def test_the_check_of_size_notices_a_wrong_one(replications, size):
    pvalues = np.arange(replications) % 20 / 20 + 0.05
    assert_size(pvalues)
    # Only the first fifth is changed, and within itself.
    first = np.flatnonzero(pvalues < 0.21)
    pvalues[first] = np.where(np.arange(len(first)) < size * replications, 0.05, 0.1)
    with pytest.raises(AssertionError):
        assert_size(pvalues)


def rank_features(x):
    """The means of Legendre's polynomials of degree 1 to 6 over each rank interval."""
    primitive = legendre.legint(np.diag(np.sqrt(2 * np.arange(7) + 1))[:, 1:])
    lower, upper = stats.rankdata(x, "min", axis=0) - 1, stats.rankdata(x, "max", axis=0)
    a, b = 2 * lower / len(x) - 1, 2 * upper / len(x) - 1
    return ((legendre.legval(b, primitive) - legendre.legval(a, primitive)) / (b - a)).T


def rank_coefficients(x):
    first, second = rank_features(x)
    return first.T @ second / len(x)


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_independence_with_ties_finds_a_dependence_that_is_not_monotone(dtype):
    null = np.random.default_rng(0).integers(0, [5, 9], (REPLICATIONS, ROWS, 2)).astype(dtype)
    t = np.arange(ROWS, dtype=dtype) % 3 - 1
    result = study(jc.independence_test, null, np.c_[t, t**2], max_order=4)
    assert result.statistic.dtype == dtype
    assert result.diagnostics == {"order": 2, "interaction": 2}


@pytest.mark.slow
def test_independence_finds_three_variables_that_are_independent_in_pairs():
    null = np.random.default_rng(1).normal(size=(REPLICATIONS, ROWS, 3))
    x = null[0].copy()
    x[:, 2] = np.abs(x[:, 2]) * np.sign(x[:, 0] * x[:, 1])
    result = study(jc.independence_test, null, x, max_order=2)
    assert result.diagnostics == {"order": 1, "interaction": 3}


def test_independence_of_order_one_is_the_exact_spearman_test():
    x = np.array([[1, 2, 2, 4, 5, 7, 9], [3, 1, 4, 4, 2, 8, 6]]).T
    a, b = (stats.rankdata(x, axis=0) - 4).T
    exact = np.mean(np.abs(np.array(list(itertools.permutations(b))) @ a) >= abs(a @ b))
    result = jc.independence_test(x, KEY, resamples=9999, max_order=1)
    assert abs(result.pvalue - exact) < 3 * np.sqrt(exact * (1 - exact) / 9999)
    z2 = 6 * stats.spearmanr(x).statistic ** 2
    assert_allclose(result.statistic, -stats.chi2.logsf(z2, 1), rtol=0.05)
    # Only ranks matter, and incomplete rows can be left out.
    frame = {"a": np.exp([*x[:, 0], 1]), "b": [*x[:, 1], np.nan]}
    again = jc.independence_test(frame, KEY, resamples=9999, max_order=1, nan_policy="omit")
    assert (again.statistic, again.pvalue) == (result.statistic, result.pvalue)


def test_the_evidence_is_near_the_chi_squared_tail():
    """It only ranks candidates. It is worst, 6% too high, at one degree of freedom."""
    df, tail = np.meshgrid([1.0, 4, 36, 144], [1e-2, 1e-6, 1e-100])
    assert_allclose(jax.jit(_evidence)(stats.chi2.isf(tail, df), df), -np.log(tail), rtol=0.06)


def test_the_polynomials_stop_at_the_number_of_distinct_values(dtype):
    u = np.repeat([0.05, 0.3, 0.6, 0.85], [2, 8, 4, 6]).astype(dtype)
    values = np.asarray(jax.jit(_polynomials, static_argnums=1)(u, 6))
    assert_allclose(values.T @ values / 20, np.diag([1, 1, 1, 0, 0, 0]), atol=tolerance(dtype))


def test_terms_are_products_over_every_subset():
    features, terms = np.random.default_rng(0).normal(size=(9, 5, 2)), groups(5, 2)
    assert [len(group.subsets) for group in terms] == [10, 10, 5, 1]
    found = jax.jit(lambda features: [term_sums(group, features) for group in terms])(features)
    for group, sums in zip(terms, found, strict=True):
        products = [
            [features[:, i, m - 1].prod(axis=1) for m in group.degrees] for i in group.subsets
        ]
        assert_allclose(sums, np.sum(products, axis=-1), atol=1e-12)


def test_the_distance_is_anderson_and_darlings():
    cop, (x, w) = random_copula(jc.Legendre(4), jc.Legendre(3)), gauss()
    grid = np.stack(np.meshgrid(x, x, indexing="ij"), axis=-1)

    @jax.jit
    def both(cop):
        A = _pair_coefficients(cop, 6)
        return A.reshape(6, 6), distance(groups(2, 6), [A[None]]), cop.cdf(grid)

    A, found, cdf = jax.device_get(both(cop))
    assert_allclose(A, np.pad(cop.coefficients[1:, 1:], ((0, 3), (0, 4))), atol=1e-11)
    w = w / (x * (1 - x))
    assert_allclose(found, w @ (cdf - np.outer(x, x)) ** 2 @ w)


def test_draws_that_equal_the_statistic_but_for_rounding_count(dtype):
    statistic = dtype(0.3)
    null = np.array([0.1, 0.29, np.nextafter(statistic, dtype(0)), 0.7], dtype)
    assert jax.jit(conclude)(statistic, null, True).pvalue == dtype(3 / 5)


def test_quadrant_dependence():
    null = np.random.default_rng(2).random((REPLICATIONS, 64, 3))
    x = np.c_[null[0, :, 0], skewed(64) * [1, -1]]
    result = study(inference.quadrant_dependence_test, null, x)
    below = stats.rankdata(x, axis=0).T[:, None] <= np.arange(4, 64, 4)[:, None]
    r = [np.corrcoef(a, b)[:15, 15:] for a, b in itertools.combinations(below, 2)]
    assert_allclose(result.statistic, 64 * np.mean(np.minimum(r, 0) ** 2))


def test_equality():
    def test(x, **options):
        return inference.equality_test([x[:15], 5 * x[15:35] + 2, x[35:] ** 3], **options)

    x = clayton(0.6, ROWS)
    x[35:, 0] *= -1
    result = study(test, CLAYTON, x)
    parts = np.split(x, [15, 35])
    sizes, A = list(map(len, parts)), np.array(list(map(rank_coefficients, parts)))
    gaps = A - np.average(A, axis=0, weights=sizes)
    assert_allclose(result.statistic, sizes @ (WEIGHTS @ gaps**2 @ WEIGHTS))


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_exchangeability(dtype):
    t = np.random.default_rng(0).random(ROWS)
    x = np.c_[t, (t + 0.25) % 1].astype(dtype)
    result = study(inference.exchangeability_test, CLAYTON.astype(dtype), x)
    A = rank_coefficients(x)
    expected = ROWS * WEIGHTS @ ((A - A.T) / 2) ** 2 @ WEIGHTS
    assert_allclose(result.statistic, expected, tolerance(dtype))


@pytest.mark.slow
def test_exchangeability_of_three_variables_sees_unequal_pairs():
    rng = np.random.default_rng(3)
    null = rng.normal(size=(REPLICATIONS, ROWS, 3)) + rng.normal(size=(REPLICATIONS, ROWS, 1))
    study(inference.exchangeability_test, null, np.c_[clayton(0.7, ROWS), rng.random(ROWS)])


def test_fit_of_a_given_copula_with_ties():
    null, x = np.floor(8 * CLAYTON), np.floor(8 * (1 - clayton(0.8, ROWS)))
    study(inference.goodness_of_fit_test, null, x, model=jc.reference.Clayton(4 / 3))


@pytest.mark.slow
def test_fit_of_a_family():
    x = 1 - clayton(0.6, ROWS)
    result = study(inference.goodness_of_fit_test, CLAYTON, x, model=jc.reference.Clayton)
    large = clayton(float(result.diagnostics["tau"]), 100_000)
    assert abs(stats.spearmanr(large).statistic - stats.spearmanr(x).statistic) < 0.005


def fgm(theta):
    """Samples from `uv + θ u(1 − u) v(1 − v)`, which both of the next two models hold."""
    u, w = np.random.default_rng(4).random((2, REPLICATIONS // 2, ROWS))
    a = theta * (1 - 2 * u)
    return np.stack([u, 2 * w / (1 + a + np.sqrt((1 + a) ** 2 - 4 * a * w))], axis=-1)


@pytest.mark.slow
def test_fit_of_an_estimator():
    model = jc.Series(jc.Legendre(2), order=None)
    result = study(inference.goodness_of_fit_test, fgm(0.5), clayton(0.7, ROWS), model=model)
    assert result.diagnostics["converged"]


@pytest.mark.slow
def test_the_generator_test_compares_two_estimates_of_rho():
    x, small = clayton(0.8, ROWS), jc.estimation.Generator(jc.Legendre(2))
    result = study(inference.generator_test, fgm(0.7), x, estimator=small)
    rho_np, rho_sp = (result.diagnostics[name] for name in ("rho_np", "rho_sp"))
    assert_allclose(rho_np, 1.5 * stats.kendalltau(*x.T).statistic)
    # The model is then the FGM family, whose ρ is at most 1/3.
    assert_allclose([rho_sp, result.statistic], [1 / 3, rho_np - 1 / 3], atol=1e-3)


def test_they_lower_for_cuda():
    def tests(x):
        return jc.independence_test(x, KEY), inference.equality_test([x[:20], x[20:]], KEY)

    with jax.enable_x64(False):
        assert "dot_general" in lower_for_cuda(tests, np.zeros((ROWS, 3), np.float32))


X = skewed(20)
TESTS = {
    "independence": jc.independence_test,
    "quadrant": inference.quadrant_dependence_test,
    "exchangeability": inference.exchangeability_test,
    "equality": lambda x, **options: inference.equality_test([X, x], **options),
    "goodness": partial(inference.goodness_of_fit_test, model=jc.reference.Frank),
    "generator": inference.generator_test,
}


@pytest.mark.parametrize("name", TESTS)
def test_bad_data_and_options(name):
    for change, message in [
        ({"x": np.r_[X, [[0, np.nan]]]}, "[Cc]olumn 1"),
        ({"x": X * [1, 0]}, "constant"),
        ({"x": X[:1]}, "rows"),
        ({"resamples": 0}, "resamples must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            TESTS[name](**{"x": X, "key": KEY, **change})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.independence_test(X, 0), "key must be"),
        (lambda: inference.exchangeability_test(X, 0), "key must be"),
        (lambda: jc.independence_test(skewed(1001).T, KEY), r"x\.T"),
        (lambda: jax.jit(partial(jc.independence_test, nan_policy="omit"))(X, KEY), "under jit"),
        (lambda: inference.exchangeability_test(X[:9], KEY), "at least 10"),
        (lambda: inference.equality_test(X, KEY), "list of two or more"),
        (lambda: inference.equality_test([X, np.c_[X, X]], KEY), "same variables"),
        (lambda: inference.equality_test([X, X[:5]], KEY), r"samples\[1\]"),
        (lambda: inference.generator_test(np.c_[X, X], KEY), "two variables"),
        (lambda: inference.generator_test(X, KEY, jc.LogSpline()), "Generator"),
    ],
)
def test_misuse(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: "clayton", "must be a copula"),
        (lambda: jc.reference.Student.from_tau, "τ alone"),
        (lambda: jc.Series, "pass an instance"),
        (lambda: jc.Series(jc.Legendre(3), valid=False), "signed density"),
        (lambda: jc.reference.Clayton(2.0, dim=3), "3 variables"),
    ],
)
def test_bad_models(model, message):
    with pytest.raises(ValueError, match=message):
        inference.goodness_of_fit_test(X, model(), KEY)
