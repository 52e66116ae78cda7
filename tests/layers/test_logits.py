import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcop as jc
from jaxcop.admissibility._balance import rebalance
from tests.support import assert_derivative

BASES = jc.Spline([0.01, 0.2, 0.7]), jc.Checkerboard(4)
RNG = np.random.default_rng(0)
U, PROBE = RNG.random((30, 2)), RNG.normal(size=(5, 4))
# Scattered, two-valued and triangular tables; the last have no scaling in the limit.
EXTREME = np.concatenate(
    [
        RNG.uniform(-30, 30, (40, 5, 4)),
        RNG.choice([-30.0, 30.0], (40, 5, 4)),
        (2 * np.tri(5, 4) - 1) * np.linspace(0, 30, 20)[:, None, None],
    ]
)


def test_it_is_sinkhorns_scaling():
    logits, (rows, columns) = 2 * PROBE, (basis.mass for basis in BASES)
    B = np.exp(logits)
    for _ in range(2000):
        B /= (B @ columns)[:, None]
        B /= (rows @ B)[None]
    assert_allclose(jc.from_logits(logits, BASES).coefficients, B, rtol=1e-11)
    assert_allclose(jc.from_logits(0 * logits, BASES).coefficients, 1, rtol=1e-13)


@pytest.mark.parametrize("sharpness", [1, 6])
def test_rebalancing_finds_the_same_scaling_and_its_derivative(sharpness):
    basis, (noise, probe, direction) = (
        jc.Spline.for_tails(7),
        np.random.default_rng(1).normal(size=(3, 7, 7)),
    )
    logits = noise / 3 - sharpness * np.abs(np.arange(7)[:, None] - np.arange(7))
    density = jc.from_logits(logits, basis).coefficients * np.exp(probe / 5)
    expected = jc.from_logits(np.log(density), basis).coefficients
    assert_allclose(jax.jit(lambda x: rebalance(x, basis.mass))(density), expected, rtol=1e-10)
    assert_derivative(
        lambda x: (rebalance(density * (1 + x), basis.mass) * probe).sum(),
        0 * noise,
        direction,
        step=1e-4,
    )


def test_any_logits_give_a_copula(dtype):
    huge = (
        RNG.uniform(-1, 1, (20, 5, 4))
        * np.geomspace(100, np.finfo(dtype).max / 2, 20)[:, None, None]
    )
    cop = jc.from_logits(np.r_[EXTREME, 2 * huge].astype(dtype), BASES)
    assert cop.coefficients.dtype == dtype and cop.batch_shape == (120,)
    B, atol = np.asarray(cop.coefficients, float), 64 * np.finfo(dtype).eps
    assert B.min() > 0
    assert_allclose(B @ BASES[1].mass, 1, rtol=0, atol=atol)
    assert_allclose(BASES[0].mass @ B, 1, rtol=0, atol=atol)


@jax.jit
def probed(logits):
    return (jc.from_logits(logits, BASES).coefficients * PROBE[None].astype(logits.dtype)).sum(
        (1, 2)
    )


def test_gradients_at_extreme_logits(dtype):
    direction = np.random.default_rng(1).normal(size=EXTREME.shape)
    with jax.enable_x64(True):
        ahead, behind = (np.asarray(probed(EXTREME + h * direction)) for h in (1e-4, -1e-4))

    @jax.jit
    def derivatives(logits):
        def likelihood(logits):
            return jc.from_logits(logits, BASES).logpdf(U[:, None].astype(dtype)).sum()

        return jax.grad(lambda x: probed(x).sum())(logits), jax.value_and_grad(likelihood)(logits)

    gradient, likelihood = jax.device_get(derivatives(EXTREME.astype(dtype)))
    tolerance = 1e-6 if dtype is np.float64 else 1e-3
    slope = (ahead - behind) / 2e-4
    assert_allclose((gradient * direction).sum((1, 2)), slope, tolerance, tolerance)
    assert all(np.isfinite(part).all() for part in likelihood)


def test_each_row_gets_its_own_copula_and_a_fault_stays_in_one():
    logits, u = RNG.normal(size=(2, 3, 5, 4)), U[:6].reshape(2, 3, 2)
    logits[0, 1, 2, 3] = -np.inf
    found = jax.jit(lambda x: jc.from_logits(x, BASES).pdf(u))(logits)
    assert np.argwhere(np.isnan(found)).tolist() == [[0, 1]]
    assert_allclose(found[1, 2], jc.from_logits(logits[1, 2], BASES).pdf(u[1, 2]))


def test_three_variables():
    bases = jc.Bernstein(3), jc.Checkerboard(2), jc.Spline([0.2, 0.3])
    B = np.asarray(jc.from_logits(5 * RNG.normal(size=(3, 2, 4)), bases).coefficients)
    a, b, c = (basis.mass for basis in bases)
    assert_allclose(np.r_[B @ c @ b, a @ (B @ c), a @ (b @ B)], 1, rtol=1e-13)


@pytest.mark.parametrize(
    ("logits", "basis", "message"),
    [
        (np.zeros((3, 3)), jc.Legendre(3), "partition of unity.*Legendre"),
        (np.zeros(9), jc.Bernstein(3), r"\(\.\.\., 3, 3\)"),
        (np.zeros((4, 5)), BASES, r"\(\.\.\., 5, 4\)"),
        (np.zeros((3, 3)), 3, "Expected a basis"),
        ([[0, 1], [np.nan, 0]], jc.Bernstein(2), r"logits\[1, 0\] is nan"),
    ],
)
def test_bad_input(logits, basis, message):
    with pytest.raises(ValueError, match=message):
        jc.from_logits(logits, basis)
