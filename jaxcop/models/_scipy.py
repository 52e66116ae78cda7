"""SciPy's families as margins: recognising and naming them, without importing SciPy."""

import numpy as np

from jaxcop._util.arrays import Numbers
from jaxcop.models._law import Margin


def is_family(margin: Margin) -> bool:
    """Whether `margin` is a SciPy family that has not been given its parameters."""
    kind = type(margin)
    if not hasattr(margin, "freeze") or kind.__name__ in ("rv_histogram", "rv_sample"):
        return False
    # A user's subclass without shapes is a whole distribution.
    return kind.__module__.startswith("scipy.") or bool(getattr(margin, "numargs", 0))


def parameters(frozen: Margin) -> dict[str, Numbers]:
    """The shapes, `loc` and `scale` of a frozen distribution, by name, where they were given."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return dict(zip(names, frozen.args, strict=False)) | frozen.kwds


def describe(margin: Margin) -> str:
    """`repr`, except that a frozen distribution shows its name and parameters."""
    if not is_family(getattr(margin, "dist", None)):
        return repr(margin)
    values = (f"{name}={np.round(x, 6)}" for name, x in parameters(margin).items())
    return f"scipy.stats.{margin.dist.name}({', '.join(values)})"
