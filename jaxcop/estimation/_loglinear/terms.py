"""The terms of LogSpline's log density, and their priors, on a grid of normal scores."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import outer, transform
from jaxcop._util.quadrature import normal_cdf
from jaxcop.estimation._loglinear.newton import Model

FAMILIES = 7
_RIDGE_DEGREE = 4


def build_model(table: Array, scores: np.ndarray, frequencies: int) -> Model:
    """The model for a table of counts whose two margins are equal and symmetric.

    Its groups are each parametric family, then the ridge, then the waves. Swapping or reflecting
    the axes only permutes the terms or changes their signs, and the priors do not notice.
    """
    z, margin = jnp.asarray(scores, table.dtype), table.sum(1)
    # Binning keeps this away from ±1 even for perfectly dependent data.
    rho = transform(table, [z, z]) / jnp.sum(margin * z**2)
    along = (z[:, None] + z[None]) / jnp.sqrt(2 * (1 + rho))
    across = (z[:, None] - z[None]) / jnp.sqrt(2 * (1 - rho))
    gaussian = (_plus(z**2) - along**2 - across**2) / 2
    u = normal_cdf(scores)
    ridge, ridge_spectrum = _ridge(along, across)
    waves, wave_spectrum = _waves(scores, frequencies)
    spectra = [np.ones(1)] * FAMILIES + [ridge_spectrum, wave_spectrum]
    return Model(
        offset=_plus(jnp.log(margin)) - jnp.log(margin.sum()),
        surfaces=jnp.concatenate(
            [jnp.stack([gaussian, _student(u, rho), *_archimedean(u, rho)]), ridge]
        ),
        waves=jnp.asarray(waves, table.dtype),
        spectrum=jnp.asarray(np.concatenate(spectra), table.dtype),
        groups=jnp.asarray(np.repeat(np.eye(len(spectra)), list(map(len, spectra)), 0), z.dtype),
    )


def _archimedean(u: np.ndarray, rho: Array) -> list[Array]:
    """Log densities of Frank, and of Clayton and Gumbel with the tail in either corner."""
    # These families have a direction, and their formulas are singular at independence. So they
    # keep some dependence, and fade out where the direction changes.
    strength = jnp.sqrt(0.04 + 0.96 * rho**2)
    tau = 2 / np.pi * jnp.arcsin(strength)
    clayton, gumbel = _clayton(u, tau), _gumbel(u, tau)
    terms = [_frank(u, tau), clayton, jnp.flip(clayton), gumbel, jnp.flip(gumbel)]
    return [jnp.where(rho > 0, term, term[::-1]) * rho / strength for term in terms]


def _student(u: np.ndarray, rho: Array) -> Array:
    # Two degrees of freedom: blended with the Gaussian term, it stands in for any larger number.
    x = jnp.asarray((2 * u - 1) / np.sqrt(2 * u * (1 - u)), rho.dtype)
    distance = (_plus(x**2) - 2 * rho * outer([x, x])) / (1 - rho**2)
    return 1.5 * _plus(jnp.log1p(x**2 / 2)) - 2 * jnp.log1p(distance / 2)


def _frank(u: np.ndarray, tau: Array) -> Array:
    # This is near the θ that has the given τ, which is all that a regressor needs.
    theta = 4 * tau / (1 - tau) + 5 * tau / (1 + 0.9 * tau)
    x = theta * jnp.asarray(u, tau.dtype)
    gap, total = x[:, None] - x[None], _plus(x)
    # Half the gap is taken out of 2 cosh(gap / 2), which can overflow.
    top = jnp.abs(gap) / 2
    rest = jnp.exp(-2 * top) - jnp.exp(-total / 2 - top) - jnp.exp(total / 2 - theta - top)
    return jnp.log(theta) - 2 * (top + jnp.log1p(rest))


def _clayton(u: np.ndarray, tau: Array) -> Array:
    theta = 2 * tau / (1 - tau)
    x = theta * jnp.asarray(-np.log(u), tau.dtype)
    both = jnp.logaddexp(x[:, None], x[None])
    return (1 + 1 / theta) * _plus(x) - (2 + 1 / theta) * (both + jnp.log1p(-jnp.exp(-both)))


def _gumbel(u: np.ndarray, tau: Array) -> Array:
    theta, x = 1 / (1 - tau), jnp.asarray(-np.log(u), tau.dtype)
    both = jnp.logaddexp(theta * jnp.log(x)[:, None], theta * jnp.log(x)[None])
    norm = jnp.exp(both / theta)
    margins = _plus(x + (theta - 1) * jnp.log(x))
    return margins - norm + (1 / theta - 2) * both + jnp.log(norm + theta - 1)


def _ridge(along: Array, across: Array) -> tuple[Array, np.ndarray]:
    """Products of Chebyshev polynomials in the whitened scores, however narrow their cloud is."""
    x = jnp.tanh(jnp.stack([along, across]) / 1.7)
    values = [jnp.ones_like(x), x]
    while len(values) <= _RIDGE_DEGREE:
        values.append(2 * x * values[-1] - values[-2])
    first, second = jnp.stack(values, axis=1)
    i, j = np.argwhere(np.hypot(*np.indices((len(values),) * 2)) <= _RIDGE_DEGREE)[1:].T
    return first[i] * second[j], _spectrum(i, j, decay=2.5)


def _waves(scores: np.ndarray, frequencies: int) -> tuple[np.ndarray, np.ndarray]:
    """Cosines on a scale between the uniform, which cramps the tails, and the normal."""
    k = np.arange(1, frequencies + 1)
    waves = np.cos(np.pi * np.outer(normal_cdf(scores / 1.65), k))
    return waves, _spectrum(k[:, None], k[None], decay=2.8).ravel()


def _spectrum(i: np.ndarray, j: np.ndarray, decay: float) -> np.ndarray:
    """Matérn's variances for products of cosines, scaled so that their sum has variance one."""
    power = (1.0 + i**2 + j**2) ** -decay / np.where(i * j == 0, 2, 1)
    return 4 * power / power.sum()


def _plus(x: Array) -> Array:
    return x[:, None] + x[None]
