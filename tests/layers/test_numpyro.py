"""NUTS is tested with the Bayesian example."""

import math
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from scipy import stats

import jaxcop as jc
from jaxcop.layers import to_numpyro
from tests.support import density, random_copula

KEY = jax.random.key(0)
COPULA = random_copula(jc.Spline([0.3]), jc.Checkerboard(2))


@pytest.fixture(autouse=True)
def _promotion_that_numpyro_relies_on():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def test_density_and_draws_follow_sklars_theorem():
    law = to_numpyro(COPULA, margins=[dist.Normal(1.0, 2.0), dist.Exponential(3.0)])
    x = np.asarray(jax.jit(lambda law: law.rsample(KEY, (50,)))(law))
    first, second = stats.norm(1, 2), stats.expon(scale=1 / 3)
    u = np.c_[first.cdf(x[:, 0]), second.cdf(x[:, 1])]
    assert_allclose(u, COPULA.sample(KEY, 50))
    expected = np.log(density(COPULA, u)) + first.logpdf(x[:, 0]) + second.logpdf(x[:, 1])
    assert_allclose(jax.jit(law.log_prob)(x), expected)


def test_batches_of_copulas_and_margins_broadcast():
    batch = jc.Copula(jnp.stack([COPULA.coefficients] * 3)[:, None], COPULA.bases)
    law = to_numpyro(batch, margins=[dist.Uniform(0.0, np.arange(1.0, 5)), dist.Normal()])
    assert (law.batch_shape, law.event_shape) == ((3, 4), (2,))

    @jax.jit
    def use(law):
        x = law.sample(KEY, (5,))
        free = dist.biject_to(law.support).inv(x)
        return x, law.log_prob(x), law.support(x), free, law.support(np.tile([2.5, 0.0], (4, 1)))

    x, log_prob, inside, free, partly = use(law)
    assert x.shape == free.shape == (5, 3, 4, 2) and log_prob.shape == inside.shape == (5, 3, 4)
    assert len(np.unique(np.asarray(x)[..., 1])) == 60 and np.all(inside)
    assert partly.tolist() == [False, False, True, True]


@pytest.mark.slow
def test_svi_learns_a_parameter_and_a_latent_point():
    u = jc.reference.Frank(4.0).sample(KEY, (500,))
    agree = np.mean((u[:, 0] < 0.5) == (u[:, 1] < 0.5))

    def model():
        theta = numpyro.sample("theta", dist.Normal(0.0, 5.0))
        copula = jc.from_logits(theta * jnp.eye(2), jc.Checkerboard(2))
        with numpyro.plate("rows", len(u)):
            numpyro.sample("u", to_numpyro(copula), obs=u)
        point = numpyro.sample("point", to_numpyro(jc.reference.Gaussian(0.0)))
        numpyro.sample("reading", dist.Normal(point, 0.05).to_event(1), obs=np.array([0.3, 0.8]))

    guide = AutoNormal(model)
    svi = SVI(model, guide, numpyro.optim.Adam(lambda i: 0.1 * 0.995**i), Trace_ELBO())

    @jax.jit
    def learn(key):
        state = jax.lax.scan(lambda state, _: svi.update(state), svi.init(key), length=600)[0]
        return guide.median(svi.get_params(state))

    median = learn(KEY)
    # On two cells a side, θ is the log odds that both variables fall in the same half.
    assert_allclose(median["theta"], np.log(agree / (1 - agree)), atol=0.05)
    assert_allclose(median["point"], [0.3, 0.8], atol=0.03)


@pytest.mark.parametrize(
    ("copula", "margins", "message"),
    [
        (np.eye(2), None, "takes a copula"),
        (COPULA, [dist.Normal()], "list 2 distributions"),
        (COPULA, [dist.Normal(), dist.Poisson(1.0)], r"margins\[1\] must be a continuous"),
    ],
)
def test_bad_input(copula, margins, message):
    with pytest.raises(ValueError, match=message):
        to_numpyro(copula, margins=margins)


def test_jaxcop_imports_without_its_extras():
    script = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "numpyro", "optax", "tqdm", "scipy.stats"]))
import jaxcop
from jaxcop.layers import *
to_numpyro(None)
"""
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert "jaxcop[numpyro]" in result.stderr.splitlines()[-1]


@pytest.mark.slow
def test_plates_inside_scan():
    ys = np.random.default_rng(0).random((3, 3, 3, 2)) + 0.1

    def law(t, scales):
        return to_numpyro(
            jc.families.fgm(0.3 * t), margins=[dist.Normal(t), dist.Exponential(scales)]
        )

    @partial(jax.jit, static_argnums=0)
    def totals(shape):
        scales = jnp.reshape(1.0 + np.arange(math.prod(shape)), shape)

        def step(t, y):
            with numpyro.plate("rows", 3), numpyro.plate("groups", 3):
                numpyro.sample("y", law(t, scales), obs=y)
            return t + 1, None

        found = log_density(lambda: scan(step, 0.0, ys), (), {}, {})[0]
        return found, jax.vmap(lambda t, y: law(t, scales).log_prob(y))(np.arange(3.0), ys).sum()

    for shape in (), (3,):
        assert_allclose(*totals(shape))


def test_off_the_support_the_density_is_zero_and_its_gradient_finite():
    def log_prob(scale, x):
        return to_numpyro(COPULA, margins=[dist.Normal(), dist.LogNormal(0.0, scale)]).log_prob(x)

    x = np.array([[0.0, -1.0], [0.0, 0.0], [np.inf, 1.0], [0.0, np.nan], [0.5, 3.0]])
    run = jax.jit(jax.vmap(jax.value_and_grad(log_prob), (None, 0)))
    (value, slope), (ahead, _), (behind, _) = jax.device_get(
        [run(2 + h, x) for h in (0.0, 1e-6, -1e-6)]
    )
    assert_allclose(value[:4], [-np.inf, -np.inf, -np.inf, np.nan])
    assert np.isfinite(slope[:3]).all()
    assert_allclose(slope[4], (ahead[4] - behind[4]) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_a_batch_of_margins_without_an_icdf():
    shapes = np.array([0.5, 2.0, 9.0])
    x = jax.jit(to_numpyro(COPULA, margins=[dist.Normal(), dist.Gamma(shapes)]).sample)(KEY)
    assert_allclose(x[:, 1], stats.gamma(shapes).ppf(COPULA.sample(KEY, 3)[:, 1]))
