"""The choice of trees, the pairs, and what the estimator does with incomplete data."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

import jaxcop as jc
from jaxcop._copula.vine.crease import Creased
from jaxcop.estimation import Estimator, OneFactor
from jaxcop.estimation._choice import default_estimator
from jaxcop.estimation._vine import driver, screening
from jaxcop.models import VineCopula
from tests.support import assert_derivative, gauss, legendre_values, random_copula

KEY, N = jax.random.key(0), 1000
PATH = [[(0, 1), (1, 2), (2, 3)], [(0, 2), (1, 3)], [(0, 3)]]


@dataclasses.dataclass(frozen=True)
class NormalScores(Estimator):
    """A Gaussian pair, which compiles far more quickly than the default."""

    def estimate(self, sample):
        z = jax.scipy.special.ndtri(sample.midpoints)
        S = (z.T * sample.weights[None]) @ z
        pair = jc.reference.Gaussian(S[0, 1] / jnp.sqrt(S[0, 0] * S[1, 1]))
        return jc.Fit(pair, jnp.array(True), sample.nobs, {})


def quick(**options):
    return jc.Vine(NormalScores(), **options)


def chain(n=N, dim=4, seed=0, rho=0.8):
    """A Gaussian Markov chain."""
    R = rho ** np.abs(np.subtract.outer(*[np.arange(dim)] * 2))
    return np.random.default_rng(seed).multivariate_normal(np.zeros(dim), R, n)


def neighbours(vine, tree=0):
    return {frozenset(edge[:2]) for edge in vine.trees[tree]}


def correlations(vine):
    return np.corrcoef(stats.norm.ppf(vine.sample(KEY, 20_000)).T)


def test_a_markov_chain_is_found_and_its_later_trees_are_independent(dtype):
    x = chain()[:, [2, 0, 3, 1]].astype(dtype)
    result = jc.fit(x, quick(level=0.05))
    assert result.converged
    assert neighbours(result.copula) == set(map(frozenset, [(1, 3), (3, 0), (0, 2)]))
    assert (result.diagnostics["edges"], result.diagnostics["trees"]) == (3, 1)
    u = jc.pseudo_obs(x)
    assert result.copula.logpdf(u).dtype == dtype
    total = result.diagnostics["loglik_trees"].sum()
    assert abs(total - result.copula.logpdf(u).mean()) < 0.01


def test_all_trees_together_give_the_sample_s_correlations():
    x = np.random.default_rng(0).normal(size=(N, 6)) @ np.random.default_rng(1).normal(size=(6, 4))
    vine = jc.fit(x, quick(level=1)).copula
    np.testing.assert_allclose(correlations(vine), np.corrcoef(x.T), atol=0.025)


def test_the_criterion_sees_a_parabola():
    z = np.random.default_rng(0).normal(size=(N, 4))
    x = np.c_[z[:, 0], z[:, 0] ** 2 + 0.3 * z[:, 1], z[:, 0] + z[:, 2], z[:, 3] + 0.2 * z[:, 1]]
    assert frozenset((0, 1)) in neighbours(jc.fit(x, quick()).copula)


def test_many_variables_get_a_maximum_spanning_tree_and_a_regular_vine():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 20)) + rng.normal(size=(200, 20))
    vine = jc.fit(x, quick()).copula
    phi = legendre_values((stats.rankdata(x, axis=0) - 0.5) / 200, 5)[..., 1:]
    A = np.einsum("nia,njb->ijab", phi - phi.mean(0), phi) / 200
    best = sparse.csgraph.minimum_spanning_tree(-np.triu((A**2).sum((2, 3)), 1))
    assert neighbours(vine) == set(map(frozenset, zip(*best.nonzero(), strict=True)))
    # Reading the matrix checks every tree and the order.
    rebuilt = VineCopula(vine.matrix, [[None] * (19 - t) for t in range(19)])
    assert all(neighbours(rebuilt, t) == neighbours(vine, t) for t in range(19))


def test_p_values_and_discoveries_are_scipy_s():
    sums = np.sort(np.random.default_rng(0).chisquare([1, 4, 16], (60, 3)) ** 1.2, axis=1)
    p = screening.p_values(screening.Screen(sums[:, 0] ** 0.5, *sums.T[1:]), 1.0)
    expected = (stats.chi2.sf(sums, [1, 4, 16]) / [0.6, 0.25, 0.15]).min(axis=1).clip(max=1)
    np.testing.assert_allclose(p, expected, rtol=1e-9)
    found = screening.discoveries(p, np.ones(60, bool), 0.3)
    np.testing.assert_array_equal(found, stats.false_discovery_control(expected) <= 0.3)
    assert 0 < found.sum() < 60


@pytest.mark.parametrize("first", [*itertools.combinations(range(4), 2), (0, 1, 3)], ids=str)
def test_any_variables_can_be_drawn_first(first):
    vine = jc.fit(chain(), quick(first=first)).copula
    assert sorted(vine.order[: len(first)].tolist()) == list(first)


def test_a_given_structure_is_kept():
    matrix = VineCopula(
        [[(0, 3), (3, 1), (3, 2)], [(0, 1), (2, 0)]], [[None] * 3, [None] * 2]
    ).matrix
    estimator = quick(structure=matrix)
    assert hash(estimator) == hash(quick(structure=matrix.copy()))
    np.testing.assert_array_equal(jc.fit(chain(), estimator).copula.matrix, matrix)


def test_weights_are_frequencies():
    x, weights = chain(700), np.arange(700) % 3
    weighted = jc.fit(x, quick(level=1), weights=weights)
    repeated = jc.fit(x.repeat(weights, axis=0), quick(level=1))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), weighted, repeated)


@pytest.mark.parametrize(
    "kind",
    ["flags", *(pytest.param(x, marks=pytest.mark.slow) for x in ("counts", "gaps", "censored"))],
)
def test_incomplete_columns_keep_their_dependence(kind):
    x, rng = chain(50_000 if kind == "counts" else N), np.random.default_rng(1)
    limit = rng.normal(0.5, size=x.shape)
    cells, counts = np.unique(x > 0.3, axis=0, return_counts=True)
    data, options = {
        "flags": (np.c_[x[:, 0], x[:, 1:3] > 0.5, x[:, 3]], {}),
        "counts": (cells, {"weights": counts}),
        "gaps": (np.where(rng.random(x.shape) < 0.3, np.nan, x), {"nan_policy": "keep"}),
        "censored": (np.minimum(x, limit), {"censored": x > limit}),
    }[kind]
    vine = jc.fit(data, quick(), **options).copula
    np.testing.assert_allclose(correlations(vine), np.corrcoef(x.T), atol=0.06)


@pytest.mark.slow
def test_a_traced_batch_chooses_each_structure_and_keeps_a_fault_to_itself():
    x = chain()
    tied = np.c_[x[:, :2], x[:, 2] > 0, np.where(x[:, 0] > 1, np.nan, x[:, 3])]
    tables = np.stack([x[:, [2, 0, 3, 1]], tied, x * [1, 0, 1, 1]])
    batch = jax.jit(jax.vmap(lambda x: jc.fit(x, quick(), nan_policy="keep")))(tables)
    assert batch.converged.tolist() == [True, True, False]
    u = np.random.default_rng(0).random((20, 4))
    found = batch.copula.logpdf(u[:, None])
    for k in (0, 1):
        alone = jc.fit(tables[k], quick(), nan_policy="keep").copula
        np.testing.assert_allclose(found[:, k], alone.logpdf(u), atol=1e-6)
    assert np.isnan(found[:, 2]).all()


@pytest.mark.slow
def test_the_default_under_jit_with_ranks_is_the_one_outside():
    z = np.random.default_rng(0).normal(size=(300, 4))
    plain = np.c_[z[:, 0], 0.01 * z[:, 1] - z[:, 0], z[:, 0] ** 2 + 0.5 * z[:, 2], z[:, 2:].sum(1)]
    tied = np.c_[plain[:, :3], plain[:, 3] > 0]
    traced = jax.jit(lambda x: jc.fit(x, jc.Vine()))
    for x in (plain, tied):
        inside, outside = traced(x), jc.fit(x, jc.Vine())
        assert inside.converged and inside.copula.trees == outside.copula.trees
        assert isinstance(inside.copula.pair(0, 1), Creased)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-5, 1e-8), inside, outside)


@pytest.mark.slow
def test_derivative_through_the_rounds_that_gaps_need():
    # The gap's row has no weight, so differences see no latent point move.
    x, counted = np.r_[chain(99, dim=3), [[np.nan, 0, 0]]], np.arange(100) < 99

    def information(weights):
        estimator = quick(structure=[[(0, 1), (1, 2)]], level=1)
        result = jc.fit(x, estimator, weights=jnp.where(counted, weights, 0), nan_policy="keep")
        return result.diagnostics["loglik_trees"].sum()

    assert_derivative(information, *np.random.default_rng(0).uniform(0.5, 1, (2, 100)), rtol=1e-4)


@pytest.mark.slow
def test_derivative_in_raw_data():
    def information(x):
        result = jc.fit(x, quick(structure=PATH, level=1), margins="soft")
        return result.diagnostics["loglik_trees"].sum()

    assert_derivative(information, chain(100), chain(100, seed=1), rtol=1e-4)


@pytest.mark.slow
def test_the_default_follows_near_duplicates_and_curves():
    def table(seed):
        z = np.random.default_rng(seed).normal(size=(N, 4))
        return np.c_[z[:, 0], 0.01 * z[:, 1] - z[:, 0], z[:, 0] ** 2 + 0.5 * z[:, 2], z[:, 3]]

    with jax.enable_x64(False):
        vine = jc.fit(table(0), jc.Vine()).copula
        u = stats.norm.cdf(table(1)[:, :2])
        # The truth has 4.6 nats, and 56 hat functions reach 2.7.
        assert vine.pair(0, 1).logpdf(u).mean() > 4.3
        z = stats.norm.ppf(vine.sample(KEY, 5000))
    truth = stats.norm.ppf(stats.rankdata(table(0), axis=0) / (N + 1))
    curves = [np.corrcoef(x[:, 0] ** 2, x[:, 2])[0, 1] for x in (z, truth)]
    assert curves[0] == pytest.approx(curves[1], abs=0.04)
    assert np.median(abs(z[:, 0] + z[:, 1])) == pytest.approx(0.0067, rel=0.3)


@pytest.mark.slow
def test_a_crease_is_a_mixture_with_gaussian_copulas():
    smooth = random_copula(jc.Spline([0.3]), jc.Spline([0.6]))
    shares, angles = np.array([0.2, 0.5, 0.3]), np.array([0.15, 0.02])
    pair = Creased(smooth, jnp.array(-1.0), jnp.log(shares[1:] / shares[0]), jnp.log(angles))
    parts = [smooth, *(jc.reference.Gaussian(-np.cos(angle)) for angle in angles)]
    t = np.linspace(0.01, 0.98, 30)
    u = np.c_[t, 1 - t + 0.009 * np.sin(40 * t)]
    for name in ("pdf", "hfunc2"):
        expected = shares @ np.stack([getattr(part, name)(u) for part in parts])
        np.testing.assert_allclose(getattr(pair, name)(u), expected, rtol=1e-8)
    nodes, weights = gauss(np.linspace(0, u[9, 1], 50))
    mass = weights @ pair.pdf(np.c_[np.full_like(nodes, u[9, 0]), nodes])
    assert abs(pair.hfunc1(u)[9] - mass) < 1e-8
    np.testing.assert_allclose(pair.hinv1(np.c_[t, pair.hfunc1(u)]), u[:, 1], atol=1e-10)
    np.testing.assert_allclose(pair.hinv2(np.c_[pair.hfunc2(u), u[:, 1]]), t, atol=1e-10)


@pytest.mark.slow
def test_a_family_estimates_the_pairs():
    pairs = [jc.reference.Clayton(theta) for theta in (3.0, 1.5, 2.0)]
    x = VineCopula(PATH[:1], [pairs]).sample(KEY, N)
    vine = jc.fit(x, jc.Vine(jc.reference.Clayton, truncation=1)).copula
    found = [vine.pair(k, k + 1).theta for k in range(3)]
    np.testing.assert_allclose(found, [3.0, 1.5, 2.0], rtol=0.15)


def test_an_accelerator_gets_each_tree_as_one_program(monkeypatch):
    expected = jc.fit(chain(), quick())
    monkeypatch.setattr(driver, "on_cpu", lambda: False)
    monkeypatch.setattr(driver, "on_threads", lambda *_: [])
    found = jc.fit(chain(), quick())
    assert found.diagnostics["edges"] >= 3
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), found, expected)


def test_progress_counts_the_edges(capsys):
    pytest.importorskip("tqdm")
    jc.fit(chain(), quick(progress=True))
    assert "6/6" in capsys.readouterr().err


def test_the_default_from_nine_variables_on():
    assert [type(default_estimator(dim)).__name__ for dim in (8, 9)] == ["TensorSpline", "Vine"]


@pytest.mark.parametrize(
    ("dim", "options", "message"),
    [
        (2001, {}, "at most 2,000 variables"),
        (1000, {"truncation": 21}, "limit is 20,000. Pass truncation=20"),
        (5, {"structure": PATH}, "has 4 variables, but the data have 5"),
        (4, {"structure": [[(0, 1), (1, 2), (0, 2)]]}, r"edge \(0, 2\) of tree 1"),
        (4, {"structure": PATH, "first": [0, 3]}, "cannot be drawn first"),
        (4, {"first": [4]}, "first names 4, which is no column"),
        (4, {"truncation": 0}, "truncation must be"),
        (4, {"level": 0}, "level must be"),
        (4, {"pairs": OneFactor}, "with brackets"),
    ],
)
def test_bad_options_are_refused(dim, options, message):
    with pytest.raises(ValueError, match=message):
        jc.fit(np.random.default_rng(0).random((dim + 5, dim)), jc.Vine(**options))
