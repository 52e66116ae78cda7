"""The one check of an argument that should be a copula."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Protocol, TypeVar
from typing import cast as typed

import jax

from jaxcop._copula.batches import cast, map_batch
from jaxcop._copula.interface import AbstractCopula, NoMatrixError, check_pair
from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import dtype_of, widen

F = TypeVar("F", bound=Callable[..., Any])


class _Result(Protocol):
    """A `Fit` or a `Projection`."""

    @property
    def copula(self) -> AbstractCopula: ...


# What a public function takes for a copula.
CopulaLike = AbstractCopula | _Result


def holds_copula(value: object) -> bool:
    """Whether `value` is a copula, or a result that holds one: a `Fit` or a `Projection`."""
    return isinstance(_unwrap(value), AbstractCopula)


def as_copula(
    value: object, task: str, *, bivariate: bool = False, single: bool = False
) -> AbstractCopula:
    """The copula that `value` is or holds, or a `ValueError` that says what `task` needs.

    Args:
        value: What the user gave.
        task: The public name that was called.
        bivariate: Whether to refuse more than two variables.
        single: Whether to refuse a batch.
    """
    copula = _unwrap(value)
    if not isinstance(copula, AbstractCopula):
        raise ValueError(f"{task} takes a copula or a Fit, not {_describe(copula)}")
    if not isinstance(getattr(copula, "dim", None), int) or copula.dim < 2:
        raise ValueError(f"{type(copula).__name__} must define dim, an int of 2 or more.")
    if single and copula.batch_shape:
        raise ValueError(
            f"{task} takes one copula, but got a batch of shape {copula.batch_shape}. Use "
            "jax.vmap, or pick one with jax.tree.map(lambda x: x[i], copula)."
        )
    return widen(check_pair(copula, task) if bivariate else copula)


def as_matrix(value: object, task: str, *, bivariate: bool = False, single: bool = False) -> Copula:
    """As `as_copula`, for a `task` that needs the coefficients of a `Copula`."""
    copula = as_copula(value, task, bivariate=bivariate, single=single)
    if not isinstance(copula, Copula):
        raise NoMatrixError(copula, task)
    return copula


def over_batch(fn: F) -> F:
    """Let a function of one `Copula`, its first argument, take a batch of them or a `Fit`."""
    return _over_batch(fn, as_matrix)


def over_any_batch(fn: F) -> F:
    """As `over_batch`, for every kind of copula, which `fn` gets with its leaves in one dtype."""

    def read(value: object, task: str) -> AbstractCopula:
        copula = as_copula(value, task)
        return cast(copula, dtype_of(copula))

    return _over_batch(fn, read)


def typed_jit(fn: F) -> F:
    """`jax.jit(fn)` for a public function, whose result would otherwise be `Any` to an editor."""
    return typed(F, jax.jit(fn))


def compiled(fn: F, **options: Any) -> F:
    """`jax.jit(fn)`, with the copula checked beforehand, since JAX would misname the fault."""
    jitted = jax.jit(fn, **options)

    @wraps(fn)
    def checked(copula: Any, *args: Any, **kwargs: Any) -> Any:
        return jitted(as_copula(copula, fn.__name__), *args, **kwargs)

    return typed(F, checked)


def _over_batch(fn: F, read: Callable[[Any, str], AbstractCopula]) -> F:
    @wraps(fn)
    def mapped(copula: Any, *args: Any, **kwargs: Any) -> Any:
        copula = read(copula, fn.__name__.lstrip("_"))
        return map_batch(lambda one: fn(one, *args, **kwargs), copula)

    return typed(F, mapped)


def _unwrap(value: object) -> object:
    return value.copula if hasattr(value, "converged") and hasattr(value, "copula") else value


def _describe(value: object) -> str:
    if isinstance(value, type) and issubclass(value, AbstractCopula):
        name = value.__name__
        fitted = f", or estimate them with fit(x, {name})" if value._tag else ""
        return f"the class {name}. Give it its parameters{fitted}."
    hint = ""
    if hasattr(value, "copula"):
        hint = " Pass its .copula."
    elif hasattr(value, "logpdf"):
        hint = " A copula of your own is a subclass of jaxcop.AbstractCopula."
    return f"{type(value).__name__}.{hint}"
