"""The estimator to use by default, and the stages that follow each estimator."""

from collections.abc import Callable, Hashable, Sequence

from jaxcop._copula.interface import AbstractCopula
from jaxcop.estimation._empirical.binned import EmpiricalBernstein, EmpiricalCheckerboard
from jaxcop.estimation._estimator import Estimator
from jaxcop.estimation._jumps.tensor import sharpen
from jaxcop.estimation._jumps.vine import sharpen_vine
from jaxcop.estimation._likelihood.factor import OneFactor
from jaxcop.estimation._likelihood.penalised import MaximumLikelihood
from jaxcop.estimation._logspline.logspline import LogSpline
from jaxcop.estimation._method import as_estimator
from jaxcop.estimation._misfit import Check, Scope
from jaxcop.estimation._series.series import Series
from jaxcop.estimation._tensorspline.tensorspline import TensorSpline
from jaxcop.estimation._vine.vine import Vine

# An estimator, a parametric family, or `None` for the default.
Method = Estimator | type | None
# Up to here the default is a `Copula`, whose tensor `A` programs rely on.
_MOST_IN_A_TENSOR = 8


def choose(method: Method, dim: int) -> Estimator:
    """The estimator that `method` stands for on `dim` variables. It is not yet resolved."""
    return default_estimator(dim) if method is None else as_estimator(method)


def by_position(
    method: Method, names: Sequence[Hashable], constants: Sequence[Hashable] = ()
) -> Method:
    """`method`, with positions where it has the `names` of columns.

    Integers may be either, so call this just once. `constants` are the names of further columns,
    which the copula leaves out.
    """
    return method._by_position(names, constants) if isinstance(method, Vine) else method


def default_estimator(dim: int) -> Estimator:
    """What `fit` uses for `dim` variables when it is not told."""
    if dim > _MOST_IN_A_TENSOR:
        return Vine()
    return LogSpline() if dim == 2 else TensorSpline()


def stage_of_jumps(estimator: Estimator) -> Callable[..., AbstractCopula] | None:
    """What lets an estimate jump between categories, if it is a smooth one on hat functions."""
    if isinstance(estimator, Vine):
        return sharpen_vine if isinstance(estimator.pairs, LogSpline | None) else None
    return sharpen if isinstance(estimator, LogSpline | TensorSpline) else None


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
