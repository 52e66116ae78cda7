"""Intervals for any function of a fit, by fitting random halves of the data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._data.margins import Margins
from jaxcop._data.reading import read
from jaxcop._util.arrays import as_float, invalidate, is_concrete, require
from jaxcop._util.checks import whole
from jaxcop._util.meshes import undivided
from jaxcop.estimation import Estimator, Fit, fit
from jaxcop.inference._ranked import FEWEST_ROWS, check_rows
from jaxcop.inference._results import Interval, check_level
from jaxcop.montecarlo._runner import run


@undivided
def bootstrap(
    fn: Callable[[Fit], Any],
    x: Any,
    key: Array,
    estimator: Estimator | None = None,
    *,
    resamples: int = 199,
    level: float = 0.95,
    weights: Any = None,
    margins: Margins = "interval",
    nan_policy: str = "raise",
) -> Interval:
    """Standard errors and pointwise confidence intervals for `fn(fit(x, estimator))`.

    Each resample is a random half of the rows, ranked and fitted anew. Halves vary about the
    estimate as the estimate does about the truth, and they hold no duplicates, which an estimator
    that chooses its own smoothing would take for structure. A half is also smoothed more, so
    `b = mean(θ*) − θ̂` estimates the bias. The interval is the percentile interval of `θ* − b`,
    extended by `|b|` on the side where the bias puts the truth. Shifting it instead would lose
    coverage, since b is noisy.

    This allows for bias that falls like 1/n, and only part of any other. In particular the default
    estimator shrinks weak dependence towards none, and its intervals then cover too rarely. For ρ
    and τ pass an estimator that does not shrink, such as
    `Series(Legendre(12), order=None, valid=False)`. The ends are not clipped to the range of `fn`.
    It works under `jit` and `vmap`; to treat many data sets with one compilation, use them.

    Args:
        fn: From a `Fit` to an array or a pytree of arrays. JAX must be able to trace it.
        x: `(n, d)`, at least 10 independent rows, in any form that `fit` takes.
        key: A random key.
        estimator: As in `fit`.
        resamples: The number of halves: at least 39 for a 95% interval.
        level: The coverage.
        weights: Frequencies, which here must be whole numbers.
        margins: As in `fit`.
        nan_policy: As in `fit`.

    Raises:
        ValueError: For the faults that `fit` refuses. Under `jit` or `vmap` the result is NaN. So
            is the interval if a half cannot be fitted, as when one of its columns is constant.

    Example:
        >>> x = jc.reference.Gaussian(0.5).sample(jax.random.key(0), (300,))
        >>> series = jc.Series(jc.Legendre(3), order=None, valid=False)
        >>> def rho(result):
        ...     return jc.spearman_rho(result.copula)
        >>> interval = jc.inference.bootstrap(rho, x, jax.random.key(1), series)
        >>> print(interval.lower < 0.483 < interval.upper, f"{interval.standard_error:.2f}")
        True 0.05
    """
    if not callable(fn):
        raise ValueError(
            "The first argument must be a function of a fit, such as "
            f"lambda result: spearman_rho(result.copula), not {type(fn).__name__}."
        )
    level, resamples = check_level(level), whole(resamples, "resamples", least=1)
    if resamples < (fewest := int(np.ceil(2 / (1 - level) - 1 - 1e-6))):
        raise ValueError(f"level={level} needs at least {fewest} resamples, not {resamples}.")
    data = read(x, weights, nan_policy)
    if is_concrete(data.weights):
        check_rows(data.shape[0] if data.weights is None else data.weights.sum(), FEWEST_ROWS)
    counts = None if weights is None else _counts(data.weights)
    refit = partial(fit, x, estimator, margins=margins, nan_policy=nan_policy)

    def evaluate(weights: Any) -> tuple[Any, Array]:
        result = refit(weights=weights)
        value = jax.tree.map(as_float, fn(result))
        # `fn` may read only a count, such as the order, which faulty data do not turn to NaN.
        return invalidate(~jnp.isnan(result.nobs), value), result.converged

    def half(key: Array) -> tuple[Any, Array]:
        if counts is not None:
            return evaluate(jax.random.binomial(key, counts, 0.5, dtype=data.dtype))
        return evaluate(jax.random.permutation(key, data.shape[0]) < data.shape[0] // 2)

    return _interval(evaluate(weights), run(half, key, resamples, local=True), level)


def _counts(weights: Any) -> Any:
    message = "To be resampled, weights must be whole numbers: how often each row occurs."
    return require((weights % 1 == 0).all(), lambda: message, weights)


@partial(jax.jit, static_argnums=2)
def _interval(full: tuple[Any, Array], halves: tuple[Any, Array], level: float) -> Interval:
    (estimate, converged), (draws, others) = full, halves

    def end(probability: float) -> Any:
        # Of B draws, the one of rank k falls on average at the level k/(B + 1).
        position = np.clip((probability * (len(others) + 1) - 1) / (len(others) - 1), 0, 1)

        def corrected(value: Array, draws: Array) -> Array:
            quantile = jnp.quantile(draws, jnp.asarray(position, draws.dtype), axis=0)
            bias = draws.mean(axis=0) - value
            outward = jnp.maximum if probability < 0.5 else jnp.minimum
            return quantile - bias - outward(bias, 0)

        return jax.tree.map(corrected, estimate, draws)

    error = jax.tree.map(lambda draws: draws.std(axis=0, ddof=1), draws)
    lower, upper = end((1 - level) / 2), end((1 + level) / 2)
    return Interval(estimate, error, lower, upper, converged & others.all())
