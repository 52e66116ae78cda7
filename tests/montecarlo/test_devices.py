"""Virtual CPU devices must be asked for before JAX starts, so this file runs itself in children."""

import os
import socket
import subprocess
import sys
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from jax.tree_util import Partial
from jaxlib import _jax
from numpy.testing import assert_allclose

import jaxcop as jc
from jaxcop.estimation import accumulate

LOOPBACK = "127.0.0.1"
SERIES = jc.Series(jc.Legendre(3), valid=False)
U = np.sort(np.random.default_rng(0).random((60, 2)), axis=1)


@pytest.mark.slow
def test_three_devices():
    run_children([[]])


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        address = f"{LOOPBACK}:{probe.getsockname()[1]}"
    run_children([[address, "0"], [address, "1"]])


def run_children(argument_lists):
    # A proxy would carry the connection to the coordinator off this machine.
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    env |= {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    children = [
        subprocess.Popen(
            [sys.executable, __file__, *args], env=env, stderr=subprocess.PIPE, text=True
        )
        for args in argument_lists
    ]
    try:
        for child in children:
            errors = child.communicate(timeout=180)[1]
            assert child.returncode == 0, errors
    finally:
        for child in children:
            child.kill()


def draw(key):
    """A number, after a loop whose length differs between replications."""
    return jax.lax.while_loop(lambda x: x < 1, lambda x: 3 * x, jax.random.uniform(key) + 1e-3)


def check_replications():
    key = jax.random.key(1)
    expected = np.asarray(
        jax.jit(jax.vmap(lambda i: draw(jax.random.fold_in(key, i))))(np.arange(17))
    )
    with mock.patch("jax.shard_map", wraps=jax.shard_map) as spy:
        assert_allclose(jc.replicate(draw, key, 17, chunk_size=2), expected, rtol=1e-14)
    assert spy.call_args.kwargs["mesh"].size == jax.device_count() > 1
    summary = jc.montecarlo.summarize(draw, key, 17, chunk_size=2)
    assert_allclose([summary.mean, summary.variance], [expected.mean(), expected.var(ddof=1)])
    return key, expected


def check_shards(axis_type):
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), (axis_type,))
    u = jax.make_array_from_callback(U.shape, NamedSharding(mesh, P("rows")), U.__getitem__)
    weights = np.arange(60.0) // 20  # The first shard counts for nothing.
    expected = jc.fit(U, SERIES, weights=weights, margins="uniform")
    jax.tree.map(assert_close, accumulate(u, SERIES, weights=weights).fit(), expected)
    return u, weights, expected


def check_meshes(key, expected):
    """Under the caller's mesh, and with arrays that lie on it."""
    for axis_type in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((2,), ("i",), (axis_type,), devices=jax.devices()[1:])
        halves = jax.device_put(np.full(2, 0.5), NamedSharding(mesh, P("i")))

        def scaled(halves, key):
            return halves.sum() * draw(key)

        with jax.set_mesh(mesh):
            with mock.patch("jax.shard_map", wraps=jax.shard_map) as spy:
                found = jc.replicate(Partial(scaled, halves), jax.random.key(1), 4)
            assert not spy.called or spy.call_args.kwargs["mesh"].size == 2
            assert spy.called or axis_type is AxisType.Auto  # The second mesh reuses the code.
            assert_close(found * halves.sum(), expected[:4])
            assert_close(jc.montecarlo.summarize(draw, key, 4).mean, expected[:4].mean())
            assert_close(jc.replicate(partial(scaled, halves), key, 4), expected[:4])
            traced = jax.jit(lambda: jc.replicate(draw, key, 4, devices=jax.devices()))
            assert_close(traced(), expected[:4])
        assert_close(jc.replicate(partial(scaled, halves), key, 4), expected[:4])


def check_default_device(key, expected):
    """The same program follows `jax.default_device` from one device to the next."""
    for device in jax.devices()[1:]:
        with jax.default_device(device), mock.patch("jax.shard_map") as sharded:
            found = jc.replicate(draw, key, 4)
        assert found.devices() == {device} and not sharded.called
        assert_close(found, expected[:4])


def check_vine_follows_the_default_device():
    """Enough points that the edges are spread over threads, each of which must see the context."""
    hats = jc.from_logits(np.triu(np.ones((3, 4, 4))), jc.Spline(4))
    vine = jc.models.VineCopula([[(0, 1), (1, 2)], [(0, 2)]], hats)
    u = np.random.default_rng(0).random((20_000, 3))
    found = []
    for device in jax.devices()[1:]:
        with jax.default_device(device):
            found.append(vine.logpdf(u))
            assert found[-1].devices() == vine.inverse_rosenblatt(u).devices() == {device}
    assert_close(*found)


def check_own_data(rank):
    """Each process has other data, and only the first goes on to a test, so none may wait."""
    x = U * [1, 1 - 2 * rank]

    series = jc.Series(jc.Legendre(2), order=None, valid=False)
    rho = jc.inference.bootstrap(
        lambda fit: fit.copula.A[1, 1], x, jax.random.key(0), series, resamples=40
    )
    assert 0.05 < rho.standard_error < 0.2  # Resamples with both signs of ρ = ½ would give 0.5.
    if rank == 0:
        assert jc.independence_test(x, jax.random.key(0), resamples=19, max_order=1).pvalue == 0.05


def assert_close(found, expected):
    assert_allclose(found, expected, atol=1e-12)


def one_process():
    key, expected = check_replications()
    scaled = Partial(lambda scale, key: scale * draw(key), 2.0)
    assert_close(jc.replicate(scaled, key, 2), 2 * expected[:2])

    def total(scale):
        options = {"combine": jnp.add, "chunk_size": 2, "devices": jax.devices()}
        return jc.replicate(lambda key: scale * draw(key), key, 17, **options)

    assert_close(jax.jit(jax.grad(total))(2.0), expected.sum())

    check_meshes(key, expected)
    check_default_device(key, expected)
    check_vine_follows_the_default_device()
    check_shards(AxisType.Explicit)
    u, weights, expected = check_shards(AxisType.Auto)
    with pytest.raises(ValueError, match="A shard holds"):
        accumulate(u, SERIES, weights=-weights)
    pieces = zip(np.split(U, [7, 40]), np.split(weights, [7, 40]), jax.devices(), strict=True)
    parts = [accumulate(jax.device_put(x, on), SERIES, weights=w) for x, w, on in pieces]
    parts[1] = jax.device_put(parts[1], jax.devices()[1])
    jax.tree.map(assert_close, sum(parts[1:], parts[0]).fit(), expected)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        jax.config.update("jax_num_cpu_devices", 3)
        one_process()
    else:
        address, rank = sys.argv[1], int(sys.argv[2])
        # Gloo would listen on the address of the host's name, and JAX has no option for that.
        _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname=LOOPBACK)
        jax.distributed.initialize(
            address, 2, rank, coordinator_bind_address=address, initialization_timeout=120
        )
        check_replications()
        check_shards(AxisType.Auto)
        check_own_data(rank)
