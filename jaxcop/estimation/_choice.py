"""From what a user passes as a method to an `Estimator`."""

from jaxcop.estimation._estimator import Estimator
from jaxcop.estimation._loglinear.logspline import LogSpline
from jaxcop.estimation._loglinear.tensorspline import TensorSpline

# An estimator, a parametric family, or `None` for the default.
Method = Estimator | type | None


def as_estimator(method: Method, dim: int) -> Estimator:
    """The estimator that `method` stands for on `dim` variables. It is not yet resolved."""
    if method is None:
        return default_estimator(dim)
    if isinstance(method, Estimator):
        return method
    if isinstance(method, type) and issubclass(method, Estimator):
        raise ValueError(f"Pass an instance of the estimator: {method.__name__}(), with brackets.")
    raise ValueError(
        "The method must be an estimator, such as Series(Legendre(11)), or a family, such as "
        f"reference.Student, not {type(method).__name__}. Put all the variables in x, as columns."
    )


def default_estimator(dim: int) -> Estimator:
    """What `fit` uses for `dim` variables when it is not told."""
    return LogSpline() if dim == 2 else TensorSpline()
