import contextlib
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from jax.tree_util import Partial

import jaxcop as jc
from jaxcop._util.batching import one_at_a_time
from jaxcop._util.launching import cores, find_lapack, in_a_queue
from jaxcop.montecarlo import replicate, summarize
from jaxcop.montecarlo._devices import ACCELERATOR_MEMORY, default_memory
from jaxcop.montecarlo._footprint import footprint

KEY = jax.random.key(3)


def draw(key):
    return {"x": jax.random.normal(key, (3,)), "bits": jax.random.bits(key, dtype=np.uint32)}


def plain(fn, n, key=KEY):
    keys = jax.vmap(jax.random.fold_in, (None, 0))
    return jax.tree.map(np.asarray, jax.jit(lambda: jax.vmap(fn)(keys(key, np.arange(n))))())


def assert_same(a, b):
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-13, strict=True), a, b)


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, *_, **__):
        events.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    ("n", "options"),
    [(23, {}), (23, {"chunk_size": 1}), (23, {"chunk_size": 5}), (23, {"memory": 1}), (1, {})],
)
def test_results_depend_only_on_the_index(n, options):
    expected = jax.tree.map(lambda x: x[:n], plain(draw, 23))
    assert_same(replicate(draw, KEY, n, **options), expected)


def test_raw_keys_give_the_same_results():
    assert_same(replicate(draw, jax.random.PRNGKey(3), 23), plain(draw, 23))


def test_keys_can_be_returned():
    keys = replicate(lambda key: key, KEY, 5, chunk_size=2)
    assert keys.shape == (5,) and keys[4] == jax.random.fold_in(KEY, 4)


def test_rbg_keys_do_not_depend_on_the_chunks():
    key = jax.random.key(0, impl="rbg")
    assert_same(replicate(draw, key, 23, chunk_size=1), replicate(draw, key, 23))


def test_a_study_matches_a_python_loop(dtype):
    @jax.jit
    def study(key):
        x = jax.random.normal(key, (40, 2)).cumsum(axis=1)
        return jc.fit(x, jc.Series(jc.Legendre(3), valid=False))

    fits = replicate(study, KEY, 5, chunk_size=2)
    assert fits.copula.batch_shape == (5,) and fits.copula.A.dtype == dtype
    expected = [study(jax.random.fold_in(KEY, i)).copula.coefficients for i in range(5)]
    np.testing.assert_allclose(fits.copula.coefficients, expected, atol=50 * np.finfo(dtype).eps)


def test_a_second_call_does_not_compile():
    def scaled(scale, key):
        return scale * jax.random.uniform(key)

    other = jax.random.key(4)

    def calls(scale, key):
        replicate(draw, key, 14, chunk_size=3)
        summarize(draw, key, 14, chunk_size=3)
        return replicate(Partial(scaled, np.float64(scale)), KEY, 14)

    with compilations() as first:
        once = calls(1.0, KEY)
    with compilations() as second:
        twice = calls(2.0, other)
    assert first and not second
    np.testing.assert_allclose(twice, 2 * np.asarray(once))


def test_what_the_function_closes_over_is_read_anew_and_not_compiled(dtype):
    def study(key):
        # `relu` has a derivative rule, which is a new object in every trace.
        return jax.nn.relu(scale * cop.sample(key, 3) + shift[None]).sum() + count, scale

    def merge(a, b):
        return jax.tree.map(lambda x, y: jnp.minimum(x + y, cap), a, b)

    shift, compiled = np.zeros(2, dtype), []
    for rho, scale, count, cap in [(0.3, 2.0, 1, 1e3), (-0.2, 0.5, 4, 7.0)]:
        cop = jc.from_matrix(np.diag([1.0, rho]).astype(dtype), jc.Legendre(2))
        shift += 0.25  # In place.
        with compilations() as events:
            (values, scales), mean = replicate(study, KEY, 4), summarize(study, KEY, 4).mean[0]
            total = replicate(lambda key: study(key), KEY, 4, combine=merge)[0]
        compiled.append(bool(events))
        draws = [np.asarray(cop.sample(jax.random.fold_in(KEY, i), 3)) for i in range(4)]
        expected = np.sum(scale * np.array(draws) + shift, axis=(1, 2)) + count
        np.testing.assert_allclose(values, expected, rtol=1e-5)
        np.testing.assert_allclose([mean, total], [expected.mean(), min(expected.sum(), cap)], 1e-5)
        assert scales.tolist() == [scale] * 4
    assert compiled == [True, False]


def test_a_change_inside_a_loop_or_to_the_computation_is_seen():
    def study(key):
        looped = jax.lax.fori_loop(0, 2, lambda _, x: rate * x, 1.0)
        return operation(looped, jax.jit(lambda i: jnp.asarray(table)[i])(1))

    table, found = np.array([0.0, 1.0]), []
    for case in [(2, 1, jnp.add), (3, 1, jnp.add), (3, 5, jnp.add), (3, 5, jnp.subtract)]:
        rate, table[1], operation = case
        found.append(float(replicate(study, KEY, 2)[0]))
    assert found == [5, 10, 14, 4]


def test_a_transformed_call_sees_new_values_and_new_derivative_rules():
    def total(x):
        rescaled = jax.custom_jvp(lambda x: x)
        rescaled.defjvp(lambda x, dx, slope=slope: (x[0], slope * dx[0]))
        return replicate(lambda key: rescaled(x), KEY, 2).sum()

    def constant(key):
        return slope

    for slope in (1.0, 3.0):
        assert jax.grad(total)(1.0) == 2 * slope
        assert jax.jit(lambda: replicate(constant, KEY, 2))()[0] == slope


def test_a_total_may_have_a_wider_dtype_than_one_result():
    def count(a, b):
        return a.astype(np.int32) + b.astype(np.int32)

    assert replicate(lambda key: np.True_, KEY, 7, combine=count, chunk_size=2) == 7


def test_under_jit_vmap_and_grad():
    def total(scale, key=KEY, **options):
        return replicate(lambda k: jnp.sin(scale * draw(k)["x"]), key, 7, chunk_size=3, **options)

    x = plain(draw, 7)["x"]
    assert_same(jax.jit(lambda: replicate(draw, KEY, 7, chunk_size=3))(), plain(draw, 7))
    assert_same(jax.vmap(total)(np.array([1.0, 2.0])), np.sin([x, 2 * x]))
    assert_same(jax.vmap(total, (None, 0))(2.0, KEY[None])[0], np.sin(2 * x))
    slope = jax.grad(lambda scale: total(scale, combine=jnp.add).sum())(2.0)
    np.testing.assert_allclose(slope, np.sum(x * np.cos(2 * x)))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_combine_keeps_the_order_and_skips_the_padding(wrap):
    def matrix(key):
        return jax.random.normal(key, (2, 2))

    product = wrap(lambda key: replicate(matrix, key, 17, combine=jnp.matmul, chunk_size=5))(KEY)
    np.testing.assert_allclose(product, np.linalg.multi_dot(plain(matrix, 17)), rtol=1e-10)


def test_summary_survives_a_large_mean(dtype):
    def shifted(key):
        x = jax.random.normal(key, (2,))
        return 1000 + x, x[0] > 1

    result = summarize(shifted, KEY, 1001, chunk_size=64)
    assert result.count == 1001
    for k, values in enumerate(plain(shifted, 1001)):
        values, rtol = values.astype(float), 1000 * np.finfo(dtype).eps
        assert result.mean[k].dtype == dtype
        np.testing.assert_allclose(result.mean[k], values.mean(axis=0), rtol)
        np.testing.assert_allclose(result.variance[k], values.var(axis=0, ddof=1), rtol)
        error = values.std(axis=0, ddof=1) / 1001**0.5
        np.testing.assert_allclose(result.standard_error[k], error, rtol)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["value", "gradient"])
def test_memory_stays_within_the_budget(transform):
    def mean(scale, n):
        def fn(key):
            return jnp.sin(scale * jnp.sort(jax.random.normal(key, (1000,)))).cumsum().var()

        return replicate(fn, KEY, n, combine=jnp.add, memory=2**20)

    compiled = jax.jit(transform(mean), static_argnums=1).lower(1.0, 100_000).compile()
    # All at once, a single temporary would take 800 MB.
    assert compiled.memory_analysis().temp_size_in_bytes < 3 * 2**20


def test_footprint_counts_what_is_alive_at_once():
    def chain(x):
        for _ in range(20):
            x = jnp.sin(x)
        return x.sum()

    assert footprint(jax.make_jaxpr(jax.jit(chain))(np.ones(1000)).jaxpr) == 2 * 8000


def test_what_a_cpu_runs_as_a_loop_leaves_room_for_a_larger_chunk():
    jaxpr = jax.make_jaxpr(one_at_a_time(lambda x: jnp.outer(x, x).sum()))(np.ones(1000)).jaxpr
    assert footprint(jaxpr) >= 8 * 1000**2 > 16 * footprint(jaxpr, looped=True)


def test_a_gradient_batches_those_loops_and_still_meets_the_budget():
    heavy = one_at_a_time(lambda x: jnp.sin(jnp.outer(x, x) @ jnp.outer(x, x)).sum())

    def total(scale):
        def one(key):
            return heavy(scale * jax.random.uniform(key, (100,)))

        return replicate(one, KEY, 500, memory=2**22).sum()

    compiled = jax.jit(jax.grad(total)).lower(0.1).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * 2**22


def test_progress(capsys, monkeypatch):
    replicate(draw, KEY, 23, chunk_size=5, progress=True)
    assert "23/23" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r"jaxcop\[progress\]"):
        replicate(draw, KEY, 23, progress=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": 0}, "n must be a whole number"),
        ({"n": 1e3}, "n must be a whole number"),
        ({"n": 2**31}, "several calls"),
        ({"key": 0}, "jax.random.key"),
        ({"key": KEY[None]}, "jax.vmap"),
        ({"fn": KEY}, "function of a key"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"memory": -1}, "memory"),
        ({"devices": []}, "devices"),
        ({"devices": 2}, "devices"),
        ({"combine": "sum"}, "jnp.add"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        replicate(**{"fn": draw, "key": KEY, "n": 3} | change)


@pytest.mark.skipif(jax.__version_info__ >= (0, 11, 2), reason="later versions cannot deadlock")
@pytest.mark.parametrize("batch", [(), (4,)])
def test_batched_factorisations_are_kept_off_parallel_threads(batch):
    traced = jax.jit(jnp.linalg.cholesky).trace(np.ones((*batch, 3, 3)))
    assert find_lapack(traced.lower(lowering_platforms=("cpu",))) == (True, bool(batch))


@pytest.mark.skipif(cores() == 1 or jax.default_backend() != "cpu", reason="needs a CPU's threads")
def test_lapack_has_one_thread_while_the_rounds_run_side_by_side():
    def threads(*_):
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
        return np.int32(max((pool["num_threads"] for pool in pools), default=0))

    def study(key):
        return jax.pure_callback(threads, np.int32(0), jnp.linalg.cholesky(matrix))

    matrix = np.eye(2)
    with threadpoolctl.threadpool_limits(2):
        before = threads()
        assert replicate(study, KEY, 2).max() == min(before, 1)
        assert threads() == before


def test_the_default_budget_is_at_most_half_of_the_least_free_memory():
    def card(used, process=0):
        report = None if used is None else {"bytes_limit": 12 * 2**30, "bytes_in_use": used}
        return SimpleNamespace(platform="gpu", process_index=process, memory_stats=lambda: report)

    assert default_memory([card(0)]) == default_memory([card(12345)]) == 4 * 2**30
    assert default_memory([card(0), card(11 * 2**30)]) == 2**29
    assert default_memory([card(None)]) == ACCELERATOR_MEMORY
    assert default_memory([card(0), card(0, process=1)]) == ACCELERATOR_MEMORY


def test_an_accelerator_has_later_rounds_queued_whenever_the_host_waits():
    launched, queued = [], []

    def launch(job):
        launched.append(job)
        return SimpleNamespace(block_until_ready=lambda: queued.append(launched[-1] - job))

    assert len(list(in_a_queue(launch, range(20)))) == 20
    assert min(queued[:-1]) >= 1 and max(queued) < 10


@pytest.mark.parametrize(("mode", "x"), [(jax.debug_nans, -1.0), (jax.debug_infs, 0.0)])
def test_debugging_names_the_operation_in_a_program_that_has_run_before(mode, x):
    def fn(key):
        return jnp.log(x * jax.random.uniform(key))

    assert not np.isfinite(jc.replicate(fn, KEY, 4)).any()
    with mode(True), pytest.raises(FloatingPointError, match="encountered in"):
        jc.replicate(fn, KEY, 4)
