"""Censored values and gaps become boxes, on margins by Kaplan and Meier or by Turnbull."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import isotonic_regression

import jaxcop as jc
from jaxcop._data.incomplete import row_masses
from jaxcop._data.reading import read
from jaxcop._util.arrays import is_concrete
from jaxcop.estimation import Censoring, Estimator
from tests.support import assert_derivative, skewed

N = 100
RNG = np.random.default_rng(1)
X = np.round(skewed(N), 1)
RIGHT, LEFT, WIDE, GAPS = RNG.integers(0, 7, X.shape) == np.arange(4)[:, None, None]
UPPER = X + WIDE * 0.75
EVERY_KIND = Censoring(RIGHT, LEFT, UPPER)
KINDS = [
    pytest.param(RIGHT, id="right"),
    pytest.param(EVERY_KIND, id="all", marks=pytest.mark.slow),
]
COUNTS = RNG.integers(0, 4, N)


@dataclass(frozen=True)
class Boxes(Estimator):
    """Hands back the sample that it is given."""

    uses_boxes = True

    def estimate(self, sample):
        return jc.Fit(sample, np.True_, sample.nobs, {})


def boxes(x, **options):
    sample = jc.fit(x, Boxes(), **options).copula
    xp = np if is_concrete(sample) else jnp
    return xp.stack([sample.lower, sample.upper])[:, : len(x)]


def test_right_censoring_gives_kaplan_meier_boxes(dtype):
    lower, upper = boxes(X, censored=RIGHT)
    for k, (x, lost) in enumerate(zip(X.T, RIGHT.T, strict=True)):
        F = stats.ecdf(stats.CensoredData.right_censored(x, lost)).cdf.evaluate
        assert_allclose(lower[:, k], np.where(lost, F(x), F(x - 0.01)), atol=1e-6)
        assert_allclose(upper[:, k], np.where(lost, 1, F(x)), atol=1e-6)


def test_every_kind_of_range_gives_turnbulls_estimate(dtype):
    lower, upper = boxes(X, censored=EVERY_KIND)
    for k, x in enumerate(X.T):
        low = np.where(LEFT[:, k], -np.inf, np.where(RIGHT[:, k] | WIDE[:, k], x, x - 0.001))
        high = np.where(RIGHT[:, k], 99, UPPER[:, k])
        atoms = np.unique(high)
        holds = (low[:, None] < atoms) & (atoms <= high[:, None])
        p = np.ones(len(atoms))
        for _ in range(3000):
            p *= np.mean(holds / (holds @ p)[:, None], axis=0)
        assert_allclose(lower[:, k], (atoms <= low[:, None]) @ p, atol=2e-4)
        assert_allclose(upper[:, k], (atoms <= high[:, None]) @ p, atol=2e-4)


def test_values_seen_only_at_one_inspection_give_the_isotonic_regression():
    time, value = np.random.default_rng(0).random((2, N))
    by_then = np.c_[value <= time, np.zeros(N, bool)]
    censored = Censoring({0: ~by_then[:, 0]}, by_then, UPPER * [np.nan, 1])
    lower, upper = boxes(np.c_[time, X[:, 1]], censored=censored)[:, :, 0]
    order = np.argsort(time)
    expected = isotonic_regression(by_then[order, 0]).x
    assert_allclose(np.where(by_then[:, 0], upper, lower)[order], expected, atol=1e-4)


def test_the_forms_of_censoring_agree():
    frame, only_b = pd.DataFrame(X, columns=["a", "b"]), RIGHT & np.array([False, True])
    expected = boxes(X, censored=only_b)
    for form in (
        only_b.astype(int).tolist(),
        {"b": RIGHT[:, 1]},
        pd.DataFrame(only_b[:, ::-1], columns=["b", "a"]),
        pd.DataFrame(only_b),
        Censoring(upper=np.where(only_b, np.inf, np.nan)),
    ):
        assert_allclose(boxes(frame, censored=form), expected)
    assert_allclose(boxes(X, censored=np.zeros_like(RIGHT)), boxes(X))


def test_a_mask_goes_by_position_where_columns_share_a_name():
    x, mask = skewed(40), np.arange(80).reshape(40, 2) % 6 == 1
    twins = pd.DataFrame(x, columns=["a", "a"])
    for censored in (mask, pd.DataFrame(mask, columns=["a", "a"])):
        assert_allclose(jc.pseudo_obs(twins, censored=censored), jc.pseudo_obs(x, censored=mask))
    with pytest.raises(ValueError, match=r"'a', but the data have 2 of that name"):
        jc.pseudo_obs(twins, censored={"a": mask[:, 1]})


def test_upper_ends_may_be_times_in_another_unit():
    days, later = (np.round(100 * x).astype("datetime64[D]") for x in (X[:, 0], UPPER[:, 0]))
    x = {"day": days, "y": X[:, 1]}
    found = boxes(pd.DataFrame(x), censored=Censoring(upper={"day": later.astype("M8[ns]")}))
    assert_allclose(found, boxes(X, censored=Censoring(upper={0: UPPER[:, 0]})))
    with pytest.raises(ValueError, match="upper ends of column 'day' are not of its own type"):
        jc.fit(x, censored=Censoring(upper={"day": UPPER[:, 0]}))


@pytest.mark.parametrize("censored", KINDS)
def test_weights_are_frequencies_and_tracing_changes_nothing(censored):
    x = np.where(GAPS, np.nan, X)
    expected = boxes(x, censored=censored, weights=COUNTS, nan_policy="keep")
    rows = np.repeat(np.arange(N), COUNTS)[:128]
    counts = np.bincount(rows, minlength=N)
    repeated = jax.tree.map(lambda mask: mask[rows], censored)
    assert_allclose(
        boxes(x, censored=censored, weights=counts, nan_policy="keep")[:, rows],
        boxes(x[rows], censored=repeated, nan_policy="keep"),
        atol=1e-6,
    )

    def traced(x, censored):
        return boxes(x, censored=censored, weights=COUNTS, nan_policy="keep")

    batch = np.stack([x, np.where([True, False], np.nan, x)])
    good, faulty = np.asarray(jax.jit(jax.vmap(traced, (0, None)))(batch, censored))
    assert_allclose(good[:, COUNTS > 0], expected[:, COUNTS > 0], atol=1e-6)
    assert np.isnan(faulty).all()


@pytest.mark.parametrize(
    ("x", "censored"),
    [
        pytest.param(X, RIGHT, id="right"),
        pytest.param(X, EVERY_KIND, id="all"),
        pytest.param(np.where(GAPS, np.nan, X), RIGHT, id="gaps", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_boxes_are_differentiable_in_the_weights(x, censored):
    def total(weights):
        return jnp.sum(boxes(x, censored=censored, weights=weights, nan_policy="keep") ** 2)

    assert_derivative(total, COUNTS + 1.0, X[:, 0], step=1e-3, rtol=1e-3)


def test_a_complete_column_uses_all_its_rows():
    x = np.where(GAPS & np.array([False, True]), np.nan, X)
    found = boxes(x, nan_policy="keep")
    assert_allclose(found[..., 0], boxes(X)[..., 0], atol=1e-12)
    assert (np.array([[0.0, 1.0]]) == found[:, GAPS[:, 1], 1].T).all()
    ranks = pd.DataFrame(x).rank() / (pd.DataFrame(x).count() + 1)
    assert_allclose(jc.pseudo_obs(x, nan_policy="keep"), ranks)


def test_known_margins_and_rank_rules_keep_the_ranges():
    x, F = np.where(GAPS, np.nan, X), stats.norm.cdf
    lower, upper = boxes(x, censored=EVERY_KIND, nan_policy="keep", margins=[stats.norm()] * 2)
    assert_allclose(lower, np.where(GAPS | LEFT, 0, F(X)))
    assert_allclose(upper, np.where(GAPS | RIGHT, 1, F(UPPER)))
    wide, points = (boxes(X, censored=RIGHT, margins=rule) for rule in ("interval", "rank/n"))
    assert_allclose(points[0], np.where(RIGHT, wide[0], wide[1]))


def test_the_atoms_of_a_margin_are_its_masses():
    lost = RIGHT | (X.max(axis=0, keepdims=True) == X)
    table = read(X, None, "raise", boxes=True, censored=lost)
    masses = row_masses(table.spans.home[:, 1], table.masses[:, 1], np.ones(N))
    F = stats.ecdf(stats.CensoredData.right_censored(X[:, 1], lost[:, 1])).cdf.evaluate
    assert_allclose((X[:, 1] <= X[:, 1:]) @ masses / N, F(X[:, 1]))
    assert_allclose(table.masses[-1, 1] / N, 1 - F(99))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censored": RIGHT[:, 0]}, r"shape of the data, \(100, 2\).*\['a', 'b'\].*dict"),
        ({"censored": {"b": RIGHT[:5, 0]}}, "column 'b'.*each of the 100 rows"),
        ({"censored": {"c": RIGHT[:, 0]}}, "names the column 'c'"),
        ({"censored": {"b": np.ones(N, bool)}}, "Column 'b' is wholly censored.*leave"),
        ({"censored": Censoring(left={"a": np.ones(N, bool)})}, "Column 'a' is wholly censored"),
        ({"censored": -RIGHT.astype(int)}, "holds -1.*column 'a'.*Censoring"),
        ({"censored": Censoring(RIGHT, RIGHT)}, "contradicts itself"),
        ({"censored": Censoring(upper={"b": X[:, 1] - 1})}, "column 'b' contradicts.*row 0"),
        ({"margins": [stats.norm(), stats.norm]}, "column 'b' is the SciPy family norm"),
        ({"nan_policy": "drop"}, '"raise", "omit" or "keep"'),
    ],
)
def test_faulty_censoring_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jc.fit(pd.DataFrame(X, columns=["a", "b"]), Boxes(), **options)


@pytest.mark.parametrize("nan_policy", ["raise", "omit", "keep"])
def test_a_wholly_missing_column_is_named(nan_policy):
    with pytest.raises(ValueError, match=r"Column 'b' is wholly missing.*Leave it out"):
        jc.fit({"a": X[:, 0], "b": np.full(N, np.nan)}, nan_policy=nan_policy)


def test_an_estimator_that_spreads_its_rows_says_so():
    series, x = jc.Series(jc.Legendre(4), valid=False), np.where(GAPS, np.nan, X)
    with pytest.raises(ValueError, match="Series cannot use censored values"):
        jc.estimation.compare(X, [series], jax.random.key(0), censored=RIGHT)
    with pytest.raises(ValueError, match=r'Series cannot use gaps.*"omit"'):
        jc.fit(x, series, nan_policy="keep")
    assert jc.fit(X, series, nan_policy="keep", censored=np.zeros_like(RIGHT)).converged


@pytest.mark.parametrize("steepness", [0, 2, 100])
def test_gaps_that_depend_on_other_columns_leave_the_margin_unbiased(steepness):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(4000, 3)) @ np.array([[1, 0, 0.5], [0, 1, -0.5], [0, 0, 0.5**0.5]])
    gone = steepness * ((z[:, 0] - z[:, 1]) / 2**0.5 - 0.5) > rng.logistic(size=4000)
    x = np.c_[z[:, :2], np.where(gone, np.nan, z[:, 2])]
    error = boxes(x, nan_policy="keep")[1, ~gone, 2] - stats.norm.cdf(z[~gone, 2])
    plain = jc.pseudo_obs(x, nan_policy="keep")[~gone, 2] - stats.norm.cdf(z[~gone, 2])
    # The first bound is Kolmogorov's, at 5%, for the 2,700 values that are left.
    assert np.abs(error).max() < max(0.026, np.abs(plain).max() / 3)
