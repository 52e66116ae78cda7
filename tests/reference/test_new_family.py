"""A family is one class. This one has three parameters, and is not exchangeable."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcop as jc
from jaxcop._copula.unit import Unit
from jaxcop._util.pytree import frozen, with_fields
from jaxcop.reference._base import Reference
from jaxcop.reference._parameters import (
    FROM_ONE,
    STRONGEST,
    Axis,
    Interval,
    Numbers,
    Parameter,
    strength,
)

SHARE = Parameter(Interval(0, 1, "(]"), Axis(0.01, 1.0, lambda z: z, lambda tau: 0.8 + 0 * tau))


@frozen
class Logistic(Reference):
    """`−log C = (1 − a) x + (1 − b) y + ((ax)^θ + (by)^θ)^(1/θ)`, for `x, y = −log u, −log v`."""

    a: Numbers
    b: Numbers
    theta: Numbers

    _parameters: ClassVar = {
        "a": SHARE,
        "b": SHARE,
        "theta": Parameter(FROM_ONE, Axis(0.0, STRONGEST, jnp.exp, strength)),
    }

    @property
    def _swapped(self):
        return with_fields(self, a=self.b, b=self.a)

    def _exponent(self, u, v):
        """`−log C`, its two slopes in x and y, and minus its mixed derivative."""
        a, b, theta, x, y = self.a, self.b, self.theta, -u.log, -v.log
        norm = jnp.exp(jnp.logaddexp(theta * jnp.log(a * x), theta * jnp.log(b * y)) / theta)
        p, q = a * (a * x / norm) ** (theta - 1), b * (b * y / norm) ** (theta - 1)
        return (1 - a) * x + (1 - b) * y + norm, 1 - a + p, 1 - b + q, (theta - 1) * p * q / norm

    def _distribution(self, u):
        return jnp.exp(-self._exponent(*u.columns())[0])

    def _conditional(self, u, v):
        value, slope, *_ = self._exponent(u, v)
        return Unit.from_log(jnp.log(slope) - value - u.log)

    def _log_density(self, u):
        value, first, second, mixed = self._exponent(*u.columns())
        return jnp.log(first * second + mixed) - value - u.log.sum(axis=1)


TRUTH = 0.4, 0.9, 4.0
U = np.array([[0.3, 0.6], [0.9, 0.2], [0.85, 0.95]])


def cdf(u, v):
    a, b, theta = TRUTH
    norm = ((-a * np.log(u)) ** theta + (-b * np.log(v)) ** theta) ** (1 / theta)
    return u ** (1 - a) * v ** (1 - b) * np.exp(-norm)


def test_both_orders_of_the_variables_and_the_reflections_follow():
    u, v = U.T
    given_second = (cdf(u, v + 1e-6) - cdf(u, v - 1e-6)) / 2e-6

    @jax.jit
    def run(cop):
        mirrored = [jc.algebra.reflect(cop, *axes).cdf(U) for axes in ([0], [1], [0, 1])]
        inverse = cop.hinv2(np.c_[given_second, v])
        return cop.hfunc2(U), inverse, cop.margin(1, 0).cdf(U), *mirrored

    mirrored = v - cdf(1 - u, v), u - cdf(u, 1 - v), u + v - 1 + cdf(1 - u, 1 - v)
    assert_allclose(run(Logistic(*TRUTH)), [given_second, u, cdf(v, u), *mirrored], atol=1e-8)
    with pytest.raises(ValueError, match=r"Logistic needs b in \(0, 1\]"):
        Logistic(0.5, 1.5, 2.0)


@pytest.mark.slow
def test_it_is_fitted_and_trained_from_its_declared_parameters():
    result = jc.fit(Logistic(*TRUTH).sample(jax.random.key(0), 4000), Logistic, margins="uniform")
    assert result.converged
    assert_allclose(jax.tree.leaves(result.copula), TRUTH, rtol=0.1)
    assert jc.layers.VineHead(3, family=Logistic).size == 9
    start = jc.layers.VineHead.from_copula(Logistic(*TRUTH))(np.zeros(3)).pairs
    assert_allclose(np.ravel(jax.tree.leaves(start)), TRUTH)
