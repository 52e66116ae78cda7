"""Estimate the memory that a function needs, without compiling it."""

import math
from typing import Any
from weakref import WeakKeyDictionary

from jax.extend.core import Jaxpr, Var, jaxprs_in_params

# A compiled function gives the same jaxpr to every trace, so it is read only once.
_SEEN: WeakKeyDictionary[Jaxpr, int] = WeakKeyDictionary()


def footprint(jaxpr: Jaxpr) -> int:
    """The most bytes that a jaxpr's intermediate values hold at one time.

    XLA fuses many of them away, so this is usually too high, which is the safe side.
    """
    if jaxpr in _SEEN:
        return _SEEN[jaxpr]
    live = {var for var in jaxpr.outvars if isinstance(var, Var)}
    given = {*jaxpr.invars, *jaxpr.constvars}
    held = peak = sum(map(_bytes, live - given))
    # Seen from the end, a value comes to life at its last use and dies where it is made.
    for equation in reversed(jaxpr.eqns):
        inputs = {var for var in equation.invars if isinstance(var, Var)} - live - given
        held += sum(map(_bytes, inputs))
        inner = max(map(footprint, jaxprs_in_params(equation.params)), default=0)
        results = sum(map(_bytes, live.intersection(equation.outvars)))
        peak = max(peak, held + max(inner - results, 0))
        held -= results
        live |= inputs
    _SEEN[jaxpr] = peak
    return peak


def _bytes(var: Var) -> int:
    aval: Any = var.aval
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
