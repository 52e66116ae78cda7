"""No fit of concrete data fails in silence."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.models import Joint, MarkovChain

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 2)).cumsum(axis=1)


@dataclasses.dataclass(frozen=True)
class Fixed(jc.estimation.Estimator):
    height: float = 1.0
    converged: bool = True

    def estimate(self, sample):
        copula = jc.Copula(jnp.full((1, 1), self.height), (jc.Checkerboard(1),) * 2)
        return jc.Fit(copula, jnp.array(self.converged), sample.nobs, {})


@pytest.mark.parametrize("fit", [jc.fit, Joint.fit, lambda x, how: MarkovChain.fit(x[:, 0], how)])
@pytest.mark.parametrize(
    ("estimator", "message"),
    [(Fixed(np.nan), "Fixed failed: its copula is NaN"), (Fixed(1.0, False), "did not converge")],
)
def test_a_failure_warns_at_the_users_line(fit, estimator, message):
    with pytest.warns(UserWarning, match=message) as caught:
        fit(X, estimator)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_under_a_trace_a_failure_is_data():
    assert not jax.jit(lambda x: jc.fit(x, Fixed(1.0, False)))(X).converged


@pytest.mark.parametrize(
    ("x", "weights"),
    [
        (X, RNG.uniform(500, 3000, 300)),
        (X, RNG.integers(20, 200, 300)),
        (X > 0, RNG.gamma(9, 2, 300)),
        (X.round(), RNG.integers(5000, 30_000, 300, np.int32)),
    ],
    ids=["fractions", "whole numbers", "categories", "both, in int32"],
)
def test_survey_weights_warn_and_the_advice_mends_them(x, weights):
    with pytest.warns(UserWarning, match="effective sample size"):
        jc.fit(x, Fixed(), weights=weights)
    with warnings.catch_warnings(action="error"):
        result = jc.fit(x, Fixed(), weights=weights / (weights**2.0).sum() * weights.sum())
    assert 200 < result.nobs < 300


@pytest.mark.filterwarnings("error")
def test_a_table_of_counts_does_not_warn():
    cells, counts = np.unique(RNG.normal(size=(9000, 2)).round(), axis=0, return_counts=True)
    assert len(cells) > 20 and jc.fit(cells, Fixed(), weights=counts).nobs == 9000
