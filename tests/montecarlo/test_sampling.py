import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcop as jc
from jaxcop.montecarlo import sample
from jaxcop.montecarlo._sampling import _sobol
from tests.support import assert_derivative, density, gauss, random_copula

KEY = jax.random.key(0)
BASES = jc.Legendre(3), jc.Spline([0.4])


def shared_cells(w, depths):
    """For each pair of points, whether they lie in the same dyadic box."""
    cells = np.floor(np.asarray(w, float) * 2.0 ** np.array(depths))
    return (cells[:, None] == cells[None]).all(axis=-1)


def test_scrambling_keeps_the_structure_of_sobol_points(dtype):
    w, plain = _sobol(KEY, 64, 4, dtype), stats.qmc.Sobol(4, scramble=False).random(64)
    plain = plain[np.argsort(np.arange(64) ^ np.arange(64) >> 1)]  # Undo the Gray code.
    assert w.dtype == dtype and not np.allclose(w, plain, atol=0.1)
    for depths in [*np.random.default_rng(0).integers(0, 4, (30, 4)), [0, 0, 6, 0]]:
        assert_array_equal(shared_cells(w, depths), shared_cells(plain, depths))


def test_each_scrambled_point_is_uniform():
    w = jc.replicate(lambda key: _sobol(key, 5, 2, np.float64), KEY, 2000)
    for point in np.asarray(w).transpose(1, 0, 2):
        counts = np.histogram2d(*point.T, bins=(12, 12), range=[(0, 1)] * 2)[0]
        assert stats.chisquare(counts.ravel()).pvalue > 0.002


@pytest.mark.parametrize(("method", "gain"), [("sobol", 100), ("antithetic", 3)])
def test_averages_are_unbiased_and_vary_less(method, gain):
    cop, (t, weights) = random_copula(*BASES), gauss([0, 0.4, 1])
    nodes = np.stack(np.meshgrid(t, t, indexing="ij"), -1).reshape(-1, 2)
    mass, values = (
        np.outer(weights, weights).ravel() * density(cop, nodes),
        np.exp(nodes @ [1, 0.5]),
    )
    mean = mass @ values

    def average(key):
        u = sample(cop, key, 128, method=method)
        return jnp.exp(u[:, 0] + u[:, 1] / 2).mean()

    result = jc.montecarlo.summarize(average, KEY, 200)
    assert abs(result.mean - mean) < 3.5 * result.standard_error
    assert result.variance < mass @ (values - mean) ** 2 / 128 / gain


def test_a_batch_shares_its_antithetic_pairs():
    copulas = [random_copula(*BASES, seed=seed) for seed in range(2)]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *copulas)
    w = np.asarray(jax.jit(lambda c: c.rosenblatt(sample(c, KEY, 7, method="antithetic")))(batch))
    assert w.shape == (7, 2, 2)
    assert_allclose(w[:, 0], w[:, 1])
    assert_allclose(w[:6:2] + w[1::2], 1)


def test_draws_are_differentiable():
    B = random_copula(*BASES).coefficients

    def moment(B):
        return sample(jc.Copula(B, BASES), KEY, 8).prod(axis=1).mean()

    assert_derivative(moment, B, np.random.default_rng(0).normal(size=B.shape))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": 0}, "at least 1"),
        ({"n": 2**31}, "too many"),
        ({"method": "halton"}, "sobol"),
        ({"copula": np.eye(2)}, "takes a copula"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        sample(**{"copula": random_copula(*BASES), "key": KEY, "n": 4} | change)
