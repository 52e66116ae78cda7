"""Fixtures and references that several test modules share. All of it is plain NumPy."""

from contextlib import contextmanager
from functools import reduce
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import legendre

import jaxcop as jc
from jaxcop._util import batching


def tolerance(dtype):
    return 1e-11 if dtype is np.float64 else 5e-5


def legendre_values(u, size):
    return legendre.legvander(2 * np.asarray(u) - 1, size - 1) * np.sqrt(2 * np.arange(size) + 1)


def gauss(breaks=(0.0, 1.0), points=40):
    """Nodes and weights of a composite Gauss rule."""
    x, w = legendre.leggauss(points)
    breaks = np.asarray(breaks)
    half = np.diff(breaks)[:, None] / 2
    return (breaks[:-1, None] + half * (x + 1)).ravel(), (half * w).ravel()


def orthonormal(basis, u):
    values = basis.stable.values(np.asarray(u, float))
    return values if basis.from_orthonormal is None else values @ basis.from_orthonormal


def random_copula(*bases, seed=0, lowest=0.1, dtype=np.float64):
    """An asymmetric copula in the bases' natural frames, its density down to about `lowest`."""
    noise = np.random.default_rng(seed).normal(size=[basis.size for basis in bases])
    grid = np.linspace(0, 1, 201 if len(bases) == 2 else 21)
    for axis, basis in enumerate(bases):
        centre = np.eye(basis.size) - np.outer(basis.unit, basis.mass)
        noise = np.moveaxis(np.tensordot(centre, noise, (1, axis)), 0, axis)
    if len(bases) > 2:
        pair = random_copula(*bases[:2], seed=seed + 1)
        units = [basis.unit for basis in bases]
        extra = np.asarray(pair.coefficients) - np.outer(*units[:2])
        noise = noise / np.abs(noise).max() + 5 * reduce(np.multiply.outer, [extra, *units[2:]])
    density = noise
    for basis in bases:
        density = np.tensordot(density, basis.values(grid), (0, 1))
    one = reduce(np.multiply.outer, [basis.unit for basis in bases])
    B = one + noise * (1 - lowest) / -density.min()
    return jc.Copula(jnp.asarray(B.astype(dtype)), bases)


def density(copula, u):
    """The plain formula at `(n, d)` points, in float64."""
    u, result = np.asarray(u, float), np.asarray(copula.coefficients, float)[None]
    for basis, column in zip(copula.bases, u.T, strict=True):
        values = basis.values(column)
        result = (result * values.reshape(*values.shape, *[1] * (result.ndim - 2))).sum(axis=1)
    return result


def clayton(tau, n, seed=0):
    theta = 2 * tau / (1 - tau)
    u, w = np.random.default_rng(seed).random((2, n))
    return np.c_[u, (1 + u**-theta * (w ** (-theta / (1 + theta)) - 1)) ** (-1 / theta)]


def skewed(n, seed=0):
    """Raw data whose copula is far from exchangeable."""
    z = np.random.default_rng(seed).normal(size=(n, 2))
    return np.c_[z[:, 0], np.abs(z[:, 0] + 0.7) + 0.5 * z[:, 1]]


def assert_derivative(fn, x, direction, step=1e-6, rtol=1e-5):
    """Check both modes of a scalar function against a central difference. Returns the gradient."""

    @jax.jit
    def derivatives(x):
        # These are the two halves of `jax.grad`, so `fn` is traced and compiled once for both.
        value, linear = jax.linearize(fn, x)
        (gradient,) = jax.linear_transpose(linear, x)(jnp.ones_like(value))
        return value, linear(jnp.asarray(direction)), gradient

    _, forward, gradient = jax.device_get(derivatives(x))
    ahead, behind = (float(derivatives(x + sign * step * direction)[0]) for sign in (1, -1))
    reverse = np.sum(gradient * np.asarray(direction))
    np.testing.assert_allclose([forward, reverse], (ahead - behind) / (2 * step), rtol, 1e-8)
    return gradient


def factor_copula(dim, dtype=np.float64):
    """A one-factor copula with asymmetric links, on different bases for factor and variables."""
    links = [
        random_copula(jc.Spline([0.4]), jc.Legendre(3), seed=k, dtype=dtype) for k in range(dim)
    ]
    return jc.models.FactorCopula(links)


def factor_density(copula, u):
    """The integral over the factor at `(n, d)` points, by a fine rule."""
    factor, basis = copula.bases
    v, weights = gauss(factor.breaks)
    B = np.asarray(copula.coefficients, float)
    return np.einsum("vq,jqp,njp->njv", factor.values(v), B, basis.values(u)).prod(axis=1) @ weights


@contextmanager
def accelerator_branch():
    """A context in which new traces take the accelerator's branch, to run it on the CPU."""
    with (
        mock.patch("jax.lax.platform_dependent", lambda *args, cpu, default: default(*args)),
        mock.patch.object(batching, "_in_a_loop", batching._all_at_once),
    ):
        yield


def quick_for(cases, *quick):
    """The cases as a test's parameters, of which all but the `quick` ones are slow."""
    return [pytest.param(x, marks=() if x in quick else pytest.mark.slow) for x in cases]
