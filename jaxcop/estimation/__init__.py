"""Estimators: from data to a copula."""

from jaxcop._data.censoring import Censoring
from jaxcop._data.margins import pseudo_obs
from jaxcop._data.sample import Sample
from jaxcop.estimation._compare import Comparison, compare
from jaxcop.estimation._empirical.binned import (
    EmpiricalBernstein,
    EmpiricalBeta,
    EmpiricalCheckerboard,
)
from jaxcop.estimation._empirical.function import empirical_copula
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._fit import fit
from jaxcop.estimation._likelihood.factor import OneFactor
from jaxcop.estimation._likelihood.penalised import MaximumLikelihood
from jaxcop.estimation._logspline.logspline import LogSpline
from jaxcop.estimation._parametric.estimators import Parametric
from jaxcop.estimation._series.chunks import SeriesSums, accumulate
from jaxcop.estimation._series.generator import Generator
from jaxcop.estimation._series.positive_part import PositivePart, positive_part
from jaxcop.estimation._series.series import Series
from jaxcop.estimation._tensorspline.tensorspline import TensorSpline
from jaxcop.estimation._vine.vine import Vine

__all__ = [
    "Censoring",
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
    "Parametric",
    "PositivePart",
    "Sample",
    "Series",
    "SeriesSums",
    "TensorSpline",
    "Vine",
    "accumulate",
    "compare",
    "empirical_copula",
    "fit",
    "positive_part",
    "pseudo_obs",
]
