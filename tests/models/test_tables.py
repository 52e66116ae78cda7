"""`Joint.fit` on frames as users have them."""

import datetime
import decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcop as jc
from jaxcop.estimation import Censoring, Estimator
from jaxcop.models import EmpiricalMargin, Joint
from tests.support import random_copula

KEY = jax.random.key(0)
N = 300
Z = np.random.default_rng(0).normal(size=(2, N))
CODES = np.digitize(Z[0] + Z[1] / 2, [-0.5, 0.6])
WORDS = np.array(["pear", "apple", "quince"])[CODES].tolist()
PAIR = random_copula(jc.Legendre(3), jc.Spline([0.4]))


class Given(Estimator):
    """Spares the tests of reading and of margins a fit, and shares their compiled draws."""

    uses_boxes = True

    def estimate(self, sample):
        return jc.Fit(PAIR, np.True_, sample.nobs, {})


def fit(x, **options):
    return Joint.fit(x, Given(), **options)


def days(zone=None):
    return pd.date_range("2021-01-01", periods=N, tz=zone)


def pandas_columns():
    ordered = pd.CategoricalDtype(["quince", "fig", "pear", "apple"], ordered=True)
    return {
        "str": pd.Series(WORDS),
        "object": pd.Series(WORDS, dtype=object),
        "string": pd.Series(WORDS, dtype="string"),
        "python": pd.Series(WORDS, dtype="string[python]"),
        "sparse": pd.Series(CODES / 2, dtype=pd.SparseDtype(float, 0.0)),
        "unordered": pd.Series(WORDS, dtype=pd.CategoricalDtype(ordered.categories)),
        "ordered": pd.Series(WORDS, dtype=ordered),
        "intervals": pd.Series(pd.cut(Z[0], 3)),
        "Int16": pd.Series(CODES, dtype="Int16"),
        "boolean": pd.Series(CODES > 0, dtype="boolean"),
        "float32": pd.Series(Z[0], dtype="float32"),
        "zone": pd.Series(days("America/New_York")),
        "offset": pd.Series(days("+05:30")).dt.as_unit("s"),
        "duration": pd.Series(pd.to_timedelta(CODES, "D")),
        "period": pd.Series(days().to_period("M")),
        "dates": pd.Series(days().date),
        "times": pd.Series([datetime.time(8 + code) for code in CODES]),
        "decimals": pd.Series([decimal.Decimal(int(code)) / 4 for code in CODES]),
        "arrow": pd.Series(pd.arrays.ArrowExtensionArray(pa.array(days("Asia/Tokyo")))),
    }


def polars_columns():
    return {
        "String": pl.Series(WORDS),
        "Categorical": pl.Series(WORDS, dtype=pl.Categorical),
        "Enum": pl.Series(WORDS, dtype=pl.Enum(["quince", "fig", "pear", "apple"])),
        "Int128": pl.Series(CODES, dtype=pl.Int128),
        "UInt8": pl.Series(CODES, dtype=pl.UInt8),
        "Boolean": pl.Series(CODES > 0),
        "Date": pl.Series(list(days().date)),
        "Time": pl.Series([datetime.time(8 + code) for code in CODES]),
        "Datetime": pl.Series(days("Europe/Paris").as_unit("ms")),
        "Decimal": pl.Series([decimal.Decimal(int(code)) / 4 for code in CODES]),
        "Categories": pl.Series(WORDS, dtype=pl.Categorical(pl.Categories("a", "b", pl.UInt8))),
    }


def arrow_columns():
    quarters = [decimal.Decimal(int(code)) / 4 for code in CODES]
    return {
        "large_string": pa.array(WORDS, pa.large_string()),
        "dictionary": pa.array(WORDS).dictionary_encode(),
        "ranked": pa.DictionaryArray.from_arrays(CODES.astype("i1"), [30, 10, 20], ordered=True),
        "int32": pa.array(CODES, pa.int32()),
        "bool": pa.array(CODES > 0),
        "date32": pa.array(days().date),
        "time64": pa.array([datetime.time(8 + code) for code in CODES]),
        "timestamp": pa.array(days("Europe/Paris").as_unit("s")),
        "-03:30": pa.array(days().as_unit("us")).cast(pa.timestamp("us", "-03:30")),
        "view": pa.array(WORDS, pa.string_view()),
        "runs": pa.array(CODES.tolist(), pa.run_end_encoded(pa.int16(), pa.int8())),
        **{
            f"decimal{bits}": pa.array(quarters, getattr(pa, f"decimal{bits}")(5, 2))
            for bits in (32, 64, 128, 256)
        },
    }


LIBRARIES = {
    pd.DataFrame: pandas_columns(),
    pl.DataFrame: polars_columns(),
    pa.table: arrow_columns(),
}
FRAMES = {
    name: build({"a": column, "b": Z[1]})
    for build, columns in LIBRARIES.items()
    for name, column in columns.items()
}


def types(frame):
    return frame.dtypes.to_dict() if isinstance(frame, pd.DataFrame) else frame.schema


def listed(frame):
    return frame["a"].to_pylist() if isinstance(frame, pa.Table) else frame["a"].to_list()


def with_gaps(frame, gaps):
    if isinstance(frame, pd.DataFrame):
        nullable = frame.assign(a=frame["a"].mask(gaps))
        return nullable.set_axis(np.arange(N)[::-1] // 2)
    if isinstance(frame, pl.DataFrame):
        return frame.with_columns(a=pl.when(~pl.Series(gaps)).then("a"))
    column = frame["a"]
    if pa.types.is_dictionary(column.type):
        return frame.set_column(0, "a", column.take(pa.array(np.arange(N), mask=gaps)))
    values = [None if gap else x for x, gap in zip(column.to_pylist(), gaps, strict=True)]
    return frame.set_column(0, "a", pa.array(values, column.type))


@pytest.mark.parametrize("name", FRAMES)
def test_draws_come_back_as_the_same_kind_of_frame(name, tmp_path):
    frame = FRAMES[name]
    joint = fit(frame)
    if name != "intervals":
        jc.save(tmp_path / "joint.jaxcop", joint)
        joint = jc.load(tmp_path / "joint.jaxcop")
    drawn = joint.sample(KEY, N, as_frame=True)
    assert type(drawn) is type(frame) and types(drawn) == types(frame)
    assert name == "float32" or set(listed(drawn)) <= set(listed(frame))
    assert len(set(listed(drawn))) > 1
    assert_allclose(joint.logpdf(drawn), joint.logpdf(joint.sample(KEY, N)))
    assert np.isfinite(joint.logpdf(frame)).all()


@pytest.mark.parametrize("name", FRAMES)
def test_filling_keeps_the_frame_and_all_that_was_known(name):
    gaps = np.arange(N) % 10 == 0
    holed = with_gaps(FRAMES[name], gaps)
    filled = fit(FRAMES[name]).fill(holed, KEY)
    assert type(filled) is type(holed) and types(filled) == types(holed)
    assert not pd.isna(listed(filled)).any() and pd.isna(listed(holed)).sum() == 30
    assert_array_equal(*(np.array(listed(x), object)[~gaps] for x in (filled, holed)))
    assert_array_equal(filled["b"], holed["b"])
    assert not isinstance(holed, pd.DataFrame) or filled.index.equals(holed.index)


def test_lazy_frames_and_record_batches_are_collected():
    frame = FRAMES["String"]
    expected = fit(frame).logpdf(frame)
    for table in frame.lazy(), frame.to_arrow().to_batches()[0]:
        assert_array_equal(fit(table).logpdf(table), expected)


@pytest.mark.parametrize("unit", ["M8[M]", "M8[s]", "m8[D]"])
def test_polars_takes_the_draws_of_any_unit_of_time(unit):
    joint = fit({"a": np.arange(N).astype(unit), "b": Z[1]})
    drawn = pl.DataFrame(joint.sample(KEY, N))["a"].to_numpy()
    assert_array_equal(drawn, joint.margins[0].quantile(PAIR.sample(KEY, N)[:, 0]))


@pytest.mark.slow
def test_each_pattern_of_gaps_gets_its_own_conditional_law():
    copula = random_copula(jc.Legendre(2), jc.Legendre(3), jc.Legendre(2))
    laws = {"a": stats.norm(), "b": EmpiricalMargin.fit(CODES), "c": stats.expon()}
    joint, nan = Joint(copula, laws), np.nan
    rows = np.array([[nan, 2, 0.1], [1.5, nan, nan], [nan, nan, nan], [0.2, 1, 3.0], [nan, 0, nan]])
    filled = joint.fill(rows)
    for row, found in zip(rows[[0, 1, 4]], filled[[0, 1, 4]], strict=True):
        known = {name: x for name, x in zip(laws, row, strict=True) if not np.isnan(x)}
        assert_allclose(found, list(joint.conditional_quantile(0.5, known).values()))
    assert_allclose(filled[2:4], [[0, 1, np.log(2)], rows[3]], atol=1e-12)
    assert np.isnan(rows[0, 0])
    with pytest.warns(UserWarning, match=r"'c' is outside the support.*row 0"):
        assert np.isfinite(joint.fill(rows * [1, 1, -1])).all()


@pytest.mark.slow
def test_filling_is_the_same_under_jit():
    joint = fit({"a": Z[0], "b": CODES}, tails="pareto")
    table = {"a": np.array([np.nan, 9.0, 0.1]), "b": np.array([2.0, np.nan, 1])}
    jax.tree.map(assert_allclose, jax.jit(Joint.fill)(joint, table), joint.fill(table))


@pytest.mark.slow
def test_a_missing_label_gets_the_likeliest_one_and_not_the_median():
    margin = EmpiricalMargin.fit(["a"] * 40 + ["b"] * 25 + ["c"] * 35)
    joint = Joint(jc.families.fgm(0.9), {"label": margin, "x": stats.uniform()})
    table = {"label": [None] * 3, "x": [0.05, 0.48, 0.95]}
    assert joint.fill(table)["label"].tolist() == ["a", "a", "c"]


def test_labels_are_ordered_by_what_goes_with_them():
    labels = fit({"fruit": WORDS, "x": Z[0]}).margins[0].units.labels
    assert labels in (("pear", "apple", "quince"), ("quince", "apple", "pear"))


def test_more_labels_than_a_polygon_has_corners_are_all_kept():
    labels = np.repeat([f"shop {k}" for k in range(400)], np.arange(400) % 3 + 2)
    found = np.exp(EmpiricalMargin.fit(labels).logpdf(np.unique(labels)))
    assert_allclose(found, np.unique(labels, return_counts=True)[1] / len(labels))


def test_constant_columns_ride_along():
    frame = pd.DataFrame(
        {"site": "Oslo", "a": Z[0], "rate": 0.25, "b": CODES, "day": days("UTC")[0]}
    )
    joint, plain = fit(frame), fit(frame[["a", "b"]])
    assert (joint.dim, joint.copula.dim) == (5, 2)
    drawn = joint.sample(KEY, N, as_frame=True)
    pd.testing.assert_frame_equal(drawn.drop(columns=["a", "b"]), frame.drop(columns=["a", "b"]))
    pd.testing.assert_frame_equal(drawn[["a", "b"]], plain.sample(KEY, N, as_frame=True))
    assert_allclose(joint.logpdf(frame), plain.logpdf(frame))
    assert_allclose(joint.cdf(frame), plain.cdf(frame))
    assert not joint.cdf(frame.assign(rate=0.2)).any() and not joint.pdf(frame.assign(rate=1)).any()
    assert_allclose(joint.margin("b", "rate", "a").logpdf(frame), plain.logpdf(frame))
    alone = joint.margins[1].logpdf(Z[0])
    for lonely in joint.margin("site", "a", "rate"), fit(frame[["site", "a", "rate"]]):
        assert_allclose(lonely.logpdf(frame), alone)
    with pytest.raises(ValueError, match=r"'rate'.*outside the support"):
        joint.conditional_sample(KEY, {"rate": 0.3})


def test_local_dates_stay_on_the_local_clock():
    # São Paulo's clocks skipped midnight on 15 October 2017.
    dates = pd.date_range("2017-06-01", periods=N).tz_localize(
        "America/Sao_Paulo", nonexistent="shift_forward"
    )
    margin = EmpiricalMargin.fit(dates)
    found = pd.to_datetime(margin.quantile(np.linspace(0, 1, 5000)), utc=True)
    assert set(found) == set(dates)
    assert_allclose(np.exp(margin.logpdf(dates)).sum(), 1)
    forms = "2017-12-01", datetime.date(2017, 12, 1), np.datetime64("2017-12-01T02"), dates[183]
    assert {float(margin.logpdf(day)) for day in forms} == {float(margin.logpdf(dates)[183])}


def test_censoring_reaches_the_margins():
    times, cut = np.array([1.0, 2, 2, 3, 4, 5, 5, 6]), np.array([0, 0, 1, 1, 0, 0, 0, 1], bool)
    expected = stats.ecdf(stats.CensoredData.right_censored(times, cut)).cdf.evaluate(times[:-1])
    table = {"fixed": np.ones(8), "t": np.tile(times, 1), "x": Z[0, :8]}
    weights = np.full(8, 10)
    for mask in {"t": cut}, np.c_[cut & False, cut, cut & False]:
        assert_allclose(
            fit(table, censored=mask, weights=weights).margins[1].cdf(times[:-1]), expected
        )
    mirrored = table | {"t": -times}
    left = fit(mirrored, censored=Censoring(left={"t": cut}), weights=weights).margins[1]
    turnbull = stats.ecdf(stats.CensoredData.right_censored(times - cut / 2, cut))
    assert_allclose(left.cdf(-times - 0.5)[:-1], turnbull.sf.evaluate(times[:-1]), atol=1e-3)


def test_intervals_of_time_may_come_in_another_unit():
    start = np.datetime64("2024-01-01") + np.arange(8) // 2 * 7
    end = (start + 7).astype("M8[s]")
    table = {"label": list("abababab"), "seen": start}
    joint = fit(table, censored=Censoring(upper={"seen": end}), weights=np.full(8, 10))
    assert_allclose(joint.margins[1].cdf(end[::2]), [0.25, 0.5, 0.75, 1], atol=1e-3)


def test_a_complete_column_keeps_all_its_rows():
    table = {"a": np.where(Z[1] > 1, np.nan, Z[0]), "b": Z[1]}
    kept, omitted = (fit(table, nan_policy=policy).margins[1] for policy in ("keep", "omit"))
    assert_allclose(kept.cdf(Z[1]), EmpiricalMargin.fit(Z[1]).cdf(Z[1]), atol=1e-9)
    assert omitted.quantile(1.0) < 1 < kept.quantile(0.9)


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ([f"C-{k:04}" for k in range(N)], {}, "identifiers.*Leave the column out"),
        ([f"{x:.1f}".replace(".", ",") for x in Z[0]], {}, "numbers as text.*decimal="),
        (["1,5", "2"] * (N // 2), {}, "numbers as text, such as '1,5'"),
        (["?", *(f"{x:,.0f} €" for x in 1e4 * Z[0, 1:])], {}, r"numbers as text.*beside '\?'"),
        (list(days().strftime("%d/%m/%Y")), {}, "dates as text.*to_datetime"),
        (list(days().strftime("%d %b %Y")), {}, "dates as text"),
        ([None] * N, {"nan_policy": "keep"}, "wholly missing.*Leave it out"),
        (np.full(N, np.nan), {"nan_policy": "omit"}, "wholly missing"),
        (Z[0], {"censored": {"a": np.ones(N, bool)}}, "wholly censored"),
        (np.ones(N), {"censored": {"a": np.ones(N, bool)}}, "wholly censored"),
        (Z[0], {"censored": {"a": np.ones(3, bool)}}, "one entry for each"),
        (WORDS, {"censored": {"a": CODES == 0}}, "cannot be censored"),
        (WORDS, {"margins": {"a": stats.poisson(1)}}, "without an order"),
        (Z[0], {"bounds": {"a": (0, None)}}, "leaves its bounds"),
    ],
)
def test_a_faulty_column_is_named_with_the_fix(column, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        fit({"a": column, "b": Z[1]}, **options)
    assert "'a'" in str(caught.value)


def test_a_new_label_has_probability_zero_and_fills_as_a_gap():
    joint = fit({"fruit": WORDS, "x": Z[1]})
    assert joint.logpdf({"fruit": "fig", "x": 0.0}) == -np.inf
    with pytest.warns(UserWarning, match="as if it were unknown"):
        filled = joint.fill({"fruit": ["fig", None], "x": [None, None]})
    assert filled["fruit"][0] == "fig" and filled["x"][0] == filled["x"][1]


def test_a_file_that_was_misread_is_noticed():
    with pytest.raises(ValueError, match="separator ';'"):
        fit(pd.DataFrame({"a;b": ["1;2", "3;4"]}))
    with pytest.warns(UserWarning, match="' pear' and 'pear'"):
        fit({"a": [" pear", *WORDS[1:]], "b": Z[1]})


def test_text_that_only_looks_odd_is_taken():
    for column in ["1", "2", "3+"] * (N // 3), pd.Categorical(["0150", "5003"] * (N // 2)):
        assert set(fit({"a": column, "b": Z[1]}).sample(KEY, N)["a"]) == set(column)


def test_an_impossible_condition_is_refused_or_nan():
    sizes = pd.Categorical(np.where(Z[0] > 0, "L", "S"), ["S", "M", "L"], ordered=True)
    joint, words = fit({"size": sizes, "x": Z[1]}), fit({"fruit": WORDS, "x": Z[1]})
    foreign = Joint(PAIR, [stats.expon(), stats.poisson(2.0)])
    faults = [
        (joint, {"size": "M"}, "'size'.*never occurred"),
        (joint, {"x": [0.0, -50.0]}, "'x'.*-50.0 is outside.*pareto"),
        (words, {"fruit": slice("apple", None)}, "no order"),
        (words, {"fruit": ["pear", "fig"]}, "'fig' never occurred"),
        (foreign, {0: -1.0}, "outside the support"),
        (foreign, {1: 2.5}, "outside the support"),
    ]
    for model, given, message in faults:
        with pytest.raises(ValueError, match=message):
            model.conditional_quantile(0.5, given)
    extremes = np.array([Z[1].min(), Z[1].max()]) * (1 + 5e-8)
    assert len(joint.conditional_quantile(0.5, {"x": extremes})["size"]) == 2
    traced = jax.jit(lambda x: joint.conditional_quantile(0.5, {"x": x}))(np.array([0.0, -50.0]))
    assert np.isnan(traced["size"]).tolist() == [False, True]


def test_a_number_between_those_that_occurred_is_a_condition():
    joint = fit({"age": np.round(45 + 10 * Z[0]).astype(int), "x": Z[0] + Z[1]})
    low, middle, high = joint.conditional_quantile(0.5, {"age": np.array([49, 50.5, 52])})["x"]
    assert min(low, high) < middle < max(low, high)


def test_round_prices_keep_a_density():
    prices = 100 * np.round(stats.norm(400, 50).rvs(2000, random_state=0) * 10)
    margin, law = jc.models.EmpiricalMargin.fit(prices), stats.norm(400_000, 50_000)
    assert_allclose(margin.logpdf([400_000.0, 400_012.5]), law.logpdf(400_000), atol=0.4)


def test_a_fitted_family_allows_for_gaps_that_depend_on_another_column():
    rng = np.random.default_rng(0)
    x, y = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 4000).T
    table = {"x": x, "y": np.where(rng.random(4000) < 0.6 * stats.norm.cdf(x), np.nan, y)}
    joint = Joint.fit(table, jc.reference.Gaussian, margins={"y": stats.norm}, nan_policy="keep")
    assert np.nanmean(table["y"]) < y.mean() - 0.12
    assert abs(joint.margins[1].mean() - y.mean()) < 0.04


def test_values_of_continuous_columns_condition_exactly():
    margin = jc.models.EmpiricalMargin.fit(Z[0])
    joint = Joint(jc.reference.Gaussian(0.5, dim=3), [margin] * 3)
    draws = joint.conditional_sample(KEY, {0: 0.3, 2: -0.2}, 3000)[:, 1]
    assert len(np.unique(draws)) == 3000  # A pool would repeat some.
