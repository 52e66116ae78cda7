"""The data and the models that the benchmark times."""

import os
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pyvinecopulib as pv

import jaxcop as jc

THREADS = os.cpu_count()
THETA = 2 * 0.55 / (1 - 0.55)
RAW_SERIES = jc.Series(jc.Legendre(11), valid=False)


def data(n, seed=1):
    """A Clayton sample with τ = 0.55."""
    source = pv.Bicop(family=pv.BicopFamily.clayton, parameters=np.array([[THETA]]))
    return source.sample(n, seeds=[seed])


def points(n, dim=2):
    return np.random.default_rng(0).random((n, dim))


def fit_tll(x, threads=THREADS):
    controls = pv.FitControlsBicop(
        family_set=[pv.BicopFamily.tll], nonparametric_method="quadratic", num_threads=threads
    )
    return pv.Bicop.from_data(pv.to_pseudo_obs(x), controls=controls)


def cast(copula, dtype):
    return jc.Copula(jnp.asarray(np.asarray(copula.coefficients, dtype)), copula.bases)


def one_replication(estimator, key):
    """Simulate 500 rows, rank them, fit, and take τ."""
    x = jc.reference.Clayton(THETA).sample(key, (500,))
    return jc.kendall_tau(jc.fit(x, estimator).copula)


def study(estimator, replications):
    return partial(
        jc.replicate, partial(one_replication, estimator), jax.random.key(0), replications
    )
