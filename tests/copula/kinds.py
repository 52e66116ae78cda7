"""One small, strongly dependent member of every kind of copula, asymmetric where it can be."""

import jax.numpy as jnp
import numpy as np

import jaxcop as jc
from jaxcop._copula.switch import Switch
from jaxcop.reference import Clayton, Frank, Gaussian, Gumbel
from tests.copula.own import CORRELATION, Turned, normal

# Of one size, so that a transposed matrix is a wrong number and not a wrong shape.
HATS = jc.Spline([0.2, 0.4, 0.6, 0.8]), jc.Spline([0.25, 0.45, 0.6, 0.85])
SMOOTH = jc.Spline([0.3, 0.7]), jc.Bernstein(4)


def ridge(bases, *paths):
    """The copula whose mass lies near the entries `(i, paths[0][i], …)`, by Sinkhorn's scaling."""
    first, *others = np.indices([basis.size for basis in bases])
    B = np.exp(-3.0 * sum(abs(j - np.take(p, first)) for j, p in zip(others, paths, strict=True)))
    masses = np.meshgrid(*(basis.mass for basis in bases), indexing="ij", sparse=True)
    volumes, axes = np.prod(np.broadcast_arrays(*masses), axis=0), set(range(B.ndim))
    for _ in range(500):
        for axis, mass in enumerate(masses):
            B *= mass / np.sum(B * volumes, tuple(axes - {axis}), keepdims=True)
    return jc.Copula(jnp.asarray(0.98 * B + 0.02), bases)


def _matrix():
    return ridge(HATS, [0, 2, 3, 1, 4, 5])


def _tensor():
    return ridge((jc.Spline([0.4]), jc.Bernstein(3), jc.Checkerboard(3)), [2, 0, 1], [0, 1, 2])


def _vine():
    paths = [0, 1, 3, 3], [3, 2, 0, 1], [0, 0, 2, 3]
    first, second, top = (ridge(SMOOTH, path) for path in paths)
    return jc.models.VineCopula([[(0, 2), (2, 1)], [(0, 1)]], [[first, second], [top]])


def _factor():
    paths = [0, 1, 2, 3, 4, 5], [5, 3, 2, 4, 1, 0], [0, 2, 2, 4, 5, 5]
    return jc.models.FactorCopula([ridge(HATS, path) for path in paths])


def _number(x):
    return jnp.asarray(np.float64(x))


# The kinds that a file can hold come first.
SAVED = {
    "matrix": _matrix,
    "tensor": _tensor,
    "factor": _factor,
    "vine": _vine,
    "archimedean": lambda: Frank(_number(5.0)),
    "elliptical": lambda: Gaussian(CORRELATION),
    "reflection": lambda: jc.algebra.reflect(Clayton(_number(1.5)), 1),
    "mixture": lambda: jc.algebra.mixture([_matrix(), Clayton(_number(2.0))], [1, 2]),
    "switch": lambda: Switch.of(1, [Gumbel(_number(1.2)), Clayton(_number(2.0))]),
}
KINDS = SAVED | {
    "own pair": lambda: Turned(_number(1.5)),
    "own triple": normal,
    "margin": lambda: normal().margin(1, 0),
}
