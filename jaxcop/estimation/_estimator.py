"""What every estimator takes and returns."""

import abc
from typing import Any

import numpy as np
from jax import Array

from jaxcop._util.arrays import is_concrete
from jaxcop._util.pytree import pytree
from jaxcop.estimation._sample import Sample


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

    copula: Any
    converged: Array
    nobs: Array
    diagnostics: dict[str, Array]

    def __repr__(self) -> str:
        fields = {"converged": self.converged, "nobs": self.nobs, **self.diagnostics}
        lines = [f"{name}={_brief(value)}" for name, value in fields.items()]
        return "Fit(\n" + "".join(f"    {line},\n" for line in [repr(self.copula), *lines]) + ")"


def _brief(value: Any) -> str:
    if not hasattr(value, "shape"):
        return repr(value)
    if not is_concrete(value) or value.size > 6:
        return f"<array of shape {value.shape}>"
    return np.array2string(np.asarray(value), formatter={"float_kind": "{:.6g}".format})


class Estimator(abc.ABC):
    """A method of estimation with its options: a hashable value, such as a frozen dataclass."""

    def resolve(self, rows: int, dim: int) -> "Estimator":
        """Check the options against the shape of the data, and settle those that depend on it."""
        return self

    @property
    def uses_nobs(self) -> bool:
        """Whether the scale of the weights matters, as it does for any choice of smoothing."""
        return True

    @abc.abstractmethod
    def estimate(self, sample: Sample) -> Fit:
        """Fit a checked sample, in pure JAX.

        `fit` does not compile this. Compile the pass over the rows and the solver separately, and
        a new sample size will recompile only the first.
        """


def check_limits(estimator: Estimator, limits: dict[str, tuple[int, int]]) -> None:
    """Refuse an option that is not a whole number between its limits."""
    for name, (least, most) in limits.items():
        value = getattr(estimator, name)
        whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
        if not (whole and least <= value <= most):
            raise ValueError(f"{name} must be an int from {least} to {most}, not {value!r}.")
