import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcop as jc
from jaxcop import algebra
from tests.support import density, random_copula, tolerance

POINTS = np.random.default_rng(0).random((30, 3))
u, v, _ = POINTS.T


def test_symmetries(dtype):
    cop = random_copula(jc.Spline([0.2, 0.3], 2), jc.Legendre(4), dtype=dtype)
    images = jax.jit(lambda c: [algebra.transpose(c), algebra.reflect(c, 0), algebra.survival(c)])
    sources = [np.c_[v, u], np.c_[1 - u, v], np.c_[1 - u, 1 - v]]
    for image, source in zip(images(cop), sources, strict=True):
        assert_allclose(density(image, POINTS[:, :2]), density(cop, source), atol=tolerance(dtype))


def test_reflecting_some_axes_of_a_tensor():
    cop = random_copula(jc.Cosine(3), jc.Checkerboard(2), jc.Bernstein(3))
    mirrored = np.abs([1, 0, 1] - POINTS)
    assert_allclose(density(algebra.reflect(cop, 0, -1), POINTS), density(cop, mirrored))
    with pytest.raises(ValueError, match="different axes"):
        algebra.reflect(cop, 3)


@pytest.mark.parametrize(
    ("first", "second", "kind"),
    [
        (jc.Bernstein(4), jc.Bernstein(4), jc.Bernstein),
        (jc.Legendre(3), jc.Bernstein(5), jc.Legendre),
        (jc.Checkerboard(2), jc.Haar(8), jc.Haar),
        (jc.Legendre(9), jc.Cosine(7), jc.bases.Custom),
        (jc.Spline([0.3]), jc.Checkerboard(3), jc.bases.Custom),
    ],
    ids=repr,
)
def test_mixtures_are_exact_across_bases(first, second, kind):
    a, b = random_copula(first, second), random_copula(second, first, seed=1)
    mixed, x = algebra.mixture([a, b], [3, 1]), POINTS[:, :2]
    assert all(isinstance(basis, kind) for basis in mixed.bases)
    assert_allclose(density(mixed, x), 0.75 * density(a, x) + 0.25 * density(b, x), atol=1e-9)


def test_mixture_weights_are_checked_and_differentiable():
    parts = [jc.families.fgm(0.9), jc.families.fgm(-0.3)]
    with pytest.raises(ValueError, match="non-negative"):
        algebra.mixture(parts, [2, -1])
    with pytest.raises(ValueError, match="one dimension"):
        algebra.mixture([parts[0], jc.families.independence(3)])
    rho = jax.value_and_grad(lambda w: jc.spearman_rho(algebra.mixture(parts, [w, 1 - w])))
    values, slopes = jax.jit(jax.vmap(rho))(jnp.array([0.0, 1.5]))
    assert_allclose([*values, slopes[0]], [-0.1, np.nan, 0.4])


def test_cesaro_means():
    cop = random_copula(jc.Legendre(4), jc.Legendre(3))
    cuts = [np.asarray(cop.A) * (np.indices((4, 3)).max(axis=0) < p) for p in (1, 2, 3, 4)]
    assert_allclose(algebra.cesaro_mean(cop, valid=False).A, np.mean(cuts, axis=0))
    mean = algebra.cesaro_mean(algebra.kernel(jc.Trigonometric(9)), valid=False)
    assert_allclose(mean.A, jc.families.fejer(1.0, 5, check=False).A, atol=1e-15)
