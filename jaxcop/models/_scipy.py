"""SciPy's families as margins: recognising, fitting and naming them. SciPy is imported on use."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from jaxcop._util.arrays import Numbers, is_concrete
from jaxcop.models._empirical import Bounds, read_bounds
from jaxcop.models._observed import Observed
from jaxcop.models._units import Units

# SciPy fits no discrete family, so each needs a first guess, from the mean and the variance.
_COUNTS: dict[str, Callable[[float, float], list[float]]] = {
    "bernoulli": lambda mean, _: [mean],
    "geom": lambda mean, _: [1 / mean],
    "poisson": lambda mean, _: [mean],
    "nbinom": lambda mean, variance: [mean**2 / max(variance - mean, mean / 10), 0.5],
}


def is_family(margin: Any) -> bool:
    """Whether `margin` is a SciPy family that has not been given its parameters."""
    kind = type(margin)
    if not hasattr(margin, "freeze") or kind.__name__ in ("rv_histogram", "rv_sample"):
        return False
    # A user's subclass without shapes is a whole distribution.
    return kind.__module__.startswith("scipy.") or bool(getattr(margin, "numargs", 0))


def parameters(frozen: Any) -> dict[str, Any]:
    """The shapes, `loc` and `scale` of a frozen distribution, by name, where they were given."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return dict(zip(names, frozen.args, strict=False)) | frozen.kwds


def describe(margin: Any) -> str:
    """`repr`, except that a frozen distribution shows its name and parameters."""
    if not is_family(getattr(margin, "dist", None)):
        return repr(margin)
    values = (f"{name}={np.round(x, 6)}" for name, x in parameters(margin).items())
    return f"scipy.stats.{margin.dist.name}({', '.join(values)})"


def fit_family(
    name: Hashable, family: Any, units: Units, column: Observed, bounds: Bounds | None
) -> Any:
    """The member of `family` with the greatest likelihood, given the weights and the censoring.

    A bound of the user's pins the end of the family's support on that side.
    """
    if not is_concrete(column):
        raise ValueError(
            f"SciPy cannot fit the margin of {name!r} under jit, vmap or grad. Call Joint.fit "
            'outside them, or use tails="pareto".'
        )
    if units.labels is not None or np.dtype(units.dtype).kind in "mM":
        raise ValueError(
            f"Column {name!r} holds labels or times, which SciPy's {family.name} cannot describe. "
            "Convert it to numbers, or leave its margin to be empirical."
        )
    read_bounds(name, units, column, bounds)
    if not np.any(column.left | column.right | (column.lower < column.values)):
        # The masses allow for gaps that depend on the other columns.
        column = column._replace(counts=column.masses)
    column = Observed(*(field[column.counts > 0] for field in column))
    values, lower = (units.origin + units.step * x for x in (column.values, column.lower))
    column = column._replace(values=values, lower=lower)
    with np.errstate(all="ignore"):
        start, free = _first_guess(name, family, column, bounds or (None, None))
        best = _maximise(family, start, free, column)
        if not np.isfinite(_log_likelihood(family, best, column)):
            raise _misfit(name, family, "some of its values are impossible under the best member")
    fitted = family(*best)
    for end, bound, sign in zip(fitted.support(), bounds or (), (-1, 1), strict=False):
        if bound is not None and sign * end > sign * bound + 1e-9 * abs(bound):
            raise _misfit(name, family, f"its support goes beyond the bound {bound}")
    return fitted


def _first_guess(
    name: Hashable, family: Any, column: Observed, bounds: Bounds
) -> tuple[np.ndarray, np.ndarray]:
    """Parameters that ignore weights and censoring, and flags for those that may move."""
    x = np.asarray(column.lower + column.values) / 2
    if not hasattr(family, "fit"):
        if family.name not in _COUNTS:
            raise _misfit(name, family, f"of the discrete families only {list(_COUNTS)} are fitted")
        start = np.array(_COUNTS[family.name](x.mean(), x.var()))
        return start, np.ones(len(start), bool)
    low, high = (None if end is None or np.isinf(end) else end for end in bounds)
    pinned = {}
    if low is not None and np.isfinite(family.a):
        if high is not None and np.isfinite(family.b):
            pinned["fscale"] = (high - low) / (family.b - family.a)
        # Pareto's support starts at its scale, so its location cannot hold that end in place.
        if family.a == 0 or pinned:
            pinned["floc"] = low - family.a * pinned.get("fscale", 1)
        elif family.a == 1 and low > 0:
            pinned |= {"floc": 0, "fscale": low}
    free = np.array([True] * family.numargs + ["floc" not in pinned, "fscale" not in pinned])
    if not free.any():
        return np.array([pinned["floc"], pinned["fscale"]]), free
    try:
        return np.array(family.fit(x, **pinned), float), free
    except (ValueError, RuntimeError) as error:
        raise _misfit(name, family, f"SciPy says: {error}") from error


def _maximise(family: Any, start: np.ndarray, free: np.ndarray, column: Observed) -> list[float]:
    from scipy.optimize import minimize

    continuous = hasattr(family, "fit")
    plain = np.ptp(column.counts) == 0 and _exact(column).all()
    if (continuous and plain) or not free.any():
        return start.tolist()
    # Steps are taken relative to each parameter, and for the location relative to the scale.
    sizes = np.maximum(np.abs(start), 1e-3)
    if continuous:
        sizes[-2:] = start[-1]
    axes = np.diag(sizes)[free]

    def loss(step: np.ndarray) -> float:
        value = -_log_likelihood(family, start + step @ axes, column)
        return value if np.isfinite(value) else np.inf

    simplex = np.vstack([np.zeros(len(axes)), -0.1 * np.eye(len(axes))])
    if np.isinf(list(map(loss, simplex))).all():
        return start.tolist()
    settings = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-10, "maxiter": 2000}
    best = minimize(loss, simplex[0], method="Nelder-Mead", options=settings).x
    return (start + best @ axes).tolist()


def _log_likelihood(family: Any, values: Any, column: Observed) -> float:
    """The mean over the rows of the log density, or of the log probability of a range."""
    x, terms = column.values, np.zeros(len(column.values))
    log_density = family.logpdf if hasattr(family, "fit") else family.logpmf
    kinds = (
        (_exact(column), log_density),
        (column.left, family.logcdf),
        (column.right, family.logsf),
    )
    for rows, formula in kinds:
        if rows.any():
            terms[rows] = formula(x[rows], *values)
    if (rows := column.lower < x).any():
        terms[rows] = np.log(family.sf(column.lower[rows], *values) - family.sf(x[rows], *values))
    return float(np.average(terms, weights=column.counts))


def _exact(column: Observed) -> Numbers:
    return ~column.left & ~column.right & (column.lower == column.values)


def _misfit(name: Hashable, family: Any, reason: str) -> ValueError:
    return ValueError(
        f"SciPy's {family.name} cannot be fitted to column {name!r}: {reason}. Choose another "
        f"family, give it its parameters as in stats.{family.name}(...), or leave it empirical."
    )
