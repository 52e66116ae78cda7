"""Goodness of fit, by simulating from the model."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula.arguments import as_copula, holds_copula
from jaxcop._copula.interface import AbstractCopula
from jaxcop._data.ranks import count_traced
from jaxcop._data.sample import Sample
from jaxcop._data.sources import collect, named_columns
from jaxcop._util.arrays import as_float, eagerly, is_concrete, require, transform
from jaxcop._util.checks import whole
from jaxcop._util.closures import Closure, capture
from jaxcop._util.quadrature import gauss, grid_points
from jaxcop._util.warn import warn
from jaxcop.bases import Legendre
from jaxcop.estimation import Estimator, Fit, Generator
from jaxcop.estimation._choice import by_position, choose
from jaxcop.inference._ranked import FEWEST_ROWS, Ranked, rank
from jaxcop.inference._results import TestResult, conclude
from jaxcop.inference._terms import (
    DISTANCE_ORDER,
    Group,
    coefficients,
    distance,
    groups,
    legendre_means,
)
from jaxcop.montecarlo._replicate import replicate

T = TypeVar("T")

_RULE = gauss(np.array([0.0, 1.0]), 48)
_TAUS = np.arange(-49, 50) / 50


def goodness_of_fit_test(
    x: Any, model: Any, key: Array, *, resamples: int = 199, nan_policy: str = "raise"
) -> TestResult:
    """Test that the copula of `x` is a given one, or belongs to a model. The margins are unknown.

    The statistic is n times the Anderson–Darling distance of `equality_test` between the Legendre
    coefficients of the ranks and of the model, less the gap that the model's own samples show on
    average. Those samples are given the ties of `x`, and the model is fitted again to each. It
    works under `jit` and `vmap`, without a gradient.

    Args:
        x: `(n, d)`, at least 10 rows, in any form that `fit` takes.
        model: One of three kinds.
            Any copula, or a `Fit`, that was not fitted to `x`. The test is then exact for
            continuous data.
            A family with one parameter: a class such as `reference.Clayton`, or a function of
            Kendall's τ such as `partial(reference.Student.from_tau, df=4)`, which also gets `dim`
            if d > 2. It is fitted by the mean Spearman's ρ of the pairs, within |τ| ≤ 0.98.
            An estimator of a restricted model that gives valid copulas, such as
            `Series(Legendre(3), order=None)`. One that can follow any data leaves nothing to test.
            A family with more parameters, such as `reference.Student`, counts as an estimator.
            The last two kinds are judged on the pairs of variables only.
        key: A random key.
        resamples: The number of simulated samples.
        nan_policy: `"omit"` leaves out incomplete rows, outside `jit` and `vmap`.

    Returns:
        A `TestResult`.

    Diagnostics:
        For a family, `tau` of the fitted member. For an estimator, whether all fits `converged`.

    Raises:
        ValueError: For the faults that `fit` refuses. Under `jit` or `vmap` the result is NaN.

    Example:
        >>> x = jc.reference.Clayton(3.0).sample(jax.random.key(0), (200,))
        >>> test = jc.inference.goodness_of_fit_test
        >>> print(test(x, jc.reference.Gumbel, jax.random.key(1)).pvalue)
        0.005
    """
    data, resamples = rank(x, nan_policy, FEWEST_ROWS), whole(resamples, "resamples", least=1)
    n, dim = data.counts.below.shape
    if isinstance(model, type) and issubclass(model, AbstractCopula) and not _by_tau(model):
        model = choose(model, dim)
    if isinstance(model, Estimator):
        if not getattr(model, "valid", True):
            raise ValueError("A signed density cannot be simulated. Pass valid=True.")
        names = [name for name, _ in named_columns(collect(x)) or ()] or range(dim)
        model = choose(by_position(model, names), dim).resolve(n, dim)
        return _test_estimator(data, model, key, resamples)
    if callable(model):
        return _test_family(data, *_family(model, dim, data.ones.dtype), key, resamples)
    if not holds_copula(model):
        raise ValueError(
            "model must be a copula, a family such as reference.Clayton, or an estimator, not "
            f"{type(model).__name__}."
        )
    if isinstance(model, Fit) and is_concrete(model.nobs) and np.all(np.asarray(model.nobs) == n):
        warn(
            "This Fit has as many observations as x. If it was fitted to x, the test will almost "
            "never reject: pass its estimator instead. If not, pass its .copula."
        )
    model = as_copula(model, "goodness_of_fit_test", single=True)
    if model.dim != dim:
        raise ValueError(f"The copula has {model.dim} variables, but x has {dim} columns.")
    return _test_copula(data, model, key, resamples)


def generator_test(
    x: Any,
    key: Array,
    estimator: Generator | None = None,
    *,
    resamples: int = 199,
    nan_policy: str = "raise",
) -> TestResult:
    """Test the model `C(u, v) = uv + ψ(u)ψ(v)` by its two estimates of ρ.

    The statistic is `|ρ_NP − ρ_SP|`, as Amblard & Girard (2005) propose. Its null distribution
    comes from fitting `estimator`, by default `Generator()`, to samples from the fitted copula.
    It sees only departures that move the two estimates apart: for others, give the estimator to
    `goodness_of_fit_test`, whose options and errors these are.

    Args:
        x: `(n, 2)`, at least 10 rows, in any form that `fit` takes.
        key: A random key.
        estimator: The `Generator` to fit.
        resamples: The number of simulated samples.
        nan_policy: As in `goodness_of_fit_test`.

    Returns:
        A `TestResult`.

    Diagnostics:
        `rho_np`, `rho_sp`, and whether all fits `converged`.

    Example:
        >>> x = jc.reference.Gaussian(0.95).sample(jax.random.key(0), (100,))
        >>> small = jc.estimation.Generator(jc.Legendre(3))
        >>> print(jc.inference.generator_test(x, jax.random.key(1), small, resamples=19).pvalue)
        0.05
    """
    estimator = Generator() if estimator is None else estimator
    if not isinstance(estimator, Generator):
        raise ValueError(f"estimator must be an estimation.Generator, not {estimator!r}.")
    data = rank(x, nan_policy, FEWEST_ROWS)
    estimator = estimator.resolve(*data.counts.below.shape)
    return _test_generator(data, estimator, key, whole(resamples, "resamples", least=1))


@partial(jax.jit, static_argnums=3)
def _test_copula(data: Ranked, copula: AbstractCopula, key: Array, resamples: int) -> TestResult:
    measure = partial(_coefficients, groups(copula.dim, DISTANCE_ORDER))
    null, ok = _simulate(measure, data, copula, key, resamples)
    return _judge(data, measure(data.sample), null, ok)


@partial(jax.jit, static_argnums=5)
def _test_family(
    data: Ranked, member: Closure, taus: Array, curve: Array, key: Array, resamples: int
) -> TestResult:
    sample = data.sample
    pairs = groups(sample.dim, DISTANCE_ORDER)[0]

    def residuals(sample: Sample) -> list[Array]:
        (A,) = _coefficients([pairs], sample)
        fitted = jax.vmap(jnp.interp, (None, None, 1))(A[:, 0].mean(), curve[:, 0], curve)
        return [A - fitted[None]]

    # Ties shrink the coefficient A₁₁ far more than they do the correlation of the ranks.
    rho = jnp.corrcoef(sample.midpoints.T)[*pairs.subsets.T].mean()
    tau = jnp.interp(rho, curve[:, 0], taus)
    null, ok = _simulate(residuals, data, member(tau), key, resamples)
    return _judge(data, residuals(sample), null, ok, tau=tau)


@partial(jax.jit, static_argnums=(1, 3))
def _test_estimator(data: Ranked, estimator: Estimator, key: Array, resamples: int) -> TestResult:
    pairs = groups(data.sample.dim, DISTANCE_ORDER)[0]

    def residuals(sample: Sample, result: Fit) -> list[Array]:
        margins = [result.copula.margin(i, j) for i, j in pairs.subsets.tolist()]
        fitted = jnp.stack([_pair_coefficients(margin, pairs.order) for margin in margins])
        return [_coefficients([pairs], sample)[0] - fitted.astype(data.ones.dtype)]

    result, null, ok = _refit(residuals, data, estimator, key, resamples)
    return _judge(data, residuals(data.sample, result), null, ok, converged=result.converged)


@partial(jax.jit, static_argnums=(1, 3))
def _test_generator(data: Ranked, estimator: Generator, key: Array, resamples: int) -> TestResult:
    def gap(_: Sample, result: Fit) -> Array:
        return jnp.abs(result.diagnostics["rho_np"] - result.diagnostics["rho_sp"])

    result, null, ok = _refit(gap, data, estimator, key, resamples)
    rho = {name: result.diagnostics[name] for name in ("rho_np", "rho_sp")}
    return conclude(gap(data.sample, result), null, ok, converged=result.converged, **rho)


def _refit(
    measure: Callable[[Sample, Fit], T], data: Ranked, estimator: Estimator, key: Array, count: int
) -> tuple[Fit, T, Array]:
    """The data's fit, and `_simulate` with a new fit each time. It has `converged` if all have."""

    def measured(sample: Sample) -> tuple[T, Array]:
        return measure(sample, again := estimator.estimate(sample)), again.converged

    result = estimator.estimate(data.sample)
    (null, others), ok = _simulate(measured, data, result.copula, key, count)
    return dataclasses.replace(result, converged=result.converged & others.all()), null, ok


def _simulate(
    measure: Callable[[Sample], T], data: Ranked, copula: AbstractCopula, key: Array, count: int
) -> tuple[T, Array]:
    """`measure` on samples from `copula` that have the data's ties, and whether all is well."""
    sample = data.sample
    ends = jnp.sort(sample.lower, axis=0), jnp.sort(sample.upper, axis=0)

    def draw(key: Array) -> tuple[T, Array]:
        u = copula.sample(key, (len(data.ones),))
        ranks = count_traced(u).below
        lower, upper = (jnp.take_along_axis(end, ranks, axis=0) for end in ends)
        return measure(Sample(lower, upper, data.ones)), jnp.isfinite(u).all()

    results, finite = replicate(draw, key, count)
    return results, data.ok & finite.all()


def _judge(
    data: Ranked, observed: list[Array], null: list[Array], ok: Array, **diagnostics: Array
) -> TestResult:
    """Compare distances from the mean. The data count in that mean, so that none is favoured."""
    n, dim = data.counts.below.shape
    pools = [jnp.concatenate([one[None], many]) for one, many in zip(observed, null, strict=True)]
    gaps = [pool - pool.mean(axis=0, keepdims=True) for pool in pools]
    distances = n * distance(groups(dim, DISTANCE_ORDER)[: len(gaps)], gaps)
    return conclude(distances[0], distances[1:], ok, **diagnostics)


def _coefficients(terms: Sequence[Group], sample: Sample) -> list[Array]:
    return coefficients(terms, legendre_means(sample.lower, sample.upper))


def _pair_coefficients(copula: AbstractCopula, order: int) -> Array:
    """`Aⱼₖ = ∬ (C − uv) φⱼ′(u) φₖ′(v)`, flattened. Unlike the density, the cdf has no poles."""
    u, weights = _RULE
    m = np.arange(1, order + 1)
    # Legendre's equation gives the derivative from the antiderivative.
    slopes = -m * (m + 1) * Legendre(order + 1).integrals(u)[:, 1:] / (u * (1 - u))[:, None]
    points = as_float(grid_points([u, u]))
    return transform(copula.cdf(points) - points.prod(axis=-1), [slopes.T * weights] * 2).ravel()


def _by_tau(model: Any) -> Callable[..., AbstractCopula] | None:
    """The function from τ to a member of the family, if τ alone picks one."""
    from_tau = getattr(model, "from_tau", model)
    try:
        inspect.signature(from_tau).bind(0.0)
    except TypeError:
        return None
    return None if isinstance(from_tau, type) else from_tau


def _family(model: Any, dim: int, dtype: np.dtype) -> tuple[Closure, Array, Array]:
    """The function from τ to a member, some τ, and a pair's coefficients at each of those."""
    if (from_tau := _by_tau(model)) is None:
        raise ValueError(
            f"{getattr(model, '__name__', model)} is not a family indexed by τ alone. Fix its "
            "other parameters, as in functools.partial(Student.from_tau, df=4). For an estimator, "
            "pass an instance."
        )
    tau = jax.ShapeDtypeStruct((), dtype)
    pair = capture(from_tau, tau, differentiable=False)
    member = pair if dim == 2 else capture(partial(from_tau, dim=dim), tau, differentiable=False)
    with eagerly(member, pair):
        taus, curve, ok = _curve(
            member, pair, _TAUS.astype(dtype), groups(dim, DISTANCE_ORDER)[0].order
        )
        message = "The family gives no copula for τ in (−1, 1). Check its other parameters."
        return member, taus, require(ok, lambda: message, curve)


@partial(jax.jit, static_argnums=3)
def _curve(member: Closure, pair: Closure, taus: Array, order: int) -> tuple[Array, Array, Array]:
    """With this table a refit is a look-up. A τ out of reach gives way to the nearest in reach."""

    def point(tau: Array) -> tuple[Array, Array]:
        coefficients = _pair_coefficients(pair(tau), order).astype(taus.dtype)
        leaves = [coefficients, *jax.tree.leaves(member(tau))]
        return coefficients, jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()

    curve, reached = jax.lax.map(point, taus)
    distances = jnp.where(reached[None], jnp.abs(taus[:, None] - taus[None]), jnp.inf)
    nearest = jnp.argmin(distances, axis=1)
    return taus[nearest], curve[nearest], reached.sum() >= 2
