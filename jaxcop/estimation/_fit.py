"""From a table to a copula."""

from typing import Any

import jax

from jaxcop._data.margins import Margins, to_sample
from jaxcop._data.reading import read
from jaxcop._util.arrays import invalidate, is_concrete
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._loglinear.logspline import LogSpline
from jaxcop.estimation._loglinear.tensorspline import TensorSpline

_invalidate = jax.jit(invalidate)


def fit(
    x: Any,
    estimator: Estimator | None = None,
    *,
    weights: Any = None,
    margins: Margins = "interval",
    nan_policy: str = "raise",
) -> Fit:
    """Estimate the copula of raw data.

    It works under `jit` and `vmap`. It is differentiable in `weights`, and in `x` when the margins
    are known; ranks have no gradient.

    Args:
        x: `(n, d)`: an array, a list of rows, a dict of columns, or a pandas or polars frame.
            Columns may hold numbers, booleans, timestamps or ordered categories, with ties.
        estimator: The method. The default needs no tuning and gives a valid copula: `LogSpline`
            for two variables and `TensorSpline` for three to eight. For more, pass `OneFactor()`.
        weights: `(n,)` frequencies: weight 2 is the row twice, and weight 0 is the row gone.
        margins: How a value becomes uniform. `"interval"` spreads it over `[F(x−), F(x)]`, with F
            the column's empirical distribution function. `"rank/n"` is F(x), and `"rank/(n+1)"` is
            `pseudo_obs`. `"uniform"` takes `x` as it is. A sequence gives each column's known
            distribution function, or an object with a `cdf` method.
        nan_policy: `"raise"`, or `"omit"` to leave out the rows with a missing value.

    Raises:
        ValueError: For a missing or infinite value, a constant or non-numeric column, too few rows
            or a negative weight, naming where. Under `jit` or `vmap` values cannot raise: that
            replication alone gets NaN coefficients and `converged=False`.

    Example:
        >>> x = jc.reference.Clayton(2.0).sample(jax.random.key(0), (500,))
        >>> result = jc.fit(x)
        >>> print(result.converged, abs(jc.kendall_tau(result.copula) - 0.5) < 0.07)
        True True
    """
    if estimator is not None and not isinstance(estimator, Estimator):
        raise ValueError(
            f"The second argument must be an estimator, such as Series(Legendre(11)), not "
            f"{type(estimator).__name__}. Put all the variables in x, as columns."
        )
    data = read(x, weights, nan_policy)
    estimator = (estimator or default_estimator(data.shape[1])).resolve(*data.shape)
    sample, ok = to_sample(data, margins)
    if estimator.uses_nobs and data.weights is not None:
        if not is_concrete(data.weights):
            ok = ok & (sample.nobs >= 2)
        elif (total := float(data.weights.sum())) < 2:
            raise ValueError(
                f"The weights sum to {total:.6g}, which is too few observations. Weights are "
                "frequencies: scale them to sum to the sample size."
            )
    result = estimator.estimate(sample)
    return result if ok is True else _invalidate(ok, result)


def default_estimator(dim: int) -> Estimator:
    """What `fit` uses for `dim` variables when it is not told."""
    return LogSpline() if dim == 2 else TensorSpline()
