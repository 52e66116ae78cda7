"""Standard errors, confidence intervals and hypothesis tests."""

from jaxcop.inference._bands import density_band, density_variance
from jaxcop.inference._bootstrap import bootstrap
from jaxcop.inference._comparison import equality_test, exchangeability_test
from jaxcop.inference._goodness import generator_test, goodness_of_fit_test
from jaxcop.inference._independence import independence_test, quadrant_dependence_test
from jaxcop.inference._results import Interval, TestResult

__all__ = [
    "Interval",
    "TestResult",
    "bootstrap",
    "density_band",
    "density_variance",
    "equality_test",
    "exchangeability_test",
    "generator_test",
    "goodness_of_fit_test",
    "independence_test",
    "quadrant_dependence_test",
]
