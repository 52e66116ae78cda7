"""From what a user passes as a method to an `Estimator`, and what to use if that does not fit."""

from jaxcop._copula.interface import AbstractCopula
from jaxcop.estimation._empirical.binned import EmpiricalBernstein, EmpiricalCheckerboard
from jaxcop.estimation._estimator import Estimator
from jaxcop.estimation._likelihood.factor import OneFactor
from jaxcop.estimation._likelihood.penalised import MaximumLikelihood
from jaxcop.estimation._loglinear.logspline import LogSpline
from jaxcop.estimation._loglinear.tensorspline import TensorSpline
from jaxcop.estimation._misfit import Check, Scope
from jaxcop.estimation._parametric.estimators import OneFamily
from jaxcop.estimation._series.series import Series
from jaxcop.estimation._vine.vine import Vine

# An estimator, a parametric family, or `None` for the default.
Method = Estimator | type | None
# Up to here the default is a `Copula`, whose tensor `A` programs rely on.
_MOST_IN_A_TENSOR = 8


def as_estimator(method: Method, dim: int) -> Estimator:
    """The estimator that `method` stands for on `dim` variables. It is not yet resolved."""
    if method is None:
        return default_estimator(dim)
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


def default_estimator(dim: int) -> Estimator:
    """What `fit` uses for `dim` variables when it is not told."""
    if dim > _MOST_IN_A_TENSOR:
        return Vine()
    return LogSpline() if dim == 2 else TensorSpline()


def misfit_check(estimator: Estimator, dim: int) -> Check | None:
    """How to check an estimator whose resolution can run out without the user's knowing.

    A family, or a basis for a pair, is a model that the user chose, and is not checked.
    """
    if isinstance(estimator, LogSpline):
        return Check(
            Scope.STRONG_RHO,
            "For very strong dependence use more hat functions, as in LogSpline(size=200), or a "
            "parametric family such as jaxcop.reference.Student.",
        )
    vine = "Use a vine, which gives each pair a matrix of its own: fit(x, jaxcop.Vine())."
    if isinstance(estimator, TensorSpline | OneFactor):
        return Check(Scope.RHO_AND_TAILS, vine)
    tensor = isinstance(estimator, EmpiricalBernstein | EmpiricalCheckerboard | MaximumLikelihood)
    if dim > 2 and (tensor or (isinstance(estimator, Series) and estimator.valid)):
        return Check(Scope.RHO, vine)
    return None
