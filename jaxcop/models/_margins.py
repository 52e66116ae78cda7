"""One way to call every margin: jaxcop's, NumPyro's, SciPy's or the user's."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import as_float, divide, is_concrete, namespace
from jaxcop._util.derivatives import with_value
from jaxcop.models._empirical import EmpiricalMargin

_CDF = ("cdf",)
_QUANTILE = ("quantile", "icdf", "ppf")
_LOG_DENSITY = ("logpdf", "log_prob", "logpmf")
# Its square is still a float32.
_FARTHEST = 1e18


class Unimplemented(ValueError):
    """A margin has a method in name only."""


def check_margin(margin: Any, name: Any) -> Any:
    """`margin`, if it has the methods of a distribution."""
    for names in (_CDF, _QUANTILE, _LOG_DENSITY):
        if not any(callable(getattr(margin, method, None)) for method in names):
            raise ValueError(
                f"The margin of {name!r} needs a method {' or '.join(names)}, but "
                f"{type(margin).__name__} has none. Use a NumPyro or SciPy distribution, or "
                "EmpiricalMargin.fit(column)."
            )
    return margin


def may_have_atoms(margin: Any) -> bool:
    """Whether a value can stand for an interval on the copula's scale."""
    return isinstance(margin, EmpiricalMargin) or _counts(margin)


def sides(margin: Any, x: Any) -> tuple[Any, Any]:
    """`P(X < x)` and `P(X ≤ x)`."""
    if isinstance(margin, EmpiricalMargin):
        return margin._sides(x)
    x = _numbers(x)
    if not _counts(margin):
        return (_cdf(margin, x),) * 2
    xp = namespace(x)
    return _cdf(margin, xp.ceil(x) - 1), _cdf(margin, xp.floor(x))


def quantile(margin: Any, u: Any) -> Any:
    """The quantiles at levels `u`: a NumPy array unless they are traced."""
    try:
        x = _call(margin, _QUANTILE, u)
    except (ImportError, Unimplemented):
        # NumPyro leaves out many quantile functions, or takes them from another package.
        if _support(margin) is None:
            raise
        x = _search(margin, as_float(u, *jax.tree.leaves(margin)))
    return np.asarray(x) if is_concrete(x) else x


def log_density(margin: Any, x: Any) -> Any:
    """The log density, or the log probability of an atom; −∞ off the support."""
    if isinstance(margin, EmpiricalMargin):
        return margin.logpdf(x)
    x = _numbers(x)
    names = ("logpmf", *_LOG_DENSITY) if _counts(margin) else _LOG_DENSITY
    if (support := _support(margin)) is None:
        return _call(margin, names, x)
    inside = support(x)
    value = _call(margin, names, jnp.where(inside, x, support.feasible_like(x)))
    return jnp.where(inside, value, jnp.where(jnp.isnan(x), jnp.nan, -jnp.inf))


def repeat(margin: Any, x: Any, like: Any) -> Any:
    """The given values `x` as a column of the result, which has the shape of `like`."""
    ours = isinstance(margin, EmpiricalMargin)
    if is_concrete(x, like):
        return np.broadcast_to(margin.units.native(x) if ours else _numbers(x), like.shape).copy()
    # `0 * like` sets the shape, and passes on the NaN of a faulty condition.
    column = 0 * like + jnp.asarray(margin.units.encode(x) if ours else x, like.dtype)
    return margin.units.decode(column) if ours else column


@jax.jit
def _search(margin: Any, u: Array) -> Array:
    """The least x with `F(x) ≥ u`, by bisecting the integers that order the floats."""
    bits = np.dtype(f"int{8 * u.dtype.itemsize}")

    def number(key: Array) -> Array:
        x = lax.bitcast_convert_type(jnp.abs(key), u.dtype)
        return jnp.where(key < 0, -x, x)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        short = sides(margin, number(middle))[1] < u
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    far = jnp.full(u.shape, np.array(_FARTHEST, u.dtype).view(bits))
    x = number(lax.fori_loop(0, 8 * bits.itemsize, halve, (-far, far))[1])
    x = jnp.maximum(x, jnp.asarray(getattr(_support(margin), "lower_bound", -np.inf), x.dtype))
    x = lax.stop_gradient(jnp.where(jnp.isnan(u), jnp.nan, x))
    if _counts(margin):
        return jnp.round(x)
    # Differentiate F(x) = u, not the search.
    slope = lax.stop_gradient(jnp.exp(log_density(margin, x)))
    return with_value(divide(u - _cdf(margin, x), slope), x)


def _support(margin: Any) -> Any:
    """The constraint on which a NumPyro distribution's formulas hold; for others, `None`."""
    support = getattr(margin, "support", None)
    return support if hasattr(support, "feasible_like") else None


def _counts(margin: Any) -> bool:
    """Whether a foreign margin lives on the integers."""
    if hasattr(margin, "is_discrete"):
        return bool(margin.is_discrete)
    # SciPy's methods do not tell: some of its classes have both `logpdf` and `logpmf`.
    kinds = {kind.__name__ for kind in type(getattr(margin, "dist", margin)).__mro__}
    return bool(kinds & {"rv_discrete", "DiscreteDistribution"}) or not (
        hasattr(margin, "logpdf") or hasattr(margin, "log_prob")
    )


def _cdf(margin: Any, x: Any) -> Any:
    if (support := _support(margin)) is None:
        return _call(margin, _CDF, x)
    below = x < getattr(support, "lower_bound", -np.inf)
    above = x > getattr(support, "upper_bound", np.inf)
    value = _call(margin, _CDF, jnp.where(below | above, support.feasible_like(x), x))
    return jnp.where(below, 0, jnp.where(above, 1, value))


def _call(margin: Any, names: Sequence[str], x: Any) -> Any:
    name = next(name for name in names if hasattr(margin, name))
    try:
        return getattr(margin, name)(x)
    except jax.errors.TracerArrayConversionError as error:
        raise ValueError(
            f"{type(margin).__name__}.{name} computes with NumPy, so it cannot run under jit, vmap "
            "or grad. Call the model outside them, or use a NumPyro distribution."
        ) from error
    except NotImplementedError as error:
        raise Unimplemented(
            f"{type(margin).__name__} does not implement {name}. Use another margin, such as "
            "SciPy's version of it."
        ) from error


def _numbers(x: Any) -> Any:
    if not is_concrete(x):
        return as_float(x)
    x = np.asarray(x)
    return x if x.dtype.kind == "f" else x.astype(float)
