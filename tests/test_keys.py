"""Under JAX's check for reuse, each function that takes a key spends it, and only once."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxcop as jc
from jaxcop.models import Joint, MarkovChain, VineCopula

PAIR = jc.reference.Frank(3.0)
X = np.random.default_rng(0).normal(size=(30, 2))
SERIES = jc.Series(jc.Legendre(2), order=None, valid=False)


def joint():
    return Joint(PAIR, [dist.Normal(), dist.Normal()])


USES = {
    "sample": lambda key: PAIR.sample(key, 2),
    "pool": lambda key: VineCopula([[(0, 1), (1, 2)]], [[PAIR, PAIR]]).conditional_sample(
        key, {0: 0.2, 2: 0.4}
    ),
    "far tail": lambda key: joint().conditional_sample(key, {0: jnp.array(7.0)}, 2),
    "fill": lambda key: joint().fill(jnp.where(X > 1, jnp.nan, X), key),
    "chain": lambda key: MarkovChain(PAIR).sample(key, 3),
    "antithetic": lambda key: jc.montecarlo.sample(PAIR, key, 4, method="antithetic"),
    "compare": lambda key: jc.estimation.compare(X, [SERIES], key),
}


@pytest.mark.parametrize("name", USES)
def test_a_key_is_spent_once(name):
    use, key = USES[name], jax.random.key(0)
    with jax.debug_key_reuse(True):
        jax.eval_shape(use, key)
        with pytest.raises(jax.errors.KeyReuseError):
            jax.eval_shape(lambda key: (use(key), jax.random.bits(key)), key)


def test_the_check_changes_no_draw():
    with jax.debug_key_reuse(True):
        checked = PAIR.sample(jax.random.key(1), 3)
    np.testing.assert_array_equal(checked, PAIR.sample(jax.random.key(1), 3))
