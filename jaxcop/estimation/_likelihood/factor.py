"""The estimator for many variables."""

import dataclasses
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcop._copula.factor.copula import FactorCopula
from jaxcop._copula.factor.mixture import Mixture
from jaxcop._copula.tensor.copula import Copula
from jaxcop._data.sample import Sample
from jaxcop._util.arrays import eps, matmul, transform
from jaxcop._util.blocks import sum_blocks
from jaxcop._util.checks import check_limits
from jaxcop._util.krylov import solve_symmetric
from jaxcop._util.pytree import options
from jaxcop._util.solve import solve
from jaxcop.admissibility._balance import balance
from jaxcop.bases import Legendre, Spline
from jaxcop.estimation._estimator import Estimator, Fit
from jaxcop.estimation._likelihood.lbfgs import Descent, descend

_LIMITS = {"size": (4, 64), "order": (0, 12), "max_steps": (1, 100_000)}
_LARGEST_SCORE = 2.8
# The largest Fisher transform of a link's correlation: ρ = 0.995, more than the hats can follow.
_STRONGEST = 3.0
# Observations' worth of independence in each link, which keeps every logarithm finite.
_BACKGROUND = 0.3
_POWER_STEPS = 30


@final
@options
class OneFactor(Estimator):
    """Fit a `jaxcop.models.FactorCopula` by penalised likelihood, at a cost linear in d.

    Each link lies on hat functions whose knots are evenly spaced in normal scores z, with

        log Bᵢⱼ = aᵢ + bⱼ + θ zᵢ zⱼ + Σₖₗ Cₖₗ φₖ(vᵢ) φₗ(uⱼ).

    θ gives a Gaussian link of either sign, the Legendre terms `C` bend it under a Gaussian prior
    that tightens with the degree, and `a` and `b` make the margins uniform. optax's L-BFGS starts
    from the first principal component, turned so that the loadings have a positive sum. The
    likelihood is not concave, so the maximum is a local one. Derivatives are those of that maximum.

    Args:
        size: The number of hat functions on each axis. The default reaches a pairwise ρ of 0.95.
        order: The highest degree of the Legendre terms; 0 leaves the links Gaussian.
        max_steps: The most L-BFGS steps. The result is a valid copula even if they run out.

    Diagnostics:
        `steps`. `log_likelihood`: the mean over the observations.

    Example:
        >>> x = jc.reference.Gaussian(0.5, dim=8).sample(jax.random.key(0), (500,))
        >>> cop = jc.fit(x, jc.estimation.OneFactor(size=10, order=2)).copula
        >>> print(cop.dim, abs(jc.spearman_rho(cop)[0, 1] - 0.48) < 0.1)
        8 True
    """

    _: dataclasses.KW_ONLY
    size: int = 20
    order: int = 4
    max_steps: int = 300

    def __post_init__(self) -> None:
        check_limits(self, _LIMITS)

    @property
    def uses_boxes(self) -> bool:
        return True

    def estimate(self, sample: Sample) -> Fit:
        return _estimate(self, sample)


class _Posterior(NamedTuple):
    """The `Problem` of each link's parameters, in `units`."""

    estimator: OneFactor
    sample: Sample

    @property
    def precisions(self) -> Array:
        """The prior's, for each observation."""
        degrees, n = np.arange(1, self.estimator.order + 1), self.sample.nobs
        spreads = np.append(1.5, 3 / np.add.outer(degrees, degrees) ** 2)
        return jnp.asarray(spreads**-2, n.dtype)[None] / n

    @property
    def units(self) -> Array:
        """Those in which the curvature is near one in every direction, whatever the sample size."""
        return lax.stop_gradient((1 + self.precisions) ** -0.5)

    def links(self, x: Array) -> Copula:
        return _links(self.estimator, self.units * x, self.sample.nobs)

    def penalty(self, x: Array) -> Array:
        return jnp.sum(self.precisions * (self.units * x) ** 2) / 2

    def loss(self, x: Array) -> Array:
        return self.penalty(x) - _log_likelihood(self.links(x), self.sample)

    def search(self) -> tuple[Array, Descent]:
        start = jnp.pad(_loadings(self.sample)[:, None], [(0, 0), (0, self.units.size - 1)])
        most = self.estimator.max_steps
        return descend(self.loss, start / self.units, tolerance=_tolerance(start), max_steps=most)

    def residual(self, x: Array) -> Array:
        return jax.grad(self.loss)(x)

    def correction(self, x: Array, descent: Descent, residual: Array) -> Array:
        return -solve_symmetric(jax.linearize(self.residual, x)[1], residual)


def _tolerance(x: Array) -> float:
    """A root mean square gradient far below the sampling error, yet in a line search's reach."""
    return max(1e-4, 2 * eps(x) ** 0.5) * x.size**0.5


@jax.jit
def _estimate(estimator: OneFactor, sample: Sample) -> Fit:
    problem = _Posterior(estimator, sample)
    x, descent = solve(problem)
    diagnostics = {
        "steps": descent.steps.astype(jnp.int32),
        "log_likelihood": lax.stop_gradient(problem.penalty(x) - descent.value),
    }
    converged = descent.slope <= _tolerance(x)
    return Fit(FactorCopula(problem.links(x)), converged, sample.nobs, diagnostics)


# The solver and its derivative call these two many times, and jit traces each only once.
@jax.jit
def _links(estimator: OneFactor, parameters: Array, n: Array) -> Copula:
    basis, order = Spline.for_tails(estimator.size, _LARGEST_SCORE), estimator.order
    scores = jnp.asarray(_scores(basis.size), parameters.dtype)
    polynomials = Legendre(order + 1).values(basis.breaks)[:, 1:]

    def link(parameters: Array) -> Array:
        # ρ / (1 − ρ²), the Gaussian copula's cross term, for ρ = tanh(strength).
        theta = jnp.sinh(2 * _STRONGEST * jnp.tanh(parameters[0] / _STRONGEST)) / 2
        bend = transform(parameters[1:].reshape(order, order), [polynomials, polynomials])
        return balance(theta * jnp.outer(scores, scores) + bend, (basis, basis)).coefficients

    share = _BACKGROUND / n
    return Copula((1 - share) * jax.vmap(link)(parameters) + share, (basis, basis))


@jax.jit
def _log_likelihood(links: Copula, sample: Sample) -> Array:
    """The mean log of the mean density over each row's box, which is exact for tied data."""
    factor, basis = links.bases
    mixture = Mixture(links.bases, links.coefficients, factor.quadrature)

    def block(rows: Sample) -> Array:
        return jnp.sum(rows.weights * mixture.log_density(basis.means(rows.lower.T, rows.upper.T)))

    return sum_blocks(block, sample, sample.dim * mixture.log_prior.size) / sample.nobs


def _loadings(sample: Sample) -> Array:
    """Fisher transforms of the loadings on the first principal component of the normal scores."""
    z = ndtri(jnp.clip(sample.midpoints, 1e-4, 1 - 1e-4)) * jnp.sqrt(sample.weights)[:, None]
    z = z / jnp.linalg.norm(z, axis=0, keepdims=True)

    # The power method never forms the d × d correlation matrix.
    def step(_: Array, v: Array) -> Array:
        return matmul(matmul(z, v / jnp.linalg.norm(v)), z)

    v = lax.fori_loop(0, _POWER_STEPS, step, jnp.linspace(1, 2, sample.dim, dtype=z.dtype))
    loadings = v / jnp.sqrt(jnp.linalg.norm(v))
    return jnp.arctanh(0.9 * jnp.where(v.sum() < 0, -loadings, loadings))


def _scores(size: int) -> np.ndarray:
    return np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, size)
