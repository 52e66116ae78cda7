"""Control flow gives the same result from Python, under a trace and in a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcop._util.batching import one_at_a_time
from jaxcop._util.stages import fold, repeat, stage, when


def halve_if_large(x):
    return when(x > 2, lambda: x / 2, x)


def horner(x):
    return fold(lambda total, c: total * x + c, 0 * x, np.array([1.0, -2.0, 3.0]))


def first_large_double(x):
    return repeat(lambda x: x < 10, lambda x: 2 * x, x)


@pytest.mark.parametrize(
    ("fn", "expected"),
    [(halve_if_large, [1, 1.5]), (horner, [2, 6]), (first_large_double, [16, 12])],
)
def test_every_way_of_running_agrees(fn, expected):
    x = np.array([1.0, 3.0])
    for run in (fn, jax.jit(fn)):
        assert_allclose([run(value) for value in x], expected)
    assert_allclose(jax.vmap(fn)(x), expected)
    assert_allclose(jax.vmap(jax.jit(jax.vmap(fn)))(np.stack([x, x[::-1]]))[1], expected[::-1])


def test_a_batch_of_gradients_and_the_gradient_of_a_batch_follow_each_member_s_branch():
    x = np.array([1.0, 3.0])
    assert_allclose(jax.vmap(jax.grad(halve_if_large))(x), [1, 0.5])
    assert_allclose(jax.grad(lambda x: jax.vmap(halve_if_large)(x).sum())(x), [1, 0.5])


def test_a_stage_that_concrete_data_do_not_reach_is_not_traced():
    traced = []

    @stage()
    def square(x):
        traced.append(x)
        return x**2

    assert when(np.False_, lambda: square(3.0), 1.0) == 1 and not traced
    assert jax.jit(lambda y: y + float(square(3.0)))(1.0) == 10


def test_a_batch_is_a_loop_on_a_cpu_and_one_product_on_an_accelerator():
    product = one_at_a_time(lambda a, x: {"y": jnp.sin(a @ x)})
    nested = jax.vmap(jax.vmap(product, (None, 1)), (0, None))
    a, x = np.arange(18.0).reshape(2, 3, 3), np.arange(12.0).reshape(3, 4)
    for run in (nested, jax.jit(nested)):
        assert_allclose(run(a, x)["y"], np.sin(a @ x).mT)
    slope = jax.grad(lambda x: nested(a, x)["y"].sum())(x)
    assert_allclose(slope, (a.mT @ np.cos(a @ x)).sum(axis=0))
    traced = jax.jit(nested).trace(a, x)
    loops = [
        traced.lower(lowering_platforms=(p,)).as_text().count("while") for p in ("cpu", "cuda")
    ]
    assert loops == [2, 0]
