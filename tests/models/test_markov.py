import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import jaxcop as jc
from jaxcop.models import EmpiricalMargin, MarkovChain
from tests.support import density, gauss, random_copula, tolerance

KEY = jax.random.key(0)
BASES = jc.Legendre(4), jc.Spline([0.4])
# A chain that cycles through three cells, so that it is far from reversible.
STEPS = np.array([[0.1, 0.8, 0.1], [0.1, 0.1, 0.8], [0.8, 0.1, 0.1]])


def cycle():
    return jc.Copula(jnp.asarray(3 * STEPS), (jc.Checkerboard(3),) * 2)


def test_closed_forms_against_the_discretised_kernel(dtype):
    copula = random_copula(*BASES, dtype=dtype)
    u, w = gauss([0, 0.4, 1], 6)
    grid = np.stack(np.meshgrid(u, u, indexing="ij"), axis=-1).reshape(-1, 2)
    kernel = density(copula, grid).reshape(len(u), -1) * w
    powers = [np.linalg.matrix_power(kernel, k) for k in range(5)]
    chain, close = MarkovChain(copula), {"atol": tolerance(dtype)}
    rho = chain.autocorrelation(4)
    assert rho.dtype == chain.mixing_rate.dtype == dtype
    np.testing.assert_allclose(rho, [12 * (w * u) @ P @ u - 3 for P in powers], **close)
    np.testing.assert_allclose(density(chain.copula_at(3), grid), (powers[3] / w).ravel(), **close)
    np.testing.assert_allclose(
        chain.mixing_rate, np.sort(abs(np.linalg.eigvals(kernel)))[-2], **close
    )


def test_paths_move_forwards_with_the_stated_autocorrelation():
    chain = MarkovChain(cycle())
    paths = np.asarray(chain.sample(KEY, 4, 30_000))
    cells = (3 * paths).astype(int)
    counts = np.bincount(3 * cells[:, 1] + cells[:, 2]).reshape(3, 3)
    np.testing.assert_allclose(3 * counts / len(paths), STEPS, atol=0.03)
    np.testing.assert_allclose(
        stats.spearmanr(paths).statistic[0], chain.autocorrelation(3), atol=0.023
    )
    assert chain.mixing_rate == pytest.approx(0.7)


def test_a_start_and_a_forecast_are_in_the_margins_units():
    chain = MarkovChain(cycle(), EmpiricalMargin.fit(np.repeat([10, 20, 50], 5)))
    paths = chain.sample(KEY, 3, 5000, start=[10, 50])
    assert paths.dtype == np.int64 and np.all(paths[..., 0] == [10, 50])
    shares = np.mean(paths[..., 2, None] == [10, 20, 50], axis=0)
    np.testing.assert_allclose(shares, (STEPS @ STEPS)[[0, 2]], atol=0.03)
    np.testing.assert_array_equal(chain.conditional_quantile(0.5, [10, 50], lag=2), [50, 20])


def test_a_batch_of_chains_under_jit_vmap_and_grad():
    def summary(a):
        chain = MarkovChain(jc.Copula(jnp.diag(jnp.stack([1, a])), (jc.Legendre(2),) * 2))
        return chain.mixing_rate + chain.autocorrelation(2)[2], chain.sample(KEY, 3, start=0.2)

    a = np.array([-0.2, 0.3])
    (value, paths), slope = jax.jit(jax.vmap(jax.value_and_grad(summary, has_aux=True)))(a)
    np.testing.assert_allclose([value, slope], [abs(a) + a**2, np.sign(a) + 2 * a])
    assert np.all(paths[:, 0] == 0.2) and paths[0, 1] > paths[1, 1]
    batch = MarkovChain(jax.tree.map(lambda B: jnp.stack([B, B.T]), cycle()))
    shapes = jax.eval_shape(
        lambda c: (c.sample(KEY, 7, 5), c.autocorrelation(3), c.mixing_rate), batch
    )
    assert [x.shape for x in shapes] == [(5, 2, 7), (2, 4), (2,)]


def test_the_mixing_rate_of_extreme_chains_and_on_a_gpu():
    tables = np.stack([np.ones((3, 3)), 3 * np.eye(3), 3 * np.roll(np.eye(3), 1, axis=1)])
    chains = MarkovChain(jc.Copula(jnp.asarray(tables), cycle().bases))
    np.testing.assert_allclose(chains.mixing_rate, [0, 1, 1], atol=1e-14)
    faulty = jc.Copula(np.full((96, 96), np.nan), (jc.Checkerboard(96),) * 2)
    assert np.isnan(MarkovChain(faulty).mixing_rate)
    lowered = jax.export.export(jax.jit(lambda c: c.mixing_rate), platforms=["cuda"])(chains)
    assert "custom_call" not in lowered.mlir_module()


@pytest.mark.slow
def test_a_fit_recovers_an_autoregression_and_bridges_no_gap():
    x = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=5000))
    x[::50] = np.nan
    estimator = jc.Series(jc.Legendre(4), order=None, valid=False)
    chain = MarkovChain.fit(np.exp(x), estimator, nan_policy="omit")
    truth = 6 / np.pi * np.arcsin(0.6 ** np.arange(4) / 2)
    np.testing.assert_allclose(chain.autocorrelation(3), truth, atol=0.03)
    np.testing.assert_allclose(np.log(chain.conditional_quantile(0.5, np.e)), 0.6, atol=0.08)
    pairs = np.c_[x[:-1], x[1:]]
    expected = jc.fit(pairs[~np.isnan(pairs).any(axis=1)], estimator).copula.A
    traced = jax.jit(lambda x: MarkovChain.fit(x, estimator, nan_policy="omit"))(np.exp(x))
    np.testing.assert_allclose([chain.copula.A, traced.copula.A], [expected] * 2, atol=1e-12)
    np.testing.assert_allclose(traced.margin.knots, chain.margin.knots)


def test_faults_are_named():
    chain = MarkovChain(cycle())
    faults = {
        "two variables": lambda: MarkovChain(random_copula(*[jc.Legendre(2)] * 3)),
        "takes a copula": lambda: MarkovChain(np.eye(2)),
        "lag must be": lambda: chain.copula_at(0),
        "length must be": lambda: chain.sample(KEY, 2.5),
        "start must lie": lambda: chain.sample(KEY, 3, start=7),
        "single series": lambda: MarkovChain.fit(np.ones((5, 2))),
        "missing value": lambda: MarkovChain.fit([1.0, np.nan, 2.0, 3.0]),
    }
    for message, fault in faults.items():
        with pytest.raises(ValueError, match=message):
            fault()


def walk(steps, n):
    """A path of the chain with this matrix of transitions."""
    states = [0]
    for u in np.random.default_rng(0).random(n):
        states.append(np.searchsorted(np.cumsum(steps[states[-1]]), u))
    return np.array(states)


def transitions(paths, lag, size):
    counts = np.zeros((size, size))
    np.add.at(counts, (paths[..., :-lag], paths[..., lag:]), 1)
    return counts / counts.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("steps", "estimator"),
    [
        (np.array([[0.9, 0.1], [0.3, 0.7]]), jc.reference.Frank),
        pytest.param(np.array([[0.9, 0.1], [0.3, 0.7]]), None, marks=pytest.mark.slow),
        pytest.param(
            0.7 * np.roll(np.eye(4), 1, 1) + [0.15, 0.1, 0.05, 0], None, marks=pytest.mark.slow
        ),
    ],
    ids=["family", "default", "cycle"],
)
def test_a_fitted_chain_is_markov_in_its_states(steps, estimator, tmp_path):
    series, size = walk(steps, 5000), len(steps)
    jc.save(tmp_path / "chain", MarkovChain.fit(series, estimator))
    chain = jc.load(tmp_path / "chain")
    paths, edges = chain.sample(KEY, 200, 400), np.r_[0, chain.margin.cdf(np.arange(size))]

    def cells(copula):
        cdf = copula.cdf(np.stack(np.meshgrid(edges, edges, indexing="ij"), -1))
        return np.diff(np.diff(cdf, axis=0), axis=1) / np.diff(edges)[:, None]

    first = step = cells(chain.copula)
    if estimator is not None:  # Later lags of a family are those of its spline approximation.
        step = cells(jc.algebra.discretize(chain.copula.cdf, jc.Spline.for_tails(256)))
    np.testing.assert_allclose(first, steps, atol=0.04)  # Three standard errors.
    for lag in (1, 2, 5):
        expected = np.linalg.matrix_power(first, lag)
        np.testing.assert_allclose(transitions(paths, lag, size), expected, atol=0.012)
        power = np.linalg.matrix_power(step if lag > 1 else first, lag)
        np.testing.assert_allclose(cells(chain.copula_at(lag)), power, atol=1e-4)
        rho = stats.spearmanr(paths[:, :-lag].ravel(), paths[:, lag:].ravel()).statistic
        assert abs(chain.autocorrelation(5)[lag] - rho) < 0.015
    assert abs(chain.mixing_rate - np.sort(abs(np.linalg.eigvals(first)))[-2]) < 1e-3


@pytest.mark.slow
def test_only_the_zero_of_an_amount_forgets_also_in_a_traced_batch():
    noise = np.random.default_rng(0).normal(size=(2, 2000))
    x = signal.lfilter([1], [1, -0.8], noise)
    x[0] = np.maximum(x[0], 0)
    chains = jax.jit(jax.vmap(lambda x: MarkovChain.fit(x, jc.reference.Gaussian)))(x)
    alone = [MarkovChain.fit(series, jc.reference.Gaussian) for series in x]
    expected = [chain.autocorrelation(4) for chain in alone]
    np.testing.assert_allclose(chains.autocorrelation(4), expected, atol=1e-4)
    paths = jax.vmap(lambda chain: chain.sample(KEY, 200, 500))(chains)
    for own, rho in zip(np.asarray(paths), expected, strict=True):
        found = stats.spearmanr(own[:, :-4].ravel(), own[:, 4:].ravel()).statistic
        assert abs(found - rho[4]) < 0.02
    zeros = np.asarray(paths[0]) == 0
    after = [zeros[:, 2:][zeros[:, 1:-1] & (zeros[:, :-2] == was)].mean() for was in (True, False)]
    assert after[0] == pytest.approx(after[1], abs=0.02)
