"""Intervals for any function of a fit, by fitting random halves of the data."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._data.margins import Margins
from jaxcop._data.reading import read
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import as_float, invalidate, is_concrete, require
from jaxcop._util.checks import whole
from jaxcop._util.meshes import undivided
from jaxcop._util.pytree import options
from jaxcop.estimation import Estimator, Fit, LogSpline
from jaxcop.estimation._choice import Method, by_position
from jaxcop.estimation._fit import fit, settle
from jaxcop.estimation._logspline.logspline import fit_pair
from jaxcop.inference._ranked import FEWEST_ROWS, check_rows
from jaxcop.inference._results import Interval, T, check_level
from jaxcop.montecarlo._runner import run

# The factor on LogSpline's prior variances in a refit. From about ten on, a weak ρ is shrunk by a
# tenth of its standard error, not seven tenths. More only widens the band of a density.
_LOOSENESS = 20.0


@options
class _LessSmoothed(Estimator):
    """A `LogSpline` whose bias is small beside its standard error."""

    estimator: LogSpline

    @property
    def uses_boxes(self) -> bool:
        return self.estimator.uses_boxes

    def estimate(self, sample: Sample) -> Fit:
        return fit_pair(self.estimator, sample, _LOOSENESS)


class _Value(NamedTuple):
    """What the caller's function makes of a fit, and whether that fit converged."""

    value: Any
    converged: Array


@undivided
def bootstrap(
    fn: Callable[[Fit], T],
    x: Any,
    key: Array,
    estimator: Method = None,
    *,
    resamples: int = 199,
    level: float = 0.95,
    weights: Any = None,
    margins: Margins = "interval",
    nan_policy: str = "raise",
    censored: Any = None,
) -> Interval[T]:
    """Standard errors and pointwise confidence intervals for `fn(fit(x, estimator))`.

    Each resample is a random half of the rows, ranked and fitted anew. Halves vary about the
    estimate as the estimate does about the truth, and they hold no duplicates, which an estimator
    that chooses its own smoothing would take for structure. A half is also smoothed more, so
    `b = mean(θ*) − θ̂` estimates the bias. The interval is the percentile interval of `θ* − b`,
    extended by `|b|` on the side where the bias puts the truth. Shifting it instead would lose
    coverage, since b is noisy.

    This allows for bias that falls like 1/n, and only part of any other. `LogSpline`, the default
    for two variables, shrinks weak dependence by more than that. So its standard error and interval
    are those of a fit with less smoothing, whose prior variances are twenty times the chosen ones,
    and the interval need not be centred on the estimate. Its halves come in complementary pairs,
    which takes the noise out of b. The ends are not clipped to the range of `fn`.

    It works under `jit` and `vmap`; to treat many data sets with one compilation, use them.

    Args:
        fn: From a `Fit` to an array or a pytree of arrays. JAX must be able to trace it.
        x: `(n, d)`, at least 10 independent rows, in any form that `fit` takes.
        key: A random key.
        estimator: As in `fit`: an estimator, or a family such as `reference.Student`.
        resamples: The number of halves: at least 39 for a 95% interval.
        level: The coverage.
        weights: Frequencies, which here must be whole numbers.
        margins: As in `fit`.
        nan_policy: As in `fit`.
        censored: As in `fit`.

    Returns:
        The estimate, its standard error and the interval's ends, each shaped as `fn`'s result.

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
    data = read(x, weights, nan_policy, boxes=True, censored=censored)
    if is_concrete(data.weights):
        check_rows(float(data.frequencies.sum()), FEWEST_ROWS)
    counts = None if weights is None else _counts(data.weights)

    def evaluate(method: Method, weights: Any) -> _Value:
        result = fit(
            x, method, weights=weights, margins=margins, nan_policy=nan_policy, censored=censored
        )
        value = jax.tree.map(as_float, fn(result))
        # `fn` may read only a count, such as the order, which faulty data do not turn to NaN.
        return _Value(invalidate(~jnp.isnan(result.nobs), value), result.converged)

    full = centre = evaluate(estimator, weights)
    refit, sides = estimator, 1
    if isinstance(settled := settle(by_position(estimator, data.names), data), LogSpline):
        refit, sides = _LessSmoothed(settled), 2
        centre = evaluate(refit, weights)

    def split(key: Array) -> _Value:
        halves = _halves(key, data.shape[0], counts, data.dtype)
        return jax.vmap(partial(evaluate, refit))(halves[:sides])

    draws = run(split, key, -(-resamples // sides), local=True)
    return _interval(full, centre, draws, resamples, level)


def _halves(key: Array, rows: int, counts: Array | None, dtype: np.dtype) -> Array:
    """The weights of a random half of the observations and of the other half, as `(2, rows)`."""
    if counts is not None:
        half = jax.random.binomial(key, counts, 0.5, dtype=dtype)
        return jnp.stack([half, counts.astype(dtype) - half])
    places = jax.random.permutation(key, rows)
    return jnp.stack([places < rows // 2, places >= rows - rows // 2])


def _counts(weights: Any) -> Any:
    message = "To be resampled, weights must be whole numbers: how often each row occurs."
    return require((weights % 1 == 0).all(), lambda: message, weights)


@partial(jax.jit, static_argnums=(3, 4))
def _interval(
    full: _Value, centre: _Value, splits: _Value, resamples: int, level: float
) -> Interval:
    """`centre` is the whole sample's value by the estimator that the halves of `splits` had."""
    draws, others = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:resamples], splits)

    def end(probability: float) -> Any:
        # Of B draws, the one of rank k falls on average at the level k/(B + 1).
        position = np.clip((probability * (resamples + 1) - 1) / (resamples - 1), 0, 1)

        def corrected(value: Array, draws: Array) -> Array:
            quantile = jnp.quantile(draws, jnp.asarray(position, draws.dtype), axis=0)
            bias = draws.mean(axis=0) - value
            outward = jnp.maximum if probability < 0.5 else jnp.minimum
            return quantile - bias - outward(bias, 0)

        return jax.tree.map(corrected, centre.value, draws)

    error = jax.tree.map(lambda draws: draws.std(axis=0, ddof=1), draws)
    lower, upper = end((1 - level) / 2), end((1 + level) / 2)
    converged = full.converged & centre.converged & others.all()
    return Interval(full.value, error, lower, upper, converged)
