"""The class behind `to_numpyro`. Importing this module imports NumPyro."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.batch_util import promote_batch_shape

from jaxcop._copula.batches import broadcast, ranks
from jaxcop._copula.interface import AbstractCopula
from jaxcop._util.arrays import float_dtype
from jaxcop.models._numpyro import NumPyro
from jaxcop.models._sklar import log_density, stack, stack_levels, total
from jaxcop.models._survival import unexpanded

Margins = tuple[Distribution, ...] | None


class CopulaDistribution(Distribution):
    """A copula joined to margins by Sklar's theorem; `None` stands for uniform ones.

    NumPyro's `scan` and plates give all the leaves of a distribution the same new leading axes.
    Those line up only if all had as many batch axes to begin with, so the rest are put in on use.

    Attributes:
        anchor: A leaf whose only job is to show the new axes.
        depth: The number of batch axes at the start.
        lacking: For each leaf of the copula and the margins, how many of those it did not have.
    """

    pytree_data_fields = ("copula", "margins", "anchor")
    pytree_aux_fields = ("depth", "lacking")

    def __init__(self, copula: AbstractCopula, margins: Margins) -> None:
        batch = jnp.broadcast_shapes(copula.batch_shape, *(m.batch_shape for m in margins or ()))
        self.copula, self.margins = copula, margins and tuple(map(unexpanded, margins))
        leaves = zip(jax.tree.leaves(copula), ranks(copula), strict=True)
        depths = [jnp.ndim(leaf) - rank for leaf, rank in leaves]
        depths += [len(m.batch_shape) for m in self.margins or () for _ in jax.tree.leaves(m)]
        self.anchor, self.depth = np.zeros((1,) * len(batch), bool), len(batch)
        self.lacking = tuple(len(batch) - depth for depth in depths)
        super().__init__(batch, (copula.dim,))

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> Any:
        if self.margins is None:
            return constraints.independent(constraints.unit_interval, 1)
        # Each column is checked with its last axis kept, so a batch of bounds needs one too.
        supports = [margin.support for margin in self._parts()[1] or ()]
        supports = jax.tree.map(lambda x: x[..., None] if jnp.ndim(x) else x, supports)
        return constraints.independent(constraints.cat(supports, -1), 1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        copula, margins = self._parts()
        if copula.batch_shape:
            # Members that share a copula still need draws of their own.
            batch = jnp.broadcast_shapes(copula.batch_shape, self.batch_shape)
            u = broadcast(copula, batch).sample(key, sample_shape)
        else:
            u = copula.sample(key, (*sample_shape, *self.batch_shape))
        if margins is None:
            return u
        return jnp.stack([NumPyro(m).quantile(u[..., k]) for k, m in enumerate(margins)], axis=-1)

    def log_prob(self, value: Any) -> Array:
        copula, margins = self._parts()
        if margins is None:
            return copula.logpdf(value)
        pairs = [(NumPyro(margin), value[..., k]) for k, margin in enumerate(margins)]
        terms = [law.log_density(x) for law, x in pairs]
        dtype = float_dtype(*jax.tree.leaves(copula), *terms)
        levels = stack_levels([law.ends(x)[1] for law, x in pairs], dtype)
        log_prob = total(log_density(copula, levels), stack(terms, dtype))
        return jnp.broadcast_to(log_prob, jnp.broadcast_shapes(log_prob.shape, self.batch_shape))

    def _parts(self) -> tuple[AbstractCopula, Margins]:
        """The copula and the margins, with their batch axes lined up."""
        if not (new := jnp.ndim(self.anchor) - self.depth):
            return self.copula, self.margins
        leaves, structure = jax.tree.flatten((self.copula, self.margins))
        pairs = zip(leaves, self.lacking, strict=True)
        lined_up = [jnp.expand_dims(x, range(new, new + n)) for x, n in pairs]
        return jax.tree.unflatten(structure, lined_up)


@promote_batch_shape.register
def _promote(whole: CopulaDistribution) -> CopulaDistribution:
    """Bring `batch_shape` up to date after `scan` has stacked the leaves over time."""
    new = jnp.ndim(whole.anchor) - len(whole.batch_shape)
    promoted = copy.copy(whole)
    promoted._batch_shape = jnp.shape(whole.anchor)[:new] + whole.batch_shape
    return promoted
