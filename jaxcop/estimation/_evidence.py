"""Choose the variances of Gaussian priors by the marginal likelihood."""

from jax import Array


def likeliest_variances(squares: Array, degrees: Array, count: float, variance: float) -> Array:
    """MacKay's (1992) update: each group's sum of squares over its effective degrees of freedom.

    The hyperprior adds `count` coefficients of this `variance` to each group.
    """
    return (squares + count * variance) / (degrees + count)
