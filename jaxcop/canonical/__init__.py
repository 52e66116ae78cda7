"""Canonical analysis: `c(u, v) = 1 + Σ ρₙ aₙ(u) bₙ(v)` (Cuadras, Diaz & Salvo-Garrido 2020)."""

from jaxcop.canonical._expansion import (
    correlations,
    explained_share,
    functions,
    maximal_correlation,
    principal_coordinates,
    rank,
)
from jaxcop.canonical._reduction import diagonal_fit, reduce_rank

__all__ = [
    "correlations",
    "diagonal_fit",
    "explained_share",
    "functions",
    "maximal_correlation",
    "principal_coordinates",
    "rank",
    "reduce_rank",
]
