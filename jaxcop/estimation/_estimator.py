"""What every estimator takes and returns."""

import abc

from jax import Array

from jaxcop._copula.interface import AbstractCopula
from jaxcop._data.sample import Sample
from jaxcop._util.printing import brief
from jaxcop._util.pytree import pytree


@pytree
class Fit:
    """The result of `fit`: a pytree, so `vmap` stacks it over replications.

    Attributes:
        copula: The estimate. Its size, and so its cost, does not depend on the sample's.
        converged: False if a solver stopped early, or if the data were faulty under `jit` or
            `vmap`; the coefficients are then NaN.
        nobs: The number of observations: the total weight of the rows that were used.
        diagnostics: Arrays by name. Each estimator lists its own.
    """

    copula: AbstractCopula
    converged: Array
    nobs: Array
    diagnostics: dict[str, Array]

    def __repr__(self) -> str:
        fields = {"converged": self.converged, "nobs": self.nobs, **self.diagnostics}
        lines = [f"{name}={brief(value)}" for name, value in fields.items()]
        return "Fit(\n" + "".join(f"    {line},\n" for line in [repr(self.copula), *lines]) + ")"


class Estimator(abc.ABC):
    """A method of estimation with its options: a hashable value, such as a frozen dataclass."""

    def resolve(self, rows: int, dim: int) -> "Estimator":
        """Check the options against the shape of the data, and settle those that depend on it."""
        return self

    @property
    def uses_nobs(self) -> bool:
        """Whether the scale of the weights matters, as it does for any choice of smoothing."""
        return True

    @property
    def uses_boxes(self) -> bool:
        """Whether a row counts by the copula's mass on its box, not as if spread evenly over it.

        Spreading a row over a wide box passes it off as independent. So `fit` gives censored
        values and gaps only to an estimator that says True here.
        """
        return False

    @abc.abstractmethod
    def estimate(self, sample: Sample) -> Fit:
        """Fit a checked sample, in pure JAX.

        `fit` does not compile this. Compile the pass over the rows and the solver separately, and
        a new sample size will recompile only the first.
        """
