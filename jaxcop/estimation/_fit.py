"""From a table to a copula."""

import dataclasses
from collections.abc import Sequence
from typing import cast

import jax
import numpy as np

from jaxcop._copula.factor.copula import FactorCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._data.censoring import Censoring
from jaxcop._data.columns import Series
from jaxcop._data.margins import RANK_RULES, Margins, to_sample
from jaxcop._data.reading import read
from jaxcop._data.sources import Source
from jaxcop._data.table import Table
from jaxcop._util.arrays import invalidate, is_concrete
from jaxcop._util.meshes import undivided
from jaxcop._util.warn import warn
from jaxcop.estimation._cautions import check_result, check_weights
from jaxcop.estimation._choice import Method, by_position, choose, misfit_check, stage_of_jumps
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._jumps.knots import Staircase
from jaxcop.estimation._misfit import describe, diagnose

_invalidate = jax.jit(invalidate)


@undivided
def fit(
    x: Source,
    estimator: Method = None,
    *,
    weights: Series | None = None,
    margins: Margins = "interval",
    nan_policy: str = "raise",
    censored: Censoring | Source | None = None,
) -> Fit:
    """Estimate the copula of raw data.

    It works under `jit` and `vmap`. It is differentiable in `weights`, and in `x` when the margins
    are `"soft"` or known. Other ranks have no gradient, and asking for one raises a warning.

    Args:
        x: `(n, d)`: an array, a list of rows, a dict of columns, or a pandas or polars frame.
            Columns may hold numbers, booleans, timestamps or ordered categories, with ties.
        estimator: The method. The default needs no tuning and gives a valid copula: `LogSpline`
            for two variables, `TensorSpline` for three to eight, and `Vine` for more. From three
            on, `Vine()` follows strong dependence and tails better than a tensor can.
        weights: `(n,)` frequencies: weight 2 is the row twice, and weight 0 is the row gone.
            Scale survey weights `w` to `w / (w**2.0).sum() * w.sum()`, their effective sample size.
        margins: How a value becomes uniform. `"interval"` spreads it over `[F(x−), F(x)]`, with F
            the column's empirical distribution function. `"rank/n"` is F(x), and `"rank/(n+1)"` is
            `pseudo_obs`. `"soft"` is close to those, but differentiable in `x`. `"uniform"` takes
            `x` as it is. A sequence gives each column's known distribution function, or an object
            with a `cdf` method.
        nan_policy: `"raise"`; `"omit"` to leave out the rows with a missing value; or `"keep"` to
            use what else they hold. A gap is then the range `[0, 1]`.
        censored: A mask shaped as `x`, or a dict of masks for some columns. True means that the
            true value is more than the one recorded: its range is `[F(x), 1]`, with F by Kaplan and
            Meier. So record a count of k or more as k − 1. For left-censored values and intervals
            pass an `estimation.Censoring`. Censoring is taken to be independent of the values.

    Returns:
        A `Fit`, whose `copula` is the estimate. Where a matrix or factor model may be too coarse,
        the diagnostics compare it with the sample: `rho_gap` is the largest error in a pair's
        Spearman's ρ, `tail_gap` that in a 1% or 5% joint tail, and `misfit` is above 1 if a gap is
        both material and beyond sampling error.

    Warns:
        UserWarning: Outside `jit` and `vmap`: if the fit did not converge, if `misfit` is above 1,
            or if the weights look like a survey's and not like counts. Each names the way out.

    Raises:
        ValueError: For a missing or infinite value, a constant or non-numeric column, too few rows
            or a negative weight, naming where; for a wholly censored column, a mask of the wrong
            shape, or an estimator that cannot use censored values or gaps. Under `jit` or `vmap`
            values cannot raise: that replication alone gets NaN coefficients and `converged=False`.

    Example:
        >>> x = jc.reference.Clayton(2.0).sample(jax.random.key(0), (500,))
        >>> result = jc.fit(x)
        >>> print(result.converged, abs(jc.kendall_tau(result.copula) - 0.5) < 0.07)
        True True
    """
    table = read(x, weights, nan_policy, boxes=True, censored=censored)
    return fit_table(table, by_position(estimator, table.names), margins, warns=True)


def fit_table(
    table: Table,
    method: Method,
    margins: Margins = "interval",
    *,
    stairs: Sequence[Staircase] = (),
    warns: bool = False,
) -> Fit:
    """`fit`, for a table that has been read: its sample, the estimate, its jumps, and the check.

    Args:
        stairs: One for each column, if the estimate is to jump between categories.
        warns: Whether a failure, a misfit and doubtful weights raise warnings.
    """
    estimator = settle(method, table)
    sample, ok = to_sample(table, margins)
    if estimator.uses_nobs and table.weights is not None:
        if is_concrete(table.weights):
            check_weights(np.asarray(table.weights, float), sample if warns else None)
        else:
            ok = ok & (sample.nobs >= 2)
    result = estimator.estimate(sample)
    if warns and is_concrete(ok, result) and ok and not check_result(estimator, result):
        return result
    if stairs and is_concrete(result, sample) and (sharpen := stage_of_jumps(estimator)):
        result = dataclasses.replace(result, copula=sharpen(result.copula, sample, stairs))
    if check := misfit_check(estimator, sample.dim):
        copula = cast(Copula | FactorCopula, result.copula)
        diagnostics = diagnose(copula, sample, check.scope)
        result = dataclasses.replace(result, diagnostics=result.diagnostics | diagnostics)
        if warns and is_concrete(ok, diagnostics) and ok and float(diagnostics["misfit"]) > 1:
            worst = describe(copula, sample, check.scope, table.names)
            ranked = isinstance(margins, str) and margins in RANK_RULES
            hint = "" if ranked else "Check the margins that you gave. "
            warn(
                f"{type(estimator).__name__} does not fit these data: {worst}, which is beyond "
                f"sampling error. {hint}{check.way_out}"
            )
    return result if ok is True else _invalidate(ok, result)


def settle(method: Method, table: Table) -> Estimator:
    """The resolved estimator for this table, or a `ValueError` if it cannot serve."""
    estimator = choose(method, table.shape[1]).resolve(*table.shape)
    if table.incomplete and not estimator.uses_boxes:
        gaps = table.keeps_gaps
        raise ValueError(
            f"{type(estimator).__name__} cannot use {'gaps' if gaps else 'censored values'}: it "
            "would spread each evenly over its range, and so weaken the dependence. Use an "
            "estimator whose `uses_boxes` is True, such as the default or a parametric family"
            + (', or pass nan_policy="omit".' if gaps else ".")
        )
    return estimator
