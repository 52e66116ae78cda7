"""Hand a copula to NumPyro, which is imported only when it is needed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from jaxcop._copula.arguments import CopulaLike, as_copula
from jaxcop._util.extras import import_extra
from jaxcop.models._margins import check_margin

if TYPE_CHECKING:
    from numpyro.distributions import Distribution
    from numpyro.distributions.transforms import Transform


def to_numpyro(
    copula: CopulaLike, *, margins: Sequence["Distribution"] | None = None
) -> "Distribution":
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
        check_margin(margin, k)
    return CopulaDistribution(copula, tuple(margins))


def to_transform(
    copula: CopulaLike, *, scale: Literal["uniform", "normal"] = "uniform"
) -> "Transform":
    """A NumPyro transform from independent variables to the copula's: a layer of a flow.

    It maps w to `u = copula.inverse_rosenblatt(w)`, with `log |det ∂u/∂w| = −log c(u)`, and its
    `.inv` is `copula.rosenblatt`. Both are differentiable in the points and the parameters. It is a
    bijection wherever the density is positive, and needs the extra `jaxcop[numpyro]`.

    Args:
        copula: Any copula, a batch of them, or a `Fit`.
        scale: `"uniform"` maps the unit cube to itself. `"normal"` maps ℝᵈ to itself, as
            `z ↦ Φ⁻¹(inverse_rosenblatt(Φ(z)))`, so that it composes with other layers. Scores
            above 5.3 in float32, or 8.2 in float64, are cut there, since Φ rounds to one.

    Returns:
        The transform, of vectors `(..., d)`. It is a pytree.

    Raises:
        ValueError: For another `scale`.

    Example:
        >>> import numpyro.distributions as dist
        >>> layer = jc.layers.to_transform(jc.reference.Gaussian(0.6), scale="normal")
        >>> print(layer(np.array([1.0, 1.0])).round(3))
        [1.  1.4]
        >>> flow = dist.TransformedDistribution(dist.Normal().expand([2]).to_event(1), layer)
        >>> print(f"{flow.log_prob(np.zeros(2)):.3f}")
        -1.615
    """
    import_extra("numpyro.distributions", "numpyro", "to_transform")
    from jaxcop.layers._transform import CopulaTransform

    if scale not in ("uniform", "normal"):
        raise ValueError(f'scale must be "uniform" or "normal", not {scale!r}.')
    return CopulaTransform(as_copula(copula, "to_transform"), scale == "normal")
