"""A copula as a NumPyro transform."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcop as jc
from tests.copula.kinds import KINDS

QUICK = {("vine", "uniform"), ("matrix", "normal")}
CASES = [
    pytest.param(kind, scale, marks=() if (kind, scale) in QUICK else pytest.mark.slow)
    for kind, scale in [*sorted(QUICK), *((k, "normal") for k in ("factor", "own pair"))]
]


def normals(dim):
    return dist.Normal().expand([dim]).to_event(1)


@pytest.mark.parametrize(("kind", "scale"), CASES)
def test_the_log_determinant_is_that_of_the_jacobian(kind, scale):
    copula = KINDS[kind]()
    layer, x = jc.layers.to_transform(copula, scale=scale), np.array([0.2, 0.9, 0.6])[: copula.dim]
    steps = 1e-6 * np.eye(copula.dim)

    @jax.jit
    def run(layer):
        y = layer(np.vstack([x, x + steps, x - steps]))
        return y, layer.log_abs_det_jacobian(x, y[0]), layer.inv(y[0])

    y, log_determinant, back = run(layer)
    ahead, behind = np.split(np.asarray(y)[1:], 2)
    assert_allclose(log_determinant, np.linalg.slogdet((ahead - behind) / 2e-6)[1], atol=1e-6)
    assert_allclose(back, x, atol=1e-9)


@pytest.mark.slow
def test_a_batch_of_gaussian_layers_gives_normal_laws(dtype):
    rho, y = np.array([-0.5, 0.8], dtype), np.array([0.3, -1.2], dtype)

    def flow(rho):
        layer = jc.layers.to_transform(jc.reference.Gaussian(rho), scale="normal")
        return dist.TransformedDistribution(normals(2), layer)

    expected = [stats.multivariate_normal.logpdf(y, cov=[[1, r], [r, 1]]) for r in rho]
    assert flow(rho).batch_shape == (2,)

    def covariance(rho):
        return flow(rho).sample(jax.random.key(0), (4000,)).prod(axis=-1).mean(axis=0).sum()

    log_prob, slope = jax.jit(lambda law, rho: (law.log_prob(y), jax.grad(covariance)(rho)))(
        flow(rho), rho
    )
    assert_allclose(log_prob, expected, rtol=1e-4)
    assert_allclose(slope, 1, atol=0.1)


def test_far_scores_keep_a_finite_density_and_gradient_beside_a_right_one():
    def log_prob(theta, y):
        layer = jc.layers.to_transform(jc.reference.Clayton(theta), scale="normal")
        return dist.TransformedDistribution(normals(2), layer).log_prob(y)

    def exact(theta, *y):
        u = stats.norm.cdf(y)
        logs = -(1 + theta) * np.log(u).sum() - (2 + 1 / theta) * np.log(np.sum(u**-theta) - 1)
        return np.log1p(theta) + logs + stats.norm.logpdf(y).sum()

    y = np.array([[-2.0, 0.5], [9.0, 9.0], [-9.0, 9.0], [50.0, -50.0]], np.float32)
    with jax.enable_x64(False):
        run = jax.jit(jax.vmap(jax.value_and_grad(log_prob, (0, 1)), (None, 0)))
        results = np.column_stack(jax.tree.leaves(run(np.float32(2), y)))
    z = np.array([2, *y[0]], float)
    slopes = [(exact(*z + h) - exact(*z - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert_allclose(results[0], [exact(*z), *slopes], rtol=1e-4)
    assert np.isfinite(results).all()


def test_bad_arguments_name_the_fix():
    copula = jc.reference.Frank(2.0)
    with pytest.raises(ValueError, match='"uniform" or "normal"'):
        jc.layers.to_transform(copula, scale="logit")
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 2\)"):
        dist.TransformedDistribution(normals(3), jc.layers.to_transform(copula, scale="normal"))


def test_layers_are_equal_by_their_parameters():
    def layer(theta, family=jc.reference.Frank, scale="uniform"):
        return jc.layers.to_transform(family(theta), scale=scale)

    assert layer(2.0) == layer(2.0) and layer(2.0).inv.eq(layer(jnp.array(2.0)).inv)
    for other in (layer(3.0), layer(2.0, jc.reference.Gumbel), layer(2.0, scale="normal"), None):
        assert not layer(2.0).eq(other)
    equal = jax.vmap(lambda theta: layer(theta).eq(layer(2.0)))(jnp.array([2.0, 3.0]))
    assert equal.tolist() == [True, False]
