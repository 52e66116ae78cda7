"""The class behind `to_numpyro`. Importing this module imports NumPyro."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints


class CopulaDistribution(Distribution):
    """A copula joined to margins by Sklar's theorem; `None` stands for uniform ones."""

    pytree_data_fields = ("copula", "margins")

    def __init__(self, copula: Any, margins: tuple[Any, ...] | None) -> None:
        self.copula, self.margins = copula, margins
        shapes = (margin.batch_shape for margin in margins or ())
        super().__init__(jnp.broadcast_shapes(_batch_shape(copula), *shapes), (copula.dim,))

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> Any:
        if self.margins is None:
            return constraints.independent(constraints.unit_interval, 1)
        # Each column is checked with its last axis kept, so a batch of bounds needs one too.
        supports = [margin.support for margin in self.margins]
        supports = jax.tree.map(lambda x: x[..., None] if jnp.ndim(x) else x, supports)
        return constraints.independent(constraints.cat(supports, -1), 1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        copula, shape = self.copula, (*sample_shape, *self.batch_shape)
        if own := _batch_shape(copula):
            # Members that share a copula still need draws of their own.
            def spread(x: Array) -> Array:
                return jnp.broadcast_to(x, self.batch_shape + x.shape[len(own) :])

            copula, shape = jax.tree.map(spread, copula), sample_shape
        u = copula.sample(key, shape)
        if self.margins is None:
            return u
        return jnp.stack([m.icdf(u[..., k]) for k, m in enumerate(self.margins)], axis=-1)

    def log_prob(self, value: Any) -> Array:
        if self.margins is None:
            return self.copula.logpdf(value)
        pairs = [(margin, value[..., k]) for k, margin in enumerate(self.margins)]
        u = jnp.stack(jnp.broadcast_arrays(*(margin.cdf(x) for margin, x in pairs)), axis=-1)
        terms = jnp.broadcast_arrays(self.copula.logpdf(u), *(m.log_prob(x) for m, x in pairs))
        return sum(terms[1:], terms[0])


def _batch_shape(copula: Any) -> tuple[int, ...]:
    return getattr(copula, "batch_shape", ())
