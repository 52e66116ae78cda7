"""From what a user passes as a method to an `Estimator`."""

from jaxcop._copula.interface import AbstractCopula
from jaxcop.estimation._estimator import Estimator
from jaxcop.estimation._parametric.estimators import OneFamily


def as_estimator(method: Estimator | type) -> Estimator:
    """An estimator as it is, or that of a parametric family. It is not yet resolved."""
    if isinstance(method, Estimator):
        return method
    if isinstance(method, type) and issubclass(method, Estimator):
        raise ValueError(f"Pass an instance of the estimator: {method.__name__}(), with brackets.")
    if issubclass(method if isinstance(method, type) else type(method), AbstractCopula):
        return OneFamily(method)  # type: ignore[arg-type]
    raise ValueError(
        "The method must be an estimator, such as Series(Legendre(11)), or a family, such as "
        f"reference.Student, not {type(method).__name__}. Put all the variables in x, as columns."
    )
