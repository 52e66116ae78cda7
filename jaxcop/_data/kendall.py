"""Kendall's τ of a sample, in `n log² n` steps."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop._data.ranks import count_traced
from jaxcop._data.sample import Sample


def sample_kendall(sample: Sample) -> Array:
    """Concordant less discordant pairs, over `n(n − 1)/2`. A tied pair is neither."""
    u, v = count_traced(sample.midpoints).below.T
    n, weights = sample.nobs, sample.weights / sample.nobs

    def concordant(v: Array, level: Array) -> Array:
        """The pairs whose ranks in u first differ at this binary digit."""
        group, high = u >> (level + 1), (u >> level) & 1
        # Among equal v the high rows come first, so that they do not count their ties.
        order = jnp.lexsort((2 * v - high, group))
        group, high, w = group[order], high[order] == 1, weights[order]
        before = jnp.cumulative_sum(jnp.where(high, 0, w), include_initial=True)
        below = before[:-1] - before[jnp.searchsorted(group, group)]
        return jnp.sum(jnp.where(high, w * below, 0))

    levels = jnp.arange((len(u) - 1).bit_length(), dtype=jnp.int32)
    both = lax.map(lambda level: jax.vmap(concordant, (0, None))(jnp.stack([v, -v]), level), levels)
    return 2 * jnp.sum(both[:, 0] - both[:, 1]) * n / (n - 1)
