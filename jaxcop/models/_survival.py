"""Both tail probabilities of NumPyro's distributions, each with all its digits.

NumPyro has no survival function, and `1 − cdf` is zero in float32 beyond 5.3 standard deviations.
Some of its distribution functions lose the lower tail in the same way.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc, erf, erfc, gammainc, gammaincc

# `P(X ≤ x)` and `P(X > x)`.
Split = tuple[Array, Array]


def split(law: Any, x: Array) -> Split:
    """`P(X ≤ x)` and `P(X > x)` for x in the support. Families not listed here take `1 − cdf`."""
    law = unexpanded(law)
    # A subclass that has its own `cdf` must not be given its parent's formula.
    owner = next(kind for kind in type(law).__mro__ if "cdf" in vars(kind))
    if owner.__module__.startswith("numpyro.") and owner.__name__ in _FORMULAS:
        return _FORMULAS[owner.__name__](law, x)
    below = law.cdf(x)
    return below, law.sf(x) if hasattr(law, "sf") else 1 - below


def _standard(law: Any, x: Array) -> Array:
    return (x - law.loc) / law.scale


def _symmetric(lower_tail: Callable[[Any, Array], Array]) -> Callable[[Any, Array], Split]:
    """The formula of a symmetric family, from the probability below a standard value z ≤ 0."""

    def formula(law: Any, x: Array) -> Split:
        z = _standard(law, x)
        # Unlike `abs`, this has a slope at zero.
        small = lower_tail(law, jnp.where(z > 0, -z, z))
        return jnp.where(z > 0, 1 - small, small), jnp.where(z > 0, small, 1 - small)

    return formula


def _student(law: Any, z: Array) -> Array:
    # Far from zero the second form keeps the digits, and near it the first keeps the slope.
    centre = z > -1e-3
    far = jnp.where(centre, -1, z)
    tail = betainc(law.df / 2, 0.5, law.df / (law.df + far**2)) / 2
    return jnp.where(centre, 0.5 + z * law.scale * jnp.exp(law.log_prob(law.loc)), tail)


def _by_hazard(total: Array) -> Split:
    return -jnp.expm1(-total), jnp.exp(-total)


def _half_normal(law: Any, x: Array) -> Split:
    z = x / (law.scale * 2**0.5)
    return erf(z), erfc(z)


def _levy(law: Any, x: Array) -> Split:
    z = jnp.sqrt(law.scale / (2 * (x - law.loc)))
    return erfc(z), erf(z)


def _transformed(law: Any, x: Array) -> Split:
    sign: Any = 1
    for transform in reversed(law.transforms):
        sign, x = sign * transform.sign, transform.inv(x)
    below, above = split(law.base_dist, x)
    return jnp.where(sign < 0, above, below), jnp.where(sign < 0, below, above)


def _left_truncated(law: Any, x: Array) -> Split:
    (below, above), (cut, kept) = (split(law.base_dist, end) for end in (x, law.low))
    return jnp.where(cut < 0.5, below - cut, kept - above) / kept, above / kept


def _mixture(law: Any, x: Array) -> Split:
    if hasattr(law, "component_distributions"):
        parts = jnp.broadcast_arrays(*(p for c in law.component_distributions for p in split(c, x)))
        below, above = jnp.stack(parts[::2], axis=-1), jnp.stack(parts[1::2], axis=-1)
    else:
        below, above = split(law.component_distribution, x[..., None])
    weights = jnp.broadcast_to(law.mixing_distribution.probs, below.shape)
    return (below * weights).sum(axis=-1), (above * weights).sum(axis=-1)


def unexpanded(law: Any) -> Any:
    """The distribution under `expand`, which hides its `cdf` and `icdf`."""
    return law.base_dist if type(law).__name__ == "ExpandedDistribution" else law


_FORMULAS: dict[str, Callable[[Any, Array], Split]] = {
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
