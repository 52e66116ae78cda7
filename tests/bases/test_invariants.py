"""Every basis runs through these. A new basis joins by adding a line to BASES."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcop as jc
from tests.support import density, gauss, orthonormal, quick_for, random_copula, skewed, tolerance

BASES = [
    jc.Legendre(7),
    jc.Cosine(5),
    jc.Trigonometric(5),
    jc.Haar(4),
    jc.Checkerboard(5),
    jc.Bernstein(6),
    jc.Spline([0.02, 0.3, 0.45, 0.9]),
    jc.Spline([0.2, 0.7], degree=2),
    jc.Spline([0.3, 0.3, 0.8], degree=3),
    jc.bases.MultiscaleSine(1),
    jc.bases.Custom([np.exp, lambda u: np.abs(u - 0.3), lambda u: u >= 0.625], breaks=[0.3, 0.625]),
]
LARGE = [
    jc.Legendre(1),
    jc.Legendre(4),
    jc.Legendre(50),
    jc.Cosine(1),
    jc.Cosine(40),
    jc.Trigonometric(4),
    jc.Trigonometric(41),
    jc.Checkerboard(1),
    jc.Bernstein(50),
    jc.Bernstein(120),
    jc.Spline(40, degree=3),
    jc.bases.MultiscaleSine(4),
]
every_basis = pytest.mark.parametrize("basis", BASES, ids=repr)
a_few_quickly = pytest.mark.parametrize("basis", quick_for(BASES, *BASES[::3]), ids=repr)
every_size = pytest.mark.parametrize("basis", BASES + LARGE, ids=repr)


def rule(basis, upper=1.0):
    breaks = np.union1d(basis.breaks, np.linspace(0, 1, 9))
    return gauss(np.append(breaks[breaks < upper], upper), 64)


@every_size
def test_constants_agree_with_quadrature(basis):
    u, w = rule(basis)
    psi, phi = basis.values(u), orthonormal(basis, u)
    assert_allclose(psi @ basis.unit, 1, atol=1e-12)
    assert_allclose(basis.mass, w @ psi, atol=1e-12)
    assert_allclose(basis.mu, (w * u) @ psi, atol=1e-12)
    assert_allclose(basis.gram, (psi.T * w) @ psi, atol=1e-11)
    assert_allclose(basis.theta, (basis.integrals(u).T * w) @ psi, atol=1e-12)
    assert_allclose(phi[:, 0], 1, atol=1e-11)
    assert_allclose((phi.T * w) @ phi, np.eye(basis.size), atol=1e-10)
    frame = np.eye(basis.size) if basis.to_orthonormal is None else basis.to_orthonormal
    assert_allclose(phi @ frame, psi, atol=1e-10)


@every_size
def test_integrals_are_antiderivatives(basis):
    for upper in (1e-3, 0.3, 0.77, 1.0):
        u, w = rule(basis, upper)
        assert_allclose(basis.integrals(np.array([upper]))[0], w @ basis.values(u), atol=1e-12)


@every_size
@pytest.mark.parametrize("count", [40, 1000])
def test_enclosure_bounds_every_function(basis, count):
    b = np.random.default_rng(0).normal(size=(basis.size, 50))
    points, slack = basis.enclosure(count)
    lowest = (basis.values(np.linspace(0, 1, 20_001)) @ b).min(axis=0)
    bound = (points @ b).min(axis=0) - slack @ np.abs(b)
    assert np.all(bound <= lowest + 1e-10)
    if count > 100 * basis.size:
        assert_allclose(bound, lowest, atol=0.02)


@every_basis
def test_a_basis_is_a_value(basis):
    copy = pickle.loads(pickle.dumps(basis))
    assert copy == basis
    assert hash(copy) == hash(basis)


@a_few_quickly
def test_copulas_under_jit_vmap_and_grad(basis, dtype):
    pair = [random_copula(basis, basis, seed=seed, dtype=dtype) for seed in (0, 1)]
    batch = jc.Copula(jnp.stack([cop.coefficients for cop in pair]), (basis, basis))
    u = np.random.default_rng(0).random((30, 2)).astype(dtype)
    edges = np.c_[u[:, 0], np.ones(30, dtype)]

    @jax.jit
    @jax.vmap
    def everything(cop):
        h = cop.hfunc1(u)
        return {
            "pdf": cop.pdf(u),
            "h": h,
            "margin": cop.cdf(edges),
            "inverse": cop.hinv1(jnp.stack([u[:, 0], h], axis=1)),
            "slope": jax.grad(lambda u: cop.cdf(u).sum())(u)[:, 0],
            "bound": jc.density_lower_bound(cop),
        }

    results = jax.device_get(everything(batch))
    assert {value.dtype for value in results.values()} == {np.dtype(dtype)}
    got, cop, atol = jax.tree.map(lambda x: x[1], results), pair[1], tolerance(dtype)
    assert_allclose(got["pdf"], density(cop, u), atol=atol)
    for point, h in zip(u[:5].astype(float), got["h"], strict=False):
        v, w = rule(basis, point[1])
        assert_allclose(h, w @ density(cop, np.c_[np.full_like(v, point[0]), v]), atol=atol)
    assert_allclose(got["margin"], u[:, 0], atol=atol)
    assert_allclose(got["inverse"], u[:, 1], atol=atol)
    assert_allclose(got["slope"], got["h"], atol=atol)
    assert 0.02 < got["bound"] <= 0.1 + atol


@a_few_quickly
def test_series_is_projected_to_a_valid_copula(basis, dtype):
    x = skewed(100).round(1).astype(dtype)
    result = jc.fit(x, jc.Series(basis, order=None))
    B = np.asarray(result.copula.coefficients, float)
    frame = result.copula.bases[0]
    values = frame.values(np.linspace(0, 1, 501))
    assert result.converged
    assert (values @ B @ values.T).min() >= 0
    assert_allclose([values @ B @ frame.mass, values @ B.T @ frame.mass], 1, atol=tolerance(dtype))
    assert 12 * frame.mu @ B @ frame.mu - 3 > 0.15


@every_size
def test_the_mirror_image(basis):
    (mirror, matrix), u = basis.reflected, np.random.default_rng(0).random(50)
    assert_allclose(mirror.values(u) @ matrix, basis.values(1 - u), atol=1e-9)
