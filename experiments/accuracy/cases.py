"""The simulated cases of the benchmark.

`DEVELOPMENT` may guide the design of an estimator. `HELD_OUT` may not: it measures
how the design carries over to copulas and sample sizes that it was not made for.
"""

from typing import NamedTuple

import numpy as np
from laws import Law, clusters, mixture, parametric, regression, with_tau


class Case(NamedTuple):
    """A copula and the size of the samples drawn from it."""

    name: str
    n: int
    law: Law


DEVELOPMENT = [
    *(
        Case(f"{name}, τ = {tau}", 500, with_tau(family, tau, *rest))
        for name, family, *rest in [
            ("Gaussian", "gaussian"),
            ("Frank", "frank"),
            ("Clayton", "clayton"),
            ("Gumbel", "gumbel"),
            ("Student(4)", "student", 4),
        ]
        for tau in (0.3, 0.55, 0.8)
    ),
    Case(
        "Gaussians, ρ = ±0.7",
        500,
        mixture([0.5, 0.5], [parametric("gaussian", r) for r in (0.7, -0.7)]),
    ),
]

HELD_OUT = [
    # Asymmetric
    Case("Tawn(0.4, 0.95, 3)", 1000, parametric("tawn", 0.4, 0.95, 3.0)),
    Case("Tawn(0.9, 0.55, 2), 180°", 300, parametric("tawn", 0.9, 0.55, 2, rotation=180)),
    Case("Fan", 2000, regression(lambda u: 2 * u, lambda u: 0.2 + u)),
    # Rotated
    Case("Clayton, τ = 0.45, 90°", 200, with_tau("clayton", 0.45, rotation=90)),
    Case("Joe, τ = 0.5, 270°", 2000, with_tau("joe", 0.5, rotation=270)),
    Case("BB8(4, 0.8), 180°", 5000, parametric("bb8", 4.0, 0.8, rotation=180)),
    # Heavy-tailed
    Case("Student(2), ρ = 0", 1000, parametric("student", 0.0, 2.0)),
    Case("Student(2.5), ρ = −0.6", 5000, parametric("student", -0.6, 2.5)),
    Case("BB7(2, 1.5)", 300, parametric("bb7", 2.0, 1.5)),
    # Clustered
    Case(
        "Two clusters",
        300,
        clusters((0.6, 0, 0, 1, 1, -0.3), (0.4, 3, 2.5, 0.8, 1, 0.5)),
    ),
    Case(
        "Three clusters",
        1000,
        clusters(
            (0.4, 0, 0, 1, 1, 0.4),
            (0.35, 3, -1.5, 0.8, 0.9, 0),
            (0.25, 2, 3, 1, 0.7, -0.4),
        ),
    ),
    Case(
        "Four Student(5) clusters",
        5000,
        clusters(
            (0.3, 0, 0, 1, 1, 0.5),
            (0.3, 3, 3, 1, 0.8, -0.3),
            (0.2, -2, 4, 0.8, 1, 0),
            (0.2, 5, -1, 1, 1.2, 0.3),
            df=5,
        ),
    ),
    # Non-monotone
    Case(
        "Parabola",
        500,
        regression(lambda u: 6 * (u - 0.45) ** 2, lambda u: np.full_like(u, 0.35)),
    ),
    Case(
        "Sine wave",
        2000,
        regression(lambda u: np.sin(3 * np.pi * u), lambda u: np.full_like(u, 0.6)),
    ),
    Case(
        "Bow tie",
        200,
        regression(np.zeros_like, lambda u: 0.2 + 4 * (u - 0.5) ** 2),
    ),
    Case(
        "Gumbel crossed with Clayton",
        1000,
        mixture(
            [0.65, 0.35],
            [with_tau("gumbel", 0.6), with_tau("clayton", 0.5, rotation=90)],
        ),
    ),
]
