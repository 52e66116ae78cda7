"""Long float32 sums, and the memory of a batch, on both platforms' branches."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcop as jc
from jaxcop._util.blocks import dot_rows, map_blocks, sum_blocks
from jaxcop._util.budget import BUDGET, within_budget
from tests.support import accelerator_branch, random_copula


@pytest.fixture(params=[nullcontext, accelerator_branch], ids=["cpu", "accelerator"])
def branch(request):
    with request.param(), jax.enable_x64(False):
        yield request.param


def rows_for(branch, n):
    """`jit` knows a trace by its shapes, so the two branches get different ones."""
    return n + (branch is nullcontext)


@pytest.mark.parametrize(
    ("basis", "method"),
    [
        (jc.Checkerboard(2), "logpdf"),
        (jc.Legendre(2), "pdf"),
        pytest.param(jc.Spline(13), "cdf", marks=pytest.mark.slow),
        pytest.param(jc.Spline(3), "hinv1", marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_gradient_of_a_mean_of_equal_terms_is_that_of_one(basis, method, branch):
    cop = random_copula(basis, basis, dtype=np.float32)
    u = np.tile(np.float32([0.3, 0.8]), (rows_for(branch, 1_000_000), 1))
    gradient = jax.jit(jax.grad(lambda cop, u: getattr(cop, method)(u).mean()))
    expected = gradient(cop, u[:1]).coefficients
    # Four digits of each sum. The gradient of an inverse is a difference of two, each near 0.2.
    assert_allclose(gradient(cop, u).coefficients, expected, rtol=1e-4, atol=1e-5)


def test_a_scatter_passes_the_point_where_float32_stops_counting(branch):
    def count(cells):
        return jnp.zeros(2).at[cells].add(cells.astype(np.float32))

    n = 2**24 + 2**20
    assert jax.jit(lambda x: sum_blocks(count, x, 1))(np.ones(n, np.int8))[1] == n


def test_a_long_product_does_not_drift():
    weights, values = np.full(3_000_001, 1.1, np.float32), np.ones((3_000_001, 2), np.float32)
    assert_allclose(jax.jit(dot_rows)(weights, values), 1.1 * len(weights), rtol=1e-4)


def test_the_gradient_over_many_blocks_does_not_drift():
    def total(a):
        return map_blocks(lambda x: a * x, jnp.full(2**18, 0.1, np.float32), BUDGET).sum()

    assert_allclose(jax.jit(jax.grad(total))(np.float32(1)), 0.1 * 2**18, rtol=1e-4)


def binned(u):
    return jc.estimation.Sample(u, u, u[:, 0]).moments((jc.Spline(56),) * 2)


def score(u):
    cop = jc.Copula(jnp.eye(40), (jc.Legendre(40),) * 2)
    return jax.grad(lambda cop: cop.logpdf(u).sum())(cop)


@pytest.mark.parametrize(
    ("fn", "shape"), [(binned, (200, 100_000)), (binned, (20, 1000, 500)), (score, (200, 100_003))]
)
def test_a_whole_batch_fits_the_accelerators_budget(fn, shape):
    for _ in shape[:-1]:
        fn = jax.vmap(fn)
    with accelerator_branch(), jax.enable_x64(False):
        compiled = jax.jit(fn).lower(jax.ShapeDtypeStruct((*shape, 2), np.float32)).compile()
    memory = compiled.memory_analysis()
    # A few copies of the data, of the results and of one block.
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + 4 * BUDGET
    assert memory.temp_size_in_bytes < 5 * held


def test_groups_change_no_value_and_no_derivative():
    def plain(a, x):
        return a * jnp.sin(a * x).sum(), jnp.argmax(x)

    def grouped(a, x):
        return within_budget(lambda: plain(a, x), BUDGET // 2)

    def everything(fn, a, x):
        batched, value = jax.vmap(fn, (None, 1)), lambda a, x: fn(a, x)[0]
        gradient = jax.grad(lambda a, x: batched(a, x)[0].sum(), (0, 1))
        return batched(a, x), gradient(a, x), jax.vmap(jax.hessian(value), (None, 1))(a, x)

    x, run = np.random.default_rng(0).random((3, 5)), jax.jit(everything, static_argnums=0)
    with jax.checking_leaks():
        jax.tree.map(assert_allclose, run(grouped, 0.7, x), run(plain, 0.7, x))
