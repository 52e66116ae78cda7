"""Estimate the memory that a function needs, without compiling it."""

import math
from typing import Any
from weakref import WeakKeyDictionary

from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params

from jaxcop._util.batching import one_at_a_time_p

# A compiled function gives the same jaxpr to every trace, so it is read only once.
_SEEN: dict[bool, WeakKeyDictionary[Jaxpr, int]] = {x: WeakKeyDictionary() for x in (False, True)}
# What `vmap` runs as a loop holds its memory once for a whole batch. It still counts for a share,
# so that chunks of heavy work stay short, and the cores finish together.
_SHARED_BY = 32


def footprint(jaxpr: Jaxpr, looped: bool = False) -> int:
    """The most bytes that a jaxpr's intermediate values hold at one time, for each of a batch.

    XLA fuses many of them away, so this is usually too high, which is the safe side. With `looped`
    the jaxpr is known to run on a CPU, and not to be differentiated, which would batch its loops.
    """
    if jaxpr in (seen := _SEEN[looped]):
        return seen[jaxpr]
    live = {var for var in jaxpr.outvars if isinstance(var, Var)}
    given = {*jaxpr.invars, *jaxpr.constvars}
    held = peak = sum(map(_bytes, live - given))
    # Seen from the end, a value comes to life at its last use and dies where it is made.
    for equation in reversed(jaxpr.eqns):
        inputs = {var for var in equation.invars if isinstance(var, Var)} - live - given
        held += sum(map(_bytes, inputs))
        inner = _inside(equation, looped)
        results = sum(map(_bytes, live.intersection(equation.outvars)))
        peak = max(peak, held + max(inner - results, 0))
        held -= results
        live |= inputs
    seen[jaxpr] = peak
    return peak


def _inside(equation: JaxprEqn, looped: bool) -> int:
    """The footprint of what an equation calls."""
    called = list(jaxprs_in_params(equation.params))
    if looped and (choices := equation.params.get("branches_platforms")):
        branches = zip(called, choices, strict=True)
        called = [jaxpr for jaxpr, names in branches if names is None or "cpu" in names][:1]
    most = max((footprint(jaxpr, looped) for jaxpr in called), default=0)
    return most // _SHARED_BY if looped and equation.primitive is one_at_a_time_p else most


def _bytes(var: Var) -> int:
    aval: Any = var.aval
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
