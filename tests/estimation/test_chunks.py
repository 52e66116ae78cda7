"""Shards are tested in tests/montecarlo/test_devices.py."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcop as jc
from jaxcop.estimation import accumulate
from tests.support import clayton, tolerance

SERIES = jc.Series((jc.Legendre(5), jc.Cosine(4)), valid=False)
U = clayton(0.4, 120) ** [1, 1.3]
# One piece is empty, one has a single row, and one has only weights of zero.
CUTS = [0, 1, 10, 50]
WEIGHTS = np.random.default_rng(0).integers(0, 3, 120) * (np.arange(120) >= 10)


def assert_same(found, expected, atol=1e-11):
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol, atol, strict=True), found, expected)


def test_unequal_chunks_give_the_one_piece_fit(dtype):
    u = U.astype(dtype)
    pieces = zip(np.split(u, CUTS), np.split(WEIGHTS, CUTS), strict=True)
    total = sum(accumulate(rows, SERIES, weights=weights) for rows, weights in pieces)
    expected = jc.fit(u, SERIES, weights=WEIGHTS, margins="uniform")
    assert expected.diagnostics["order"].min() > 0
    assert_same(total.fit(), expected, tolerance(dtype))


def test_given_margins_and_omitted_rows():
    margins = [stats.norm(1, 2), stats.expon()]
    x = np.c_[margins[0].ppf(U[:, 0]), margins[1].ppf(U[:, 1])]
    x[[0, 77], 1] = np.nan
    options = {"margins": margins, "nan_policy": "omit"}
    total = sum(accumulate(rows, SERIES, **options) for rows in np.split(x, CUTS))
    assert_same(total.fit(), jc.fit(x, SERIES, **options))


@pytest.mark.slow
def test_gradients_under_jit_and_faults_give_nan():
    def total(u, weights):
        halves = zip(jnp.split(u, 2), jnp.split(weights, 2), strict=True)
        return sum(accumulate(x, SERIES, weights=w) for x, w in halves).fit().copula.A.sum()

    def at_once(u, weights):
        return np.sum(np.asarray(jc.fit(u, SERIES, weights=weights, margins="uniform").copula.A))

    pieces, weights = jax.jit(jax.value_and_grad(total, (0, 1))), WEIGHTS + 0.5
    value, (by_u, by_weights) = jax.device_get(pieces(U, weights))
    du, dw = 1e-7 * U * (1 - U) * [1, -2], 1e-7 * np.cos(np.arange(120))
    difference = (at_once(U + du, weights + dw) - at_once(U - du, weights - dw)) / 2
    assert_allclose(value, at_once(U, weights), 1e-11)
    assert_allclose(np.sum(by_u * du) + by_weights @ dw, difference, 1e-6)
    for u, w in ((2 * U, weights), (U * [1, 0], weights), (U, -weights), (U, weights / 1000)):
        assert np.isnan(pieces(u, w)[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: accumulate(U, SERIES, margins="interval"), "all the rows at once"),
        (lambda: accumulate(U, jc.Series(jc.Legendre(3), order="spearman")), "all the rows"),
        (lambda: accumulate(U, jc.LogSpline()), "takes a Series"),
        (lambda: accumulate(2 * U, SERIES), "look like raw data"),
        (lambda: accumulate(U * np.nan, SERIES), "missing value"),
        (lambda: accumulate(U[:1], SERIES).fit(), "too few"),
        (lambda: accumulate(U * [1, 0], SERIES).fit(), "Column 1 is constant"),
        (lambda: accumulate(U, SERIES) + accumulate(U, jc.Series(jc.Haar(2))), "same estimator"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_float32_pieces_keep_adding_past_the_last_whole_number():
    with jax.enable_x64(False):
        small, large = (accumulate(U, SERIES, weights=np.full(120, w)) for w in (2.0**-7, 2.0**18))
        total = jax.lax.fori_loop(0, 2**16, lambda _, total: total + small, large)
    for found, start, step in zip(total._sums, large._sums, small._sums, strict=True):
        assert_allclose(found, np.float64(start) + 2**16 * np.float64(step), rtol=2e-7)
