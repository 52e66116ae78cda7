import dataclasses
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from jaxcop import estimation
from jaxcop.estimation import EmpiricalBernstein, EmpiricalCheckerboard, compare
from tests.support import clayton, skewed

KEY = jax.random.key(0)


def test_leaving_one_out_of_a_table_of_counts():
    counts = np.array([[7, 2], [3, 5]])
    x = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], counts.ravel(), axis=0)
    methods = {"independence": EmpiricalBernstein(1), "smooth": EmpiricalBernstein(4)}
    result = jax.device_get(compare(x, methods, KEY, folds=17))
    edges = np.array([[0, 9, 17], [0, 10, 17]]) / 17
    scores = []
    for i, row in enumerate(x):
        lower, upper = edges[[0, 1], row], edges[[0, 1], row + 1]
        copula = jc.fit(np.delete(x, i, axis=0), methods["smooth"]).copula
        scores.append(np.log(float(copula.probability(lower, upper)) / np.prod(upper - lower)))
    np.testing.assert_allclose(result.log_likelihood, [0, np.mean(scores)], atol=1e-12)
    error = np.std(scores, ddof=1) / 17**0.5
    np.testing.assert_allclose(result.standard_error, [0, error], atol=1e-12)
    assert result.difference_error[1 - result.best] == pytest.approx(error)
    assert result.difference[1 - result.best] == pytest.approx(-abs(np.mean(scores)))
    assert re.search(r"smooth +-?\d\.\d{4} ± ", repr(result))


@pytest.mark.slow
def test_overfitting_loses_also_in_a_batch():
    x = clayton(0.5, 100).astype(np.float32)
    methods = [EmpiricalCheckerboard(30), EmpiricalBernstein(8)]
    result = compare(x, methods, KEY)
    assert result.log_likelihood[0] == -np.inf and result.best == 1
    traced = jax.jit(jax.vmap(lambda x: compare(x, methods, KEY)))
    batch = jax.device_get(traced(np.stack([x, x * np.nan])))
    np.testing.assert_allclose(batch.log_likelihood[0], result.log_likelihood, rtol=1e-4)
    assert np.isnan(batch.log_likelihood[1]).all() and not batch.converged[1].any()


def test_ties_are_scored_by_box_for_every_kind_of_model():
    clayton_copula = jc.reference.Clayton(2.0)

    class OnlyDensity(NamedTuple):
        inner: jc.AbstractCopula

        def logpdf(self, u):
            return self.inner.logpdf(u)

    @dataclasses.dataclass(frozen=True)
    class Fixed(estimation.Estimator):
        wrap: Callable

        def estimate(self, sample):
            return jc.Fit(self.wrap(clayton_copula), jnp.array(True), sample.nobs, {})

    x = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], [8, 2, 2, 8], axis=0)
    both = 7**-0.5  # C(½, ½)
    expected = 0.8 * np.log(4 * both) + 0.2 * np.log(4 * (0.5 - both))
    own, foreign = compare(x, [Fixed(lambda cop: cop), Fixed(OnlyDensity)], KEY).log_likelihood
    assert own == pytest.approx(expected, abs=1e-6) and foreign == pytest.approx(expected, abs=0.03)


def test_omitted_rows_count_for_nothing():
    x, methods = clayton(0.5, 100).astype(np.float32), [EmpiricalBernstein(8)]
    weighted = compare(x, methods, KEY, weights=np.arange(100) > 4)
    x[:5, 1] = np.nan
    omitted = compare(x, methods, KEY, nan_policy="omit")
    np.testing.assert_allclose(omitted.log_likelihood, weighted.log_likelihood, equal_nan=False)


def test_bad_options_are_refused():
    with pytest.raises(ValueError, match="folds"):
        compare(skewed(20), [None], KEY, folds=1)
    with pytest.raises(ValueError, match="list or dict"):
        compare(skewed(20), jc.LogSpline(), KEY)


def test_it_lowers_for_cuda_at_full_precision_with_the_other_functions_of_data():
    """The estimators themselves are lowered in tests/test_accelerators.py."""

    def everything(x):
        cut = estimation.positive_part(jc.fit(x, jc.Series(jc.Cosine(3), valid=False)).copula)
        return compare(x, [EmpiricalBernstein()], KEY), estimation.empirical_copula(x, x), cut

    with jax.enable_x64(False):
        traced = jax.jit(jax.vmap(everything)).trace(np.zeros((2, 40, 2), np.float32))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)
