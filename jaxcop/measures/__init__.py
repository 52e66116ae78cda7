"""Measures of dependence."""

from jaxcop.measures._concordance import kendall_tau, spearman_rho

__all__ = ["kendall_tau", "spearman_rho"]
