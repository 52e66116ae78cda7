"""Models built from copulas: many variables, real margins, and time series."""

from jaxcop._copula.factor.copula import FactorCopula
from jaxcop._copula.vine.copula import VineCopula
from jaxcop.models._empirical import EmpiricalMargin
from jaxcop.models._joint import Joint
from jaxcop.models._markov import MarkovChain

__all__ = ["EmpiricalMargin", "FactorCopula", "Joint", "MarkovChain", "VineCopula"]
