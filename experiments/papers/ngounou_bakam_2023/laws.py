"""The copulas that the paper simulates from, and its settings."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy import optimize, special

from experiments.papers.study import product, read_published
from jaxcop import reference


class Setting(NamedTuple):
    """One row of a table, with the order N that the paper prints for it."""

    dim: int
    n: int
    family: str
    tau: float
    order: int
    seed: int

    @property
    def label(self):
        return f"{self.n} {self.family} {self.tau:g}"

    @property
    def copula(self):
        return FAMILIES[self.family](self.tau, dim=self.dim)


class ExtremeValue:
    """`C(u, v) = exp(−ℓ(−log u, −log v))`. A subclass gives ℓ and a range of θ to search."""

    @classmethod
    def from_tau(cls, tau, dim=2):
        return cls(optimize.brentq(lambda theta: cls(theta).tau() - tau, *cls.BRACKET, xtol=1e-5))

    @jax.jit
    def tau(self):
        """`∫ t(1 − t) A″(t)/A(t) dt`, with `A(t) = ℓ(t, 1 − t)`."""

        def A(t):
            return self.tail(t, 1 - t)

        t, weights = special.roots_sh_legendre(64)
        return jnp.sum(weights * t * (1 - t) * jax.vmap(jax.hessian(A))(t) / A(t))

    def cdf(self, u):
        return jnp.exp(-self.tail(-jnp.log(u[..., 0]), -jnp.log(u[..., 1])))

    def sample(self, key, n):
        """Invert `∂C/∂u` in v, one binary digit at a time."""
        u, level = jax.random.uniform(key, (2, n), minval=1e-7)

        def refine(digit, v):
            conditional = jax.vmap(jax.grad(self.cdf))(jnp.stack([u, v], axis=1))[:, 0]
            return v + jnp.sign(level - conditional) * 0.5**digit

        return jnp.stack([u, jax.lax.fori_loop(2, 24, refine, jnp.full(n, 0.5))], axis=1)


@jax.tree_util.register_dataclass
@dataclass
class Galambos(ExtremeValue):
    theta: float
    BRACKET = (0.1, 5)

    def tail(self, x, y):
        return x + y - (x**-self.theta + y**-self.theta) ** (-1 / self.theta)


@jax.tree_util.register_dataclass
@dataclass
class HuslerReiss(ExtremeValue):
    theta: float
    BRACKET = (0.1, 10)

    def tail(self, x, y):
        shift = self.theta / 2 * jnp.log(x / y)
        return x * ndtr(1 / self.theta + shift) + y * ndtr(1 / self.theta - shift)


FAMILIES = {
    "Gauss": reference.Gaussian.from_tau,
    "Frank": reference.Frank.from_tau,
    "Student": partial(reference.Student.from_tau, df=17.0),
    "Gumbel": reference.Gumbel.from_tau,
    "Joe": reference.Joe.from_tau,
    "Clayton": reference.Clayton.from_tau,
    "Independent": reference.Gaussian.from_tau,
    "Galambos": Galambos.from_tau,
    "Husler-Reiss": HuslerReiss.from_tau,
}

SETTINGS = [
    Setting(int(r["dim"]), int(r["n"]), r["family"], float(r["tau"]), int(r["order"]), seed)
    for seed, r in enumerate(read_published("2023_settings"))
]


def on_grid(function, axis, dim):
    """A function of exchangeable variables on a grid, evaluated once for each set of values."""
    points = np.sort(product(axis, dim), axis=-1)
    distinct, index = np.unique(points.reshape(-1, dim), axis=0, return_inverse=True)
    return np.asarray(function(distinct))[index].reshape(points.shape[:-1])
