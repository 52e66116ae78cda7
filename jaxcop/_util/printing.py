"""Short forms of values, for the `repr` of results."""

from typing import Any

import numpy as np

from jaxcop._util.arrays import is_concrete


def brief(value: Any) -> str:
    """A few numbers in full, and a larger or traced array by its shape."""
    if not hasattr(value, "shape"):
        return repr(value)
    if not is_concrete(value) or value.size > 6:
        return f"<array of shape {value.shape}>"
    return np.array2string(np.asarray(value), formatter={"float_kind": "{:.6g}".format})
