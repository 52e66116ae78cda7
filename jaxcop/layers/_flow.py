"""A copula as a layer of a normalising flow. NumPyro is imported only when it is needed."""

from typing import TYPE_CHECKING, Any, Literal

from jaxcop._copula.arguments import as_copula
from jaxcop._util.extras import import_extra

if TYPE_CHECKING:
    from numpyro.distributions.transforms import Transform


def to_transform(copula: Any, *, scale: Literal["uniform", "normal"] = "uniform") -> "Transform":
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
