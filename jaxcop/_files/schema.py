"""Models as trees of tagged records. Tags and field names are the format: never change one."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcop import bases
from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.reflection import ROTATED_TAG, Reflection, read_rotated
from jaxcop._copula.switch import Switch  # noqa: F401 (imported for its record)
from jaxcop._files import models
from jaxcop._files.container import DTYPES, FileError
from jaxcop._files.record import Record, plain
from jaxcop._util.arrays import is_concrete
from jaxcop._util.records import check, expect, floats, on_device
from jaxcop.bases._basis import Basis, check_size
from jaxcop.bases._steps import Steps
from jaxcop.bases._tabulated import TERMS
from jaxcop.estimation import Fit


def describe(model: Any) -> tuple[Any, list[np.ndarray]]:
    """A model as JSON values, and the arrays to which they refer."""
    tags = {record.cls: tag for tag, record in RECORDS.items()}
    arrays: list[np.ndarray] = []

    def visit(x: Any) -> Any:
        if type(x) in tags:
            fields = RECORDS[tags[type(x)]].fields(x)
            return {"type": tags[type(x)], **{name: visit(value) for name, value in fields.items()}}
        if isinstance(x, np.ndarray | jax.Array) and x.dtype.name in DTYPES:
            arrays.append(np.asarray(x))
            return {"type": "array", "index": len(arrays) - 1}
        if isinstance(x, tuple):
            return list(map(visit, x))
        if isinstance(x, np.integer | np.floating | np.bool_):
            x = x.item()
        if x is None or isinstance(x, str | int) or (isinstance(x, float) and math.isfinite(x)):
            return x
        raise ValueError(_refusal(x))

    if type(model) not in tags:
        raise ValueError(_refusal(model))
    if not is_concrete(model):
        raise ValueError("save cannot run under jit, vmap or grad. Return the model, then save it.")
    return visit(model), arrays


def build(description: Any, arrays: list[np.ndarray]) -> Any:
    """The inverse of `describe`, for a description that nobody vouches for."""
    # Each array serves once, so that a small file cannot unfold into a large model.
    unused = dict(enumerate(arrays))

    def visit(x: Any) -> Any:
        if not isinstance(x, dict):
            return tuple(map(visit, x)) if isinstance(x, list) else x
        tag, fields = x["type"], {name: value for name, value in x.items() if name != "type"}
        if tag == "array":
            array = unused.pop(fields["index"])
            return array.astype(array.dtype.newbyteorder("="))
        if tag not in RECORDS:
            raise FileError(f"it holds a {tag!r:.60}, which a newer release added. Upgrade jaxcop.")
        return RECORDS[tag].build(**{name: visit(value) for name, value in fields.items()})

    try:
        with jax.ensure_compile_time_eval():
            model = visit(expect(description, dict))
        check(not unused and not isinstance(model, np.ndarray), "an array belongs to no model")
    except (TypeError, ValueError, LookupError, ArithmeticError, RecursionError) as error:
        raise FileError(f"its model is malformed ({type(error).__name__}: {error}).") from None
    return model


def _refusal(x: Any) -> str:
    name = f"{type(x).__module__}.{type(x).__qualname__}"
    if isinstance(x, Basis):
        return (
            f"The basis {name} is your own code, which a file cannot hold. Build the model on "
            "jaxcop.bases.Custom(functions), which saves whole; or store copula.coefficients with "
            "numpy.save and rebuild with Copula(coefficients, bases); or use pickle."
        )
    if isinstance(x, AbstractCopula):
        return (
            f"The copula {name} is your own code, which a file cannot hold. Store its parameters "
            "with numpy.savez; or approximate it by algebra.from_cdf; or use pickle."
        )
    if hasattr(x, "cdf"):
        return (
            f"The distribution {name} is code, which a file cannot hold. Save the model's .copula "
            "and attach the margins after loading, as in Joint(load(path), margins); or use "
            "EmpiricalMargin or a frozen SciPy family such as stats.norm(0, 1); or use pickle."
        )
    if isinstance(x, np.ndarray | jax.Array) and x.dtype.name not in DTYPES:
        return f"A file cannot hold an array of {x.dtype}. Convert it to one of {DTYPES}."
    return (
        f"A file cannot hold {x!r:.60} ({name}). It takes one copula, fit or model, whose column "
        "names and category labels are strings, finite numbers or tuples of them. Convert other "
        "labels with str before fitting, or use pickle."
    )


def _custom(breaks: Any, series: Any) -> bases.Custom:
    check(
        floats(breaks).ndim == 1 and floats(series).shape[:-1] == (len(breaks) - 1, TERMS),
        "a table has the wrong shape",
    )
    check(
        breaks[0] == 0 and breaks[-1] == 1 and np.all(np.diff(breaks) > 0),
        "the breaks do not rise from 0 to 1",
    )
    check(np.isfinite(series).all(), "a table is not finite")
    basis = bases.Custom._from_samples(breaks, series)
    check_size(basis, basis.size, least=2)
    return basis


def _fit_fields(fit: Fit) -> dict[str, Any]:
    return {
        "copula": fit.copula,
        "converged": np.asarray(fit.converged),
        "nobs": np.asarray(fit.nobs),
        "diagnostics": tuple((name, np.asarray(x)) for name, x in fit.diagnostics.items()),
    }


def _fit(copula: Any, converged: Any, nobs: Any, diagnostics: Any) -> Fit:
    named = {expect(name, str): on_device(value) for name, value in diagnostics}
    return Fit(expect(copula, AbstractCopula), on_device(converged), on_device(nobs), named)


def _copulas(base: type[AbstractCopula]) -> Iterator[tuple[str, Record]]:
    """The records that this package's copulas name for themselves."""
    for cls in base.__subclasses__():
        if (tag := vars(cls).get("_tag")) and cls.__module__.startswith("jaxcop."):
            yield tag, Record(cls, cls._record, cls._from_record)
        yield from _copulas(cls)


RECORDS = {
    "legendre": plain(bases.Legendre, "size"),
    "cosine": plain(bases.Cosine, "size"),
    "trigonometric": plain(bases.Trigonometric, "size"),
    "haar": plain(bases.Haar, "size"),
    "checkerboard": plain(bases.Checkerboard, "size"),
    "bernstein": plain(bases.Bernstein, "size"),
    "multiscale-sine": plain(bases.MultiscaleSine, "scale"),
    "spline": Record(
        bases.Spline, lambda x: {"knots": np.array(x.knots), "degree": x.degree}, bases.Spline
    ),
    "steps": Record(Steps, lambda x: {"knots": np.array(x.knots)}, Steps),
    "tabulated": Record(
        bases.Custom, lambda x: dict(zip(("breaks", "series"), x._samples, strict=True)), _custom
    ),
    "fit": Record(Fit, _fit_fields, _fit),
    **models.RECORDS,
    # A class with several tags is written under the last, unless its fields name another.
    "reflected-family": Record(Reflection, Reflection._record, Reflection._from_record),
    ROTATED_TAG: Record(Reflection, Reflection._record, read_rotated),
    **dict(_copulas(AbstractCopula)),  # type: ignore[type-abstract]
}
