"""Every evaluation at the edge of each documented size. `experiments/limits.py` runs them all."""

import re

import jax
import numpy as np
import pytest

import jaxcop as jc
from experiments.limits import CHECKS, EDGES, TOLERANCE, TwoClasses

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "name",
    ["7 variables, 10 hats", pytest.param("8 variables, 8 polynomials", marks=pytest.mark.slow)],
)
def test_no_sum_has_enough_axes_to_crash_the_cpu_backend(name):
    bases = EDGES[name]
    shapes = [basis.size for basis in bases], (100, len(bases))
    coefficients, u = (jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)

    def use(coefficients, u):
        cop = jc.Copula(coefficients, bases)
        return cop.cdf(u), cop.sample(KEY, 100), cop.conditional_quantile(0.5, {-1: u[:, 0]})

    text = jax.jit(use).lower(coefficients, u).as_text()
    operands = re.findall(r"stablehlo\.(?:reduce\(|dot_general).* : \(tensor<([\dx]*)", text)
    assert 0 < max(shape.count("x") for shape in operands) <= 4


def test_draws_of_seven_variables():
    with jax.enable_x64(False):
        model = TwoClasses((jc.Spline.for_tails(7),) * 7)
        assert CHECKS["sample"](model) < TOLERANCE


def test_the_most_random_numbers_of_one_sample():
    cop = jc.Copula(np.ones((3, 3), np.float32), (jc.Spline(3),) * 2)
    assert jax.jit(lambda: cop.sample(KEY, 2**31)).lower().out_info.shape == (2**31, 2)
    with pytest.raises(ValueError, match="too many at once"):
        jax.eval_shape(lambda: cop.sample(KEY, 2**31 + 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "check"),
    [
        *(
            ("8 variables, 8 hats", check)
            for check in ("density", "masses", "sample", "conditional_quantile")
        ),
        *(("4,096 hats", check) for check in ("gradient", "rosenblatt", "conditional_sample")),
    ],
)
def test_the_largest_tensors(name, check):
    with jax.enable_x64(False):
        assert CHECKS[check](TwoClasses(EDGES[name])) < TOLERANCE


def test_many_short_axes_need_no_table_of_running_sums():
    model = TwoClasses((jc.Checkerboard(2),) * 6)
    assert CHECKS["masses"](model) < 1e-12
    bases = EDGES["24 variables, 2 steps"]
    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ([2] * 24, [24]))
    text = jax.jit(lambda B, u: jc.Copula(B, bases).cdf(u)).lower(*shapes).as_text()
    assert "3x" * 24 not in text
