"""What a first call compiles. Its wait grows with the operations, so they have ceilings.

Each is about a tenth above the count. Raise one only for something that is worth the users' wait.
"""

import re

import jax
import numpy as np
import pytest

import jaxcop as jc
from tests.support import quick_for

KEY = jax.random.key(0)
PAIR, TABLE = (np.random.default_rng(0).normal(size=(500, d)).astype(np.float32) for d in (2, 4))


def tau(x, **options):
    return jc.kendall_tau(jc.fit(x, **options).copula)


def vine(dim):
    hats = jc.LogSpline().basis
    pair = jc.Copula(np.ones((hats.size,) * 2, np.float32), (hats, hats))
    return jc.models.VineCopula([[(k, k + 1) for k in range(dim - 1)]], [[pair] * (dim - 1)])


def operations(fn, argument):
    with jax.enable_x64(False):
        text = jax.jit(fn).lower(argument()).as_text()
    return len(re.findall(r"stablehlo\.\w+", text))


PROGRAMS = {
    "a pair on uniform margins": (lambda u: jc.fit(u, margins="uniform"), lambda: PAIR, 2450),
    "a pair with ranks": (jc.fit, lambda: PAIR, 3600),
    "a batch of pairs": (jax.vmap(tau), lambda: np.stack([PAIR] * 3), 3500),
    "a tensor": (jc.fit, lambda: TABLE, 5350),
    "a vine": (lambda x: jc.fit(x, jc.Vine()), lambda: TABLE, 6300),
    "a pair's draws": (lambda cop: cop.sample(KEY, 1000), lambda: vine(2).pair(0, 1), 870),
    "a vine's draws": (lambda cop: cop.sample(KEY, 1000), lambda: vine(5), 1300),
    "a vine's density": (lambda cop: cop.logpdf(TABLE), lambda: vine(4), 740),
    "a gradient in the weights": (
        jax.grad(lambda w: tau(PAIR, weights=w)),
        lambda: PAIR[:, 0],
        12500,
    ),
    "a gradient in raw data": (jax.grad(lambda x: tau(x, margins="soft")), lambda: PAIR, 13100),
}


@pytest.mark.parametrize("name", quick_for(PROGRAMS, "a pair with ranks", "a vine's draws"))
def test_a_program_stays_small(name):
    fn, argument, ceiling = PROGRAMS[name]
    assert operations(fn, argument) <= ceiling


def test_a_wider_vine_compiles_nothing(caplog):
    def use(dim):
        x = np.random.default_rng(dim).normal(size=(300, dim))
        copula = jc.fit(x + x[:, :1] / 2, jc.Vine()).copula
        return copula.logpdf(copula.sample(KEY, 1000)), jc.kendall_tau(copula)

    def compiled(dim):
        caplog.clear()
        with jax.enable_x64(False), jax.log_compiles():
            use(dim)
        return re.findall(r"Compiling (\S+)", caplog.text)

    compiled(3)
    assert not compiled(6)
    # The log does show what is compiled.
    with jax.log_compiles():
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text
