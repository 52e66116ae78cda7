"""`jax.export`: symbolic shapes, and copulas as the arguments and results of saved functions."""

import jax
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose

import jaxcop as jc
from tests.support import density, factor_copula, random_copula

pytest.importorskip("flatbuffers")

KEY = jax.random.key(0)
U = np.random.default_rng(0).random((5000, 3))


def saved(fn, *args):
    return export.deserialize(export.export(jax.jit(fn))(*args).serialize())


def rows(dim):
    return jax.ShapeDtypeStruct(export.symbolic_shape(f"n, {dim}"), np.float64)


@pytest.mark.slow
def test_one_export_serves_any_number_of_rows_and_any_coefficients():
    def use(cop, u):
        gradient = jax.grad(lambda cop: cop.pdf(u).sum())(cop)
        return cop.rosenblatt(cop.inverse_rosenblatt(u)), gradient, cop.sample(KEY, u.shape[0])

    first, cop = (random_copula(jc.Spline(3), jc.Spline([0.3]), seed=k) for k in (0, 1))
    exported = saved(use, first, rows(2))
    for u in (U[:1, :2], U[:, :2]):
        back, gradient, draws = exported.call(cop, u)
        assert_allclose(back, u, atol=1e-12)
        assert gradient.bases == cop.bases
        assert_allclose(np.vdot(gradient.coefficients, cop.coefficients), density(cop, u).sum())
    assert_allclose(draws, cop.sample(KEY, len(u)), atol=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda: random_copula(jc.Spline(4, degree=2), jc.Cosine(3), jc.bases.Custom([np.exp])),
        lambda: factor_copula(3),
        lambda: jc.reference.Gumbel(2.0),
    ],
    ids=["tensor", "factor", "family"],
)
@pytest.mark.slow
def test_every_kind_takes_symbolic_rows_and_comes_back(make):
    def use(cop, u):
        draws = cop.sample(KEY, u.shape[0]), cop.conditional_sample(KEY, {1: u[:, 0]})
        return cop, cop.logpdf(u), cop.cdf(u), draws

    cop = make()
    returned = saved(use, cop, rows(cop.dim)).out_tree.children()[0]
    assert returned == jax.tree.structure(cop)


def test_a_fit_is_a_result_and_an_estimator_an_argument():
    series, u = jc.Series(jc.Legendre(3), order=None, valid=False), U[:50, :2]
    result = saved(jc.fit, u, series).call(u, series)
    assert_allclose(result.copula.coefficients, jc.fit(u, series).copula.coefficients, atol=1e-12)


def labelled():
    pd = pytest.importorskip("pandas")
    days = pd.to_timedelta((U[:60, 0] * 3).astype(int), "D")
    dates = pd.Timestamp("2020-01-01") + days
    columns = {"cut": pd.cut(U[:60, 1], 3), ("cut", 2): pd.cut(dates, 2), 7: U[:60, 2]}
    frame = pd.DataFrame(columns | {dates[0]: pd.Categorical(days), "on": dates.date})
    return jc.models.Joint.fit(frame, jc.Series(jc.Legendre(2), order=None, valid=False))


@pytest.mark.parametrize(
    "make",
    [
        lambda: jc.Vine(jc.reference.Gumbel, structure=[[(2, 0), (2, 1)]], first=[2]),
        lambda: jc.Vine(jc.estimation.Parametric(criterion="bic")),
        lambda: jc.estimation.Censoring(left=U[:3] < 0.1),
        lambda: jc.layers.VineHead(3, family=jc.reference.Frank),
        labelled,
    ],
    ids=["structure", "families", "censoring", "head", "frame"],
)
def test_static_parts_come_back(make):
    tree = make()
    assert saved(lambda *x: x, tree, 1.0).out_tree == jax.tree.structure((tree, 1.0))
