"""The margins of other libraries, against SciPy's formulas."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.distributions.transforms import AffineTransform
from scipy import stats

import jaxcop as jc
from jaxcop.models import Joint
from jaxcop.models._margins import as_law

LEVELS = np.array([1e-4, 0.1, 0.45, 0.8, 0.9999])


@pytest.mark.parametrize(
    ("base", "scale", "twin"),
    [
        (lambda: dist.Gamma(2.0), 3.0, stats.gamma(2.0, 2.0, 3.0)),
        (lambda: dist.Weibull(1.0, 1.5), -3.0, stats.weibull_max(1.5, 2.0, 3.0)),
        pytest.param(
            lambda: dist.Beta(2.0, 3.0), 3.0, stats.beta(2, 3, 2.0, 3.0), marks=pytest.mark.slow
        ),
    ],
)
def test_a_shifted_numpyro_margin_keeps_to_its_support(base, scale, twin):
    law = as_law(dist.TransformedDistribution(base(), AffineTransform(2.0, scale)))
    x = np.array([-np.inf, -4.0, 1.0, 2.5, 4.0, 6.0, np.inf])
    with jax.numpy_rank_promotion("allow"):  # NumPyro needs it
        (_, (below, above)), log = jax.jit(lambda x: (law.ends(x), law.log_density(x)))(x)
        quantiles = jax.jit(law.quantile)(LEVELS)
    assert_allclose([below, above], [twin.cdf(x), twin.sf(x)], atol=1e-12)
    assert_allclose(log[1:-1], twin.logpdf(x[1:-1]), atol=1e-6)
    assert_allclose(quantiles, twin.ppf(LEVELS), rtol=1e-9)


def test_a_die_has_whole_quantiles():
    with jax.numpy_dtype_promotion("standard"):  # NumPyro needs it
        found = as_law(dist.DiscreteUniform(1, 6)).quantile(LEVELS)
    assert_array_equal(found, stats.randint(1, 7).ppf(LEVELS))


@pytest.mark.parametrize(
    ("margin", "values", "masses"),
    [
        (stats.binom(2, 0.3, loc=0.1), [0.1, 1.1, 2.1], [0.49, 0.42, 0.09]),
        (
            stats.rv_discrete(values=([0.25, 0.5, 3], [0.2, 0.5, 0.3])),
            [0.25, 0.5, 3],
            [0.2, 0.5, 0.3],
        ),
    ],
)
def test_a_discrete_margin_may_live_off_the_integers(margin, values, masses):
    law, values, total = as_law(margin), np.array(values), np.cumsum(masses)
    lower, upper = law.ends(values)
    assert_allclose([lower.below, upper.below], [total - masses, total], atol=1e-12)
    assert_allclose([end.below for end in law.ends(values + 0.05)], [total] * 2)
    assert_allclose(np.exp(law.log_density(np.r_[values, 0.3])), [*masses, 0])
    assert_allclose(law.quantile(total - 0.01), values)


class Halves:
    """Discrete, and with no way to list its values."""

    def __getattr__(self, name):
        if name not in ("cdf", "ppf", "logpmf"):
            raise AttributeError(name)
        return getattr(stats.poisson(2, loc=0.5), name)


@pytest.mark.parametrize(
    ("margin", "message"),
    [
        (Halves, "not whole"),
        (lambda: dist.Normal(np.zeros(2)).to_event(1), "events of shape"),
        (
            lambda: dist.TransformedDistribution(dist.Poisson(2.0), AffineTransform(1.0, 1.0)),
            "transform of a discrete",
        ),
        (object, "needs a method cdf"),
    ],
)
def test_an_adapter_checks_what_it_assumes(margin, message):
    with pytest.raises(ValueError, match=f"margin of 'a' .*{message}"):
        Joint(jc.reference.Frank(3.0), {"a": margin(), "b": stats.norm()})
