"""Forward and reverse derivatives along every path, against finite differences."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxcop as jc
from jaxcop._copula.tensor.conditioning import quantiles_in_turn
from jaxcop._copula.tensor.frames import independent
from jaxcop._util import roots
from jaxcop.admissibility import _balance
from tests.support import clayton, quick_for, random_copula

KEY = jax.random.key(0)


def checker(fn, step=1e-6, rtol=1e-5, atol=1e-7):
    """Compile once, to check `fn(*x)` at many points. One-sided differences suit an edge."""

    @jax.jit
    def derivatives(x, dx):
        value, linear = jax.linearize(fn, *x)
        tangent = linear(*dx)
        flat, unravel = ravel_pytree(tangent)
        probe = jnp.cos(jnp.arange(flat.size, dtype=flat.dtype))
        gradient = ravel_pytree(jax.linear_transpose(linear, *x)(unravel(probe)))[0]
        return value, tangent, jnp.sum(flat * probe), jnp.sum(gradient * ravel_pytree(dx)[0])

    def check(x, dx):
        def moved(t):
            return jax.device_get(
                derivatives(tuple(np.asarray(a) + t * b for a, b in zip(x, dx, strict=True)), dx)
            )

        (f0, tangent, forward, reverse), (f1, *_), (f2, *_) = map(moved, (0, step, 2 * step))
        for name in f0:
            slope = (4 * f1[name] - 3 * f0[name] - f2[name]) / (2 * step)
            assert_allclose(tangent[name], slope, rtol, atol, equal_nan=False, err_msg=name)
        assert_allclose(reverse, forward, 1e-7, equal_nan=False)

    return check


def points(n, dim, rng):
    """Points with corners and edges among them, and directions that lead inwards."""
    u = rng.uniform(0.01, 0.99, (n, dim))
    u[:4, 0], u[:4, -1] = [0, 0, 1, 1], [0, 1, 0, 1]
    u[4:6, 0] = u[6:8, -1] = [0, 1]
    return u, rng.uniform(0.5, 1, u.shape) * np.sign(0.5 - u)


def check_everywhere(fn, bases, n, **tolerances):
    """At an asymmetric copula and at independence, in a direction that moves the margins too."""
    rng, check = np.random.default_rng(0), checker(fn, **tolerances)
    u, du = points(n, len(bases), rng)
    for B in (random_copula(*bases, lowest=0.3).coefficients, independent(bases)):
        check((B, u), (rng.normal(size=B.shape) / B.size**0.5, du))


PATHS = {
    "fused": ((jc.Trigonometric(3), jc.Legendre(3)), 12),
    "blocked": ((jc.Legendre(36), jc.Cosine(34)), 701),
    "hats": ((jc.Spline([0.1, 0.6]), jc.Spline([0.3, 0.4, 0.8])), 12),
    "steps": ((jc.Checkerboard(3), jc.Haar(4)), 12),
    "smooth": ((jc.Spline([0.3, 0.5], degree=2), jc.Bernstein(3)), 12),
}
# Polynomials of degree 35 change within 10⁻³ of an edge, and a short step rounds more.
STEEP = {"blocked": {"step": 2e-8, "atol": 1e-5}}


@pytest.mark.parametrize("path", quick_for(PATHS, "fused", "hats"))
def test_functions_of_a_point(path):
    bases, n = PATHS[path]

    def fn(B, u):
        cop = jc.Copula(B, bases)
        names = ["logpdf", "cdf", "hfunc1", "hinv1"]
        # The second pair only swaps the axes, so it reaches the first basis's inverse.
        names += ["hfunc2", "hinv2"] * (path in ("steps", "smooth"))
        return {name: getattr(cop, name)(u) for name in names}

    check_everywhere(fn, bases, n, **STEEP.get(path, {}))


@pytest.mark.slow
def test_three_variables_and_their_draws():
    bases = jc.Legendre(2), jc.Spline([0.4]), jc.Legendre(2)

    def fn(B, u):
        cop = jc.Copula(B, bases)
        return {
            "logpdf": cop.logpdf(u),
            "probability": cop.probability(u / 2, (1 + u) / 2),
            "rosenblatt": cop.rosenblatt(u),
            "sample": cop.sample(KEY, 9),
        }

    check_everywhere(fn, bases, 12)


@pytest.mark.parametrize(
    "path", ["fused", pytest.param("blocked", marks=pytest.mark.slow), "smooth"]
)
@pytest.mark.slow
def test_second_derivatives_of_the_log_density(path):
    bases, n = PATHS[path]

    def score(B, u):
        gradients = jax.grad(lambda B, u: jc.Copula(B, bases).logpdf(u).mean(), (0, 1))(B, u)
        return dict(zip("Bu", gradients, strict=True))

    check_everywhere(score, bases, n, **STEEP.get(path, {}))


def test_star_and_the_rank_correlations():
    left, right = (jc.Legendre(3), jc.Spline([0.4])), (jc.Cosine(4), jc.Bernstein(3))

    def fn(a, b):
        cop = jc.star(jc.Copula(a, left), jc.Copula(b, right))
        return {"A": cop.A, "tau": jc.kendall_tau(cop), "rho": jc.spearman_rho(cop)}

    rng, check = np.random.default_rng(0), checker(fn)
    for make in (lambda bases: random_copula(*bases).coefficients, independent):
        check((make(left), make(right)), (rng.normal(size=(3, 3)), rng.normal(size=(4, 3))))


@pytest.mark.parametrize(("dim", "margins"), [(2, "interval"), (3, "uniform")])
@pytest.mark.slow
def test_a_series_at_zero_weights_ties_and_edges(dim, margins):
    rng = np.random.default_rng(0)
    series = jc.Series([jc.Legendre(3), jc.Spline([0.4]), jc.Cosine(2)][:dim], valid=False)
    u, du = points(30, dim, rng)
    u[8:, 1] = (u[8:, 0] + u[8:, 1] / 4) / 1.25

    ranked = np.c_[u[:, :-1].round(1), rng.random(30)]

    def fn(u, weights):
        x = u if margins == "uniform" else ranked
        return {"A": jc.fit(x, series, weights=weights, margins=margins).copula.A}

    weights = rng.uniform(1, 2, 30) * (np.arange(30) % 4 > 0)
    checker(fn)((u, weights), (du, rng.random(30)))


def test_a_projected_fit():
    def fn(u, weights):
        result = jc.fit(
            u, jc.Series(jc.Legendre(4), order=None), weights=weights, margins="uniform"
        )
        return {"A": result.copula.A}

    rng, check = np.random.default_rng(0), checker(fn, step=1e-4, rtol=1e-3, atol=1e-5)
    weights = rng.uniform(1, 2, 200) * (np.arange(200) % 4 > 0)
    # The first estimate is far from valid, and the second is valid as it is.
    for u in (0.01 + 0.98 * clayton(0.6, 200), np.mgrid[0.05:1:0.1, 0.025:1:0.05].reshape(2, -1).T):
        check((u, weights), (rng.normal(size=u.shape) / 10, rng.random(200)))


def test_the_projection_of_a_table_too_large_to_factorise():
    # Cutting each cell into 11 × 11 changes the solver but not the problem.
    def nearest(B, parts):
        fine = jnp.kron(B, np.ones((parts, parts)))
        result = jc.project(jc.Copula(fine, (jc.Checkerboard(3 * parts),) * 2))
        return result.copula.coefficients[::parts, ::parts]

    B = np.array([[2.9, 0.7, -0.6], [-0.4, 1.9, 1.5], [0.5, 0.4, 2.1]])
    direction, probe = np.random.default_rng(0).normal(size=(2, 3, 3))
    exact = jax.jit(partial(nearest, parts=1))
    slope = (exact(B + 1e-4 * direction) - exact(B - 1e-4 * direction)) / 2e-4

    @jax.jit
    def derivatives(B):
        fn = partial(nearest, parts=11)
        return jax.jvp(fn, (B,), (direction,))[1], jax.vjp(fn, B)[1](probe)[0]

    # This solver stops at a residual of 2·10⁻³.
    tangent, gradient = derivatives(B)
    assert_allclose(tangent, slope, atol=5e-3)
    assert_allclose(np.sum(gradient * direction), np.sum(slope * probe), atol=5e-3)


FUSED, STEPS = PATHS["fused"][0], (jc.Checkerboard(3),) * 2
SOLVERS = {
    "project": (lambda A, steps: jc.project(jc.Copula(A, FUSED), max_steps=steps).copula.A, None),
    "balance": (lambda A, _: _balance.balance.__wrapped__(A, STEPS).coefficients, _balance),
    "inverse": (lambda A, _: quantiles_in_turn(FUSED, [A], (jnp.full(50, 0.3),) * 2)[1], roots),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_the_memory_of_a_gradient_does_not_grow_with_the_steps(name, monkeypatch):
    solver, module = SOLVERS[name]
    texts, sizes = set(), set()
    for steps in (10, 10_000):
        if module:
            monkeypatch.setattr(module, "_MAX_STEPS", steps)
        gradient = jax.grad(lambda A, steps=steps: jnp.sum(solver(A, steps) ** 2))
        lowered = jax.jit(gradient).lower(np.eye(3))
        texts.add(lowered.as_text())
        sizes.add(lowered.compile().memory_analysis().temp_size_in_bytes)
    assert len(texts) == 2 and len(sizes) == 1
