"""A scatter-add that float32 can be trusted with."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._util.blocks import RUN, at_most


def tally(slot: Array, weights: Array, slots: int) -> Array:
    """The total weight in each of `slots` places. What lies past the last is dropped."""

    def scatter(values: Array) -> Array:
        return jnp.zeros(slots, values.dtype).at[slot].add(values, mode="drop")

    if weights.dtype != np.float32 or at_most(weights, RUN):
        return scatter(weights)
    # Terms added one by one drift, and stall at 2²⁴. So a first pass finds each slot's size, and a
    # second adds whole multiples of a 2²⁶th of it as integers, which leaves only their remainders.
    size = lax.stop_gradient(scatter(jnp.abs(weights)))
    unit = jnp.maximum(size * 2.0**-26, 1e-30)
    own = unit.at[slot].get(mode="fill", fill_value=1)
    whole = lax.stop_gradient(jnp.round(weights / own))
    return unit * scatter(whole.astype(jnp.int32)).astype(unit.dtype) + scatter(
        weights - own * whole
    )
