"""A scatter-add that float32 can be trusted with."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.blocks import RUN, at_most
from jaxcop._util.derivatives import with_value

# An int32 then holds a slot's sum even if the first pass found only a thirtieth of it.
_PART = 2.0**-26
_ROWS_FOR_ONE_DIGIT = 2**17


def tally(slot: Array, weights: Array, slots: int) -> Array:
    """The total weight in each of `slots` places. What lies past the last is dropped."""

    def scatter(values: Array) -> Array:
        return jnp.zeros(slots, values.dtype).at[slot].add(values, mode="drop")

    if weights.dtype != np.float32 or at_most(weights, RUN):
        return scatter(weights)
    # Terms added one by one drift, and stall at 2²⁴. So a first pass finds each slot's size, and a
    # second adds whole multiples of a small part of it as integers. What is left over is a digit
    # smaller, and in a long sum gets the same treatment.
    rest, total = lax.stop_gradient(weights), jnp.zeros(slots, weights.dtype)
    for _ in range(1 if at_most(weights, _ROWS_FOR_ONE_DIGIT) else 2):
        unit = jnp.maximum(scatter(jnp.abs(rest)) * _PART, 1e-30)
        own = unit.at[slot].get(mode="fill", fill_value=1)
        whole = jnp.round(rest / own)
        total += unit * scatter(whole.astype(jnp.int32)).astype(unit.dtype)
        rest -= own * whole
    # Without the barrier, XLA would scatter the remainders straight onto the total.
    return with_value(scatter(weights), total + lax.optimization_barrier(scatter(rest)))
