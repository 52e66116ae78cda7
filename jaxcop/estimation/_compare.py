"""Compare estimators on a user's data by cross-validation."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula import edges
from jaxcop._copula.batches import at_points
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.numerical import even_points
from jaxcop._data.censoring import Censoring
from jaxcop._data.columns import Series
from jaxcop._data.margins import Margins, to_sample
from jaxcop._data.reading import check_columns, check_rows, read
from jaxcop._data.sample import Sample
from jaxcop._data.sources import Source
from jaxcop._util.arrays import invalidate, is_concrete, namespace, require
from jaxcop._util.blocks import dot_rows
from jaxcop._util.checks import whole
from jaxcop._util.pytree import pytree, static
from jaxcop._util.stages import stage
from jaxcop.estimation._choice import Method, by_position, choose
from jaxcop.estimation._estimator import Estimator
from jaxcop.estimation._fit import fit_table, settle

_POINTS_IN_A_BOX = 64


@pytree
class Comparison:
    """The result of `compare`: one entry for each estimator, in the order given.

    Attributes:
        log_likelihood: The mean held-out log density. Higher is better, and independence has 0. It
            is −∞, with NaN errors, if a fit has no positive density at some held-out row.
        standard_error: Of that mean, over the rows. It leaves out the variation between fits.
        difference: `log_likelihood` less the highest.
        difference_error: The standard error of that paired difference, which is the one to judge
            a gap by.
        converged: Whether the fits of all folds did.
        names: The estimators' labels.
    """

    log_likelihood: Array
    standard_error: Array
    difference: Array
    difference_error: Array
    converged: Array
    names: tuple[str, ...] = static()

    @property
    def best(self) -> Array:
        """The index of the highest log-likelihood."""
        return jnp.nanargmax(self.log_likelihood, axis=-1)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.log_likelihood) != 1:
            return f"Comparison(names={self.names}, shape={np.shape(self.log_likelihood)})"
        width = max(map(len, self.names))
        lines = [f"{'':{width}}  {'log-likelihood':>17}  {'against the best':>17}"]
        for name, *row, converged in zip(
            self.names, *map(np.asarray, jax.tree.leaves(self)), strict=True
        ):
            figures = "{:8.4f} ± {:6.4f}  {:8.4f} ± {:6.4f}".format(*row)
            lines.append(f"{name:{width}}  {figures}{'' if converged else '  not converged'}")
        return "\n".join(lines)


def compare(
    x: Source,
    estimators: Sequence[Method] | Mapping[str, Method],
    key: Array,
    *,
    folds: int = 5,
    weights: Series | None = None,
    margins: Margins = "interval",
    nan_policy: str = "raise",
    censored: Censoring | Source | None = None,
) -> Comparison:
    """The cross-validated log-likelihood of several estimators, all on the same random folds.

    Each fit sees only the other folds. A held-out row is scored at its ranks in the whole sample,
    by the mean density over its box, for every kind of copula. That is the likelihood of tied,
    censored and incomplete rows. Rows are taken to be independent.

    Args:
        x: `(n, d)`. It, `weights`, `margins`, `nan_policy` and `censored` are as in `fit`, faults
            included. A weighted row stays whole in one fold.
        estimators: A list, or a dict by name. Each is an estimator, a parametric family, or
            `None` for the default of `fit`.
        key: A JAX random key, which deals the rows into folds.
        folds: From 2 to n.

    Returns:
        A `Comparison`, which prints as a table.

    Raises:
        ValueError: For what `fit` refuses, in the whole sample or in a fold.

    Example:
        >>> x = jc.reference.Frank(5.0).sample(jax.random.key(0), (200,))
        >>> sizes = {f"size {m}": jc.estimation.EmpiricalBernstein(m) for m in (2, 8)}
        >>> result = jc.estimation.compare(x, sizes, jax.random.key(1))
        >>> result.names[result.best]
        'size 8'
    """
    table = read(x, weights, nan_policy, boxes=True, censored=censored)
    rows = table.shape[0]
    names, methods = _labelled(estimators, table.names)
    folds = whole(folds, "folds", 2, rows)
    for method in methods:
        settle(method, table)
    sample, ok = to_sample(table, margins)
    sample, held_out = _deal(sample, key, rows, folds)

    if is_concrete(sample, held_out):  # Only the fits and their densities are then compiled.
        sample, held_out = jax.device_get((sample, held_out))

    def score(method: Estimator, held_out: Array) -> tuple[Array, Array]:
        training = namespace(held_out).where(held_out, 0, sample.weights)
        fold = check_columns(check_rows(table, training, nan_policy))
        result = fit_table(fold, method, margins)
        return _log_density(result.copula, sample, held_out), result.converged

    def cross_validate(method: Estimator) -> list[tuple[Array, Array]]:
        if is_concrete(sample, held_out):
            return [score(method, flags) for flags in held_out]
        scores, converged = lax.map(partial(score, method), held_out)
        return [(scores.sum(axis=0), converged.all())]

    result = _summarise(names, list(map(cross_validate, methods)), sample.weights)
    result = require(
        sample.nobs >= 2,
        lambda: "The weights are frequencies: scale them to sum to the sample size.",
        result,
    )
    return invalidate(ok, result)


def _labelled(
    estimators: Sequence[Method] | Mapping[str, Method], columns: Sequence[Hashable]
) -> tuple[tuple[str, ...], list[Estimator]]:
    named = isinstance(estimators, Mapping)
    values = estimators.values() if isinstance(estimators, Mapping) else estimators
    given = list(values) if np.iterable(values) else []
    if not given or not all(one is None or isinstance(one, Estimator | type) for one in given):
        raise ValueError(
            "estimators must be a list or dict of one or more estimators, such as "
            f"[LogSpline(), Series(Legendre(11))], not {estimators!r}."
        )
    labels = estimators if named else [choose(one, len(columns)) for one in given]
    methods = [choose(by_position(one, columns), len(columns)) for one in given]
    return tuple(map(str, labels)), methods


@stage(2, 3)
def _deal(sample: Sample, key: Array, rows: int, folds: int) -> tuple[Sample, Array]:
    """The sample without its padding, and `(folds, rows)` flags for the rows held out."""
    fold = jax.random.permutation(key, rows) % folds
    return jax.tree.map(lambda x: x[:rows], sample), fold[None] == jnp.arange(folds)[:, None]


@jax.jit
def _log_density(model: Any, sample: Sample, held_out: Array) -> Array:
    """The log of the mean density over each held-out row's box, and −∞ where that is negative."""
    if sample._only_points:
        scores = model.logpdf(sample.lower)
    elif isinstance(model, AbstractCopula):
        scores = at_points(edges.log_mean_density, model, sample.lower, sample.upper)
    else:
        # A user's estimator may return anything that has a `logpdf`.
        def at(shares: Array) -> Array:
            return model.logpdf(sample.lower + shares[None] * (sample.upper - sample.lower))

        shares = even_points(_POINTS_IN_A_BOX, sample.dim, sample.lower.dtype)
        scores = jax.nn.logsumexp(lax.map(at, shares), axis=0) - math.log(_POINTS_IN_A_BOX)
    faulty = jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(model)], bool).any()
    return jnp.where(held_out, jnp.where(jnp.isnan(scores) & ~faulty, -jnp.inf, scores), 0)


@stage(0)
def _summarise(
    names: tuple[str, ...], runs: list[list[tuple[Array, Array]]], weights: Array
) -> Comparison:
    n = weights.sum()
    scores = jnp.stack([jnp.where(weights > 0, sum(part for part, _ in run), 0) for run in runs])
    converged = jnp.array([[flag for _, flag in run] for run in runs]).all(axis=1)

    def mean_and_error(values: Array) -> tuple[Array, Array]:
        mean = dot_rows(values.T, weights) / n
        return mean, jnp.sqrt(dot_rows((values.T - mean[None]) ** 2, weights) / (n * (n - 1)))

    mean, error = mean_and_error(scores)
    gaps = mean_and_error(scores - scores[jnp.nanargmax(mean)][None])
    return Comparison(mean, error, *gaps, converged, names)
