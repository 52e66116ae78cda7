import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcop as jc
from tests.support import skewed

X = skewed(40)
SERIES = jc.Series(jc.Legendre(4), valid=False)


def changed(index, value, x=X):
    x = x.copy()
    x[index] = value
    return x


def test_pseudo_obs_are_average_ranks(dtype):
    x = np.r_[X.round(1), [[0.0, -0.0], [-0.0, 0.0]]].astype(dtype)
    expected = stats.rankdata(x, axis=0) / 43
    for ranks in (jc.pseudo_obs(x), jax.jit(jc.pseudo_obs)(x)):
        assert ranks.dtype == dtype
        assert_allclose(ranks, expected, rtol=4 * np.finfo(dtype).eps)


def test_large_offsets_lose_no_ranks_with_x64_off():
    order = np.random.default_rng(0).permutation(30)
    with jax.enable_x64(False):
        for x in (2**60 + np.c_[order, -order], 1e9 + 1e-3 * np.c_[order, -order]):
            assert_allclose(jc.pseudo_obs(x)[:, 0], (order + 1) / 31, rtol=1e-6)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (changed((3, 1), np.nan), {}, 'Column 1 .*row 3.*nan_policy="omit"'),
        (changed((5, 0), -np.inf), {}, "Column 0 is infinite in row 5"),
        (changed((..., 1), 7.0), {}, "Column 1 is constant"),
        ([[1, "a"], [2, "b"], [3, "c"]], {}, "Column 1 is not numeric"),
        (X + 0j, {}, "Column 0 is not numeric"),
        (X[:1], {}, "Too few rows"),
        (X[:, 0], {}, r"shape \(n, d\)"),
        (X.T, {}, "transposed"),
        (X, {"weights": changed(2, -1, np.ones(40))}, r"weights\[2\] is -1"),
        (X, {"weights": np.ones(39)}, r"shape \(40,\)"),
        (X, {"weights": np.zeros(40)}, "Too few rows"),
        (X, {"weights": np.full(40, 1 / 40)}, "frequencies"),
        (X, {"margins": "uniform"}, "Column 1 .*raw data"),
        (X, {"margins": "ranks"}, "margins must be"),
        (X, {"nan_policy": "drop"}, "nan_policy must be"),
    ],
)
def test_concrete_faults_are_named(x, options, message):
    with pytest.raises(ValueError, match=message):
        jc.fit(x, SERIES, **options)


def test_traced_faults_spoil_only_their_replication():
    xs = [X, changed((3, 1), np.nan), changed((3, 1), np.inf), changed((..., 0), 1.0), X, X]
    weights = changed((4, 0), -1, changed(5, 0, np.ones((6, 40))))
    batch = jax.jit(jax.vmap(lambda x, w: jc.fit(x, SERIES, weights=w)))(np.stack(xs), weights)
    assert_array_equal(batch.converged, [True] + [False] * 5)
    assert np.isnan(batch.copula.A[1:]).all()
    assert_allclose(batch.copula.A[0], jc.fit(X, SERIES).copula.A, atol=1e-13)


def test_omitted_rows_are_gone():
    x, expected = changed((3, 1), np.nan), jc.fit(np.delete(X, 3, axis=0), SERIES)
    for result in (
        jc.fit(x, SERIES, nan_policy="omit"),
        jc.fit(x, SERIES, weights=changed(3, 0, np.ones(40))),
        jax.jit(lambda x: jc.fit(x, SERIES, nan_policy="omit"))(x),
    ):
        assert result.nobs == 39
        assert_allclose(result.copula.A, expected.copula.A, atol=1e-13)
    ranks = np.asarray(jc.pseudo_obs(x, nan_policy="omit"))
    assert np.isnan(ranks[3]).all()
    assert_allclose(np.delete(ranks, 3, 0), stats.rankdata(np.delete(X, 3, 0), axis=0) / 40)
