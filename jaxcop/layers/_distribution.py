"""The class behind `to_numpyro`. Importing this module imports NumPyro."""

import copy
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape

from jaxcop._copula.batches import broadcast
from jaxcop._copula.interface import AbstractCopula
from jaxcop._util.arrays import float_dtype
from jaxcop.models import _margins as law
from jaxcop.models._sklar import stack, stack_levels, total
from jaxcop.models._survival import unexpanded


class CopulaDistribution(Distribution):
    """A copula joined to margins by Sklar's theorem; `None` stands for uniform ones.

    NumPyro stacks and reshapes a distribution by giving all its leaves the same new leading axes.
    So the margins are kept with as many batch axes as the whole has, and so is `anchor`, a leaf
    whose only job is to show which axes are new.
    """

    pytree_data_fields = ("copula", "margins", "anchor")

    def __init__(self, copula: AbstractCopula, margins: tuple[Distribution, ...] | None) -> None:
        shapes = (margin.batch_shape for margin in margins or ())
        batch = jnp.broadcast_shapes(copula.batch_shape, *shapes)

        def aligned(margin: Distribution) -> Distribution:
            new = range(len(batch) - len(margin.batch_shape))
            return jax.tree.map(lambda x: jnp.expand_dims(x, new), margin) if new else margin

        self.copula, self.anchor = copula, np.zeros((1,) * len(batch), bool)
        self.margins = margins and tuple(aligned(unexpanded(margin)) for margin in margins)
        super().__init__(batch, (copula.dim,))

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> Any:
        if self.margins is None:
            return constraints.independent(constraints.unit_interval, 1)
        supports = jax.tree.map(_as_column, [margin.support for margin in self.margins])
        return constraints.independent(constraints.cat(supports, -1), 1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if self.copula.batch_shape:
            # Members that share a copula still need draws of their own.
            u = broadcast(self.copula, self.batch_shape).sample(key, sample_shape)
        else:
            u = self.copula.sample(key, (*sample_shape, *self.batch_shape))
        if self.margins is None:
            return u
        return jnp.stack([law.quantile(m, u[..., k]) for k, m in enumerate(self.margins)], axis=-1)

    def log_prob(self, value: Any) -> Array:
        if self.margins is None:
            return self.copula.logpdf(value)
        pairs = [(margin, value[..., k]) for k, margin in enumerate(self.margins)]
        terms = [law.log_density(*pair) for pair in pairs]
        dtype = float_dtype(*jax.tree.leaves(self.copula), *terms)
        levels = stack_levels([law.ends(*pair)[1] for pair in pairs], dtype)
        return total(self.copula._tail_logpdf(*levels), stack(terms, dtype))


def _as_column(bound: Any) -> Any:
    """A batch of bounds, for a column that is checked with its last axis kept."""
    shape = tuple(itertools.dropwhile(lambda size: size == 1, jnp.shape(bound)))
    return jnp.reshape(bound, (*shape, 1) if shape else ()) if jnp.ndim(bound) else bound


@promote_batch_shape.register
def _promote(whole: CopulaDistribution) -> CopulaDistribution:
    """Bring `batch_shape` up to date after `scan` has stacked the leaves over time."""
    new = whole.anchor.ndim - len(whole.batch_shape)
    leaves, structure = jax.tree.flatten(whole.copula)
    aligned = [
        jnp.expand_dims(x, range(new, new + whole.anchor.ndim + rank - jnp.ndim(x)))
        for x, rank in zip(leaves, whole.copula._ranks(), strict=True)
    ]
    promoted = copy.copy(whole)
    promoted.copula = jax.tree.unflatten(structure, aligned) if new else whole.copula
    promoted._batch_shape = whole.anchor.shape[:new] + whole.batch_shape
    return promoted
