"""Estimators: from data to a copula."""

from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._fit import fit
from jaxcop.estimation._logspline import LogSpline
from jaxcop.estimation._margins import pseudo_obs
from jaxcop.estimation._sample import Sample
from jaxcop.estimation._series import Series

__all__ = [
    "Estimator",
    "Fit",
    "LogSpline",
    "Sample",
    "Series",
    "fit",
    "pseudo_obs",
]
