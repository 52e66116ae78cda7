"""An unconstrained parametrisation of the copulas on a partition of unity."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import as_float, clamp, invalidate, is_concrete
from jaxcop._util.meshes import by_shard
from jaxcop.admissibility._balance import balance
from jaxcop.bases import Basis
from jaxcop.bases._basis import Bases
from jaxcop.layers._shapes import check_shape, read_bases


def from_logits(logits: ArrayLike, basis: Basis | Sequence[Basis]) -> Copula:
    """The copula with coefficients `Bᵢⱼ = exp(logitsᵢⱼ + fᵢ + gⱼ)`, for any real logits.

    f and g are found by Sinkhorn's scaling, so that the margins are uniform to rounding. Zeros give
    independence, and a constant added to a row or a column changes nothing. The derivative is that
    of the solution.

    The density stays above 10⁻²⁶ in float32 and 10⁻²⁰⁶ in float64, so a log-likelihood and
    its gradient are finite. Coefficients are accurate to rounding in absolute terms: one far below
    the machine epsilon does not affect the margins, which then cannot fix its digits.

    Args:
        logits: `(..., p, q)`. Leading axes give a batch of copulas, such as one for each row of a
            data set, which broadcasts against the leading axes of points.
        basis: A partition of unity (`Checkerboard`, `Bernstein`, `Spline`) for both of two
            variables, or one for each of d variables, and then `logits` ends in d axes.

    Returns:
        A `Copula` on these bases, with the leading axes of `logits` as its batch.

    Raises:
        ValueError: For another kind of basis, or a logit that is not finite. Under `jit`, `vmap`
            or `grad` such a logit gives NaN, in its own member of the batch.

    Example:
        >>> cop = jc.from_logits(np.log([[3.0, 1.0], [1.0, 3.0]]), jc.Checkerboard(2))
        >>> print(np.round(np.asarray(cop.coefficients), 3))
        [[1.5 0.5]
         [0.5 1.5]]
    """
    bases, logits = read_bases(basis), as_float(logits)
    for one in bases:
        if not one.partition_of_unity:
            raise ValueError(
                f"from_logits needs a partition of unity, such as Bernstein({one.size}), "
                f"Checkerboard or Spline, but {one!r} is not one. To train a matrix on it, use "
                "jaxcop.layers.keep_admissible."
            )
    hint = "Reshape a flat output; for three or more variables, give one basis for each."
    check_shape("logits", logits.shape, bases, hint)
    if is_concrete(logits) and not np.isfinite(values := np.asarray(logits)).all():
        index = np.argwhere(~np.isfinite(values))[0].tolist()
        raise ValueError(f"logits{index} is {values[*index]}. Every logit must be finite.")
    coefficients = by_shard(partial(_coefficients, bases=bases), (logits,), [len(bases)])
    return Copula(coefficients, bases)


@partial(jax.jit, static_argnums=1)
def _coefficients(logits: Array, bases: Bases) -> Array:
    if logits.ndim > len(bases):
        return jax.vmap(partial(_coefficients, bases=bases))(logits)
    info = jnp.finfo(logits.dtype)
    # Differences of logits must not overflow.
    B = balance(clamp(logits, float(info.min) / 4, float(info.max) / 4), bases).coefficients
    # The gradient of a log density is its reciprocal, which needs room to be summed and scaled.
    return invalidate(jnp.isfinite(logits).all(), B + float(info.tiny) ** (2 / 3))
