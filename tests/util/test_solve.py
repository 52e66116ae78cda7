"""The derivative of a solution, and Anderson's acceleration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxcop._util.solve import Memory, solve


class CubeRoot(NamedTuple):
    """By bisection, whose own derivative is zero."""

    cube: jax.Array

    def search(self):
        def halve(_, ends):
            middle = ends.mean()
            return ends.at[(middle**3 > self.cube).astype(int)].set(middle)

        return jax.lax.fori_loop(0, 60, halve, jnp.array([0.0, 10.0]))[0], jnp.int32(60)

    def residual(self, x):
        return x**3 - self.cube

    def correction(self, x, report, residual):
        return -residual / (3 * x**2)


def test_a_solution_has_the_derivatives_of_its_closed_form():
    def root(cube):
        return solve(CubeRoot(cube))[0]

    cubes = np.array([0.5, 8.0])
    orders = [root, jax.grad(root), jax.hessian(root)]
    found = jax.jit(jax.vmap(lambda cube: [fn(cube) for fn in orders]))(cubes)
    assert_allclose(found, [cubes ** (1 / 3), cubes ** (-2 / 3) / 3, -2 / 9 * cubes ** (-5 / 3)])


def test_acceleration_ends_a_linear_iteration_that_would_crawl():
    rates, goal = np.array([1, 0.3, 0.02, 0.001]), np.array([1.0, -2, 3, 4])

    def step(_, state):
        x, memory = state
        move, _, memory = memory.accelerate(rates * (goal - x), rates * (goal - x), 100.0)
        return x + move, memory

    start = jnp.zeros(4)
    assert_allclose(
        jax.lax.fori_loop(0, 12, step, (start, Memory.empty(start)))[0], goal, rtol=1e-6
    )
