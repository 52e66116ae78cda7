"""One small, asymmetric member of every kind of copula."""

import jax.numpy as jnp
import numpy as np

import jaxcop as jc
from jaxcop._copula.switch import Switch
from jaxcop.reference import Clayton, Frank, Gaussian, Gumbel
from tests.copula.own import CORRELATION, Turned, normal
from tests.support import factor_copula, random_copula


def _matrix():
    return random_copula(jc.Spline([0.3, 0.7]), jc.Legendre(3))


def _vine():
    pairs = [[_matrix(), jc.algebra.reflect(_matrix(), 1)], [jc.algebra.survival(_matrix())]]
    return jc.models.VineCopula([[(0, 2), (2, 1)], [(0, 1)]], pairs)


def _number(x):
    return jnp.asarray(np.float64(x))


# The kinds that a file can hold come first.
SAVED = {
    "matrix": _matrix,
    "tensor": lambda: random_copula(jc.Legendre(2), jc.Spline([0.4]), jc.Legendre(2)),
    "factor": lambda: factor_copula(3),
    "vine": _vine,
    "archimedean": lambda: Frank(_number(3.0)),
    "elliptical": lambda: Gaussian(CORRELATION),
    "reflection": lambda: jc.algebra.reflect(Clayton(_number(1.5)), 1),
    "mixture": lambda: jc.algebra.mixture([_matrix(), Clayton(_number(2.0))], [1, 2]),
    "switch": lambda: Switch.of(1, [Gumbel(_number(1.5)), Clayton(_number(1.0))]),
}
KINDS = SAVED | {
    "own pair": lambda: Turned(_number(1.5)),
    "own triple": normal,
    "margin": lambda: normal().margin(2, 0),
}
