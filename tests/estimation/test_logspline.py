import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxcop as jc
from jaxcop.estimation._logspline import families, newton
from jaxcop.estimation._logspline.binning import Binned
from jaxcop.estimation._logspline.model import Design, Model
from tests.support import accelerator_branch, assert_derivative, clayton, density, skewed

# Several samples are stronger than the hats can follow, or have heavy weights, on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:LogSpline does not fit", "ignore:Weights are freq")

N = 500
MIDPOINTS = (np.indices((100, 100)).reshape(2, -1).T + 0.5) / 100


def coefficients(x, **options):
    return np.asarray(jc.fit(x, **options).copula.coefficients)


def assert_same(first, second, dtype):
    assert_allclose(first, second, rtol=1e-7 if dtype is np.float64 else 5e-3)


def gaussian(tau, n):
    rho = np.sin(np.pi / 2 * tau)
    x, noise = np.random.default_rng(0).normal(size=(2, n))
    return np.c_[x, rho * x + np.sqrt(1 - rho**2) * noise]


def hard_samples():
    u, noise = np.random.default_rng(1).random((2, N))
    return {
        "two rows": skewed(2),
        "three rows": skewed(3),
        "twenty rows": skewed(20),
        "independent": gaussian(0, N),
        "strong": gaussian(0.95, N),
        "strong and negative": gaussian(-0.95, N),
        "increasing": np.c_[u, u],
        "decreasing": np.c_[u, -u],
        "increasing with outliers": np.c_[u, np.where(np.arange(N) < 2, 1 - u, u)],
        "a circle": np.c_[np.cos(7 * u), np.sin(7 * u)],
        "binary": np.c_[u > 0.3, u + noise > 1.2].astype(float),
        "mostly zero": np.c_[np.maximum(u - 0.9, 0), u + noise],
    }


def assert_valid(result, dtype):
    assert result.converged
    assert result.copula.coefficients.dtype == dtype
    B, knots = np.asarray(result.copula.coefficients, float), result.copula.bases[0].knots
    assert B.min() > 0
    # The trapezoidal rule is exact on hat functions.
    for axis in (0, 1):
        assert_allclose(np.trapezoid(B, knots, axis=axis), 1, atol=1e3 * np.finfo(dtype).eps)


def test_it_is_the_default_for_two_variables(dtype):
    x = skewed(N)
    assert np.array_equal(coefficients(x), jc.fit(x, jc.LogSpline()).copula.coefficients)


@pytest.mark.parametrize("name", hard_samples())
def test_the_estimate_is_a_copula(name, dtype):
    assert_valid(jc.fit(hard_samples()[name]), dtype)


@pytest.mark.parametrize("weight", [0.01, 1e3, 1e9])
def test_any_total_weight_gives_a_copula(weight, dtype):
    x = hard_samples()["increasing"]
    assert_valid(jc.fit(x, weights=np.full(N, weight)), dtype)


@pytest.mark.parametrize(("tau", "error"), [(0, 0.04), (0.95, 0.02), (-0.95, 0.02), (1, 0.05)])
def test_the_strength_of_dependence_is_recovered(tau, error, dtype):
    assert abs(jc.kendall_tau(jc.fit(gaussian(tau, N)).copula) - tau) < error


@pytest.mark.parametrize(
    ("family", "rotation", "parameters"),
    [("clayton", 90, [3.0]), ("bb1", 0, [0.8, 1.4]), ("tawn", 180, [0.5, 1.0, 2.5])],
)
def test_it_loses_less_likelihood_than_the_local_quadratic_estimator(family, rotation, parameters):
    truth = pv.Bicop(
        family=getattr(pv.BicopFamily, family), rotation=rotation, parameters=np.c_[parameters]
    )
    controls = pv.FitControlsBicop([pv.BicopFamily.tll], nonparametric_method="quadratic")
    w = np.random.default_rng(0).random((20 * N, 2))
    fresh, *samples = np.split(np.c_[w[:, 0], truth.hinv1(w)], N * np.arange(14, 20))
    ours = [density(jc.fit(x).copula, fresh) for x in samples]
    theirs = [pv.Bicop.from_data(pv.to_pseudo_obs(x), controls).pdf(fresh) for x in samples]
    losses = np.log(truth.pdf(fresh) / np.array([ours, theirs])).mean(axis=(1, 2))
    assert losses[0] < 0.8 * losses[1]


def test_exact_cell_counts_give_back_a_density_outside_the_families():
    u, v = MIDPOINTS.T
    truth = 1 + 0.8 * np.cos(np.pi * u) * np.cos(2 * np.pi * v)
    result = jc.fit(MIDPOINTS, weights=10 * truth)
    assert np.abs(density(result.copula, MIDPOINTS) - truth).mean() < 0.01


def test_binning_does_not_blur_strong_dependence():
    # Evenly spread points have next to no sampling error. Uncorrected, τ is 0.009 too low.
    rho, z = np.sin(0.4 * np.pi), stats.norm.ppf(stats.qmc.Halton(2, seed=0).random(10_000))
    x = z @ [[1, rho], [0, np.sqrt(1 - rho**2)]]
    assert abs(jc.kendall_tau(jc.fit(x).copula) - 0.8) < 0.002


def test_degrees_of_freedom_follow_the_structure_and_the_sample_size():
    samples = [(gaussian(0, N), 1), (clayton(0.5, N), 1), (skewed(N), 1), (skewed(N), 20)]
    results = [jc.fit(x, weights=np.full(N, weight)).diagnostics for x, weight in samples]
    assert results[0]["edf"] < 2
    assert np.all(np.diff([result["edf"] for result in results]) > 0)
    assert [np.argmax(result["edf_terms"]) for result in results[1::2]] == [0, 2]


def test_detail_with_no_trace_at_low_frequencies_is_found():
    wave = np.cos(8 * np.pi * stats.norm.cdf(stats.norm.ppf(MIDPOINTS) / 1.65)).prod(axis=1)
    result = jc.fit(MIDPOINTS, weights=1 + 0.8 * wave)
    assert np.corrcoef(density(result.copula, MIDPOINTS), wave)[0, 1] > 0.9


def test_swapping_or_reflecting_the_columns_does_the_same_to_the_fit(dtype):
    x = skewed(N).round(1)
    B = coefficients(x)
    assert np.abs(B - B.T).max() > 1
    assert_same(coefficients(x[:, ::-1]), B.T, dtype)
    assert_same(coefficients(x * [-1, 1]), B[::-1], dtype)
    assert_same(coefficients(x * [1, -1]), B[:, ::-1], dtype)
    assert_same(coefficients(x[::-1]), B, dtype)


def test_weights_are_frequencies(dtype):
    x, weights = skewed(N), np.arange(N) % 3
    assert_same(coefficients(x, weights=weights), coefficients(x.repeat(weights, axis=0)), dtype)


@pytest.mark.parametrize("margins", ["uniform", "rank/(n+1)"])
def test_point_margins_give_nearly_the_same_estimate(margins, dtype):
    x = clayton(0.5, N)
    result = jc.fit(x, margins=margins)
    assert_valid(result, dtype)
    gap = density(result.copula, MIDPOINTS) - density(jc.fit(x).copula, MIDPOINTS)
    assert np.abs(gap).mean() < 0.02


def test_a_batch_equals_its_members_and_a_fault_stays_in_one():
    xs = np.stack([skewed(N), gaussian(-0.95, N), np.full((N, 2), np.nan)])
    batch = jax.jit(jax.vmap(jc.fit))(xs)
    assert batch.converged.tolist() == [True, True, False]
    assert_allclose(batch.copula.coefficients[:2], [coefficients(x) for x in xs[:2]], rtol=1e-7)
    assert np.isnan(batch.copula.coefficients[2]).all()


@pytest.mark.slow
def test_the_batched_solver_of_accelerators_agrees_with_the_loop():
    estimator, xs = jc.LogSpline(size=16, frequencies=3), np.stack([skewed(N), gaussian(-1, N)])
    xs = np.concatenate([xs, xs[:1].round()])
    apart = [jc.fit(x, estimator) for x in xs]
    with accelerator_branch():
        together = jax.jit(jax.vmap(lambda x: jc.fit(x, estimator)))(xs)
    assert together.converged.all()
    assert together.diagnostics["steps"].tolist() == [one.diagnostics["steps"] for one in apart]
    expected = [result.copula.coefficients for result in apart]
    assert_allclose(together.copula.coefficients, expected, rtol=1e-7)


@pytest.mark.slow
def test_derivatives_in_uniform_inputs_and_weights():
    rng = np.random.default_rng(0)
    u = stats.rankdata(skewed(100), axis=0) / 101

    def summary(data):
        result = jc.fit(data[:, :2], weights=data[:, 2], margins="uniform")
        return result.copula.logpdf(jnp.array([0.2, 0.7])) + result.diagnostics["edf"] / 10

    data = np.c_[u, rng.uniform(0.5, 3, 100)]
    assert_derivative(summary, data, rng.normal(size=data.shape) * [0.02, 0.02, 1], rtol=1e-4)


@pytest.mark.slow
def test_a_gradient_outside_jit_is_that_of_differences():
    def tau(weights):
        return jc.kendall_tau(
            jc.fit(skewed(100), jc.LogSpline(size=16, frequencies=3), weights=weights).copula
        )

    weights, direction = np.random.default_rng(0).uniform(0.5, 2, (2, 100))
    expected = (tau(weights + 1e-5 * direction) - tau(weights - 1e-5 * direction)) / 2e-5
    assert_allclose(jax.grad(tau)(weights) @ direction, expected, rtol=1e-4)


@pytest.mark.slow
def test_the_float32_gradient_in_the_weights_of_ranks():
    def rho(weights, x):
        return jc.spearman_rho(jc.fit(x, weights=weights).copula)

    x, direction = skewed(N), np.random.default_rng(0).normal(size=N)
    expected = (rho(1 + 1e-5 * direction, x) - rho(1 - 1e-5 * direction, x)).item() / 2e-5
    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(rho))
        assert_allclose(np.asarray(gradient(jnp.ones(N), x)) @ direction, expected, rtol=1e-2)
        for name in ("independent", "increasing", "a circle", "binary"):
            assert np.isfinite(gradient(jnp.ones(N), hard_samples()[name])).all()


@pytest.mark.parametrize(
    "axes", [(0, None), *(pytest.param((k, 0), marks=pytest.mark.slow) for k in (None, 0))]
)
@pytest.mark.slow
def test_a_batch_can_be_differentiated_whichever_argument_it_shares(axes):
    def total(weights, x):
        small = jc.LogSpline(size=16, frequencies=3)
        fits = jax.vmap(lambda weights, x: jc.fit(x, small, weights=weights), axes)(weights, x)
        return fits.copula.coefficients[:, 3, 5].sum()

    rng, run = np.random.default_rng(0), jax.jit(jax.value_and_grad(total))
    weights = rng.uniform(1, 2, 50 if axes[0] is None else (2, 50))
    x = skewed(50) if axes[1] is None else skewed(100).reshape(2, 50, 2)
    step = 1e-5 * rng.normal(size=weights.shape)
    change = (run(weights + step, x)[0] - run(weights - step, x)[0]) / 2
    assert_allclose(np.sum(run(weights, x)[1] * step), change, rtol=1e-4)


@pytest.mark.slow
def test_the_fit_and_its_gradient_lower_for_cuda_at_full_precision():
    def loss(weights, x):
        return jc.fit(x, weights=weights).copula.coefficients[3, 5]

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])
        text = exported(jnp.ones(50), jnp.ones((50, 2))).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("HIGHEST" in product for product in products)
    assert "callback" not in text


def test_the_solver_finds_the_mode_and_the_trace_of_the_explicit_model(monkeypatch):
    # With the variances held still, this is a ridge-penalised Poisson regression.
    monkeypatch.setattr(newton, "_OVER_RELAXATION", 0.0)
    rng = np.random.default_rng(0)
    table = rng.poisson(20, (6, 6)).astype(float)
    n = table.sum()
    surfaces, waves = rng.normal(size=(3, 6, 6)), rng.normal(size=(6, 2))
    groups, variances = np.eye(2)[[0, 0, 0, 1, 1, 1, 1]], np.array([0.01, 0.002])
    spectrum, shares = rng.uniform(0.5, 1, 7), table / n
    model = Model(surfaces, Design(np.full(6, 1 / 6), waves, spectrum, groups))
    solution = jax.jit(newton.fit_model)(
        model, Binned(shares, None, n), shares, shares, variances, 1.0
    )

    eye, ones = np.eye(6), np.ones((6, 1))
    X = np.c_[np.kron(eye, ones), np.kron(ones, eye), surfaces.reshape(3, -1).T]
    X = np.c_[X, np.kron(waves, waves)]
    penalty = np.r_[np.full(11, 0), 1.0, 1 / (spectrum * (groups @ variances))]
    mode = optimize.fsolve(
        lambda t: X.T @ (table.ravel() - 20 * np.exp(X @ t)) - penalty * t, np.zeros(19), xtol=1e-12
    )
    information = X.T * (20 * np.exp(X @ mode)) @ X
    influence = np.diag(np.linalg.solve(information + np.diag(penalty), information))
    assert_allclose(solution.parameters[12:], mode[12:], atol=1e-8)
    assert_allclose(solution.degrees, influence[12:] @ groups, rtol=1e-6)


@pytest.mark.parametrize(
    ("term", "family", "parameters"),
    [
        (families.student, "student", [0.5, 2.0]),
        (families.clayton, "clayton", [2.0]),
        (families.gumbel, "gumbel", [2.0]),
        (families.frank, "frank", [4 + 2.5 / 1.45]),
    ],
)
def test_a_family_term_is_its_log_density_up_to_a_constant(term, family, parameters):
    u = np.array([0.001, 0.2, 0.55, 0.9, 0.999])
    truth = pv.Bicop(family=getattr(pv.BicopFamily, family), parameters=np.c_[parameters])
    expected = np.log(truth.pdf(np.c_[u.repeat(5), np.tile(u, 5)]))
    assert np.ptp(term(u, 0.5).ravel() - expected) < 1e-8


def test_the_options_set_the_resolution():
    result = jc.fit(gaussian(1, N), jc.LogSpline(size=96, frequencies=4))
    assert result.copula.coefficients.shape == (96, 96)
    assert jc.kendall_tau(result.copula) > 0.97


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 10**6}, "size must be a whole number, a static int from 16 to 256"),
        ({"size": 32.0}, "size must be a whole number"),
        ({"frequencies": 0}, "frequencies must be a whole number"),
        ({"size": 16}, "Pass size=20 or more"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jc.LogSpline(**options)


def test_three_variables_are_refused():
    with pytest.raises(ValueError, match="two variables, not 3"):
        jc.fit(np.eye(3), jc.LogSpline())
