"""The Student copula on which vines are timed and their tails are judged."""

from typing import NamedTuple

import numpy as np
from scipy import special

FREEDOM = 4.0


class Student(NamedTuple):
    """Drawn by NumPy and SciPy, so that the truth owes nothing to jaxcop."""

    correlation: np.ndarray
    rng: np.random.Generator

    def draw(self, n):
        z = (
            self.rng.normal(size=(n, len(self.correlation)))
            @ np.linalg.cholesky(self.correlation).T
        )
        return special.stdtr(FREEDOM, z / np.sqrt(self.rng.chisquare(FREEDOM, (n, 1)) / FREEDOM))


def student(dim, seed=0):
    """Correlations from a market factor and two others, about 0.2 to 0.8."""
    rng = np.random.default_rng(seed)
    loadings = np.c_[rng.uniform(0.7, 1.5, dim), rng.normal(0, 0.5, (dim, 2))]
    covariance = loadings @ loadings.T + np.eye(dim)
    scale = np.sqrt(np.diag(covariance))
    return Student(covariance / np.outer(scale, scale), rng)
