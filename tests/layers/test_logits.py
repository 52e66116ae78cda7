from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcop as jc
from jaxcop.admissibility._balance import balance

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


def sinkhorn(logits):
    B, (rows, columns) = np.exp(logits), (basis.mass for basis in BASES)
    for _ in range(5000):
        B /= (B @ columns)[:, None]
        B /= (rows @ B)[None]
    return B


def test_it_is_sinkhorns_scaling():
    logits = 2 * PROBE
    assert_allclose(jc.from_logits(logits, BASES).coefficients, sinkhorn(logits), rtol=1e-11)
    assert_allclose(jc.from_logits(0 * logits, BASES).coefficients, 1, rtol=1e-13)


def test_a_table_near_balance_gets_the_same_scaling_and_its_derivative():
    near = jax.jit(lambda x: jax.jvp(lambda x: balance(x, BASES, near=True), (x,), (PROBE,)))
    for sharpness in (1, 6):
        ridge = PROBE / 3 - sharpness * np.abs(np.arange(5)[:, None] - np.arange(4))
        logits = np.log(sinkhorn(ridge)) + np.cos(PROBE) / 5
        found, slope = near(logits)
        difference = (sinkhorn(logits + 1e-4 * PROBE) - sinkhorn(logits - 1e-4 * PROBE)) / 2e-4
        assert_allclose(found.coefficients, sinkhorn(logits), rtol=1e-10)
        assert_allclose(slope.coefficients, difference, rtol=1e-5, atol=1e-8)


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
@partial(jax.vmap, in_axes=(0, None))
def values_and_gradients(logits, probe):
    """Of the coefficients along a probe, and of a log-likelihood."""

    def values(logits):
        cop = jc.from_logits(logits, BASES)
        both = jnp.stack(
            [(cop.coefficients * probe).sum(), cop.logpdf(U.astype(probe.dtype)).sum()]
        )
        return both, both

    return jax.jacrev(values, has_aux=True)(logits)[::-1]


def test_gradients_at_extreme_logits(dtype):
    direction = np.random.default_rng(1).normal(size=EXTREME.shape)
    with jax.enable_x64(True):
        moved = (values_and_gradients(EXTREME + h * direction, PROBE)[0] for h in (1e-4, -1e-4))
        expected = np.subtract(*map(np.asarray, moved)) / 2e-4
    values, gradients = map(
        np.asarray, values_and_gradients(*(x.astype(dtype) for x in (EXTREME, PROBE)))
    )
    slopes, tolerance = (
        np.sum(gradients * direction[:, None], (2, 3)),
        1e-6 if dtype is np.float64 else 1e-3,
    )
    assert_allclose(slopes[:, 0], expected[:, 0], tolerance, tolerance)
    # A coefficient below rounding has no digits, so the likelihood is compared where none is.
    mild = np.ptp(EXTREME, axis=(1, 2)) < 7
    assert_allclose(slopes[mild, 1], expected[mild, 1], tolerance, tolerance)
    assert mild.any() and np.isfinite(values).all() and np.isfinite(gradients).all()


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
