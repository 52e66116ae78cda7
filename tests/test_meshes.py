"""Explicit meshes, which `jax.make_mesh` makes by default. Two devices need a new process."""

import contextlib
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxcop as jc
from tests.support import clayton, random_copula

KEY = jax.random.key(0)
SERIES = jc.Series(jc.Legendre(3), order=None, valid=False)


def calls():
    """Functions of an array whose first axis may be divided, and whether their results stay so."""
    hats, family = random_copula(jc.Spline(3), jc.Spline(4)), jc.reference.Gumbel(2.0)
    u = clayton(0.4, 40).astype(np.float32)
    batch = jc.Copula(np.stack([hats.coefficients, np.ones((3, 4))]), hats.bases)
    yield hats.pdf, u, True
    yield family.hinv1, u, True
    yield jax.jit(jax.grad(lambda u: hats.logpdf(u).sum())), u, True
    yield jax.vmap(lambda key: hats.sample(key, 3)), jax.random.split(KEY), True
    yield lambda batch: batch.cdf(u[0]), batch, True
    yield jc.kendall_tau, batch, True
    yield hats.bases[0], u, True
    yield jax.vmap(lambda x: jc.fit(x, SERIES).copula), u.reshape(2, 20, 2), True
    yield jax.jit(lambda x: jc.fit(x, SERIES).copula), u, False
    yield jax.jit(jc.pseudo_obs), u, False
    yield lambda u: hats.conditional_quantile(0.5, {0: u}), u[:, 0], False
    yield lambda x: jc.estimation.accumulate(x, SERIES).fit().copula, u, False


def agree_with_one_device():
    mesh = jax.make_mesh((2,), ("i",))
    for fn, argument, divided in calls():
        expected = fn(argument)
        for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
            with context():
                found = fn(jax.device_put(argument, NamedSharding(mesh, P("i"))))
            jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-4, 1e-5), found, expected)
            assert jax.tree.leaves(found)[0].is_fully_replicated != divided


def run_inside_a_users_shard_map():
    """There every loop's carry must vary among the devices as its result does."""
    mesh, hats = jax.make_mesh((2,), ("i",)), random_copula(jc.Spline(12), jc.Spline(12))

    def use(u):
        return hats.hinv1(u), hats.hinv2(u[:9]), jc.fit(u, SERIES).copula.coefficients

    u = jax.ShapeDtypeStruct((200_000, 2), np.float32, sharding=NamedSharding(mesh, P("i")))
    inverse, *_ = jax.eval_shape(jax.shard_map(use, mesh=mesh, out_specs=P("i")), u)
    assert inverse.shape == (200_000,)


def margins_of_shards_are_never_stale():
    u = clayton(0.4, 40).astype(np.float32)
    shards, powers = jax.device_put(u, NamedSharding(jax.make_mesh((2,), ("i",)), P("i"))), [1.0]
    margins = [lambda x: x ** powers[0]] * 2
    for powers[0] in (1.0, 2.0):
        found = jc.estimation.accumulate(shards, SERIES, margins=margins).products
        assert_allclose(
            found, jc.estimation.accumulate(u ** powers[0], SERIES).products, 1e-4, 1e-4
        )


@pytest.mark.slow
def test_two_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-m", "tests.test_meshes"], env=environment, check=True)


if __name__ == "__main__":
    agree_with_one_device()
    run_inside_a_users_shard_map()
    margins_of_shards_are_never_stale()
