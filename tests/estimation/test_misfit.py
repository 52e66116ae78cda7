"""A model that cannot follow its data says so, and one that can keeps quiet."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcop as jc
from jaxcop.estimation import EmpiricalBernstein, OneFactor, Sample, TensorSpline
from jaxcop.estimation._misfit import Scope, diagnose
from tests.support import factor_copula, random_copula

TENSOR = random_copula(jc.Spline(4), jc.Legendre(3), jc.Spline([0.1, 0.7]))


def normals(rho, n, dim, seed=0):
    z = np.random.default_rng(seed).normal(size=(n, dim + 1))
    return rho**0.5 * z[:, :1] + (1 - rho) ** 0.5 * z[:, 1:]


def ranked(x):
    ends = stats.rankdata(x, "min", axis=0) - 1, stats.rankdata(x, "max", axis=0)
    return Sample(*(jnp.asarray(end / len(x)) for end in ends), jnp.ones(len(x)))


@pytest.mark.parametrize("copula", [TENSOR, factor_copula(3)], ids=["tensor", "factor"])
@pytest.mark.slow
def test_the_gaps_are_those_of_the_pair_margins(copula):
    x = normals(0.8, 1000, 3) * np.array([1, -1, 1])
    u, tails = (stats.rankdata(x, axis=0) - 0.5) / 1000, []
    for pair in ([0, 1], [0, 2], [1, 2]):
        lower = np.array([[a, b] for q in (0.01, 0.05) for a in (0, 1 - q) for b in (0, 1 - q)])
        q = np.repeat([0.01, 0.05], 4)
        upper = lower + q[:, None]
        seen = ((u[:, None, pair] > lower) & (u[:, None, pair] < upper)).all(axis=2).mean(axis=0)
        tails.append(np.abs(np.asarray(copula.margin(*pair).probability(lower, upper)) - seen) / q)
    gaps = diagnose(copula, ranked(x), Scope.RHO_AND_TAILS)
    rho = np.abs(jc.spearman_rho(copula) - stats.spearmanr(x)[0]).max()
    assert_allclose([gaps["rho_gap"], gaps["tail_gap"]], [rho, np.max(tails)], atol=1e-4)
    traced = jax.jit(diagnose, static_argnums=2)(copula, ranked(x), Scope.RHO_AND_TAILS)
    jax.tree.map(assert_allclose, traced, gaps)


def test_the_true_model_raises_no_alarm_with_or_without_ties_and_gaps():
    draws = np.asarray(TENSOR.sample(jax.random.key(0), (40, 1000)))
    for k, u in enumerate(draws):
        sample = ranked(np.c_[u[:, 0], u[:, 1:] > 0.9] if k % 2 else u)
        if k % 4 == 0:
            gone = (u[:, :1] > 0.7) & np.array([False, True, False])
            sample = Sample(np.where(gone, 0, u), np.where(gone, 1, u), sample.weights)
        assert diagnose(TENSOR, sample, Scope.RHO_AND_TAILS)["misfit"] < 1


def test_a_coarse_tensor_owns_up_to_its_tails():
    x = normals(0.6, 4000, 3) / np.random.default_rng(1).chisquare(3, (4000, 1)) ** 0.5
    with pytest.warns(UserWarning, match=r"does not fit.*joint tail.*Vine\(\)") as seen:
        result = jc.fit(x, TensorSpline(size=6))
    assert seen[0].filename == __file__ and result.converged
    assert result.diagnostics["tail_gap"] > 0.2 and result.diagnostics["rho_gap"] < 0.03


@pytest.mark.slow
def test_one_factor_owns_up_to_a_second():
    x = dict(zip("abcd", np.c_[normals(0.8, 500, 2), normals(0.5, 500, 2, seed=1)].T, strict=True))
    with pytest.warns(UserWarning, match=r"ρ, of columns 'c' and 'd', is .* sample has 0\.[45]"):
        assert jc.fit(x, OneFactor(size=10, order=2)).diagnostics["rho_gap"] > 0.3


def test_the_default_for_pairs_owns_up_past_its_strongest_dependence():
    with pytest.warns(UserWarning, match=r"LogSpline\(size=200\)"):
        jc.fit(normals(0.9999, 500, 2))
    with warnings.catch_warnings(action="error"):
        assert jc.fit(normals(0.99, 500, 2)).diagnostics["misfit"] < 1


def test_under_vmap_the_misfit_is_a_diagnostic():
    x = np.stack([normals(0.9, 200, 3), normals(0.0, 200, 3)])
    with warnings.catch_warnings(action="error"):
        result = jax.jit(jax.vmap(lambda x: jc.fit(x, EmpiricalBernstein(2))))(x)
    assert result.diagnostics["misfit"][0] > 1 > result.diagnostics["misfit"][1]
