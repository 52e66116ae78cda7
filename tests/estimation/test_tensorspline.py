import jax
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from experiments import soak
from jaxcop.estimation import TensorSpline
from jaxcop.estimation._tensorspline.waves import Waves
from tests.support import density

SMALL = TensorSpline(size=6)


def factor(loadings, n, seed=0):
    z, loadings = (
        np.random.default_rng(seed).normal(size=(n, len(loadings) + 1)),
        np.array(loadings),
    )
    return z[:, :1] * loadings + z[:, 1:] * np.sqrt(1 - loadings**2)


def pair_table(copula, j, k):
    table = np.asarray(copula.coefficients, float)
    for axis in range(copula.dim)[::-1]:
        if axis not in (j, k):
            table = np.tensordot(table, copula.bases[axis].mass, (axis, 0))
    return table


def assert_valid(copula, atol):
    assert np.min(np.asarray(copula.coefficients)) > 0
    for k in range(1, copula.dim):
        table, mass = pair_table(copula, 0, k), copula.bases[0].mass
        np.testing.assert_allclose([table @ mass, mass @ table], 1, atol=atol)


def rho(copula):
    mu, result = copula.bases[0].mu, np.eye(copula.dim)
    for j, k in zip(*np.triu_indices(copula.dim, 1), strict=True):
        result[j, k] = result[k, j] = 12 * mu @ pair_table(copula, j, k) @ mu - 3
    return result


def test_the_moments_of_the_waves_are_those_of_their_table():
    waves, table = Waves(4, 4), np.random.default_rng(0).dirichlet(np.ones(256))
    cells = np.indices((4,) * 4).reshape(4, -1).T + 0.5
    features = np.cos(np.pi / 4 * waves.frequencies[:, None] * cells).prod(axis=-1)
    mean, covariance = jax.jit(waves.moments)(table)
    np.testing.assert_allclose(mean, features @ table, atol=1e-14)
    np.testing.assert_allclose(covariance, np.cov(features, aweights=table, ddof=0), atol=1e-14)


def test_the_default_keeps_strong_and_negative_dependence_in_float32():
    x = factor([0.95, -0.95, 0.8, -0.6], 2000).astype(np.float32)
    x[:, 3] = np.abs(x[:, 3] + 0.5)
    with jax.enable_x64(False):
        result = jc.fit(x)
    assert result.converged and result.copula.coefficients.dtype == np.float32
    assert_valid(result.copula, 1e-4)
    np.testing.assert_allclose(rho(result.copula), stats.spearmanr(x)[0], atol=0.02)


def test_it_finds_dependence_that_no_pair_shows():
    x = factor([0, 0, 0], 1000)
    x[:, 2] = np.abs(x[:, 2]) * np.sign(x[:, 0] * x[:, 1])
    even, odd = np.asarray(jc.fit(x, SMALL).copula.pdf([[0.2, 0.2, 0.8], [0.2, 0.8, 0.8]]))
    assert even > 1.6 and odd < 0.4


def test_it_finds_heavy_tails_and_leaves_independence_alone():
    x = factor([0, 0, 0], 1000)
    light = jc.fit(x, SMALL)
    heavy = jc.fit(x / np.random.default_rng(1).chisquare(4, (1000, 1)) ** 0.5, SMALL)
    assert heavy.diagnostics["df"] < 6 < 12 < light.diagnostics["df"]
    # Left unshrunk, the 54 waves would lose about 54/2n = 0.027.
    assert (
        np.log(density(light.copula, np.random.default_rng(2).random((20_000, 3)))).mean() > -0.01
    )


@pytest.mark.slow
def test_columns_and_weights_in_a_batch():
    x = factor([0.9, -0.7, 0.4], 60).round(1)
    weights = np.arange(60.0) % 3
    same = x[:, :1] * [1, -1, 1]
    xs = [x, x[:, [1, 2, 0]], np.repeat(x, weights.astype(int), axis=0), same, x * np.nan]
    ws = [weights, weights, *np.ones((3, 60))]
    batch = jax.jit(jax.vmap(lambda x, w: jc.fit(x, SMALL, weights=w)))(np.array(xs), np.array(ws))
    np.testing.assert_array_equal(batch.converged, [True] * 4 + [False])
    plain, turned, repeated, perfect, faulty = np.asarray(batch.copula.coefficients)
    np.testing.assert_allclose([turned.transpose(2, 0, 1), repeated], [plain] * 2, rtol=1e-6)
    assert_valid(extreme := jc.Copula(perfect, batch.copula.bases), 1e-12)
    assert rho(extreme)[0, 1] < -0.8 and np.isnan(faulty).all()


@pytest.mark.slow
def test_derivative_in_weights_and_uniform_inputs():
    z = np.c_[stats.norm.cdf(factor([0.9, -0.7, 0.4], 80)), np.ones(80)]
    direction = np.random.default_rng(0).normal(size=z.shape)

    @jax.jit
    @jax.value_and_grad
    def entry(z, censored):
        options = {"weights": z[:, 3], "margins": "uniform", "censored": censored}
        return jc.fit(z[:, :3], TensorSpline(size=4), **options).copula.coefficients[1, 2, 1]

    # EM stops at a gain of 10⁻⁶, and differences see that.
    for share, rtol in ((0, 1e-4), (0.3, 1e-2)):
        censored = np.random.default_rng(1).random((80, 3)) < share
        ahead, behind = (entry(z + step * direction, censored)[0] for step in (1e-6, -1e-6))
        slope = np.sum(entry(z, censored)[1] * direction)
        np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, rtol)


def test_too_many_variables_are_refused():
    x = factor([0.5] * 9, 30)
    for estimator in (TensorSpline(), TensorSpline(size=7)):
        with pytest.raises(ValueError, match="Vine"):
            jc.fit(x, estimator)
    with pytest.raises(ValueError, match="size"):
        TensorSpline(size=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:TensorSpline does not fit")
@pytest.mark.parametrize("seed", [1078, 1232])
def test_a_few_repeated_rows_whose_start_leaves_a_margin_empty(seed):
    x, weights = soak.table(seed, 3)
    result = jc.fit(x, weights=weights)
    assert result.converged
    assert soak.fault(result.copula, "float64") is None
