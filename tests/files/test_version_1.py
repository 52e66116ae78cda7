"""Files of format version 1 must load for ever. Never write these fixtures again."""

from pathlib import Path

import numpy as np
import pytest

import jaxcop as jc
from tests.support import density

# The density at (0.2, 0.9) of a copula on each basis, which pins that basis's natural frame.
DENSITIES = {
    "legendre": 0.944251269694734,
    "cosine": 1.3034449326480382,
    "trigonometric": 1.4044677122947595,
    "haar": 0.48017632463780113,
    "checkerboard": 0.2988924126440472,
    "bernstein": 0.5740455720460953,
    "multiscale-sine": 1.1754804477485603,
    "spline": 0.6910856870013373,
    "tabulated": 0.8340166705460239,
}


def load(name):
    return jc.load(Path(__file__).parent / "v1" / f"{name}.jaxcop")


@pytest.mark.parametrize("name", DENSITIES)
def test_each_basis(name):
    np.testing.assert_allclose(density(load(name), [[0.2, 0.9]]), DENSITIES[name], rtol=1e-12)


def test_a_fit():
    fit = load("fit")
    assert fit.converged and fit.nobs == 500 and fit.copula.bases == (jc.Legendre(2),) * 2
    np.testing.assert_array_equal(
        fit.copula.coefficients, np.diag(np.float32([1, 0.25])), strict=True
    )
    assert {name: x.tolist() for name, x in fit.diagnostics.items()} == {
        "order": [1, 1],
        "scores": [-1, -1.0625, np.inf],
    }


def test_a_one_factor_copula():
    np.testing.assert_array_equal(load("one-factor").coefficients[:, 1, 1], [0.3, 0.2, -0.1])


def test_a_joint_distribution():
    joint = load("joint")
    day, grade, size = joint.margins
    assert joint.names == ("day", "grade", "größe") and joint.copula.dim == 3
    assert day.quantile(0.3) == np.datetime64("2024-01-04")
    assert day.cdf("2024-01-04") == pytest.approx(0.35)
    assert grade.quantile([0.2, 0.3]).tolist() == ["low", "high"]
    assert size.quantile(0.75) == 1e9 + 3


def test_a_markov_chain():
    chain = load("markov-chain")
    np.testing.assert_allclose(chain.autocorrelation(2), [1, 0.3, 0.09])
    assert chain.margin.cdf(1e9 + 0.5) == 0.25


def test_a_reference_copula():
    copula = load("student")
    assert type(copula) is jc.reference.Student and copula.df == 4
    assert copula.rho.tolist() == [[1, 0.5], [0.5, 1]]
