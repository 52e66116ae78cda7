"""The posterior of a copula and of a margin's parameter, by NUTS in NumPyro.

The data come from an asymmetric copula on hat functions, with a normal and an exponential margin.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxcop as jc

BASIS = jc.Spline(3)
TRUE_LOGITS = np.array([[2.0, 0.0, -1.0], [-1.0, 0.5, 0.5], [0.0, -1.0, 1.0]])
TRUE_RATE = 2.0
# Constants added to rows or columns change nothing, so the prior leaves those directions out.
CONTRASTS = np.linalg.qr(np.vander(np.arange(BASIS.size), increasing=True))[0][:, 1:]
POINTS = np.array([[0.1, 0.1], [0.1, 0.9], [0.9, 0.1], [0.9, 0.9]])


def joint(copula, rate):
    return jc.layers.to_numpyro(copula, margins=[dist.Normal(), dist.Exponential(rate)])


def quantities(copula, rate):
    densities = {f"c({u}, {v})": c for (u, v), c in zip(POINTS, copula.pdf(POINTS), strict=True)}
    return {"tau": jc.kendall_tau(copula), "rate": rate, **densities}


def model(x):
    z = numpyro.sample("z", dist.Normal(0.0, 2.0).expand([BASIS.size - 1] * 2).to_event(2))
    rate = jnp.exp(numpyro.sample("log_rate", dist.Normal(0.0, 2.0)))
    copula = jc.from_logits(CONTRASTS @ z @ CONTRASTS.T, BASIS)
    numpyro.deterministic("quantities", quantities(copula, rate))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("x", joint(copula, rate), obs=x)


@jax.jit(static_argnames=("n", "draws"))
def run(n=2000, draws=1000, seed=0):
    """The true values, their 95% credible intervals, and the number of divergences."""
    data_key, chain_key = jax.random.split(jax.random.key(seed))
    truth = jc.from_logits(TRUE_LOGITS, BASIS)
    mcmc = MCMC(NUTS(model), num_warmup=draws, num_samples=draws, progress_bar=False)
    mcmc.run(chain_key, joint(truth, TRUE_RATE).sample(data_key, (n,)))
    posterior, levels = mcmc.get_samples()["quantities"], np.array([0.025, 0.975])
    intervals = jax.tree.map(lambda x: jnp.quantile(x, levels), posterior)
    return quantities(truth, TRUE_RATE), intervals, mcmc.get_extra_fields()["diverging"].sum()


if __name__ == "__main__":
    truth, intervals, divergences = run()
    for name, (low, high) in intervals.items():
        print(f"{name:12} truth {truth[name]:.3f}, 95% interval [{low:.3f}, {high:.3f}]")
    print(f"{divergences} divergences")
