"""One family as an estimator, and the choice among several."""

import dataclasses
import inspect
from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula import reflection
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.switch import Switch
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import is_concrete
from jaxcop._util.batching import one_at_a_time
from jaxcop._util.pytree import options, with_fields
from jaxcop._util.stages import stage
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._parametric.charts import (
    Family,
    Matrices,
    Scalars,
    count_parameters,
    is_elliptical,
)
from jaxcop.estimation._parametric.likelihood import Likelihood, arrange
from jaxcop.estimation._parametric.rows import may_be_tied
from jaxcop.estimation._parametric.search import maximise
from jaxcop.reference import Clayton, Frank, Gaussian, Gumbel, Joe, Student
from jaxcop.reference._base import Reference

# A matrix of this size has 4,950 parameters, and its fit takes seconds.
MOST_VARIABLES = 100

# Reflections, each as a flag for every axis.
Flips = tuple[tuple[bool, ...], ...]


class _Member(NamedTuple):
    """The best member of one family, and the axes on which it is to be reflected."""

    fit: Fit
    flips: Array


@options
class OneFamily(Estimator):
    """What the class of a reference family stands for in `fit`. `Parametric` has the method."""

    family: Family

    def __post_init__(self) -> None:
        _check_family(self.family)

    def __repr__(self) -> str:
        return self.family.__name__

    @property
    def uses_boxes(self) -> bool:
        """True."""
        return True

    def resolve(self, rows: int, dim: int) -> Estimator:
        """Refuse a table that this family cannot fit."""
        _check_size(self.family, rows, dim)
        return self

    def estimate(self, sample: Sample) -> Fit:
        """The member with the highest likelihood."""
        likelihood = arrange(sample, may_be_tied(sample))
        return _search(self.family, _candidates(self.family, sample.dim, False), likelihood).fit


@options
class Parametric(Estimator):
    """The best of several parametric families and their reflections, by AIC or BIC.

    Each is fitted by maximum pseudo-likelihood (Genest, Ghoudi and Rivest 1995), as it is by
    `fit(x, family)`. An untied rank counts by the density at its middle, and a tie, a censored
    value or a gap by the mass of its box. The derivative in the weights and the points is that of
    the chosen family's maximum.

    The copula of the result is the chosen family itself, reflected if need be. Under `jit`, `vmap`
    or `grad` it is a copula of fixed structure that holds every family's fit and acts as the best.

    The diagnostics are `log_likelihood` (the total), `aic`, `bic`, `steps`, `at_bound` (whether a
    parameter ended on the edge of the search), `family` (an index into `families`), `reflected` (a
    flag for each axis) and `criteria` (each family's best).

    Attributes:
        families: Classes from `jaxcop.reference`. With `Gaussian` among them independence competes
            too, as its member with ρ = 0 and no parameter.
        criterion: `"aic"` is `2k − 2 log L` for k parameters, and `"bic"` is `k log n − 2 log L`.
        reflections: Whether to try a pair's four rotations, and for more variables the survival
            copula. Negative dependence is then left to them, and Clayton's θ is kept from below 0.

    Raises:
        ValueError: For anything but a reference family, a bivariate family on more variables, more
            than 100 variables, or an elliptical family on no more rows than variables.

    Example:
        >>> truth = jc.algebra.reflect(jc.reference.Clayton(3.0), 0)
        >>> families = [jc.reference.Gaussian, jc.reference.Clayton]
        >>> x = truth.sample(jax.random.key(0), 400)
        >>> result = jc.fit(x, jc.estimation.Parametric(families))
        >>> print(result.diagnostics["family"], result.diagnostics["reflected"])
        1 [ True False]
    """

    families: Sequence[Family] = (Gaussian, Student, Clayton, Gumbel, Frank, Joe)
    criterion: Literal["aic", "bic"] = "aic"
    reflections: bool = True

    def __post_init__(self) -> None:
        given = self.families
        families = tuple(given) if np.iterable(given) and not isinstance(given, str) else (given,)
        if not families:
            raise ValueError("families must hold at least one class from jaxcop.reference.")
        for family in families:
            _check_family(family)
        if self.criterion not in ("aic", "bic"):
            raise ValueError(f'criterion must be "aic" or "bic", not {self.criterion!r}.')
        if not isinstance(self.reflections, bool | np.bool_):
            raise ValueError(f"reflections must be True or False, not {self.reflections!r}.")
        vars(self).update(families=families)

    def __repr__(self) -> str:
        names = ", ".join(family.__name__ for family in self.families)
        return (
            f"Parametric([{names}], criterion={self.criterion!r}, reflections={self.reflections})"
        )

    @property
    def uses_boxes(self) -> bool:
        """True: ties, censored values and gaps count by the mass of their boxes."""
        return True

    def resolve(self, rows: int, dim: int) -> Estimator:
        """Refuse a table that one of the families cannot fit."""
        for family in self.families:
            _check_size(family, rows, dim)
        return self

    def estimate(self, sample: Sample) -> Fit:
        """Fit every family, and keep the best."""
        # Each family is compiled apart, and so only once whatever list it is in.
        likelihood, reflect = arrange(sample, may_be_tied(sample)), bool(self.reflections)
        members = [
            _search(f, _candidates(f, sample.dim, reflect), likelihood) for f in self.families
        ]
        result, copulas = _choose(members, self.criterion, reflect)
        if not is_concrete(sample, result):
            return result
        copula = copulas[int(result.diagnostics["family"])]
        axes = frozenset(np.flatnonzero(result.diagnostics["reflected"]).tolist())
        return dataclasses.replace(result, copula=reflection.reflect(copula, axes))


def _check_family(family: object) -> None:
    if (
        isinstance(family, type)
        and issubclass(family, Reference)
        and not inspect.isabstract(family)
    ):
        return
    if isinstance(family, Reference):
        name = type(family).__name__
        raise ValueError(f"To estimate a family, pass its class: {name}, without parameters.")
    raise ValueError(
        f"Only the classes of jaxcop.reference can be fitted as families, not {family!r:.60}. For "
        "a copula of your own, maximise its logpdf with optax, or write an Estimator."
    )


def _check_size(family: Family, rows: int, dim: int) -> None:
    name = family.__name__
    if dim > 2 and not family._multivariate():
        raise ValueError(f"{name} is bivariate, but x has {dim} columns. Fit it to two of them.")
    if dim > MOST_VARIABLES:
        raise ValueError(
            f"{name} is fitted to at most {MOST_VARIABLES} variables, but x has {dim} columns. If "
            "its rows are the variables, transpose it; otherwise use OneFactor()."
        )
    if is_elliptical(family) and rows <= dim:
        raise ValueError(
            f"{name} needs more rows than variables for its correlations, but x has {rows} rows "
            f"and {dim} columns. Add rows or drop columns, or use OneFactor()."
        )


def _candidates(family: Family, dim: int, reflect: bool) -> Flips:
    """The reflections to try: those that lead out of the family."""
    if not reflect or family._holds_reflections(dim):
        return ((False,) * dim,)
    if dim > 2:
        return (False,) * dim, (True,) * dim
    return (False, False), (True, True), (True, False), (False, True)


@stage(0, 1)
def _search(family: Family, candidates: Flips, likelihood: Likelihood) -> _Member:
    member = partial(_member, family, len(candidates) > 1, likelihood)
    if len(candidates) == 1:
        return member(jnp.array(candidates[0]))
    members = lax.map(member, jnp.array(candidates))
    best = _least(-members.fit.diagnostics["log_likelihood"])
    return jax.tree.map(lambda x: x[best], members)


def _member(family: Family, positive: bool, likelihood: Likelihood, flips: Array) -> _Member:
    correlations, nobs, dim = likelihood.correlations, likelihood.nobs, len(flips)
    start = lax.stop_gradient(jnp.where(flips[:, None] != flips[None], -correlations, correlations))
    if dim > 2 and is_elliptical(family):
        chart: Matrices | Scalars = Matrices.near(start, family)
    else:
        chart = Scalars.near(start, family, positive)
    z, loss, steps, converged = one_at_a_time(maximise)(chart, likelihood, flips)
    count, log_likelihood = count_parameters(family, dim), -nobs * loss
    diagnostics = {
        "log_likelihood": log_likelihood,
        "aic": 2 * count - 2 * log_likelihood,
        "bic": jnp.log(nobs) * count - 2 * log_likelihood,
        "steps": steps,
        "at_bound": chart.at_bound(z),
    }
    return _Member(Fit(chart.copula(z), converged, nobs, diagnostics), flips)


def _least(scores: Array) -> Array:
    return jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores)).astype(np.int32)


def _or_independence(fit: Fit, criterion: str) -> Fit:
    """A Gaussian fit, or independence if that scores better."""
    if not isinstance(copula := fit.copula, Gaussian):
        return fit
    keep = ~(fit.diagnostics[criterion] >= 0)
    none = jnp.eye(copula.dim, dtype=fit.nobs.dtype) if copula._matrix else 0
    scores = {k: jnp.where(keep, fit.diagnostics[k], 0) for k in ("log_likelihood", "aic", "bic")}
    copula = with_fields(copula, rho=jnp.where(keep, copula.rho, none))
    return with_fields(fit, copula=copula, diagnostics=fit.diagnostics | scores)


@stage(1, 2)
def _choose(members: list[_Member], criterion: str, reflect: bool) -> tuple[Fit, list[Reference]]:
    """The fit with a `Switch` for its copula, and each family's best member before reflection."""
    members = [_Member(_or_independence(fit, criterion), flips) for fit, flips in members]
    criteria = jnp.stack([fit.diagnostics[criterion] for fit, _ in members])
    index = _least(criteria)
    rows = ((with_fields(fit, copula=None), flips) for fit, flips in members)
    best, flips = jax.tree.map(lambda *x: jnp.stack(x)[index], *rows)
    groups = [_options(member, reflect) for member in members]
    first = np.cumsum([0, *map(len, groups)], dtype=np.int32)
    # Where a family has two options, the second is its survival copula.
    position = jnp.where(flips[0], (first[1:] - 1)[None], first[None, :-1])[0, index]
    copula = Switch.of(position, [option for group in groups for option in group])
    chosen = {"family": index, "reflected": flips, "criteria": criteria}
    result = with_fields(best, copula=copula, diagnostics=best.diagnostics | chosen)
    return result, [cast(Reference, fit.copula) for fit, _ in members]


def _options(member: _Member, reflect: bool) -> list[AbstractCopula]:
    copula = cast(Reference, member.fit.copula)
    if len(_candidates(type(copula), copula.dim, reflect)) == 1:
        return [copula]
    if copula.dim == 2:
        signs = 1 - 2 * member.flips.astype(member.fit.nobs.dtype)
        return [reflection.Reflection(copula, (), *signs)]
    return [copula, reflection.Reflection(copula, tuple(range(copula.dim)))]
