"""Joint distributions by Sklar's theorem."""

from collections.abc import Mapping, Sequence
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop._copula.interface import AbstractCopula
from jaxcop._data.reading import read
from jaxcop._data.table import split_columns
from jaxcop._util.arrays import eps, float_dtype, is_concrete, namespace
from jaxcop._util.pytree import checked_pytree, static
from jaxcop.estimation import Estimator, fit
from jaxcop.models import _margins as law
from jaxcop.models._empirical import from_column


@final
@checked_pytree
class Joint:
    """The distribution `F(x) = C(F₁(x₁), …, F_d(x_d))` of a copula and its margins.

    With names, rows go in as a dict of columns or a frame and come out as a dict of columns, which
    `pandas.DataFrame` and `polars.DataFrame` take as it is. Without names they are `(..., d)`.
    Outside `jit` and `vmap` the columns are NumPy arrays of the data's own types; inside, they are
    floats, as `EmpiricalMargin` describes. A batch of models is called under `vmap`.

    Args:
        copula: A `Copula` or a `FactorCopula`. A reference copula serves too, except for
            conditioning and for densities at atoms.
        margins: One distribution for each variable: a list, or a dict by name. Each has `cdf`;
            `quantile`, `icdf` or `ppf`; and `logpdf`, `log_prob` or `logpmf`. NumPyro's and SciPy's
            do, but SciPy's cannot run under `jit`, `vmap` or `grad`.

    Attributes:
        names: The names of the columns, or `None`.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(2, 500))
        >>> table = {"height": 170 + 10 * x[0], "children": (x.sum(axis=0) > 0).astype(int)}
        >>> joint = jc.models.Joint.fit(table, jc.Series(jc.Legendre(2), valid=False))
        >>> print(joint.conditional_quantile(0.5, {"height": 190.0})["children"])
        1
    """

    copula: Any
    margins: tuple[Any, ...]
    names: tuple[Any, ...] | None = static()

    def __init__(self, copula: Any, margins: Sequence[Any] | Mapping[Any, Any]) -> None:
        if not all(hasattr(copula, name) for name in ("dim", "logpdf", "cdf", "sample")):
            hint = " Pass its .copula." if hasattr(copula, "copula") else ""
            raise ValueError(f"Joint takes a copula, not {type(copula).__name__}.{hint}")
        if not isinstance(margins, Sequence | Mapping) or len(margins) != copula.dim:
            raise ValueError(
                f"Give a list or a dict of {copula.dim} margins, one for each variable."
            )
        named = isinstance(margins, Mapping)
        pairs = margins.items() if isinstance(margins, Mapping) else enumerate(margins)
        laws = tuple(law.check_margin(margin, name) for name, margin in pairs)
        vars(self).update(copula=copula, margins=laws, names=tuple(margins) if named else None)

    @classmethod
    def fit(
        cls,
        x: Any,
        estimator: Estimator | None = None,
        *,
        margins: Mapping[Any, Any] | None = None,
        weights: Any = None,
        nan_policy: str = "raise",
    ) -> "Joint":
        """Fit the copula to the ranks of a table, and an `EmpiricalMargin` to each column.

        `margins` gives some columns, by name or else by position, a distribution of your own. The
        other arguments and the errors are those of `jaxcop.fit`.
        """
        names, columns = None, None
        if is_concrete(x):
            keys, columns = zip(*split_columns(x), strict=True)
            names = None if _names(x) is None else keys
        elif isinstance(x, Mapping):
            names, columns = tuple(x), tuple(x.values())
            x = jnp.stack(columns, axis=1, dtype=float_dtype(*columns))
        data = read(x, weights, nan_policy)
        keys, own = names or tuple(range(data.shape[1])), dict(margins or {})
        if len(set(keys)) < len(keys):
            raise ValueError(f"The columns need different names, but they are {list(keys)}.")
        _check_names(own, keys)
        laws = {
            key: own[key] if key in own else from_column(data, k, columns and columns[k])
            for k, key in enumerate(keys)
        }
        copula = fit(x, estimator, weights=weights, nan_policy=nan_policy).copula
        return cls(copula, laws if names else list(laws.values()))

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self.margins)

    def logpdf(self, x: Any) -> Array:
        """`log c(F₁(x₁), …) + Σ log fⱼ(xⱼ)`, as `(...)`: −∞ off the support, NaN if x is missing.

        At an atom fⱼ is its probability, and c is averaged over `[Fⱼ(xⱼ−), Fⱼ(xⱼ)]`.
        """
        columns = self._columns(x)
        lower, upper = self._box(columns)
        terms = self._stack(list(map(law.log_density, self.margins, columns)))
        if not any(map(law.may_have_atoms, self.margins)) or _all_equal(lower, upper):
            return _total(self.copula.logpdf(upper), terms)
        if isinstance(self.copula, AbstractCopula):
            return _total(self.copula._box_logpdf(lower, upper), terms)
        if is_concrete(lower, upper):
            self._require_matrix("The density at an atom")
        return jnp.where(
            (lower < upper).any(axis=-1), jnp.nan, _total(self.copula.logpdf(upper), terms)
        )

    def pdf(self, x: Any) -> Array:
        """The exponential of `logpdf`."""
        return jnp.exp(self.logpdf(x))

    def cdf(self, x: Any) -> Array:
        """`P(X ≤ x)`, as `(...)`."""
        return self.copula.cdf(self._box(self._columns(x))[1])

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Any:
        """New rows in the data's units; each column has this `shape`."""
        return self._rows(self.copula.sample(key, shape), {})

    def conditional_sample(
        self, key: Array, given: Mapping[Any, Any], shape: int | Sequence[int] = ()
    ) -> Any:
        """Whole rows given some of the columns, as `Copula.conditional_sample` but in their units.

        `given` maps names, or positions if there are none, to values or to ranges
        `slice(lower, upper)`, both ends included. A value beyond a margin's support acts as its
        nearest end. A range of probability zero raises a `ValueError`, or under a trace gives NaN.
        """
        condition = self._uniform(given)
        return self._rows(self.copula.conditional_sample(key, condition, shape), given)

    def conditional_quantile(self, q: Any, given: Mapping[Any, Any]) -> Any:
        """The q-quantile of each column, `given` some of them as in `conditional_sample`."""
        condition = self._uniform(given)
        return self._rows(self.copula.conditional_quantile(q, condition), given)

    def margin(self, *names: Any) -> "Joint":
        """The joint distribution of two or more of the columns, in the order given."""
        self._require_matrix("margin")
        _check_names(names, self._keys)
        axes = [self._keys.index(name) for name in names]
        laws = [self.margins[axis] for axis in axes]
        return Joint(
            self.copula.margin(*axes), dict(zip(names, laws, strict=True)) if self.names else laws
        )

    def __repr__(self) -> str:
        lines = [repr(self.copula), *map("{!r}: {!r}".format, self._keys, self.margins)]
        return "Joint(\n" + "".join(f"    {line},\n" for line in lines) + ")"

    @property
    def _keys(self) -> tuple[Any, ...]:
        return self.names or tuple(range(self.dim))

    @property
    def _dtype(self) -> np.dtype:
        return float_dtype(*jax.tree.leaves(self.copula))

    def _require_matrix(self, task: str) -> None:
        if not isinstance(self.copula, AbstractCopula):
            raise ValueError(
                f"{task} needs a Copula or a FactorCopula, not {type(self.copula).__name__}. "
                "Approximate it by one first."
            )

    def _columns(self, x: Any) -> list[Any]:
        if self.names and (present := _names(x)) is not None:
            if absent := [name for name in self.names if name not in present]:
                raise ValueError(
                    f"The columns {absent} are missing. The model needs {list(self.names)}."
                )
            return [x[name] for name in self.names]
        if isinstance(x, Mapping):
            raise ValueError("This model has no column names. Pass an array of shape (..., d).")
        if not isinstance(x, jax.Array):
            mixed = object if isinstance(x, list | tuple) else None
            x = np.asarray(x, mixed) if is_concrete(x) else jnp.asarray(x)
        if x.shape[-1:] != (self.dim,):
            raise ValueError(f"Rows must have shape (..., {self.dim}), but got {x.shape}.")
        return [x[..., k] for k in range(self.dim)]

    def _stack(self, columns: Sequence[Any]) -> Any:
        xp = np if is_concrete(columns) else jnp
        return xp.stack(xp.broadcast_arrays(*(xp.asarray(x, self._dtype) for x in columns)), -1)

    def _box(self, columns: list[Any]) -> tuple[Any, Any]:
        lower, upper = zip(*map(self._sides, range(self.dim), columns), strict=True)
        return self._stack(lower), self._stack(upper)

    def _sides(self, axis: int, x: Any) -> tuple[Any, Any]:
        try:
            return law.sides(self.margins[axis], x)
        except ValueError as error:
            raise ValueError(f"In column {self._keys[axis]!r}: {error}") from error

    def _uniform(self, given: Mapping[Any, Any]) -> dict[int, Any]:
        """A condition on the copula's scale."""
        self._require_matrix("Conditioning")
        if not isinstance(given, Mapping):
            raise ValueError(
                f"given must be a dict of values by column, not {type(given).__name__}."
            )
        _check_names(given, self._keys)
        axes = map(self._keys.index, given)
        return {axis: self._side(axis, x) for axis, x in zip(axes, given.values(), strict=True)}

    def _side(self, axis: int, x: Any) -> Any:
        if not isinstance(x, slice):
            ends = self._stack(self._sides(axis, x))
            atoms = law.may_have_atoms(self.margins[axis])
            return slice(ends[..., 0], ends[..., 1]) if atoms else ends[..., 1]
        lower = 0.0 if x.start is None else self._sides(axis, x.start)[0]
        upper = 1.0 if x.stop is None else self._sides(axis, x.stop)[1]
        ends = self._stack([lower, upper])
        xp, lower, upper = namespace(ends), ends[..., 0], ends[..., 1]
        if is_concrete(ends) and np.any(lower >= upper):
            raise ValueError(
                f"The range {x} of {self._keys[axis]!r} has probability zero. Widen it."
            )
        # On an end itself, or a rounding beyond it, lies the neighbouring atom.
        inset = xp.where(
            lower < upper, xp.minimum(2 * eps(ends) * upper, (upper - lower) / 4), np.nan
        )
        return slice(lower + inset * xp.sign(lower), upper - inset * xp.sign(1 - upper), x.step)

    def _rows(self, u: Any, given: Mapping[Any, Any]) -> Any:
        """Points of the cube in the data's units, with the given values put back as they came."""
        u = np.asarray(u) if is_concrete(u) else u
        columns = [
            law.repeat(margin, given[key], u[..., k])
            if key in given and not isinstance(given[key], slice)
            else law.quantile(margin, u[..., k])
            for k, (key, margin) in enumerate(zip(self._keys, self.margins, strict=True))
        ]
        if self.names:
            return dict(zip(self.names, columns, strict=True))
        if not is_concrete(columns):
            return jnp.stack(columns, axis=-1, dtype=float_dtype(*columns))
        numeric = all(column.dtype.kind in "biuf" for column in columns)
        same = len({column.dtype for column in columns}) == 1
        return np.stack(columns if numeric or same else [x.astype(object) for x in columns], -1)


def _names(x: Any) -> Any:
    """The column names of a frame, a dict or a structured array; otherwise `None`."""
    if hasattr(x, "keys"):
        return x.keys()
    return getattr(x, "columns", getattr(getattr(x, "dtype", None), "names", None))


def _check_names(names: Any, known: tuple[Any, ...]) -> None:
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"There is no column {unknown[0]!r}. The columns are {list(known)}.")


def _all_equal(lower: Any, upper: Any) -> bool:
    return is_concrete(lower, upper) and not np.any(lower < upper)


@jax.jit
def _total(log_copula: Array, log_margins: Array) -> Array:
    return log_copula + log_margins.sum(axis=-1).astype(log_copula.dtype)
