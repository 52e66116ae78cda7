"""No optimiser can change a vine's structure in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_array_equal

import jaxcop as jc
from jaxcop._util.pytree import with_fields
from jaxcop.layers import VineHead
from jaxcop.models import VineCopula
from jaxcop.reference import Clayton, Frank

TREES = [[(0, 2), (2, 1)], [(0, 1)]]
U = np.random.default_rng(0).uniform(0.05, 0.95, (4, 3))
OPTIMISERS = {
    "coupled adam": optax.chain(optax.add_decayed_weights(1e-4), optax.adam(0.05)),
    "momentum": optax.chain(optax.add_decayed_weights(0.05), optax.sgd(0.1, momentum=0.9)),
    "noise": optax.chain(optax.sgd(0.1), optax.add_noise(0.05, 0.0, key=0)),
}


def drift(optimiser, model):
    """The model after each of 80 steps without a gradient, as a batch."""

    def step(carry, _):
        updates, state = optimiser.update(jax.tree.map(jnp.zeros_like, model), *carry[::-1])
        moved = optax.apply_updates(carry[0], updates)
        return (moved, state), moved

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):  # for optax
        return jax.lax.scan(step, (model, optimiser.init(model)), length=80)[1]


@jax.jit
@jax.vmap
def choices(head):
    vine = head(jnp.zeros(head.shape))
    return vine.code, jnp.sign(jc.kendall_tau(vine.pairs))


@pytest.mark.parametrize("name", OPTIMISERS)
def test_a_head_keeps_its_trees_and_rotations(name):
    turned = jc.algebra.reflect(Clayton(2.0), 0)
    start = VineCopula(TREES, [[Clayton(2.0), turned], [turned]])
    heads = drift(OPTIMISERS[name], VineHead.from_copula(start))
    codes, signs = choices(heads)
    assert (np.sign(heads._origin.code) != np.asarray(start.code)).any()
    assert_array_equal(np.sign(codes), np.broadcast_to(start.code, codes.shape))
    assert_array_equal(signs, np.broadcast_to([1, -1, -1], signs.shape))


@pytest.mark.parametrize("name", OPTIMISERS)
def test_a_bare_vine_keeps_its_trees_or_is_nan(name):
    start = VineCopula(TREES, Frank(np.array([2.0, -3.0, 1.0])))
    codes = drift(OPTIMISERS[name], start).code
    values = jax.jit(jax.vmap(lambda code: with_fields(start, code=code).logpdf(U)))(codes)
    lost = np.isnan(values).all(axis=1)
    assert lost.any() and np.allclose(np.asarray(values)[~lost], start.logpdf(U))


def test_a_damaged_vine_is_nan_and_its_summary_names_the_cause():
    vine = jax.tree.map(jnp.negative, VineCopula(TREES, Frank(np.ones(3))))
    assert np.isnan(vine.logpdf(U)).all() and np.isnan(vine.sample(jax.random.key(0))).all()
    with pytest.raises(ValueError, match="weight decay"):
        vine.summary()
