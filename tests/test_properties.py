"""Laws that hold for any input, on seeded random cases. Shapes are fixed, so each compiles once."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcop as jc
from jaxcop import algebra, canonical, estimation, measures
from tests.support import density

CASES = 12
BASES = jc.Spline([0.1, 0.6]), jc.Bernstein(3)


def awkward_table(seed):
    """Few rows, any shape of dependence, heavy tails, ties and uneven weights."""
    rng = np.random.default_rng(seed)
    n = rng.integers(8, 120)
    x = rng.standard_t(2, n)
    y = rng.choice([np.sin, np.square, np.negative, np.positive])(x)
    y = y + rng.choice([0, 0.1, 3]) * rng.normal(size=n)
    table = np.c_[x, y].round(rng.choice([0, 1, 9]))
    return table + np.eye(n, 2), rng.integers(1, 4, n)


def assert_valid(copula, atol=1e-9):
    B, grid = np.asarray(copula.coefficients), np.linspace(0, 1, 101)
    u, v = (basis.values(grid) for basis in copula.bases)
    assert (u @ B @ v.T).min() >= -1e-13
    assert_allclose(u @ B @ copula.bases[1].mass, 1, atol=atol)
    assert_allclose(copula.bases[0].mass @ B @ v.T, 1, atol=atol)


@pytest.mark.parametrize(
    "estimator",
    [
        None,
        jc.Series(jc.Legendre(6)),
        estimation.EmpiricalCheckerboard(5),
        estimation.EmpiricalBernstein(5),
    ],
    ids=repr,
)
def test_a_fit_is_valid_and_depends_on_the_weighted_ranks_alone(estimator):
    points = np.random.default_rng(0).random((50, 2))
    for seed in range(CASES):
        x, weights = awkward_table(seed)
        result = jc.fit(x, estimator, weights=weights)
        assert result.converged
        assert_valid(result.copula)
        order = np.random.default_rng(seed).permutation(len(x))
        swapped = jc.fit(np.arcsinh(x[order, ::-1]), estimator, weights=weights[order]).copula
        expected = density(result.copula, points)
        assert_allclose(density(swapped, points[:, ::-1]), expected, rtol=1e-4, atol=1e-5)


@pytest.fixture(scope="module")
def copulas():
    """From nearly independent to nearly singular."""
    logits = np.random.default_rng(0).normal(size=(CASES, 4, 3))
    return jc.from_logits(logits * np.geomspace(0.01, 30, CASES)[:, None, None], BASES)


@pytest.mark.slow
def test_evaluation(copulas):
    u = np.random.default_rng(1).random((20, 1, 2))

    @jax.jit
    def evaluate(cop):
        again = cop.rosenblatt(cop.inverse_rosenblatt(u))
        return cop.cdf(u), cop.probability(0 * u, u), again, cop.sample(jax.random.key(0), 2000)

    cdf, box, again, draws = jax.device_get(evaluate(copulas))
    assert np.all((cdf >= u.sum(axis=-1) - 1 - 1e-12) & (cdf <= u.min(axis=-1) + 1e-12))
    assert_allclose(box, cdf, atol=1e-13)
    assert_allclose(again, np.broadcast_to(u, again.shape), atol=1e-10)
    assert_allclose((draws[:, None] <= u[None]).all(axis=-1).mean(axis=0), cdf, atol=0.05)


def test_operations_keep_validity_and_measures_keep_their_laws(copulas):
    concordance = jc.spearman_rho, jc.kendall_tau, measures.blomqvist_beta, measures.gini_gamma
    dependence = measures.hoeffding_phi2, measures.pearson_phi2, measures.mutual_information

    @jax.jit
    @jax.vmap
    def apply(cop):
        mirror, swapped = algebra.reflect(cop, 0), algebra.transpose(cop)
        chained = jc.star(cop, swapped)
        images = [mirror, swapped, chained, algebra.mixture([cop, algebra.reflect(cop, 1)])]
        images.append(canonical.reduce_rank(cop, 1))
        values = [[fn(c) for fn in concordance + dependence] for c in (cop, mirror, swapped)]
        return images, jnp.array(values), *map(canonical.maximal_correlation, (cop, chained))

    images, values, first, squared = jax.device_get(apply(copulas))
    for image in images:
        for B in image.coefficients:
            assert_valid(jc.Copula(B, image.bases))
    plain, mirrored, swapped = np.moveaxis(values, 1, 0)
    assert_allclose(mirrored, plain * [-1, -1, -1, -1, 1, 1, 1], atol=1e-11)
    assert_allclose(swapped, plain, atol=1e-11)
    rho, tau, *_, phi2, information = plain.T
    assert np.all(np.abs(3 * tau - 2 * rho) <= 1)
    assert np.all((np.abs(rho) <= first) & (first <= 1) & (first**2 <= phi2 + 1e-12))
    assert np.all((information >= 0) & (information <= np.log1p(phi2)))
    assert_allclose(squared, first**2, atol=1e-12)


def test_a_projection_is_valid_and_no_farther_from_any_copula():
    """P is the point of a convex set nearest to A if ⟨A − P, C − P⟩ ≤ 0 for every C in it."""
    basis, rng = jc.Legendre(6), np.random.default_rng(2)
    one = np.diag(np.eye(6)[0])
    signed = [
        one + np.pad(s * rng.normal(size=(5, 5)), (1, 0)) for s in np.geomspace(0.01, 100, CASES)
    ]
    # Copulas on the boundary, made without `project`: in random directions, and towards each A.
    directions = np.r_[np.pad(rng.normal(size=(200, 5, 5)), ((0, 0), (1, 0), (1, 0))), signed - one]
    phi = basis.values(np.sin(np.linspace(0, np.pi / 2, 150)) ** 2)
    copulas = one - 0.97 * directions / (phi @ directions @ phi.T).min(axis=(1, 2), keepdims=True)
    results = [jc.project(jc.from_matrix(A, basis, check=False)) for A in signed]
    # The other projections lie closer still to each one's own.
    copulas = np.r_[copulas, [one + 0.97 * (np.asarray(r.copula.A) - one) for r in results]]
    for A, result in zip(signed, results, strict=True):
        assert result.converged and result.independence_share < 0.01
        assert_valid(result.copula)
        P = one + (np.asarray(result.copula.A) - one) / (1 - float(result.independence_share))
        assert np.sum((A - P) * (copulas - P), axis=(1, 2)).max() <= 1e-9
        nearer, farther = (np.linalg.norm(X - copulas, axis=(1, 2)) for X in (P, A))
        assert np.all(nearer <= farther + 1e-9)


def test_files_and_pickles_return_every_bit(copulas, tmp_path):
    for model in (copulas, jc.families.rank_one(0.3, np.square, lambda v: v**3, check=False)):
        jc.save(tmp_path / "model", model)
        for again in (jc.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
            assert again.bases == model.bases
            assert np.array_equal(again.coefficients, model.coefficients)
