import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxcop as jc
from jaxcop.layers import keep_admissible
from tests.support import clayton, orthonormal, random_copula

GRID = np.linspace(0, 1, 201)


def train(optimizer, loss, params, steps):
    """The parameters after each step."""

    def step(carry, _):
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    return jax.jit(lambda x: jax.lax.scan(step, (x, optimizer.init(x)), length=steps)[1])(params)


def test_projected_descent_finds_the_constrained_maximum_likelihood():
    basis, u, floor = jc.Spline([0.3]), clayton(0.6, 200), 0.1
    left, right, nodes = (orthonormal(basis, x) for x in (*u.T, basis.breaks))

    def matrix(free):
        return np.block([[1, np.zeros((1, 2))], [np.zeros((2, 1)), free.reshape(2, 2)]])

    best = minimize(
        lambda x: -np.log(np.maximum(np.sum(left @ matrix(x) * right, axis=1), 1e-9)).mean(),
        np.zeros(4),
        constraints={
            "type": "ineq",
            "fun": lambda x: np.ravel(nodes @ matrix(x) @ nodes.T) - floor,
        },
        tol=1e-12,
    )
    optimizer = optax.chain(optax.sgd(0.3), keep_admissible(basis, min_density=floor))

    def loss(A):
        return -jc.from_matrix(A, basis, check=False).logpdf(u).mean()

    path = np.asarray(train(optimizer, loss, matrix(np.zeros(4)), 100))
    assert_allclose(path[-1], matrix(best.x), atol=1e-3)
    assert_allclose((nodes @ path @ nodes.T).min(), floor, atol=1e-9)


def test_every_step_is_valid_and_other_parameters_are_left_alone(dtype):
    bases = jc.Legendre(4), jc.Bernstein(3)
    targets = np.random.default_rng(0).normal(size=(2, 4, 3)).astype(dtype)
    constraint = optax.masked(keep_admissible(bases), {"A": True, "shift": False})

    def loss(params):
        return jnp.sum((params["A"] - targets) ** 2) + params["shift"]

    start = {"A": np.zeros_like(targets), "shift": dtype(0)}
    path = train(optax.chain(optax.sgd(0.2), constraint), loss, start, 8)
    assert path["A"].dtype == dtype
    assert_allclose(path["shift"][-1], -1.6, rtol=1e-4)
    A = np.asarray(path["A"], float).reshape(-1, 4, 3)
    density = orthonormal(bases[0], GRID) @ A @ orthonormal(bases[1], GRID).T
    assert 0 <= density.min() < 0.01
    assert_allclose(np.c_[A[:, 0], A[:, :, 0]] - [1, 0, 0, 1, 0, 0, 0], 0, atol=np.finfo(dtype).eps)


def test_a_copula_moves_as_its_matrix_does_and_stays_one():
    bases = jc.Spline([0.3]), jc.Checkerboard(4)
    cop, keep = random_copula(*bases), keep_admissible(bases, min_density=0.1, solver="gradient")
    change = jc.Copula(3 * np.random.default_rng(0).normal(size=(3, 4)), bases)
    params, updates = [cop, cop.A], [change, change.A]
    moved, A = optax.apply_updates(params, keep.update(updates, keep.init(params), params)[0])
    assert_allclose(moved.A, A, atol=1e-9)
    assert_allclose(moved.coefficients.min(), 0.1, atol=3e-3)
    assert_allclose(moved.cdf([[0.3, 1], [1, 0.6], [1, 1]]), [0.3, 0.6, 1])


def test_bad_input():
    transformation = keep_admissible(jc.Legendre(3))
    with pytest.raises(ValueError, match=r"optax\.masked"):
        transformation.init({"A": np.eye(3), "bias": 0.0})
    with pytest.raises(ValueError, match="needs the parameters"):
        transformation.update(np.eye(3), transformation.init(np.eye(3)))
    with pytest.raises(ValueError, match="min_density"):
        keep_admissible(jc.Legendre(3), min_density=1)
    with pytest.raises(ValueError, match="solver must be"):
        keep_admissible(jc.Legendre(3), solver="newton")
    other = random_copula(jc.Checkerboard(3), jc.Checkerboard(3))
    for call in (transformation.init, lambda cop: transformation.update(cop, (), cop)):
        with pytest.raises(ValueError, match="Train a matrix"):
            call(other)
