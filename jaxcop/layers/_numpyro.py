"""Hand a copula to NumPyro, which is imported only when it is needed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxcop._copula.arguments import as_copula
from jaxcop._util.extras import import_extra

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


def to_numpyro(copula: Any, *, margins: Sequence["Distribution"] | None = None) -> "Distribution":
    """A NumPyro distribution with density `c(F₁(x₁), …, F_d(x_d)) f₁(x₁) ⋯ f_d(x_d)`.

    Its event shape is `(d,)`, and the batch shapes of the copula and the margins broadcast. It can
    be observed or latent, in NUTS and in SVI, and its draws are reparameterised. It needs the extra
    `jaxcop[numpyro]`.

    Args:
        copula: Any copula, a batch of them, or a `Fit`.
        margins: A continuous, scalar NumPyro distribution for each variable, with a `cdf`. Where
            one has no `icdf`, its quantiles are searched for. By default the margins are uniform.

    Returns:
        The distribution. Its `log_prob` is −∞ off the support.

    Raises:
        ValueError: For the wrong number of margins, or one that is discrete or not NumPyro's.

    Example:
        >>> from numpyro.distributions import Exponential, Normal
        >>> cop = jc.from_matrix(np.diag([1.0, 0.25]), jc.Legendre(2))
        >>> law = jc.layers.to_numpyro(cop, margins=[Normal(), Exponential()])
        >>> print(law.event_shape, f"{law.log_prob(np.array([0.0, 1.0])):.3f}")
        (2,) -1.919
    """
    distributions = import_extra("numpyro.distributions", "numpyro", "to_numpyro")
    from jaxcop.layers._distribution import CopulaDistribution

    copula = as_copula(copula, "to_numpyro")
    if margins is None:
        return CopulaDistribution(copula, None)
    if not isinstance(margins, list | tuple) or len(margins) != copula.dim:
        raise ValueError(f"margins must list {copula.dim} distributions, one for each variable.")
    for k, margin in enumerate(margins):
        known = isinstance(margin, distributions.Distribution)
        if not known or margin.event_shape or margin.is_discrete:
            raise ValueError(
                f"margins[{k}] must be a continuous, scalar NumPyro distribution, not {margin!r}. "
                "The likelihood of discrete data is copula.probability(lower, upper)."
            )
    return CopulaDistribution(copula, tuple(margins))
