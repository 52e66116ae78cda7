"""Estimators: from data to a copula."""

from jaxcop.estimation._chunks import SeriesSums, accumulate
from jaxcop.estimation._compare import Comparison, compare
from jaxcop.estimation._empirical import EmpiricalBernstein, EmpiricalBeta, EmpiricalCheckerboard
from jaxcop.estimation._empirical_function import empirical_copula
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._factor import OneFactor
from jaxcop.estimation._fit import fit
from jaxcop.estimation._generator import Generator
from jaxcop.estimation._likelihood import MaximumLikelihood
from jaxcop.estimation._logspline import LogSpline
from jaxcop.estimation._margins import pseudo_obs
from jaxcop.estimation._positive_part import PositivePart, positive_part
from jaxcop.estimation._sample import Sample
from jaxcop.estimation._series import Series
from jaxcop.estimation._tensorspline import TensorSpline

__all__ = [
    "Comparison",
    "EmpiricalBernstein",
    "EmpiricalBeta",
    "EmpiricalCheckerboard",
    "Estimator",
    "Fit",
    "Generator",
    "LogSpline",
    "MaximumLikelihood",
    "OneFactor",
    "PositivePart",
    "Sample",
    "Series",
    "SeriesSums",
    "TensorSpline",
    "accumulate",
    "compare",
    "empirical_copula",
    "fit",
    "positive_part",
    "pseudo_obs",
]
