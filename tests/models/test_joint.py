import datetime

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.models import EmpiricalMargin, Joint
from tests.support import assert_derivative, density, factor_copula, gauss, random_copula

KEY = jax.random.key(0)
COPULA = random_copula(jc.Legendre(3), jc.Spline([0.4]))
CELLS = jc.estimation.EmpiricalCheckerboard(4)
GRADES = ["low", "mid", "high"]


def table(n=400):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(4, n)) + 2 * rng.normal(size=n)
    return pd.DataFrame(
        {
            "reading": 1e9 + z[0] / 100,
            "day": pd.Timestamp("2024-06-01", tz="UTC") + pd.to_timedelta((50 * z[1]).round(), "D"),
            "grade": pd.Categorical.from_codes(np.digitize(z[2], [-1, 1]), GRADES, ordered=True),
            "serial": 2**60 + (1000 * z[3]).astype(int),
        }
    )


@pytest.mark.parametrize(
    "margins",
    [
        lambda: [stats.expon(scale=2), stats.norm(1, 3)],
        lambda: [dist.Exponential(0.5), stats.Normal(mu=1, sigma=3)],
    ],
)
def test_sklars_formulas(margins):
    joint, x = Joint(COPULA, margins()), np.array([[0.5, -2.0], [4.0, 3.0], [-1.0, 0.0]])
    laws = stats.expon(scale=2), stats.norm(1, 3)
    u = np.stack([law.cdf(column) for law, column in zip(laws, x.T, strict=True)], axis=1)
    expected = density(COPULA, u) * laws[0].pdf(x[:, 0]) * laws[1].pdf(x[:, 1])
    np.testing.assert_allclose(joint.pdf(x), expected)
    np.testing.assert_allclose(joint.cdf(x), COPULA.cdf(u))
    median = laws[0].ppf(COPULA.hinv2([0.5, laws[1].cdf(3.0)]))
    np.testing.assert_allclose(joint.conditional_quantile(0.5, {1: 3.0}), [median, 3.0])
    np.testing.assert_allclose(laws[1].cdf(joint.sample(KEY, 3)[:, 1]), COPULA.sample(KEY, 3)[:, 1])


@pytest.mark.parametrize("count", [stats.binom(3, 0.4), stats.Binomial(n=3, p=0.4)])
def test_a_discrete_margin_averages_the_copula_over_its_atom(count):
    joint = Joint(COPULA, {"count": count, "size": stats.uniform(0, 2)})
    ends = stats.binom(3, 0.4).cdf([0, 1])
    expected = np.diff(COPULA.hfunc2(np.c_[ends, [0.3, 0.3]]))[0] / 2
    np.testing.assert_allclose(joint.pdf({"size": 0.6, "count": 1}), expected)
    size = joint.conditional_quantile(0.7, {"count": 1})["size"]
    share = COPULA.probability([ends[0], 0], [ends[1], size / 2]) / np.diff(ends)[0]
    np.testing.assert_allclose(share, 0.7)


def test_a_mixed_density_on_a_factor_copula_integrates_to_one():
    rng = np.random.default_rng(0)
    margins = [EmpiricalMargin.fit(rng.integers(0, 3, 50)), stats.bernoulli(0.3), stats.uniform()]
    v, weights = gauss(points=3)
    x = np.stack(np.meshgrid(range(3), range(2), v, indexing="ij"), axis=-1)
    np.testing.assert_allclose(
        np.sum(np.asarray(Joint(factor_copula(3), margins).pdf(x)) * weights), 1
    )


@pytest.mark.slow
def test_numpyro_margins_under_jit_vmap_and_grad():
    def score(theta):
        joint = Joint(COPULA, {"b": dist.LogNormal(theta[0]), "a": dist.Normal(0.0, theta[1])})
        rows = joint.conditional_sample(KEY, {"a": theta[2]}, 2)
        return jax.jit(jax.vmap(Joint.logpdf, (None, 0)))(joint, rows).sum()

    assert_derivative(score, np.array([0.2, 1.5, 0.7]), np.array([1.0, -2.0, 0.5]))


def test_numpyro_margins_without_a_quantile_function_are_searched():
    def draw(rate):
        return Joint(COPULA, [dist.Gamma(0.3, rate), dist.Poisson(2.0)]).sample(KEY, 50)

    with jax.numpy_dtype_promotion("standard"):
        x, slope = jax.jit(lambda rate: jax.jvp(draw, (rate,), (1.0,)))(2.0)
    u = COPULA.sample(KEY, 50)
    np.testing.assert_allclose(x[:, 0], stats.gamma(0.3, scale=0.5).ppf(u[:, 0]))
    np.testing.assert_array_equal(x[:, 1], stats.poisson(2.0).ppf(u[:, 1]))
    np.testing.assert_allclose(slope[:, 0], -x[:, 0] / 2)


def test_a_table_comes_back_in_its_own_types_with_x64_off():
    data = table()
    with jax.enable_x64(False):
        joint = Joint.fit(data, CELLS)
        new = pd.DataFrame(joint.sample(KEY, 4000))
        assert np.isfinite(joint.logpdf(new)).all() and np.isfinite(joint.logpdf(data)).all()
        given = joint.conditional_sample(
            KEY, {"grade": "high", "day": slice("2024-07-01", None)}, 500
        )
        with pytest.raises(ValueError, match="outside jit"):
            jax.eval_shape(joint.sample, KEY)
    assert list(new) == list(data) and new["serial"].dtype == np.int64
    assert (new["day"] == new["day"].dt.normalize()).all()
    assert new["reading"].nunique() > 3900 and (new["serial"] % 2).nunique() == 2
    for name, origin in (("reading", 1e9), ("serial", 2**60)):
        assert stats.ks_2samp(new[name] - origin, data[name] - origin).statistic < 0.04
    shares = [frame["grade"].value_counts(normalize=True)[GRADES] for frame in (new, data)]
    np.testing.assert_allclose(*shares, atol=0.03)
    assert set(given["grade"]) == {"high"} and given["day"].min() >= np.datetime64("2024-07-01")
    assert np.median(given["reading"]) > data["reading"].quantile(0.7)


def test_every_form_of_a_table_gives_the_same_model():
    data = table()
    days = data["day"].dt.tz_localize(None).to_numpy()
    columns = {name: data[name].to_numpy() for name in data} | {"day": days.astype("M8[D]")}
    frame = pl.DataFrame(columns | {"grade": pl.Series(list(data["grade"]), dtype=pl.Enum(GRADES))})
    with jax.enable_x64(False):
        ours, theirs = Joint.fit(data, CELLS), Joint.fit(frame, CELLS)
        np.testing.assert_array_equal(ours.logpdf(frame), theirs.logpdf(data))
    moments = "2024-06-03", datetime.date(2024, 6, 3), pd.Timestamp("2024-06-03 02:00+02:00")
    for margin in ours.margins[1], theirs.margins[1]:
        assert {float(margin.cdf(x)) for x in moments} == {
            float(margin.cdf(np.datetime64("2024-06-03")))
        }
    assert ours.margin("serial", "day").names == ("serial", "day")


@pytest.mark.slow
def test_a_traced_fit_is_the_concrete_one():
    x = np.random.default_rng(0).normal(size=(2, 200, 2))
    x[..., 1] = np.maximum(x.sum(axis=-1), 0)

    def summary(x):
        joint = Joint.fit(x, CELLS)
        return joint.logpdf(x[:5]), joint.conditional_quantile(0.4, {1: 0.0})

    for found, expected in zip(jax.jit(jax.vmap(summary))(x), summary(x[1]), strict=True):
        np.testing.assert_allclose(found[1], expected, rtol=1e-9)


def test_a_continuous_margin_is_consistent_close_and_of_fixed_size():
    rng, law = np.random.default_rng(0), stats.t(3)
    small, margin = (EmpiricalMargin.fit(law.rvs(n, random_state=rng)) for n in (50, 100_000))
    assert small.knots.shape == margin.knots.shape
    q = np.r_[1e-3, rng.random(500), 1 - 1e-3]
    x = margin.quantile(q)
    np.testing.assert_allclose(margin.cdf(x), q, atol=1e-12)
    np.testing.assert_allclose(law.cdf(x), q, atol=0.005)
    np.testing.assert_allclose(law.cdf(x[0]), q[0], rtol=0.3)
    slope = (margin.cdf(x + 1e-7) - margin.cdf(x - 1e-7)) / 2e-7
    np.testing.assert_allclose(np.exp(margin.logpdf(x)), slope, rtol=1e-4)
    assert np.abs(margin.logpdf(x) - law.logpdf(x)).mean() < 0.05
    edges = np.array([-np.inf, 1e9, np.nan])
    np.testing.assert_array_equal(margin.cdf(edges), [0, 1, np.nan])
    np.testing.assert_array_equal(margin.logpdf(edges), [-np.inf, -np.inf, np.nan])


def test_atoms_keep_their_mass():
    rng = np.random.default_rng(0)
    x = np.maximum(rng.normal(size=1000), 0)
    np.testing.assert_allclose(np.exp(EmpiricalMargin.fit(x).logpdf(0.0)), np.mean(x == 0))
    assert EmpiricalMargin.fit(np.float32([0.1, 0.1, 0.7, 0.7])).cdf(0.1) == 0.5
    counts = 5 * rng.geometric(0.002, 1000) - 40
    margin, lattice = EmpiricalMargin.fit(counts), np.arange(counts.min() - 5, counts.max() + 6)
    masses = np.exp(margin.logpdf(lattice))
    np.testing.assert_allclose(masses.cumsum(), margin.cdf(lattice), atol=1e-12)
    assert masses.sum() == pytest.approx(1) and not masses[lattice % 5 != 0].any()


@pytest.mark.parametrize(
    "values",
    [
        np.array([False, True]),
        np.array([-128, 3, 127], np.int8),
        np.array([2**64 - 9, 2**64 - 4, 2**64 - 1], np.uint64),
        np.array([-0.1, 0.3, 7.0], np.float32),
        np.array([1, 2, 4], "m8[ms]"),
        np.datetime64("2024-01-01", "ns") + np.array([1, 2, 4]),
    ],
)
def test_discrete_values_return_exactly(values):
    margin = EmpiricalMargin.fit(np.repeat(values, 10))
    found = margin.quantile((np.arange(len(values)) + 0.5) / len(values))
    np.testing.assert_array_equal(found, values, strict=True)
    np.testing.assert_allclose(margin.logpdf(values), -np.log(len(values)), rtol=1e-6)


def test_weights_are_frequencies_and_missing_rows_are_gone():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=600), rng.integers(0, 3, 600)
    x[0], weights[0] = np.nan, 2
    weighted = EmpiricalMargin.fit(x, weights=weights, nan_policy="omit")
    repeated = EmpiricalMargin.fit(np.repeat(x, weights)[2:])
    jax.tree.map(np.testing.assert_array_equal, weighted, repeated)


def test_a_reference_copula_gives_the_multivariate_normal():
    joint = Joint(jc.reference.Gaussian(0.6), [stats.norm(), stats.norm()])
    expected = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).logpdf([0.3, -1.0])
    np.testing.assert_allclose(joint.logpdf([0.3, -1.0]), expected)
    np.testing.assert_allclose(joint.conditional_quantile(0.5, {0: 1.0}), [1.0, 0.6])


def test_faults_are_named():
    data = table()
    joint = Joint(COPULA, {name: EmpiricalMargin.fit(data[name]) for name in ("grade", "day")})
    scipy = Joint(COPULA, [stats.norm(), stats.norm()])
    faults = {
        "no column 'age'": lambda: joint.conditional_sample(KEY, {"age": 3}),
        "'grade'.*not one of the categories": lambda: joint.conditional_sample(
            KEY, {"grade": "top"}
        ),
        "'day'.*holds datetime64": lambda: joint.conditional_sample(KEY, {"day": 2024}),
        "probability zero": lambda: joint.conditional_sample(KEY, {"day": slice("2099", None)}),
        r"\['day'\] are missing": lambda: joint.logpdf({"grade": "low"}),
        "2 margins": lambda: Joint(COPULA, [stats.norm()]),
        "needs a method cdf": lambda: Joint(COPULA, [stats.norm(), 3]),
        "computes with NumPy": lambda: jax.eval_shape(scipy.logpdf, jnp.zeros(2)),
        "different names": lambda: Joint.fit(data.set_axis(list("aabc"), axis=1)),
        "Convert them to floats": lambda: EmpiricalMargin.fit([2**70, 2**71, 5]),
        "at most 256": lambda: EmpiricalMargin.fit(data["reading"], discrete=True),
    }
    for message, fault in faults.items():
        with pytest.raises(ValueError, match=message):
            fault()
