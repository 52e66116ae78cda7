"""Measures of dependence, and of the distance between copulas."""

from jaxcop.measures._concordance import (
    blomqvist_beta,
    gini_gamma,
    kendall_tau,
    multivariate_spearman,
    spearman_footrule,
    spearman_rho,
)
from jaxcop.measures._dependence import (
    chatterjee_xi,
    hoeffding_phi2,
    mutual_information,
    pearson_phi2,
)
from jaxcop.measures._distances import affinity, association, chi_square_distance, sup_distance
from jaxcop.measures._regions import high_probability_region
from jaxcop.measures._tails import tail_concentration, tail_matrix

__all__ = [
    "affinity",
    "association",
    "blomqvist_beta",
    "chatterjee_xi",
    "chi_square_distance",
    "gini_gamma",
    "high_probability_region",
    "hoeffding_phi2",
    "kendall_tau",
    "multivariate_spearman",
    "mutual_information",
    "pearson_phi2",
    "spearman_footrule",
    "spearman_rho",
    "sup_distance",
    "tail_concentration",
    "tail_matrix",
]
