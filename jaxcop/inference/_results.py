"""What intervals and tests return."""

from numbers import Real
from typing import Any, Generic, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._util.arrays import eps, invalidate
from jaxcop._util.printing import brief
from jaxcop._util.pytree import pytree

T = TypeVar("T")


@pytree
class Interval(Generic[T]):
    """An estimate with its pointwise confidence interval. It is a pytree.

    Attributes:
        estimate: The value on the whole sample. The next three have its structure and shape.
        standard_error: Its estimated standard deviation.
        lower: The interval's lower end.
        upper: Its upper end.
        converged: False if any fit behind it stopped early or had faulty data.
    """

    estimate: T
    standard_error: T
    lower: T
    upper: T
    converged: Array

    def __repr__(self) -> str:
        return _describe("Interval", vars(self))


@pytree
class TestResult:
    """The outcome of a test. It is a pytree, so `vmap` stacks it over replications.

    Attributes:
        statistic: Large values speak against the null hypothesis.
        pvalue: `(1 + k) / (1 + resamples)`, where k resamples reach the statistic. Reject when it
            is at most the level. Both are NaN if the data were faulty under `jit` or `vmap`.
        diagnostics: Arrays by name. Each test lists its own.
    """

    __test__ = False  # Keeps pytest from collecting it in a user's suite.

    statistic: Array
    pvalue: Array
    diagnostics: dict[str, Array]

    def __repr__(self) -> str:
        fields = {"statistic": self.statistic, "pvalue": self.pvalue, **self.diagnostics}
        return _describe("TestResult", fields)


def _describe(name: str, fields: dict[str, Any]) -> str:
    return f"{name}({', '.join(f'{key}={brief(value)}' for key, value in fields.items())})"


def conclude(statistic: Array, null: Array, ok: Array, **diagnostics: Array) -> TestResult:
    """Rank the statistic among its `null` draws."""
    # Discrete data give draws that equal the statistic but for rounding, and those must count.
    reached = null >= statistic - eps(statistic) ** 0.5 * (jnp.abs(statistic) + 1e-3)
    # XLA divides by way of a reciprocal, which could leave a p-value of 0.05 just above 0.05.
    levels = np.arange(1, len(null) + 2) / (len(null) + 1)
    pvalue = jnp.asarray(levels, statistic.dtype)[reached.sum()]
    ok = ok & ~jnp.isnan(statistic) & ~jnp.isnan(null).any()
    return invalidate(ok, TestResult(statistic, pvalue, diagnostics))


def check_level(level: object) -> float:
    """`level` as a float strictly between 0 and 1."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)
