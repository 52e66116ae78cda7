"""Files of the copulas that are made of others. Never write these fixtures again."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcop as jc

FOLDER = Path(__file__).parent / "composites"
U = np.array([0.3, 0.8])


def clayton(theta, u, v):
    return (1 + theta) * (u * v) ** (-1 - theta) * (u**-theta + v**-theta - 1) ** (-2 - 1 / theta)


def fgm(theta, u, v):
    return 1 + theta * (1 - 2 * u) * (1 - 2 * v)


@pytest.mark.parametrize(
    ("name", "density"),
    [
        ("reflection", clayton(2.0, 0.3, 0.2)),
        ("mixture", 0.25 * fgm(0.9, *U) + 0.75 * clayton(2.0, *U)),
        ("switch", clayton(2.0, *U)),
        ("margin", clayton(2.0, 0.8, 0.7)),
    ],
)
def test_a_saved_composite_keeps_its_density(name, density):
    assert_allclose(jc.load(FOLDER / f"{name}.jaxcop").pdf(U), density)
