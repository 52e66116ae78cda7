"""Conditioning on any subset, for tensor and one-factor copulas, against quadrature."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from tests.support import (
    density,
    factor_copula,
    factor_density,
    gauss,
    random_copula,
    tolerance,
)

KEY = jax.random.key(0)
BASES = jc.Legendre(3), jc.Spline([0.5]), jc.Checkerboard(2), jc.Legendre(2)


def model(kind, dtype=np.float64):
    if kind == "tensor":
        return random_copula(*BASES, dtype=dtype), density
    return factor_copula(4, dtype=dtype), factor_density


def integral(copula, pdf, sides):
    """The density integrated over the sides that are pairs and evaluated at those that are not."""
    rules = [
        gauss([s[0], np.clip(0.5, *s), s[1]], 3) if isinstance(s, tuple) else ([s], [1.0])
        for s in sides
    ]
    points, weights = (np.array(list(itertools.product(*x))) for x in zip(*rules, strict=True))
    return weights.prod(axis=1) @ pdf(copula, points)


@pytest.mark.parametrize("kind", ["tensor", "factor"])
def test_quantiles_given_a_point_and_a_range(kind, dtype):
    copula, pdf = model(kind, dtype)
    levels, sides = np.array([0, 0.15, 0.8, 1], dtype), [(0, 1), 0.9, (0, 1), (0.1, 0.4)]
    rows = copula.conditional_quantile(levels, {-1: slice(0.1, 0.4), 1: 0.9})
    assert rows.dtype == dtype
    np.testing.assert_array_equal(rows[:, 1], dtype(0.9))
    for (level, row), k in itertools.product(
        zip(levels, np.asarray(rows, float), strict=True), (0, 2, 3)
    ):
        below = [*sides[:k], (sides[k][0], row[k]), *sides[k + 1 :]]
        share = integral(copula, pdf, below) / integral(copula, pdf, sides)
        np.testing.assert_allclose(share, level, atol=tolerance(dtype))


@pytest.mark.parametrize("kind", ["tensor", "factor"])
def test_draws_have_the_joint_conditional_law(kind):
    copula, pdf = model(kind)
    u = np.asarray(copula.conditional_sample(KEY, {3: 0.05, 1: slice(0.3, None)}, 20_000))
    assert np.all(u[:, 3] == 0.05) and u[:, 1].min() >= 0.3
    total = integral(copula, pdf, [(0, 1), (0.3, 1), (0, 1), 0.05])
    for a, b, c in itertools.product((0.3, 0.7), (0.6, 1), (0.5, 1)):
        expected = integral(copula, pdf, [(0, a), (0.3, b), (0, c), 0.05]) / total
        found = np.all(u[:, :3] <= [a, b, c], axis=1).mean()
        assert abs(found - expected) < 4 * np.sqrt(expected * (1 - expected) / len(u))


@pytest.mark.parametrize("kind", ["tensor", pytest.param("factor", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_derivatives_are_those_of_the_solution(kind):
    copula, rng = model(kind)[0].margin(0, 1, 3), np.random.default_rng(0)
    shape = copula.coefficients.shape

    def total(x):
        moved = jax.tree.map(lambda B: B + x[2:].reshape(shape), copula)
        return moved.conditional_sample(KEY, {2: x[0], 0: slice(x[1], 0.9)}, 2).sum()

    x = np.r_[0.3, 0.2, np.zeros(np.prod(shape))]
    step, both = 1e-6 * rng.normal(size=len(x)), jax.jit(jax.value_and_grad(total))
    difference = (both(x + step)[0] - both(x - step)[0]) / 2
    np.testing.assert_allclose(np.asarray(both(x)[1]) @ step, difference, rtol=1e-5)


def test_a_batch_of_copulas_broadcasts_with_the_values_and_matches_hinv():
    members = [random_copula(jc.Legendre(3), jc.Spline([0.3]), seed=seed) for seed in (0, 1)]
    batch = jax.tree.map(lambda *x: jnp.stack(x), *members)
    values = np.array([[0.0], [0.4], [1.0]])
    found = batch.conditional_quantile(0.3, {1: values})
    expected = batch.hinv2(np.stack([np.full((3, 1), 0.3), values], axis=-1))
    np.testing.assert_allclose(found[..., 0], expected, atol=1e-12)
    assert jax.eval_shape(lambda: batch.conditional_sample(KEY, {1: values}, 5)).shape == (
        5,
        3,
        2,
        2,
    )


def test_faults_under_vmap_spoil_one_row():
    copula = random_copula(jc.Legendre(2), jc.Legendre(2))
    rows = jax.jit(jax.vmap(lambda x: copula.conditional_sample(KEY, {0: x})))(
        np.array([0.5, 1.5, np.nan])
    )
    np.testing.assert_array_equal(np.isnan(rows), [[False] * 2, [True] * 2, [True] * 2])


def test_a_condition_without_density_gives_nan():
    B = np.zeros((2, 2, 2))
    B[0, 0, 0] = B[1, 1, 1] = 4
    copula = jc.Copula(jnp.asarray(B), (jc.Checkerboard(2),) * 3)
    rows = copula.conditional_quantile(0.5, {0: 0.2, 1: [0.2, 0.8]})
    np.testing.assert_allclose(rows, [[0.2, 0.2, 0.25], [np.nan] * 3])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([0.5], "must be a dict"),
        ({2: 0.5}, "axes from 0 to 1"),
        ({1: 0.5, -1: 0.5}, "different axes"),
        ({0: 170.0}, "Joint"),
        ({0: slice(0.6, 0.4)}, "empty range"),
        ({0: slice(0, 1, 2)}, "without a step"),
    ],
)
def test_bad_conditions_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        random_copula(jc.Legendre(2), jc.Legendre(2)).conditional_sample(KEY, given)
