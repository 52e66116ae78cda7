"""The contestants. Each takes raw data and returns a density on `(n, 2)` points."""

from collections.abc import Callable

import numpy as np
import pyvinecopulib as pv
from laws import Array

import jaxcop as jc
from jaxcop import estimation

Density = Callable[[Array], Array]
Method = Callable[[Array], Density]

DEFAULT, RIVAL = "LogSpline", "TLL quadratic"


def ours(estimator: estimation.Estimator) -> Method:
    def method(x: Array) -> Density:
        copula = jc.fit(x, estimator).copula
        return lambda u: np.asarray(copula.pdf(u))

    return method


def tll(degree: str) -> Method:
    """The probit local-likelihood estimator of pyvinecopulib, with its default bandwidth."""
    controls = pv.FitControlsBicop([pv.BicopFamily.tll], nonparametric_method=degree)
    return lambda x: pv.Bicop.from_data(pv.to_pseudo_obs(x), controls).pdf


def selected(x: Array) -> Density:
    """pyvinecopulib's default: the best of its parametric families and constant TLL."""
    return pv.Bicop.from_data(pv.to_pseudo_obs(x)).pdf


def positive_part(x: Array) -> Density:
    raw = jc.fit(x, jc.Series(jc.Legendre(21), valid=False)).copula
    cut = estimation.positive_part(raw)
    return lambda u: np.asarray(cut.pdf(u))


def beta(x: Array) -> Density:
    """The empirical beta copula costs n² a point, so it sits out the larger samples."""
    if len(x) > 500:
        return lambda u: np.full(len(u), np.nan)
    return ours(estimation.EmpiricalBeta())(x)


METHODS = {
    DEFAULT: ours(jc.LogSpline()),
    RIVAL: tll("quadratic"),
    "TLL constant": tll("constant"),
    "Selected family": selected,
    "Series": ours(jc.Series(jc.Legendre(21))),
    "Positive part": positive_part,
    "Likelihood": ours(estimation.MaximumLikelihood(jc.Legendre(10))),
    "Bernstein": ours(estimation.EmpiricalBernstein()),
    "Checkerboard": ours(estimation.EmpiricalCheckerboard()),
    "Beta": beta,
    "Generator": ours(estimation.Generator()),
}
