"""What a fit of concrete data tells the user, who would otherwise have to look for it."""

import jax
import numpy as np

from jaxcop._data.sample import Sample
from jaxcop._util.arrays import has_values
from jaxcop._util.host import detach
from jaxcop._util.warn import warn
from jaxcop.estimation._estimator import Estimator, Fit

# Weights that are not counts do little harm up to this mean.
_HARMLESS_WEIGHT = 3
# In fewer rows than this, a table of counts can have a new value in each.
_SMALL_TABLE = 20


def check_weights(weights: np.ndarray, sample: Sample | None) -> None:
    """Refuse too small a total. Warn of a large one unless `sample` is a table of counts."""
    weights = weights[weights > 0]
    rows, total = len(weights), weights.sum()
    if total < 2:
        raise ValueError(
            f"The weights sum to {total:.6g}, which is too few observations. Weights are "
            "frequencies: scale them to sum to the sample size."
        )
    if sample is None or total <= _HARMLESS_WEIGHT * rows or rows < _SMALL_TABLE:
        return
    if (weights % 1).any() or (has_values(sample) and not _is_tabulated(detach(sample))):
        warn(
            f"Weights are frequencies, so these {rows:,} rows count as {total:,.0f} observations, "
            "and the fit will follow their noise. If they are survey or importance weights, scale "
            f"them to the effective sample size of {total**2 / (weights @ weights):,.0f}: pass "
            "weights=w / (w**2.0).sum() * w.sum()."
        )


def _is_tabulated(sample: Sample) -> bool:
    """Whether the rows are cells: each column has few values, and few rows are repeats."""
    rows = sample.midpoints[sample.weights > 0]
    levels = max(len(np.unique(column)) for column in rows.T)
    return levels <= len(rows) / 2 <= len(np.unique(rows, axis=0))


def check_result(estimator: Estimator, result: Fit) -> bool:
    """Warn of a fit that failed, and say whether it has a copula at all."""
    name, leaves = type(estimator).__name__, map(np.asarray, jax.tree.leaves(result.copula))
    if any(leaf.dtype.kind == "f" and np.isnan(leaf).any() for leaf in leaves):
        warn(
            f"{name} failed: its copula is NaN. Look for duplicate columns and extreme weights. "
            "Or fit in float64, with jax.enable_x64(True), or with another estimator."
        )
        return False
    if not np.asarray(result.converged).all():
        warn(
            f"{name} did not converge, so its copula may fit worse than it could. That is most "
            "often due to nearly perfect dependence, very few distinct rows or very large "
            "weights. Fit in float64, with jax.enable_x64(True), or with another estimator."
        )
    return True
