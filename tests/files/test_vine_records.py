"""The files of vines. Never write the fixture again."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.models import VineCopula

FIXTURE = Path(__file__).parent / "vines" / "vine.jaxcop"


def test_a_saved_vine_keeps_its_trees_and_its_density():
    vine, u = jc.load(FIXTURE), np.array([0.75, 0.4, 0.3])
    assert vine.trees == (((2, 0, ()), (1, 2, ())), ((0, 1, (2,)),))
    (a, b, c), z, rho = 1 - 2 * u, stats.norm.ppf(u), -np.cos(0.2)
    crease = stats.norm.pdf(z[0], rho * z[2], np.sin(0.2)) / stats.norm.pdf(z[0])
    expected = (0.25 * (1 + 0.9 * a * c) + 0.75 * crease) * (1 - 0.5 * b * c)
    np.testing.assert_allclose(vine.pdf(u), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ends": np.array([[2, 0], [0, 2], [0, 1]])}, r"edge \(0, 2\) of tree 1"),
        ({"order": np.array([0, 1, 2])}, "does not fit the order"),
        ({"truncation": 1}, "arrays differ"),
        ({"pairs": jc.families.fgm(0.5)}, "other pairs"),
    ],
)
def test_a_record_that_is_no_vine_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        VineCopula._from_record(**jc.load(FIXTURE)._record() | change)
