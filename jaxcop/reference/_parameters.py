"""How a family declares its parameters, and the checks that follow from that."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop._util.arrays import dtype_of, eps, float_dtype, is_concrete

# A computed correlation matrix may be this many roundings from symmetric, or from a unit diagonal.
_ROUNDINGS = 64
# An unbounded coordinate is about `strength(τ)`. A search ends here, near τ = 0.996.
STRONGEST = 5.5

if TYPE_CHECKING:

    class Numbers:
        """The type of a parameter's field: given as any numbers, and read as a JAX array."""

        def __get__(self, copula: object, owner: type) -> Array: ...
        def __set__(self, copula: object, value: ArrayLike | Sequence[object]) -> None: ...

else:
    Numbers = ArrayLike


class Interval(NamedTuple):
    """The admissible values of a scalar, with the brackets that say which ends belong."""

    low: float
    high: float
    brackets: str = "[]"

    def __str__(self) -> str:
        return f"{self.brackets[0]}{self.low:.10g}, {self.high:.10g}{self.brackets[1]}"

    def holds(self, x: Any) -> Any:
        above = x >= self.low if self.brackets[0] == "[" else x > self.low
        return above & (x <= self.high if self.brackets[1] == "]" else x < self.high)

    def check(self, value: Any, name: str, owner: str) -> Array:
        """`value` as a float array. An entry outside: an error, or NaN if it is traced."""
        x = as_numbers(value, name, owner)
        ok = self.holds(x)
        # A Python number stays weakly typed, and so follows the dtype of the points.
        weak = type(value) in (int, float) or getattr(value, "weak_type", False)
        checked = jnp.asarray(1.0 * value if weak else x)
        if not is_concrete(ok):
            return jnp.where(ok, checked, jnp.nan)
        if not np.all(ok):
            at = _first(~np.asarray(ok))
            given = np.asarray(value)[at] if is_concrete(value) else "a value outside it"
            rounded = is_concrete(value) and self.holds(float(given))
            raise ValueError(
                f"{owner} needs {name} in {self}, but got {given}{_place(at)}"
                + (f", which {x.dtype} rounds to {x[at]}." if rounded else ".")
            )
        return checked


class Axis(NamedTuple):
    """The coordinate z in which a fit searches for a parameter. Its information should be near 1.

    A search can then take the identity for its first Hessian, and one tolerance for all families.
    """

    low: float
    high: float
    parameter: Callable[[Array], Array]  # From z.
    guess: Callable[[Array], Array]  # A rough z for a Kendall's τ.


class Parameter(NamedTuple):
    """All that checks, fits and networks know of one of a family's parameters.

    Attributes:
        valid: Its values for two variables.
        axis: How to search for it.
        positive: The values of positive dependence, if only they serve beyond two variables. They
            begin where the axis is zero.
        leaves_holes: Whether outside `positive` the density vanishes on part of the square.
        pairwise: Whether each pair of variables may have its own, in a correlation matrix.
    """

    valid: Interval
    axis: Axis
    positive: Interval | None = None
    leaves_holes: bool = False
    pairwise: bool = False

    def values(self, dim: int) -> Interval:
        """Those of a scalar, for this many variables."""
        if self.pairwise:
            return self.valid._replace(low=self.valid.low / (dim - 1))
        return self.positive if dim > 2 and self.positive else self.valid


NON_NEGATIVE, FROM_ONE = Interval(0, math.inf, "[)"), Interval(1, math.inf, "[)")
POSITIVE_TAUS, SIGNED_TAUS = Interval(0, 1, "[)"), Interval(-1, 1, "()")


def strength(tau: Array) -> Array:
    """`−log(1 − τ)`."""
    return -jnp.log1p(-tau)


def as_numbers(value: Any, name: str, owner: str) -> Any:
    """A float array. If its values are known it is on the host, to be checked even inside `jit`."""
    if not is_concrete(value):
        return jnp.asarray(value, dtype_of(value))
    try:
        if (array := np.asarray(value)).dtype.kind not in "cOSUMm":
            with np.errstate(over="ignore"):
                return array.astype(float_dtype(value))
    except ValueError:  # Rows of different lengths.
        pass
    raise ValueError(f"{owner} takes a real number or an array as {name}, not {value!r:.60}.")


def is_square(x: Any) -> bool:
    """Whether an array holds matrices, as opposed to a batch of scalars."""
    return x.ndim >= 2 and x.shape[-1] == x.shape[-2] > 1


def least_eigenvalue(dim: int, like: Any) -> float:
    """What rounding the entries of a singular correlation matrix can raise its eigenvalues to."""
    return 4 * math.sqrt(dim) * eps(like)


def is_correlation(matrix: Array) -> Array:
    """Whether each of `(..., d, d)` is a correlation matrix that rounding leaves regular."""
    matrix, dim = lax.stop_gradient(matrix), matrix.shape[-1]
    identity = jnp.broadcast_to(jnp.eye(dim, dtype=matrix.dtype), matrix.shape)
    # Half the floor that the constructor demands, so that whatever it accepts passes here.
    shifted = jnp.where(identity > 0, 1 - least_eigenvalue(dim, matrix) / 2, matrix)
    factor = jnp.linalg.cholesky(shifted)
    error = jnp.abs(matrix - jnp.where(identity > 0, 1, matrix.mT))
    return ((error <= _ROUNDINGS * eps(matrix)) & jnp.isfinite(factor)).all(axis=(-2, -1))


def check_correlation(matrix: Any, owner: str) -> Array:
    """The matrices as a JAX array. A faulty one is an error, or NaN if it is traced."""
    if not is_concrete(matrix):
        return jnp.where(is_correlation(matrix)[..., None, None], matrix, jnp.nan)
    if fault := _correlation_fault(matrix):
        raise ValueError(
            f"{owner} needs a correlation matrix: symmetric and positive definite, with ones on "
            f"the diagonal. {fault}"
        )
    return jnp.asarray(matrix)


def _correlation_fault(matrix: np.ndarray) -> str | None:
    dim, tolerance = matrix.shape[-1], _ROUNDINGS * eps(matrix)
    if not (finite := np.isfinite(matrix)).all():
        return f"This one has {matrix[_first(~finite)]}{_place(_first(~finite))}."
    if (wrong := np.eye(dim, dtype=bool) & (np.abs(matrix - 1) > tolerance)).any():
        return (
            f"This one has {matrix[_first(wrong)]:.9g}{_place(_first(wrong))}. Divide a covariance "
            "by its standard deviations; for a square batch of scalars, use jax.vmap."
        )
    if (wrong := np.abs(matrix - matrix.swapaxes(-1, -2)) > tolerance).any():
        return f"This one differs from its transpose{_place(_first(wrong))}."
    least = np.linalg.eigvalsh(matrix.astype(np.float64))[..., 0]
    if (wrong := least <= (floor := least_eigenvalue(dim, matrix))).any():
        return (
            f"The one{_place(_first(wrong)) or ' given'} has the eigenvalue "
            f"{least[_first(wrong)]:.3g}, and {matrix.dtype} needs more than {floor:.1g}. Drop a "
            "variable that the others determine, or shrink the matrix towards the identity."
        )
    return None


def _first(flags: np.ndarray) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(np.argmax(flags), np.shape(flags))))


def _place(index: tuple[int, ...]) -> str:
    return f" at index {list(index)}" if index else ""
