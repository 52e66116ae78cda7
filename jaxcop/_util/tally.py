"""A scatter-add that float32 can be trusted with."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.arrays import Numbers, namespace
from jaxcop._util.blocks import RUN, at_most
from jaxcop._util.derivatives import with_value

# An int32 then holds a slot's sum even if the first pass found only a thirtieth of it.
_PART = 2.0**-26
_ROWS_FOR_ONE_DIGIT = 2**17


def scatter(slot: Numbers, weights: Numbers, slots: int) -> Array:
    """`tally`, where no slot gets many terms."""
    if namespace(slot, weights) is np:
        return np.bincount(slot, weights, slots)[:slots]  # type: ignore[return-value]
    return jnp.zeros(slots, weights.dtype).at[slot].add(weights, mode="drop")


def tally(slot: Numbers, weights: Numbers, slots: int) -> Array:
    """The total weight in each of `slots` places. What lies past the last is dropped.

    NumPy's arrays are added up on the host, in float64.
    """
    add = partial(scatter, slot, slots=slots)
    if weights.dtype != np.float32 or at_most(weights, RUN) or namespace(slot, weights) is np:
        return add(weights)
    # Terms added one by one drift, and stall at 2²⁴. So a first pass finds each slot's size, and a
    # second adds whole multiples of a small part of it as integers. What is left over is a digit
    # smaller, and in a long sum gets the same treatment.
    rest, total = lax.stop_gradient(weights), jnp.zeros(slots, weights.dtype)
    for _ in range(1 if at_most(weights, _ROWS_FOR_ONE_DIGIT) else 2):
        unit = jnp.maximum(add(jnp.abs(rest)) * _PART, 1e-30)
        own = unit.at[slot].get(mode="fill", fill_value=1)
        whole = jnp.round(rest / own)
        total += unit * add(whole.astype(jnp.int32)).astype(unit.dtype)
        rest -= own * whole
    # Without the barrier, XLA would scatter the remainders straight onto the total.
    return with_value(add(weights), total + lax.optimization_barrier(add(rest)))
