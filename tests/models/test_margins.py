"""Empirical margins with heaps, gaps and tails, and SciPy's families fitted as margins."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxcop as jc
from jaxcop.estimation import Censoring
from jaxcop.models import EmpiricalMargin, Joint
from tests.models.test_tables import PAIR, fit


def draws(law, n=2000, seed=0):
    return law.rvs(n, random_state=np.random.default_rng(seed))


def pareto(x, **options):
    return EmpiricalMargin.fit(x, tails="pareto", **options)


@pytest.mark.parametrize("zeros", [20, 4800])
def test_amounts_among_zeros_stay_continuous(zeros):
    x = np.r_[np.zeros(zeros), 5000 + draws(stats.lognorm(1, scale=3000), 200)]
    margin = EmpiricalMargin.fit(x)
    assert_allclose(np.exp(margin.logpdf(0.0)), zeros / len(x))
    assert margin.cdf(5000.0) - margin.cdf(0.0) < 1 / len(x)
    new = margin.quantile(1 - np.linspace(0.01, 0.99, 500) * 200 / len(x))
    assert np.isin(new, x).mean() < 0.05 and stats.ks_2samp(new, x[zeros:]).statistic < 0.06


@pytest.mark.parametrize(("n", "modes"), [(100, 2), (1000, 7), (30_000, 12)])
def test_gaps_between_modes_stay_empty(n, modes):
    centres = 30.0 * np.arange(modes)
    margin = EmpiricalMargin.fit(draws(stats.norm(), n) + np.resize(centres, n))
    assert np.all(margin.cdf(centres[1:] - 6) - margin.cdf(centres[:-1] + 6) < 1 / n)


def test_whole_floats_stay_whole_and_floats():
    x = 5 * np.round(draws(stats.norm(1000, 300)))
    margin = EmpiricalMargin.fit(np.r_[np.nan, x], nan_policy="omit")
    q = np.linspace(0, 1, 999)
    assert margin.quantile(q).dtype == np.float64
    assert_allclose(margin.quantile(q), EmpiricalMargin.fit(x.astype(int)).quantile(q))
    assert not np.any(margin.quantile(q) % 5)
    # Floats may measure something continuous, so a value off the lattice keeps a density.
    assert margin.logpdf(5001.0) == margin.logpdf(5000.0) > -np.inf


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.5])
def test_the_tail_is_near_the_maximum_likelihood_fit(shape):
    x = draws(stats.genpareto(shape), 20_000)
    tail = pareto(x).tails[1]
    xi, _, sigma = stats.genpareto.fit(x[x > tail.threshold] - tail.threshold, floc=0)
    assert_allclose([tail.shape, tail.scale / sigma], [xi, 1], atol=0.03)
    assert_allclose(tail.mass, np.mean(x > tail.threshold), rtol=0.05)


@pytest.mark.parametrize(
    ("law", "bounds"),
    [
        (stats.t(3), None),
        (stats.norm(1e9), None),
        (stats.uniform(), None),
        (stats.gamma(0.5), (0, None)),
        (stats.beta(2, 1), (0, 1)),
        (stats.truncpareto(1.5, 500), (1, 500)),
    ],
)
def test_a_margin_with_tails_is_a_distribution_within_its_bounds(law, bounds):
    margin = pareto(draws(law), bounds=bounds)
    assert np.isfinite(margin.logpdf(draws(law, 50_000, seed=1))).all()
    q = np.r_[1e-4, 0.003, 0.03, 0.5, 0.97, 0.997, 1 - 1e-6]
    x = margin.quantile(q)
    assert_allclose(np.minimum(margin.cdf(x) / q, margin.sf(x) / (1 - q)), 1, rtol=1e-4)
    assert_allclose(np.minimum(law.cdf(x), law.sf(x))[[1, -2]], 0.003, atol=0.002)
    for a, b in x[:2], x[-2:]:
        mass = integrate.quad(lambda x: np.exp(margin.logpdf(x)), a, b, limit=200, epsrel=1e-5)[0]
        assert_allclose(mass, margin.cdf(b) - margin.cdf(a), rtol=1e-3)
    low, high = (-np.inf, np.inf) if bounds is None else (bounds[0], bounds[1] or np.inf)
    assert margin.quantile([0, 1]).tolist() == [low, high]
    assert margin.cdf([low, high]).tolist() == [0, 1]
    assert np.all(margin.logpdf([low - 1e-3, high + 1e-3]) == -np.inf)


@pytest.mark.parametrize("law", [stats.poisson(3), stats.nbinom(3, 0.01)])
def test_the_tails_of_a_count_stay_on_its_lattice(law):
    x = draws(law).astype(np.uint16)
    margin, lattice = pareto(x), np.arange(-3, 2**16)
    masses = np.exp(margin.logpdf(lattice))
    assert_allclose(masses.cumsum(), margin.cdf(lattice), atol=1e-5)
    assert masses[:3].sum() == 0 and masses[lattice == x.max() + 2] > 0
    assert margin.quantile([0.0, 1.0]).tolist() == [0, 2**16 - 1]


def test_a_heap_at_an_end_gets_no_tail():
    x = np.clip(draws(stats.norm()), -1, None)
    margin = pareto(x)
    assert margin.quantile(0.0) == -1 and margin.quantile(1 - 1e-9) > x.max()
    assert_allclose(np.exp(margin.logpdf(-1.0)), np.mean(x == -1))
    assert pareto(np.resize([1, 2, 3], 60)).quantile([0, 1]).tolist() == [1, 3]


def test_a_tail_goes_on_past_a_limit_that_censors():
    law = stats.genpareto(0.3)
    x, limit = draws(law, 50_000), law.isf(0.005)
    margin = pareto(np.minimum(x, limit), censored=x > limit)
    assert_allclose(margin.sf([limit, law.isf(0.002)]), [0.005, 0.002], rtol=0.25)
    mirrored = pareto(-np.minimum(x, limit), censored=Censoring(left=x > limit))
    assert_allclose(mirrored.cdf(-2 * limit), margin.sf(2 * limit), rtol=0.02)


@pytest.mark.slow
def test_tails_are_the_same_when_traced_or_weighted(dtype):
    x, weights = draws(stats.t(4), 300).astype(dtype), np.arange(300) % 3
    q = np.array([1e-5, 0.01, 0.4, 0.999], dtype)

    def summary(x, weights):
        margin = pareto(x, weights=weights, bounds=(-50, None))
        return margin.quantile(q), margin.logpdf(100 * q), margin.sf(100 * q)

    expected = summary(np.repeat(x, weights), None)
    assert_allclose(summary(x, weights), expected, rtol=1e-5)
    assert_allclose(
        jax.jit(summary)(x, weights), expected, rtol=2e-3 if dtype is np.float32 else 1e-8
    )


@pytest.mark.slow
def test_tails_have_finite_derivatives():
    margin = pareto(draws(stats.gamma(2.0)), bounds=(0, None))
    x = np.array([0.05, 2.0, 7.0, 30.0])
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: -margin.sf(x))))(x)
    assert_allclose(slopes, np.exp(margin.logpdf(x)), rtol=1e-8)
    inverse = jax.jit(jax.vmap(jax.grad(margin.quantile)))(margin.cdf(x[:3]))
    assert_allclose(inverse * slopes[:3], 1, rtol=1e-6)


def fitted(x, family, **options):
    table = {"a": x, "b": np.arange(len(x))}
    return fit(table, margins={"a": family}, **options).margins[0]


def test_a_family_is_fitted_by_maximum_likelihood():
    x = draws(stats.gamma(3, scale=200), 300)
    assert_allclose(fitted(x, stats.norm).args, [x.mean(), x.std()])
    assert_allclose(
        fitted(x, stats.gamma, bounds={"a": (0, None)}).args, stats.gamma.fit(x, floc=0)
    )
    weights, counts = np.arange(300) % 3, np.round(x / 100)
    repeated = np.repeat(x, weights)
    assert_allclose(
        fitted(x, stats.norm, weights=weights).args, stats.norm.fit(repeated), rtol=1e-4
    )
    assert_allclose(fitted(counts, stats.poisson).args, counts.mean(), rtol=1e-5)
    assert_allclose(fitted(counts, stats.nbinom).mean(), counts.mean(), rtol=1e-4)


def test_a_family_is_fitted_to_censored_values():
    x = draws(stats.weibull_min(1.5, scale=2), 300)
    left, right, rough = x < 0.5, x > 3, (x > 1) & (x < 2)
    recorded = np.where(rough, 1.0, x.clip(0.5, 3))
    marks = Censoring({"a": right}, {"a": left}, {"a": np.where(rough, 2.0, np.nan)})
    found = fitted(recorded, stats.weibull_min, censored=marks, bounds={"a": (0, None)})
    exact, boxes = x[~(left | right | rough)], [[1, 2]] * rough.sum()
    data = stats.CensoredData(exact, left=recorded[left], right=recorded[right], interval=boxes)
    assert_allclose(found.args, stats.weibull_min.fit(data, floc=0), rtol=1e-3)


def test_a_family_is_no_margin_until_it_is_fitted():
    x = draws(stats.norm(), 50)
    for family in stats.norm, stats.gamma, stats.Normal:
        with pytest.raises(ValueError, match=r"is the family .*, not a distribution"):
            Joint(PAIR, [family, stats.norm()])
    Joint(
        PAIR, [stats.rv_histogram(np.histogram(x)), stats.rv_discrete(values=([0, 1], [0.5, 0.5]))]
    )
    faults = {
        "only .*poisson": lambda: fitted(np.arange(50), stats.binom),
        "impossible": lambda: fitted(x, stats.poisson),
        "beyond the bound -9": lambda: fitted(x, stats.norm, bounds={"a": (-9, None)}),
        "labels or times": lambda: fitted(np.arange(50).astype("M8[D]"), stats.norm),
        "tails must be": lambda: EmpiricalMargin.fit(x, tails="gpd"),
        "under jit": lambda: jax.eval_shape(lambda x: fitted(x, stats.norm), x),
        "family stats.expon": lambda: jc.models.MarkovChain(PAIR, stats.expon),
    }
    for message, fault in faults.items():
        with pytest.raises(ValueError, match=message):
            fault()


@pytest.mark.parametrize(
    ("truth", "n", "bounds"),
    [
        (stats.t(3, -4e6, 2e3), 500, None),
        (stats.genextreme(-0.2, 1e-4, 3e-5), 60, None),
        (stats.weibull_min(2.5, 0, 800), 60, None),
        (stats.weibull_max(2, 100, 10), 300, (None, 100)),
        (stats.beta(2, 5, 10, 30), 300, (10, 40)),
        (stats.genpareto(-0.3, 0, 3), 300, (0, 10)),
    ],
    ids=lambda x: getattr(getattr(x, "dist", None), "name", ""),
)
def test_a_fitted_family_is_likelier_than_the_truth_in_any_units(truth, n, bounds):
    x, family = draws(truth, n), getattr(stats, truth.dist.name)
    table = {"a": x, "b": draws(stats.norm(), n, 1)}
    fitted = fit(table, margins={"a": family}, bounds=bounds and {"a": bounds}).margins[0]
    assert 0 <= fitted.logpdf(x).sum() - truth.logpdf(x).sum() < 8
    low, high = bounds or (None, None)
    assert low is None or fitted.support()[0] >= low - 1e-9
    assert high is None or fitted.support()[1] <= high + 1e-9


def test_a_search_that_collapses_on_a_heap_says_so():
    x = np.r_[np.zeros(250), draws(stats.norm(), 50)]
    with pytest.warns(UserWarning, match="found no maximum"):
        fit({"a": x, "b": draws(stats.norm(), 300, 1)}, margins={"a": stats.t})


@pytest.mark.parametrize("capped", [0.02, 0.1])
def test_a_tail_past_a_cap_is_of_the_right_size(capped):
    truth, errors = stats.lomax(2.0, scale=50), []
    for seed in range(9):
        x, cap = draws(truth, 5000, seed), truth.isf(capped)
        margin = pareto(np.minimum(x, cap), censored=x > cap, bounds=(0, None))
        errors.append(abs(np.log(margin.quantile(0.999) / truth.ppf(0.999))))
    assert np.median(errors) < np.log(2) and max(errors) < np.log(10)


def test_a_tail_that_censoring_leaves_nothing_of_warns():
    x = draws(stats.lomax(2.0), 300)
    cap = np.quantile(x, 0.4)
    with pytest.warns(UserWarning, match="cannot support an upper Pareto tail"):
        pareto(np.minimum(x, cap), censored=x > cap, bounds=(0, None))


def test_events_between_visits_are_spread_between_them():
    t = draws(stats.norm(0, 4))
    upper = np.maximum(2 * np.ceil(t / 2), -6)
    lower = np.where(t <= -6, -np.inf, upper - 2)
    margin = EmpiricalMargin.fit(lower, censored=Censoring(upper=upper))
    x = np.arange(-6, 8, 0.5)
    assert_allclose(margin.cdf(x), stats.ecdf(t).cdf.evaluate(x), atol=0.015)
    assert_allclose(margin.cdf(x[::4]), stats.ecdf(t).cdf.evaluate(x[::4]), atol=1e-6)


@pytest.mark.parametrize("dtype", [float, int])
def test_an_open_top_band_keeps_its_mass_beyond_its_start_and_warns(dtype):
    lower = np.repeat([0, 1000, 10_000, 100_000], [70, 410, 430, 90]).astype(dtype)
    bands = jc.estimation.Censoring(lower == 100_000, upper=np.clip(10 * lower, 1000, 100_000))
    with pytest.warns(UserWarning, match="cannot support an upper Pareto tail"):
        margin = EmpiricalMargin.fit(lower, censored=bands, tails="pareto", bounds=(0, None))
    assert abs(margin.sf(100_000) - 0.09) < 1e-3 and np.isfinite(margin.logpdf(200_000))
