"""The families as members of the interface: conditionals, boxes, measures, batches and tails."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxcop as jc
from jaxcop import reference as ref
from jaxcop._copula import edges
from jaxcop._copula.batches import at_points
from jaxcop.algebra import reflect
from tests.reference import exact

KEY = jax.random.key(0)
MATRIX = np.array(
    [[1, 0.7, -0.3, 0.2], [0.7, 1, 0.1, 0.4], [-0.3, 0.1, 1, -0.2], [0.2, 0.4, -0.2, 1]]
)
THETAS = {
    ref.Clayton: (0.3, 6.0),
    ref.Gumbel: (1.05, 4.0),
    ref.Frank: (0.1, 15.0),
    ref.Joe: (1.05, 5.0),
    ref.AliMikhailHaq: (-0.9, 1.0),
    ref.GumbelBarnett: (0.2, 0.9),
    ref.SineExponential: (-0.9, 0.9),
    ref.Nelsen12: (1.0, 3.0),
}
ARCHIMEDEAN = list(THETAS)[:4]
TAILS = np.array([[0.3, 0.6], [1e-9, 3e-9], [1e-5, 0.4], [0.7, 2e-9]], np.float32)


def each(families, quick=1):
    """All but the first few are left to the slow run."""
    cases = [
        pytest.param(family, marks=[pytest.mark.slow] * (k >= quick), id=family.__name__)
        for k, family in enumerate(families)
    ]
    return pytest.mark.parametrize("family", cases)


def elliptical(family, rho):
    return ref.Gaussian(rho) if family is ref.Gaussian else ref.Student(rho, 3.5)


@each([ref.Gumbel, *(family for family in THETAS if family is not ref.Gumbel)])
def test_a_survival_copula_keeps_its_digits_near_zero_in_float32(family):
    @jax.jit
    def run(theta, u):
        cop = reflect(family(theta), 0, 1)
        return cop.logpdf(u), cop.cdf(u), cop.hfunc1(u), cop.hinv1(u)

    thetas = np.array(THETAS[family], np.float32)
    with jax.enable_x64(False):
        logpdf, cdf, h, v = map(np.asarray, run(thetas, TAILS[:, None]))
    for i, j in np.ndindex(cdf.shape):
        u, close = TAILS[i], lambda a, b, atol=1e-37: assert_allclose(a, b, 2e-4, atol)

        def mass(lower, upper, theta=thetas[j]):
            return exact.mass(family, theta, lower, upper, axes=(0, 1))

        close(np.exp(logpdf[i, j]), mass(u, u))
        # The cdf is a difference from the lesser margin, whose logarithm is 20 roundings off.
        close(cdf[i, j], mass([0, 0], u), atol=4e-6 * u.min())
        close(h[i, j], mass([u[0], 0], u))
        close(mass([u[0], 0], [u[0], v[i, j]]), u[1])


@each([ref.Gaussian, ref.Student])
def test_an_elliptical_density_is_as_accurate_near_one_as_near_zero(family):
    df = 3.5 if family is ref.Student else np.inf
    law, joint = stats.t(df), stats.multivariate_t(shape=MATRIX[:2, :2], df=df)
    x = -law.ppf(TAILS.astype(float))
    with jax.enable_x64(False):
        value = at_points(edges.logpdf_two_sided, elliptical(family, 0.7), 1 - TAILS, TAILS)
    assert_allclose(value, joint.logpdf(x) - law.logpdf(x).sum(axis=1), atol=1e-4)


@each([ref.Student, ref.Gaussian, *ARCHIMEDEAN])
def test_inverse_conditionals_and_measures_against_pyvinecopulib(family):
    leaves = {ref.Gaussian: [-0.6], ref.Student: [0.6, 4.0]}.get(family, [3.0])
    kind = getattr(pv.BicopFamily, family.__name__.lower())
    peer = pv.Bicop(family=kind, parameters=np.array([leaves]).T)
    u = np.random.default_rng(0).uniform(0.01, 0.99, (20, 2))

    @jax.jit
    def run(cop):
        return cop.hinv2(u), jc.spearman_rho(cop), jc.measures.tail_matrix(cop)

    inverse, rho, tails = run(family(*leaves))
    assert_allclose(inverse, peer.hinv2(u), atol=1e-8)
    x, w = np.polynomial.legendre.leggauss(100)
    grid = np.stack(np.meshgrid(x + 1, x + 1), -1).reshape(-1, 2) / 2
    assert_allclose(rho, 3 * np.outer(w, w).ravel() @ peer.cdf(grid) - 3, atol=2e-6)
    t = 1e-9
    low = np.array([[t, 1 - t], [1 - t, 1 - t], [t, t], [1 - t, t]])
    # In the limit, each of the two conditionals gives half of the coefficient. Gumbel's lower
    # corner nears its limit as t^0.26.
    halves = np.where(low[:, 1] < 0.5, peer.hfunc1(low), 1 - peer.hfunc1(low))
    assert_allclose(tails.ravel(), 2 * halves, atol=0.01)


@each([ref.Joe, ref.Clayton, ref.Gumbel, ref.Frank])
def test_archimedean_rosenblatt_in_four_dimensions(family):
    u = np.array([[0.3, 0.6, 0.5, 0.2], [0.999, 0.9995, 0.998, 0.9992]])

    @jax.jit
    def run(cop):
        w = cop.rosenblatt(u[:, None])
        return w, cop.inverse_rosenblatt(w)

    thetas = [*THETAS[family], family._parameters["theta"].values(4).low]
    w, back = map(np.asarray, run(family(thetas, 4)))
    assert_allclose(back, np.stack([u] * 3, axis=1), rtol=1e-9)
    assert_allclose(w[:, 2], u, rtol=1e-12)
    for i, j, k in np.ndindex(2, 2, 4):
        given = u[i, :k]
        expected = (
            exact.level(family, thetas[j], [*given, 0], [*given, 1], k, u[i, k]) if k else u[i, 0]
        )
        assert_allclose(w[i, j, k], expected, rtol=1e-9)


@each(ARCHIMEDEAN[::-1])
def test_an_archimedean_density_of_a_hundred_variables_in_float32(family):
    thetas, u = [2, family._parameters["theta"].values(3).low], np.full(100, 0.75, np.float32)
    with jax.enable_x64(False):
        cop = family(thetas, 100)
        logpdf, cdf = map(np.asarray, jax.jit(lambda cop: (cop.logpdf(u), cop.cdf(u)))(cop))
    expected = np.transpose([exact.on_diagonal(family, 0.75, 100), (0, 0.75**100)])
    assert_allclose(logpdf, expected[0], atol=2e-3)
    assert_allclose(cdf, expected[1], rtol=1e-4)


@each(ARCHIMEDEAN, quick=0)
def test_archimedean_quantiles_given_a_value_and_ranges_in_float32(family):
    lower = np.array([[0, 0.3, 0.2, 0], [0.99, 0.995, 0.999, 0], [0.5, 0.5, 0.4, 0]], np.float32)
    upper = np.array([[0.05, 0.3, 0.9, 1], [1, 0.995, 1, 1], [0.51, 0.5, 0.4, 1]], np.float32)
    given = {k: slice(lower[:, k, None], upper[:, k, None]) for k in (0, 2)} | {1: lower[:, 1:2]}
    with jax.enable_x64(False):
        found = np.asarray(family(THETAS[family], 4).conditional_quantile(0.2, given))
    for i, j in np.ndindex(3, 2):
        for k in np.flatnonzero(lower[i] < upper[i]):
            level = exact.level(family, THETAS[family][j], lower[i], upper[i], k, found[i, j, k])
            assert_allclose(level, 0.2, atol=5e-4)


@pytest.mark.parametrize(
    "cop",
    [
        lambda: reflect(ref.Clayton(2.0, 4), 0, 3),
        pytest.param(lambda: ref.Student(MATRIX, 3.5), marks=pytest.mark.slow),
    ],
    ids=["reflected", "student"],
)
@pytest.mark.slow
def test_draws_given_a_range_match_those_that_fall_in_it(cop):
    @jax.jit
    def run(cop):
        return cop.sample(KEY, 100_000), cop.conditional_sample(
            KEY, {2: slice(0.7, 1), 3: 0.3}, 4000
        )

    every, u = map(np.asarray, run(cop()))
    kept = every[(every[:, 2] > 0.7) & (np.abs(every[:, 3] - 0.3) < 0.02)]
    assert (u[:, 3] == 0.3).all() and len(np.unique(u[:, 0])) == 4000
    for column in (*np.eye(4)[:3], [1, -1, 1, 0]):
        assert stats.ks_2samp(u @ column, kept @ column).pvalue > 1e-3


@each([ref.Gaussian, ref.Student])
def test_elliptical_conditionals_are_those_of_the_vector(family):
    cop, df = elliptical(family, MATRIX), 3.5 if family is ref.Student else np.inf
    u = np.array([0.2, 0.9, 0.4, 0.97])
    x = stats.t.ppf(u, df)

    def conditional(k, given):
        inverse, cross = np.linalg.inv(MATRIX[np.ix_(given, given)]), MATRIX[k, given]
        widening = 1 + (x[given] @ inverse @ x[given] - len(given)) / (df + len(given))
        scale = np.sqrt(widening * (1 - cross @ inverse @ cross))
        return stats.t(df + len(given), cross @ inverse @ x[given], scale)

    @jax.jit
    def run(cop):
        w = cop.rosenblatt(u)
        return w, cop.inverse_rosenblatt(w), cop.conditional_quantile(0.1, {3: u[3], 1: u[1]})

    w, back, quantiles = run(cop)
    assert_allclose(w[1:], [conditional(k, list(range(k))).cdf(x[k]) for k in (1, 2, 3)], 1e-10)
    assert_allclose(back, u, 1e-10)
    expected = [stats.t.cdf(conditional(k, [1, 3]).ppf(0.1), df) for k in (0, 2)]
    assert_allclose(quantiles, [expected[0], u[1], expected[1], u[3]], 1e-9)


@each([ref.Gaussian, ref.Student])
def test_elliptical_boxes_for_any_matrix(family):
    # Given one factor the variables are independent, and a box is a product.
    loadings, df = np.array([0.9, -0.6, 0.5, 0.8]), 3.5 if family is ref.Student else np.inf
    cop = elliptical(family, np.outer(loadings, loadings) + np.diag(1 - loadings**2))
    lower = np.array([[0, 0, 0, 0], [0.1, 0.3, 0, 0.5], [0.999, 0, 0.99, 0.999], [0.2, 0.5, 0, 0]])
    upper = np.array([[0.6, 0.7, 0.5, 0.8], [0.9, 0.35, 1, 1], [1, 0.01, 1, 1], [0.2, 1, 1, 1]])
    z, w = np.polynomial.hermite_e.hermegauss(150)

    def given_scale(s):
        ends = stats.t.ppf([lower, upper], df)[..., None] * s - loadings[:, None] * z
        low, high = stats.norm.cdf(ends / np.sqrt(1 - loadings**2)[:, None])
        return (high - low).prod(axis=1) @ w / w.sum()

    scale = stats.chi(3.5, scale=3.5**-0.5)
    mixed = lambda s: given_scale(s) * scale.pdf(s)  # noqa: E731
    expected = integrate.quad_vec(mixed, 0, 6, epsrel=1e-7)[0] if df < np.inf else given_scale(1)
    assert_allclose(cop.probability(lower, upper), expected, rtol=2e-3)


@each([ref.Joe, ref.Frank, ref.Gumbel])
def test_the_gradient_of_draws_is_unbiased(family):
    def product(theta):
        u = family(theta, 3).sample(KEY, 4000)
        return 12 * (u[:, 0] - 0.5) * (u[:, 2] - 0.5)

    slopes = np.asarray(jax.jit(jax.jacfwd(product))(2.0))
    kind = getattr(pv.BicopFamily, family.__name__.lower())
    grid = (np.stack(np.meshgrid(*[np.arange(200)] * 2), -1).reshape(-1, 2) + 0.5) / 200
    low, high = (pv.Bicop(family=kind, parameters=np.array([[t]])).cdf(grid) for t in (1.99, 2.01))
    expected = 12 * np.mean(high - low) / 0.02
    assert abs(slopes.mean() - expected) < 4 * stats.sem(slopes) < 0.15 * expected


def test_a_square_batch_of_scalars_is_no_matrix(tmp_path):
    rhos = np.array([[0.1, 0.2], [0.3, 0.4]])
    batch = jax.vmap(jax.vmap(ref.Gaussian))(rhos)
    jc.save(tmp_path / "batch", batch)
    for copy in (batch, jc.load(tmp_path / "batch"), pickle.loads(pickle.dumps(batch))):
        assert copy.batch_shape == (2, 2)
        assert_allclose(copy.pdf([0.5, 0.5]), 1 / np.sqrt(1 - rhos**2))
    assert ref.Gaussian(MATRIX[:2, :2]).batch_shape == ()
    assert ref.Gaussian(rhos[0]).batch_shape == (2,)
    assert ref.Student(np.stack([MATRIX] * 3), [[3.0], [4.0]]).batch_shape == (2, 3)
    assert_allclose(ref.Clayton.from_tau([0.2, 0.5]).theta, [0.5, 2])


@pytest.mark.parametrize("name", ["reflected-family", "rotated-family"])
def test_a_saved_reflection_keeps_its_density(name):
    cop = jc.load(Path(__file__).parents[1] / "files" / "families" / f"{name}.jaxcop")
    expected = exact.mass(ref.Clayton, 2, [0.3, 0.8], [0.3, 0.8], axes=[1])
    assert_allclose(cop.pdf([0.3, 0.8]), expected)


def test_margins_and_reflections_stay_in_the_family():
    cop, signs = ref.Student(MATRIX, 3.5), np.array([1, -1, 1, -1])
    assert_allclose(cop.margin(3, 0, 1).rho, MATRIX[np.ix_([3, 0, 1], [3, 0, 1])])
    assert cop.margin(2, 0).rho == -0.3
    assert_allclose(reflect(cop, 1, 3).rho, MATRIX * np.outer(signs, signs))
    assert_allclose(reflect(ref.Gaussian([0.2, 0.5], 3), 1).rho[1, 0], [1, -0.5, 0.5])
    assert reflect(ref.Frank(3.0), 0).theta == -3
    assert ref.Joe(2.0, 5).margin(4, 1).dim == 2
    assert isinstance(reflect(reflect(ref.Joe(2.0), 0), 0), ref.Joe)
    assert_allclose(jc.spearman_rho(ref.Gaussian(MATRIX)), 6 / np.pi * np.arcsin(MATRIX / 2))


def test_a_singular_matrix_is_refused(dtype):
    rng, traced = np.random.default_rng(0), jax.jit(lambda rho: ref.Gaussian(rho).rho)
    for _ in range(50):
        singular = np.corrcoef(rng.normal(size=(5, 5))).astype(dtype)
        with pytest.raises(ValueError, match="eigenvalue"):
            ref.Gaussian(singular)
        assert jnp.isnan(traced(singular)).all()
    nearly = (0.9999 * singular + 0.0001 * np.eye(5)).astype(dtype)
    assert np.isfinite(ref.Gaussian(nearly).sample(KEY, 100)).all()
