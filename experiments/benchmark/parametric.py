"""Batches of parametric fits, beside pyvinecopulib's loop."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pyvinecopulib as pv

import jaxcop as jc
from experiments.benchmark.cases import THREADS
from experiments.benchmark.timing import compare

ROWS = 500
# Each has a Kendall's τ of about ½.
PARAMETERS = {
    "Gaussian": [[0.7]],
    "Student": [[0.7], [4.0]],
    "Clayton": [[2.0]],
    "Gumbel": [[2.0]],
    "Frank": [[5.7]],
    "Joe": [[2.9]],
}


def batches(count, names=tuple(PARAMETERS)):
    """For each family, `count` samples ranked and fitted by maximum likelihood."""
    for name in names:
        kind = getattr(pv.BicopFamily, name.lower())
        source = pv.Bicop(family=kind, parameters=np.array(PARAMETERS[name]))
        x = source.sample(count * ROWS, seeds=[1]).reshape(count, ROWS, 2)
        batched = jax.jit(jax.vmap(partial(jc.fit, estimator=getattr(jc.reference, name))))
        yield compare(
            f"{count} {name} fits under vmap, n = {ROWS}",
            lambda dtype, batched=batched, x=x: partial(batched, jnp.asarray(x, dtype)),
            partial(peer_loop, kind, x),
            target="≥ 1",
            note=f"the peer's loop on {THREADS} threads",
        )


def peer_loop(kind, samples):
    def fit(x):
        pv.Bicop(family=kind).fit(pv.to_pseudo_obs(x))

    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(fit, samples))
