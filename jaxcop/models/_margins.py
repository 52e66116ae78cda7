"""One way to call every margin: jaxcop's, NumPyro's, SciPy's or the user's."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._data.columns import Series
from jaxcop._util.arrays import Numbers, as_float, divide, is_concrete, namespace
from jaxcop._util.solve import solve
from jaxcop.models._empirical import EmpiricalMargin
from jaxcop.models._scipy import is_family
from jaxcop.models._survival import split, unexpanded
from jaxcop.models._units import Units, is_series

_CDF = ("cdf",)
_QUANTILE = ("quantile", "icdf", "ppf")
_SURVIVAL = ("sf", "ccdf")
_UPPER_QUANTILE = ("isf", "iccdf")
_LOG_DENSITY = ("logpdf", "log_prob", "logpmf")
# Its square is still a float32.
_FARTHEST = 1e18
_ROUNDING = 2 * float(np.finfo(np.float32).eps)

# Any distribution with a cdf, a quantile function and a log density, by whatever names.
Margin: TypeAlias = Any


class Level(NamedTuple):
    """A probability and its complement. Near 1, only the complement keeps the digits."""

    below: Any
    above: Any


class Unimplemented(ValueError):
    """A margin has a method in name only."""


def check_margin(margin: Margin, name: Hashable) -> Margin:
    """`margin`, if it has the methods of a distribution."""
    if is_family(margin) or isinstance(margin, type):
        family = getattr(margin, "__name__", None) or f"stats.{margin.name}"
        raise ValueError(
            f"The margin of {name!r} is the family {family}, not a distribution. Give it its "
            f"parameters, as in {family}(...). Joint.fit can estimate those of a SciPy family such "
            f"as stats.norm: pass margins={{{name!r}: family}}."
        )
    for names in (_CDF, _QUANTILE, _LOG_DENSITY):
        if not _has(margin, names):
            raise ValueError(
                f"The margin of {name!r} needs a method {' or '.join(names)}, but "
                f"{type(margin).__name__} has none. Use a NumPyro or SciPy distribution, or "
                "EmpiricalMargin.fit(column)."
            )
    return margin


def may_have_atoms(margin: Margin) -> bool:
    """Whether a value can stand for an interval on the copula's scale."""
    return isinstance(margin, EmpiricalMargin) or _counts(margin)


def is_constant(margin: Margin) -> bool:
    """Whether a margin is known, outside a trace, to have a single value."""
    if not isinstance(margin, EmpiricalMargin) or not is_concrete(margin):
        return False
    return bool(np.all(margin.knots[..., 0] == margin.knots[..., -1]))


def may_be_unbounded(margin: Margin) -> bool:
    """Whether a margin can tell apart levels that differ from 1 by less than a rounding error."""
    return not isinstance(margin, EmpiricalMargin) or margin.tails is not None


def ends(margin: Margin, x: Series) -> tuple[Level, Level]:
    """`P(X < x)` and `P(X ≤ x)`."""
    if isinstance(margin, EmpiricalMargin):
        lower, upper = margin._sides(x)
        return Level(*lower), Level(*upper)
    x = _numbers(x)
    if not _counts(margin):
        return (_level(margin, x),) * 2
    xp = namespace(x)
    return _level(margin, xp.ceil(x) - 1), _level(margin, xp.floor(x))


def sides(margin: Margin, x: Series) -> tuple[Numbers, Numbers]:
    """`ends` without the complements."""
    lower, upper = ends(margin, x)
    return lower.below, upper.below


def impossible(margin: Margin, x: Series) -> Numbers:
    """Whether x lies beyond the support, or is a label that never occurred. NaN is neither."""
    if not isinstance(margin, EmpiricalMargin):
        return log_density(margin, x) == -np.inf
    x, knots, *_ = margin._arrays(margin.units.encode(x))
    xp = namespace(x)
    near = xp.clip(x, knots[0], knots[-1])
    if margin.units.whole:
        nearest = xp.round(x)
    else:
        # An extreme of the sample is still one after it has passed through float32.
        nearest = xp.where(abs(x - near) <= _ROUNDING * abs(near + margin.units.origin), near, x)
    unseen = margin._log_density(nearest) == -np.inf
    # A number between two that occurred, such as a mean age, still has its place among them.
    return unseen if margin.units.labels is not None else unseen & (x != near)


def is_nominal(margin: Margin) -> bool:
    """Whether a margin's values are labels without an order."""
    return isinstance(margin, EmpiricalMargin) and not margin.units.ordered


def quantile(margin: Margin, u: Numbers, complement: Numbers | None = None) -> Numbers:
    """The quantiles at levels `u`: a NumPy array unless they are traced.

    Args:
        margin: Any margin.
        u: The levels.
        complement: `1 − u`, if it is known to more digits than u holds.
    """
    if isinstance(margin, EmpiricalMargin):
        x = margin._quantile(u, complement)
    elif _support(margin) is not None:
        x = _numpyro_quantile(unexpanded(margin), u, complement)
    else:
        x = _call(margin, _QUANTILE, u)
        if complement is not None and _has(margin, _UPPER_QUANTILE):
            xp = np if is_concrete(x) else jnp
            x = xp.where(u > 0.5, _call(margin, _UPPER_QUANTILE, complement), x)
    return np.asarray(x) if is_concrete(x) else x


def log_density(margin: Margin, x: Series) -> Numbers:
    """The log density, or the log probability of an atom; −∞ off the support."""
    if isinstance(margin, EmpiricalMargin):
        return margin.logpdf(x)
    x = _numbers(x)
    names = ("logpmf", *_LOG_DENSITY) if _counts(margin) else _LOG_DENSITY
    if (support := _support(margin)) is None:
        return _call(margin, names, x)
    x = jnp.asarray(x)
    inside = support(x) & jnp.isfinite(x)
    value = _call(margin, names, jnp.where(inside, x, support.feasible_like(x)))
    return jnp.where(inside, value, jnp.where(jnp.isnan(x), jnp.nan, -jnp.inf))


def repeat(margin: Margin, x: Series, like: Numbers) -> Numbers:
    """The given values `x` as a column of the result, which has the shape of `like`."""
    ours = isinstance(margin, EmpiricalMargin)
    if is_concrete(x, like):
        return np.broadcast_to(margin.units.native(x) if ours else _numbers(x), like.shape).copy()
    # `0 * like` sets the shape, and passes on the NaN of a faulty condition.
    column = 0 * like + jnp.asarray(margin.units.encode(x) if ours else x, like.dtype)
    return margin.units.decode(column) if ours else column


def _numpyro_quantile(margin: Margin, u: Numbers, complement: Numbers | None) -> Numbers:
    u = as_float(u, *jax.tree.leaves(margin))
    above = 1 - u if complement is None else jnp.asarray(complement, u.dtype)
    try:
        # A level that rounds to 1 would put an infinity into the gradient.
        rough = jnp.zeros(u.shape, bool) if complement is None else (u > 0.5) & (1 - u != above)
        x = _call(margin, _QUANTILE, jnp.where(rough, 0.5, u))
    except (ImportError, Unimplemented):
        # NumPyro leaves out many quantile functions, or takes them from another package.
        return _search(margin, u, above)
    if complement is None or (is_concrete(rough) and not rough.any()):
        return x
    if is_concrete(rough):
        return jnp.where(rough, _search(margin, u, above).astype(x.dtype), x)
    searched = lax.cond(
        rough.any(), _search, lambda *_: jnp.zeros(x.shape, u.dtype), margin, u, above
    )
    return jnp.where(rough, searched.astype(x.dtype), x)


class _Quantile(NamedTuple):
    """The `Problem` of the least x with `F(x) ≥ u`, given also `above = 1 − u`."""

    margin: Margin
    u: Array
    above: Array

    def search(self) -> tuple[Array, None]:
        """Bisect the integers that order the floats."""
        margin, u, _ = self
        bits, shape = np.dtype(f"int{8 * u.dtype.itemsize}"), jax.eval_shape(self.residual, u).shape
        whole = _Quantile(margin, jnp.broadcast_to(u, shape), jnp.broadcast_to(self.above, shape))

        def number(key: Array) -> Array:
            x = lax.bitcast_convert_type(jnp.abs(key), u.dtype)
            return jnp.where(key < 0, -x, x)

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            short = whole.residual(number(middle)) > 0
            return jnp.where(short, middle, low), jnp.where(short, high, middle)

        far = jnp.full(shape, np.array(_FARTHEST, u.dtype).view(bits))
        x = number(lax.fori_loop(0, 8 * bits.itemsize, halve, (-far, far))[1])
        x = jnp.maximum(x, _bound(margin, "lower_bound", x))
        return jnp.where(jnp.isnan(whole.u), jnp.nan, jnp.round(x) if _counts(margin) else x), None

    def residual(self, x: Array) -> Array:
        """`u − F(x)`, from the nearer tail."""
        below, above = (end.astype(self.u.dtype) for end in ends(self.margin, x)[1])
        return jnp.where(self.u > 0.5, above - self.above, self.u - below)

    def correction(self, x: Array, report: None, residual: Array) -> Array:
        density = jnp.exp(log_density(self.margin, x)).astype(x.dtype)
        return residual * divide(jnp.ones_like(x), density)


@jax.jit
def _search(margin: Margin, u: Array, above: Array) -> Array:
    problem = _Quantile(margin, u, above)
    # A count does not move with its level or its parameters.
    return solve(lax.stop_gradient(problem) if _counts(margin) else problem)[0]


def _bound(margin: Margin, name: str, like: Array) -> Array:
    """An end of a NumPyro distribution's support."""
    end = getattr(_support(margin), name, np.inf if name == "upper_bound" else -np.inf)
    end = jnp.asarray(end, like.dtype)
    return jnp.broadcast_to(end, jnp.broadcast_shapes(end.shape, like.shape))


def _support(margin: Margin) -> Any:
    """The constraint on which a NumPyro distribution's formulas hold; for others, `None`."""
    support = getattr(margin, "support", None)
    return support if hasattr(support, "feasible_like") else None


def _counts(margin: Margin) -> bool:
    """Whether a foreign margin lives on the integers."""
    if hasattr(margin, "is_discrete"):
        return bool(margin.is_discrete)
    # SciPy's methods do not tell: some of its classes have both `logpdf` and `logpmf`.
    kinds = {kind.__name__ for kind in type(getattr(margin, "dist", margin)).__mro__}
    return bool(kinds & {"rv_discrete", "DiscreteDistribution"}) or not (
        hasattr(margin, "logpdf") or hasattr(margin, "log_prob")
    )


def _level(margin: Margin, x: Series) -> Level:
    if (support := _support(margin)) is None:
        below = _call(margin, _CDF, x)
        return Level(below, _call(margin, _SURVIVAL, x) if _has(margin, _SURVIVAL) else 1 - below)
    x = jnp.asarray(x)
    low, high = _bound(margin, "lower_bound", x), _bound(margin, "upper_bound", x)
    # A continuous law has nothing on its ends, where its formula may have no derivative.
    under, over = (x < low) | (x == -np.inf) if _counts(margin) else x <= low, x >= high
    try:
        below, above = split(margin, jnp.where(under | over, support.feasible_like(x), x))
    except NotImplementedError as error:
        raise _unimplemented(margin, "cdf") from error
    return Level(
        jnp.where(under, 0, jnp.where(over, 1, below)),
        jnp.where(under, 1, jnp.where(over, 0, above)),
    )


def _has(margin: Margin, names: Sequence[str]) -> bool:
    return any(callable(getattr(margin, name, None)) for name in names)


def _call(margin: Margin, names: Sequence[str], x: Series) -> Numbers:
    name = next(name for name in names if hasattr(margin, name))
    try:
        return getattr(margin, name)(x)
    except jax.errors.TracerArrayConversionError as error:
        raise ValueError(
            f"{type(margin).__name__}.{name} computes with NumPy, so it cannot run under jit, vmap "
            "or grad. Call the model outside them, or use a NumPyro distribution."
        ) from error
    except NotImplementedError as error:
        raise _unimplemented(margin, name) from error


def _unimplemented(margin: Margin, name: str) -> Unimplemented:
    return Unimplemented(
        f"{type(margin).__name__} does not implement {name}. Use another margin, such as SciPy's "
        "version of it."
    )


def _numbers(x: Series) -> Numbers:
    if not is_concrete(x):
        return as_float(x)
    if is_series(x) or np.ma.is_masked(x) or np.asarray(x).dtype == object:
        return Units("float64").encode(x)
    x = np.asarray(x)
    return x if x.dtype.kind == "f" else x.astype(float)
