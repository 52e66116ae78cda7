"""Run every evaluation at the edge of each documented size, against closed forms.

    python -m experiments.limits [--x64] [PART_OF_A_NAME ...]

It prints each check's largest error and its CPU time, compilation included, and fails if an error
is past the tolerance.
"""

import argparse
import time
from functools import cached_property, reduce

import jax
import numpy as np

import jaxcop as jc
from jaxcop._util.random import open_uniform

KEY = jax.random.key(0)
ROWS = 100
# For float32. One step of a float32 point is 2⁻¹² of a cell of the finest basis.
TOLERANCE = 1e-3

EDGES = {
    "4,096 hats": (jc.Spline.for_tails(4096),) * 2,
    "4,096 cubic splines": (jc.Spline(4096, degree=3),) * 2,
    "4,096 steps": (jc.Checkerboard(4096), jc.Haar(4096)),
    "4,096 polynomials": (jc.Bernstein(4096), jc.Legendre(4096)),
    "4,096 waves": (jc.Trigonometric(4096), jc.Cosine(4096)),
    "121 multiscale sines": (jc.bases.MultiscaleSine(5),) * 2,
    "one function": (jc.Checkerboard(1), jc.Legendre(1), jc.Bernstein(1), jc.Cosine(1)),
    "3 variables, 256 hats": (jc.Spline.for_tails(256),) * 3,
    "6 variables, 16 cubic splines": (jc.Spline(16, degree=3),) * 6,
    "7 variables, 10 hats": (jc.Spline.for_tails(10),) * 7,
    "8 variables, 8 hats": (jc.Spline.for_tails(8),) * 8,
    "8 variables, 8 polynomials": (jc.Legendre(8),) * 8,
    "24 variables, 2 steps": (jc.Checkerboard(2),) * 24,
}


class TwoClasses:
    """The copula `½ Π(1 + fₖ(uₖ)) + ½ Π(1 − fₖ(uₖ))`, for random fₖ of mean zero.

    Its tensor is full, yet all its functions follow from those of one variable.
    """

    def __init__(self, bases):
        self.bases, self.dim = bases, len(bases)
        rng, self.waves = np.random.default_rng(0), []
        for basis in bases:
            # Slow decay, so that every function counts and rounding a point costs little.
            wave = rng.normal(size=basis.size)
            index = np.arange(1, basis.size + 1)
            wave = wave.cumsum() if basis.partition_of_unity else wave / index**2
            wave -= basis.unit * (wave @ basis.mass)
            top = np.abs(basis.values(np.linspace(0, 1, 501)) @ wave).max()
            self.waves.append(0.5 * wave / (top or 1))
        self.u = rng.random((ROWS, self.dim), np.float32).astype(float)

    @cached_property
    def copula(self):
        pairs = list(zip(self.bases, self.waves, strict=True))
        classes = (
            reduce(np.multiply.outer, [basis.unit + sign * wave for basis, wave in pairs])
            for sign in (1, -1)
        )
        return jc.Copula(jax.device_put(sum(classes) / 2), self.bases)

    def factors(self, u, method):
        """`(2, n, d)`: each class's densities, or with "integrals" its distribution functions."""
        axes = zip(self.bases, np.asarray(u, float).T, self.waves, strict=True)
        wave = np.stack([getattr(basis, method)(x) @ f for basis, x, f in axes], axis=1)
        return (1 if method == "values" else np.asarray(u, float)) + np.stack([wave, -wave])

    def pdf(self, u):
        return self.factors(u, "values").prod(axis=2).mean(axis=0)

    def mass(self, lower, upper):
        sides = self.factors(upper, "integrals") - self.factors(lower, "integrals")
        return sides.prod(axis=2).mean(axis=0)

    def conditional_cdfs(self, u, likelihood):
        """Of each variable, where the classes have weights in proportion to `likelihood`."""
        return (likelihood * self.factors(u, "integrals")).sum(axis=0) / likelihood.sum(axis=0)

    def rosenblatt(self, u, likelihood=1.0):
        densities = self.factors(u, "values")
        return self.conditional_cdfs(u, likelihood * densities.cumprod(axis=2) / densities)


def gap(found, expected):
    return np.abs(np.asarray(found, float) - expected).max()


def density(model):
    return gap(model.copula.logpdf(model.u), np.log(model.pdf(model.u)))


def gradient(model):
    """The density is linear in the coefficients, so they times its gradient give it back."""
    slope = jax.jit(jax.grad(lambda cop, u: cop.pdf(u).mean()))(model.copula, model.u)
    total = np.vdot(np.asarray(slope.coefficients, float), model.copula.coefficients)
    return gap(total / model.pdf(model.u).mean(), 1)


def masses(model):
    upper = model.u ** (1 / model.dim)
    lower = upper * model.u[::-1] / model.dim
    return max(
        gap(model.copula.cdf(upper), model.mass(0 * upper, upper)),
        gap(model.copula.probability(lower, upper), model.mass(lower, upper)),
    )


def rosenblatt(model):
    return gap(model.copula.rosenblatt(model.u), model.rosenblatt(model.u))


def sample(model):
    u = model.copula.sample(KEY, ROWS)
    levels = jax.jit(open_uniform, static_argnums=(1, 2))(KEY, (model.dim, ROWS), u.dtype)
    return gap(model.rosenblatt(u), np.asarray(levels).T)


def conditional_sample(model):
    """Given the value of the last variable."""
    u = model.copula.conditional_sample(KEY, {-1: model.u[:, -1]})
    levels = np.asarray(jax.jit(open_uniform, static_argnums=(1, 2))(KEY, u.shape, u.dtype))
    likelihood = model.factors(model.u, "values")[..., -1:]
    return gap(model.rosenblatt(u, likelihood)[:, :-1], levels[:, :-1])


def conditional_quantile(model):
    """Of the last variable, given a range of the first and the values of the others."""
    given = dict(enumerate(model.u.T[:-1])) | {0: slice(0, model.u[:, 0])}
    u = model.copula.conditional_quantile(model.u[:, -1], given)
    others = model.factors(model.u, "values")[..., 1:-1].prod(axis=2, keepdims=True)
    likelihood = model.factors(model.u, "integrals")[..., :1] * others
    return gap(model.conditional_cdfs(u, likelihood)[:, -1], model.u[:, -1])


def pair(model):
    """The margin of the last variable and the first: its grid, and a conditional there and back."""
    margin, u = model.copula.margin(-1, 0), model.u[:, [-1, 0]]
    expected = model.factors(model.u, "values")[..., [-1, 0]].prod(axis=2).mean(axis=0)
    there = np.c_[margin.hfunc2(u), u[:, 1]]
    return max(gap(np.diag(margin.pdf_grid(*u.T)), expected), gap(margin.hinv2(there), u[:, 0]))


_CHECKS = (
    density,
    gradient,
    masses,
    rosenblatt,
    sample,
    conditional_sample,
    conditional_quantile,
    pair,
)
CHECKS = {check.__name__: check for check in _CHECKS}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--x64", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.x64)
    errors = []
    for name, bases in EDGES.items():
        if any(part in name for part in options.names):
            model = TwoClasses(bases)
            for task, check in CHECKS.items():
                start = time.process_time()
                errors.append(check(model))
                seconds = time.process_time() - start
                print(f"| {name} | {task} | {errors[-1]:.1e} | {seconds:.1f} s |", flush=True)
    if not np.max(errors) < TOLERANCE:
        raise SystemExit("An error is past the tolerance.")


if __name__ == "__main__":
    main()
