"""Both tail probabilities of NumPyro's distributions, each with all its digits.

NumPyro has no survival function, and `1 − cdf` is zero in float32 beyond 5.3 standard deviations.
Some of its distribution functions lose the lower tail in the same way.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betainc, erf, erfc, gammainc, gammaincc

from jaxcop._util.arrays import Numbers
from jaxcop.models._law import Level, Margin

# `P(X ≤ x)` and `P(X > x)`, for x in the support.
Split = tuple[Numbers, Numbers]


class Support(NamedTuple):
    """The least and the greatest value of a distribution, and one at which its formulas hold."""

    low: Array
    high: Array
    inner: Array


def support(law: Margin, like: Array) -> Support:
    """The true support, in the dtype of `like` and at least its shape.

    NumPyro declares that of the last transform, which for a shifted gamma is the whole line.
    """
    law = unexpanded(law)
    if _is_transform(law):
        low, high, inner = (
            reduce(lambda x, step: step(x), law.transforms, x) for x in support(law.base_dist, like)
        )
        low, high = jnp.minimum(low, high), jnp.maximum(low, high)
    elif _is_mixture(law):
        lows, highs, inners = _by_component(law, support, like)
        low, high, inner = lows.min(axis=-1), highs.max(axis=-1), inners[..., 0]
    else:
        low = jnp.asarray(getattr(law.support, "lower_bound", -np.inf))
        high = jnp.asarray(getattr(law.support, "upper_bound", np.inf))
        inner = law.support.feasible_like(like)
    ends = (jnp.asarray(lax.stop_gradient(x), like.dtype) for x in (low, high, inner))
    return Support(*jnp.broadcast_arrays(like, *ends)[1:])


def holds(law: Margin, x: Array) -> Array:
    """Whether x lies in the support."""
    if law.is_discrete or not (_is_transform(law) or _is_mixture(law)):
        return law.support(x)
    low, high, _ = support(law, x)
    return (x > low) & (x < high)


def split(law: Margin, x: Array) -> Level:
    """`P(X ≤ x)` and `P(X > x)`, for any x. Families not listed here take `1 − cdf`."""
    law = unexpanded(law)
    low, high, inner = support(law, x)
    # A continuous law has nothing on its ends, where its formula may have no derivative.
    under, over = (x < low) | (x == -np.inf) if law.is_discrete else x <= low, x >= high
    below, above = _formula(law, jnp.where(under | over, inner, x))
    return Level(
        jnp.where(under, 0, jnp.where(over, 1, below)),
        jnp.where(under, 1, jnp.where(over, 0, above)),
    )


def _is_transform(law: Margin) -> bool:
    """Whether a law is a transform of another, and says nothing of its own about its support."""
    owner = next(kind for kind in type(law).__mro__ if "support" in vars(kind))
    return owner.__name__ == "TransformedDistribution"


def _is_mixture(law: Margin) -> bool:
    return hasattr(law, "mixing_distribution")


def _by_component(
    law: Margin, fn: Callable[[Margin, Array], tuple[Numbers, ...]], x: Array
) -> list[Array]:
    """Each result of `fn(component, x)`, with a last axis over the components of a mixture."""
    if not hasattr(law, "component_distributions"):
        return list(map(jnp.asarray, fn(law.component_distribution, x[..., None])))
    results = zip(*(fn(part, x) for part in law.component_distributions), strict=True)
    return [jnp.stack(jnp.broadcast_arrays(*parts), axis=-1) for parts in results]


def _formula(law: Margin, x: Array) -> Split:
    # A subclass that has its own `cdf` must not be given its parent's formula.
    owner = next(kind for kind in type(law).__mro__ if "cdf" in vars(kind))
    if owner.__module__.startswith("numpyro.") and owner.__name__ in _FORMULAS:
        return _FORMULAS[owner.__name__](law, x)
    below = law.cdf(x)
    return below, law.sf(x) if hasattr(law, "sf") else 1 - below


def _standard(law: Margin, x: Array) -> Array:
    return (x - law.loc) / law.scale


def _symmetric(lower_tail: Callable[[Margin, Array], Array]) -> Callable[[Margin, Array], Split]:
    """The formula of a symmetric family, from the probability below a standard value z ≤ 0."""

    def formula(law: Margin, x: Array) -> Split:
        z = _standard(law, x)
        # Unlike `abs`, this has a slope at zero.
        small = lower_tail(law, jnp.where(z > 0, -z, z))
        return jnp.where(z > 0, 1 - small, small), jnp.where(z > 0, small, 1 - small)

    return formula


def _student(law: Margin, z: Array) -> Array:
    # Far from zero the second form keeps the digits, and near it the first keeps the slope.
    centre = z > -1e-3
    far = jnp.where(centre, -1, z)
    tail = betainc(law.df / 2, 0.5, law.df / (law.df + far**2)) / 2
    return jnp.where(centre, 0.5 + z * law.scale * jnp.exp(law.log_prob(law.loc)), tail)


def _by_hazard(total: Array) -> Split:
    return -jnp.expm1(-total), jnp.exp(-total)


def _half_normal(law: Margin, x: Array) -> Split:
    z = x / (law.scale * 2**0.5)
    return erf(z), erfc(z)


def _levy(law: Margin, x: Array) -> Split:
    z = jnp.sqrt(law.scale / (2 * (x - law.loc)))
    return erfc(z), erf(z)


def _transformed(law: Margin, x: Array) -> Split:
    sign = 1
    for transform in reversed(law.transforms):
        sign, x = sign * transform.sign, transform.inv(x)
    below, above = split(law.base_dist, x)
    return jnp.where(sign < 0, above, below), jnp.where(sign < 0, below, above)


def _left_truncated(law: Margin, x: Array) -> Split:
    (below, above), (cut, kept) = (
        split(law.base_dist, end) for end in (x, jnp.asarray(law.low, x.dtype))
    )
    return jnp.where(cut < 0.5, below - cut, kept - above) / kept, above / kept


def _mixture(law: Margin, x: Array) -> Split:
    below, above = _by_component(law, split, x)
    weights = jnp.broadcast_to(law.mixing_distribution.probs, below.shape)
    return (below * weights).sum(axis=-1), (above * weights).sum(axis=-1)


def unexpanded(law: Margin) -> Margin:
    """The distribution under `expand`, which hides its `cdf` and `icdf`."""
    return law.base_dist if type(law).__name__ == "ExpandedDistribution" else law


_FORMULAS: dict[str, Callable[[Margin, Array], Split]] = {
    "Normal": _symmetric(lambda _, z: erfc(-z / 2**0.5) / 2),
    "Logistic": _symmetric(lambda _, z: jnp.exp(z) / (1 + jnp.exp(z))),
    "Laplace": _symmetric(lambda _, z: jnp.exp(z) / 2),
    "SoftLaplace": _symmetric(lambda _, z: jnp.arctan(jnp.exp(z)) * (2 / np.pi)),
    "Cauchy": _symmetric(lambda _, z: jnp.arctan2(1, -z) / np.pi),
    "StudentT": _symmetric(_student),
    "Exponential": lambda law, x: _by_hazard(law.rate * x),
    "Weibull": lambda law, x: _by_hazard((x / law.scale) ** law.concentration),
    "Gompertz": lambda law, x: _by_hazard(law.concentration * jnp.expm1(law.rate * x)),
    "Gumbel": lambda law, x: _by_hazard(jnp.exp(-_standard(law, x)))[::-1],
    "HalfNormal": _half_normal,
    "HalfCauchy": lambda law, x: (
        jnp.arctan2(x, law.scale) * (2 / np.pi),
        jnp.arctan2(law.scale, x) * (2 / np.pi),
    ),
    "Levy": _levy,
    "Uniform": lambda law, x: (law.cdf(x), (law.high - x) / (law.high - law.low)),
    "Gamma": lambda law, x: (law.cdf(x), gammaincc(law.concentration, law.rate * x)),
    "Beta": lambda law, x: (law.cdf(x), betainc(law.concentration0, law.concentration1, 1 - x)),
    "Poisson": lambda law, x: (law.cdf(x), gammainc(jnp.floor(x) + 1, law.rate)),
    "TransformedDistribution": _transformed,
    "LeftTruncatedDistribution": _left_truncated,
    "_MixtureBase": _mixture,
}
