"""The contestants. Each takes raw data and returns a density on `(n, 2)` points."""

from collections.abc import Callable

import numpy as np
import pyvinecopulib as pv
from laws import Array

import jaxcop as jc

Density = Callable[[Array], Array]
Method = Callable[[Array], Density]

DEFAULT, RIVAL = "LogSpline", "TLL quadratic"


def ours(estimator: jc.estimation.Estimator) -> Method:
    def method(x: Array) -> Density:
        copula = jc.fit(x, estimator).copula
        return lambda u: np.asarray(copula.pdf(u))

    return method


def tll(degree: str) -> Method:
    """The probit local-likelihood estimator of pyvinecopulib, with its default bandwidth."""
    controls = pv.FitControlsBicop([pv.BicopFamily.tll], nonparametric_method=degree)
    return lambda x: pv.Bicop.from_data(pv.to_pseudo_obs(x), controls).pdf


METHODS = {
    DEFAULT: ours(jc.LogSpline()),
    RIVAL: tll("quadratic"),
    "TLL constant": tll("constant"),
    "Series": ours(jc.Series(jc.Legendre(21))),
}
