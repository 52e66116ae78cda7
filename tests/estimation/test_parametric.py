"""Parametric fits: against pyvinecopulib and SciPy, on ties and gaps, and under transformations."""

import warnings

import jax
import numpy as np
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxcop as jc
from experiments import soak
from jaxcop import reference as ref
from jaxcop.estimation import Parametric
from tests.support import assert_derivative, clayton

N = 500
PEERS = {
    ref.Clayton: [2.0],
    ref.Student: [-0.6, 4.0],
    ref.Gaussian: [0.9],
    ref.Gumbel: [1.3],
    ref.Frank: [-5.0],
    ref.Joe: [4.0],
}
MATRIX = np.array([[1, 0.7, -0.3], [0.7, 1, 0.2], [-0.3, 0.2, 1]])
slow = pytest.mark.slow


def each(families, quick):
    cases = [
        pytest.param(f, marks=[slow] * (k >= quick), id=f.__name__) for k, f in enumerate(families)
    ]
    return pytest.mark.parametrize("family", cases)


def peer(family, **options):
    kind = getattr(pv.BicopFamily, family.__name__.lower())
    return pv.Bicop(family=kind, parameters=np.array([PEERS[family]]).T, **options)


def parameters(result):
    return np.array(jax.tree.leaves(result.copula))


def normal(n, seed=0):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(3), MATRIX, n)


@each(PEERS, quick=2)
def test_against_pyvinecopulib(family):
    theirs = peer(family)
    x = theirs.sample(N, seeds=[1])
    theirs.fit(u := pv.to_pseudo_obs(x))
    ours = jc.fit(x, family, margins="rank/(n+1)")
    assert type(ours.copula) is family and ours.converged and not ours.diagnostics["at_bound"]
    assert_allclose(parameters(ours), theirs.parameters.ravel(), rtol=2e-5)
    found = [ours.diagnostics[name] for name in ("log_likelihood", "aic", "bic")]
    assert_allclose(found, [theirs.loglik(u), theirs.aic(u), theirs.bic(u)], atol=1e-6)
    assert_allclose(jc.fit(x, family).copula.tau, theirs.tau, atol=0.01)  # A third of its error.


@each([ref.Clayton, ref.Gaussian, ref.Gumbel], quick=1)
@pytest.mark.parametrize("levels", [(2, 3), (40, 60), (4, 0)])
def test_ties_against_pyvinecopulib(family, levels):
    x = peer(family).sample(N, seeds=[1])
    x = np.column_stack([np.floor(k * c**2) if k else c for k, c in zip(levels, x.T, strict=True)])
    upper, lower = (stats.rankdata(x, rule, axis=0) for rule in ("max", "min"))
    ends = np.hstack([upper, lower - 1]) / N
    if not levels[1]:
        ends[:, 1] = ends[:, 3] = (upper[:, 1] - 0.5) / N
    theirs = peer(family, var_types=["d", "d" if levels[1] else "c"])
    theirs.fit(ends)
    # The peer takes a rare level's box, where we take its middle.
    ours = jc.fit(x, family)
    assert_allclose(parameters(ours), theirs.parameters.ravel(), rtol=1e-3)
    assert_allclose(ours.diagnostics["log_likelihood"], theirs.loglik(ends), atol=0.2)


def test_two_rare_flags_get_their_cell_in_float32():
    flags, counts = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), np.array([1e6, 60, 100, 40])
    with jax.enable_x64(False):
        rho = float(jc.fit(flags, ref.Gaussian, weights=counts).copula.rho)
    shares = counts / counts.sum()
    both = ref.Gaussian(rho).cdf(shares @ flags)
    assert_allclose(both, shares[3], rtol=0.01)


@pytest.mark.parametrize("seed", [28, 46])
@pytest.mark.slow
def test_a_table_too_small_for_two_parameters_still_gives_a_copula(seed):
    flags, weights = soak.table(seed, 2)
    # With rows of weight zero both tables have one shape, and so one compiled search.
    weights = np.ones(len(flags)) if weights is None else weights
    flags, weights = np.resize(flags, (2000, 2)), np.pad(weights, (0, 2000 - len(flags)))
    with jax.enable_x64(False):
        result = jc.fit(flags, ref.Student, weights=weights)
    # Independence is in the family's closure, so the best member is no less likely.
    assert result.diagnostics["log_likelihood"] > -1e-3
    assert abs(result.copula.rho) < 1 <= result.copula.df


def test_a_weight_is_a_frequency():
    x, weights = clayton(0.5, 300), np.arange(300) % 4
    x[:, 0] = np.round(x[:, 0], 2)
    weighted = jc.fit(x, ref.Clayton, weights=weights)
    assert_allclose(parameters(weighted), parameters(jc.fit(np.repeat(x, weights, 0), ref.Clayton)))


def test_a_rank_on_the_edge_is_no_outlier():
    x = -clayton(0.5, N)
    fits = [jc.fit(x, ref.Gaussian, margins=rule).copula.rho for rule in ("rank/n", "interval")]
    assert_allclose(*fits, atol=0.005)


def test_censoring_and_gaps_leave_tau_unbiased():
    x, limit = clayton(0.5, N), np.random.default_rng(1).uniform(0, 1.5, (N, 2))
    whole = jc.fit(x, ref.Clayton).copula.tau
    censored = jc.fit(np.minimum(x, limit), ref.Clayton, censored=x > limit)
    gaps = jc.fit(np.where(limit < 0.2, np.nan, x), ref.Clayton, nan_policy="keep")
    assert_allclose([censored.copula.tau, gaps.copula.tau], whole, atol=0.025)


def test_the_ends_of_the_search_are_reported():
    x = clayton(0.5, N)
    for data, theta in ((x[:, [0, 0]], 2 * np.expm1(5.5)), (np.c_[x[:, 0], -x[:, 0]], -0.5)):
        result = jc.fit(data, ref.Clayton)
        assert result.converged and result.diagnostics["at_bound"]
        assert_allclose(result.copula.theta, theta)


@pytest.mark.slow
def test_vmap_in_float32_spoils_only_the_faulty_replication():
    x = np.stack([clayton(tau, N, seed) for seed, tau in enumerate((0.1, 0.9, 0.5, 0.5))])
    x[2], x[3, 0, 0] = np.round(x[2], 1), np.nan
    with jax.enable_x64(False):
        batch = jax.jit(jax.vmap(lambda x: jc.fit(x, ref.Clayton)))(x.astype(np.float32))
    assert batch.copula.batch_shape == (4,) and batch.copula.theta.dtype == np.float32
    assert list(batch.converged) == [True, True, True, False]
    expected = [jc.fit(one, ref.Clayton).copula.theta for one in x[:3]]
    assert_allclose(batch.copula.theta, [*expected, np.nan], rtol=2e-4)


@slow
def test_the_derivative_in_the_weights_of_tied_data():
    x, rng = clayton(0.5, 60), np.random.default_rng(0)
    x[:30] = np.round(3 * x[:30]) / 3

    def estimate(weights):
        result = jc.fit(x, ref.Clayton, weights=weights)
        return result.copula.theta + result.diagnostics["log_likelihood"]

    assert_derivative(estimate, rng.uniform(0.9, 1.1, 60), rng.normal(size=60), 1e-4, 1e-4)


def test_a_batch_of_fits_has_the_gradient_of_each_maximum():
    def total(x):
        fits = jax.vmap(lambda u: jc.fit(u, ref.Gaussian, margins="uniform"))(x)
        return fits.copula.rho @ np.array([1.0, 2.0])

    def maximum(u):
        """The root of the score, which is a cubic in ρ."""
        z = stats.norm.ppf(u)
        product, squares = z.prod(axis=1).mean(), np.sum(z**2, axis=1).mean()
        return optimize.brentq(np.poly1d([-1, product, 1 - squares, product]), 0, 1, xtol=1e-15)

    x = 0.05 + 0.9 * np.stack([clayton(0.5, 20, seed) for seed in range(2)])
    step = 1e-6 * np.random.default_rng(0).normal(size=x.shape)
    changes = [(maximum(u + h) - maximum(u - h)) / 2 for u, h in zip(x, step, strict=True)]
    gradient = np.asarray(jax.jit(jax.grad(total))(x))
    assert_allclose(np.sum(gradient * step, axis=(1, 2)), np.multiply(changes, [1, 2]), rtol=1e-4)


@slow
def test_a_correlation_matrix_and_its_likelihood_have_second_derivatives():
    u, rng = stats.norm.cdf(normal(40)), np.random.default_rng(1)
    first, second = rng.normal(size=(2, 40))

    def estimate(weights):
        result = jc.fit(u, ref.Gaussian, weights=weights, margins="uniform")
        return result.copula.rho[0, 2] + result.diagnostics["log_likelihood"] / 40

    both = jax.jit(lambda w: jax.jvp(lambda w: jax.jvp(estimate, (w,), (first,)), (w,), (second,)))
    ahead, behind = (np.array(both(1 + step * second)[0]) for step in (1e-3, -1e-3))
    assert_allclose(both(np.ones(40))[1], (ahead - behind) / 2e-3, rtol=1e-3)


def test_the_choice_finds_the_rotation_or_independence():
    method, x = Parametric([ref.Gaussian, ref.Clayton], "bic"), clayton(0.5, N)
    for signs in ([1, 1], [-1, 1], [1, -1], [-1, -1]):
        result = jc.fit(x * signs, method)
        assert list(result.diagnostics["reflected"]) == [sign < 0 for sign in signs]
        assert_allclose(parameters(result), parameters(jc.fit(x, ref.Clayton)), rtol=1e-7)
        assert result.diagnostics["bic"] == result.diagnostics["criteria"][1]
    assert type(jc.fit(x, method).copula) is ref.Clayton
    none = jc.fit(np.random.default_rng(0).random((N, 2)), method)
    assert none.copula.rho == 0 == none.diagnostics["bic"]


@slow
def test_a_traced_choice_acts_as_the_family_and_can_be_saved(tmp_path):
    method, u = Parametric([ref.Frank, ref.Clayton]), np.array([[0.2, 0.7], [0.9, 0.4]])
    x = np.stack([clayton(0.5, N) * [1, -1], peer(ref.Frank).sample(N, seeds=[1])])
    batch = jax.jit(jax.vmap(lambda x: jc.fit(x, method)))(x)
    jc.save(tmp_path / "fit", batch)
    assert list(batch.diagnostics["family"]) == [1, 0]

    @jax.jit
    def describe(cop):
        points = u[:, None]
        return cop.logpdf(points), cop.hinv2(points), jc.measures.tail_matrix(cop)

    alone = zip(*(describe(jc.fit(one, method).copula) for one in x), strict=True)
    for found, expected in zip(describe(jc.load(tmp_path / "fit").copula), alone, strict=True):
        assert_allclose(found, np.stack(expected) if found.ndim == 3 else np.hstack(expected), 1e-7)


@each([ref.Gaussian, ref.Student], quick=1)
def test_a_correlation_matrix_against_scipy(family):
    x = normal(N) / np.sqrt(np.random.default_rng(1).chisquare(4, (N, 1)))
    u, pairs = (stats.rankdata(x, axis=0) - 0.5) / N, np.triu_indices(3, 1)

    def loss(z):
        df, rho = z[3] if len(z) > 3 else np.inf, np.eye(3)
        rho[pairs] = rho[pairs[::-1]] = z[:3]
        t = stats.t.ppf(u, df)
        return stats.t.logpdf(t, df).sum() - stats.multivariate_t(None, rho, df).logpdf(t).sum()

    result = jc.fit(x, family)
    found = [*result.copula.rho[pairs], *jax.tree.leaves(result.copula)[1:]]
    options = {"xatol": 1e-6, "fatol": 1e-9}
    best = optimize.minimize(loss, np.array(found) * 0.98, method="Nelder-Mead", options=options)
    assert result.converged
    assert_allclose(found, best.x, rtol=1e-4)
    assert_allclose(result.diagnostics["log_likelihood"], -best.fun, atol=1e-6)


@slow
def test_discrete_columns_and_gaps_keep_their_correlations():
    x = normal(2000)
    expected = np.corrcoef(x.T)
    x[:, 0], x[:, 1] = x[:, 0] > 0.5, np.digitize(x[:, 1], [-1, 0, 0.3])
    x[::4, 2] = np.nan
    assert_allclose(jc.fit(x, ref.Gaussian, nan_policy="keep").copula.rho, expected, atol=0.04)


@slow
def test_an_archimedean_family_on_discrete_columns():
    x = np.asarray(ref.Clayton(2.0, 3).sample(jax.random.key(0), 2000))
    assert_allclose(jc.fit(np.floor(3 * x), ref.Clayton).copula.theta, 2, atol=0.15)


@slow
def test_a_hundred_variables_in_float32():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(100, 120)) + rng.normal(size=120)
    x = rng.normal(size=(1000, 120)) @ factors.T / np.sqrt(rng.chisquare(5, (1000, 1)))
    with jax.enable_x64(False):
        result = jc.fit(x, ref.Student)
    assert result.converged and abs(result.copula.df - 5) < 1
    assert np.abs(np.asarray(result.copula.rho) - np.corrcoef(factors)).mean() < 0.03


def test_compare_takes_families():
    with warnings.catch_warnings(action="error"):
        result = jc.estimation.compare(
            clayton(0.5, N),
            [ref.Gaussian, ref.Clayton],
            jax.random.key(0),
            folds=2,
            margins="uniform",
        )
    assert result.names == ("Gaussian", "Clayton") and result.best == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.fit(normal(9), ref.Clayton(2.0)), "pass its class: Clayton"),
        (lambda: jc.fit(normal(9), jc.Copula), "Only the classes"),
        (lambda: jc.fit(normal(9), ref.Nelsen12), "bivariate"),
        (lambda: jc.fit(normal(3), ref.Gaussian), "more rows than variables"),
        (lambda: jc.fit(np.tile(normal(200), 34), ref.Frank), "at most 100"),
        (lambda: Parametric([]), "at least one"),
        (lambda: Parametric("clayton"), "Only the classes"),
        (lambda: Parametric(criterion="AIC"), '"aic" or "bic"'),
        (lambda: Parametric(reflections="no"), "True or False"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
