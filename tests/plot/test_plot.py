import sys

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcop as jc
from jaxcop import plot
from tests.support import density, random_copula, skewed

matplotlib.use("Agg")
import matplotlib.pyplot as plt

COPULA = random_copula(jc.Legendre(3), jc.Legendre(4))


@pytest.fixture(autouse=True)
def _draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_the_heat_map_has_u_to_the_right_and_uses_the_given_axes():
    ax = plt.gca()
    assert plot.density(jc.Fit(COPULA, True, 1, {}), ax=ax, cells=10) is ax
    assert_allclose(ax.images[0].get_array()[1, 8], density(COPULA, [[0.85, 0.15]])[0])
    assert ax.images[0].norm(1.0) == 0.5
    assert plot.surface(COPULA, cells=10).name == "3d"


def test_contours_of_independence_are_circles_around_the_ranks():
    x = skewed(50)
    dots, lines = plot.contours(jc.families.independence(), x, levels=[0.05]).collections
    radius = np.hypot(*lines.get_paths()[0].vertices.T)
    assert_allclose(radius, np.sqrt(-2 * np.log(0.1 * np.pi)), atol=2e-3)
    assert np.array_equal(np.argsort(dots.get_offsets(), axis=0), np.argsort(x, axis=0))


def test_regions_are_nested_and_oriented():
    shown = plot.regions([[1, 6], [0, 3]], [0.8, 0.5]).images[0].get_array()
    assert shown.filled(0).tolist() == [[0, 0], [2, 1]]


def test_the_matrix_and_its_canonical_functions():
    assert_allclose(plot.coefficients(COPULA).images[0].get_array(), COPULA.A[1:, 1:].T)
    lines = plot.canonical_functions(COPULA).lines
    assert len(lines) == 4
    assert_allclose([np.mean(line.get_ydata() ** 2) for line in lines], 1, atol=1e-3)


def test_selection_marks_the_least_score():
    curve = {"scores": np.array([0.0, -2, -1]), "order": np.array([1, 1])}
    assert plot.selection(jc.Fit(COPULA, True, 9, curve)).lines[1].get_xydata().tolist() == [
        [1, -2]
    ]
    grid = {"scores": np.arange(6.0).reshape(2, 3), "order": np.array([0, 2])}
    assert plot.selection(jc.Fit(COPULA, True, 9, grid)).lines[0].get_xydata().tolist() == [[0, 2]]


@pytest.mark.slow
def test_the_admissible_region():
    corners = plot.admissible_region(jc.families.trigonometric).patches[0].get_xy()
    assert_allclose(corners.max(axis=0), [0.5**0.5, 0.5], atol=1e-3)


def test_pairs():
    cop = random_copula(jc.Legendre(2), jc.Legendre(2), jc.Legendre(2))
    data = dict(zip("xyz", np.random.default_rng(0).random((3, 50)), strict=True))
    ax = plot.pairs(cop, data)
    assert [ax[i, i].texts[0].get_text() for i in range(3)] == ["x", "y", "z"]
    assert_allclose(ax[0, 1].images[0].get_array()[0, 0], density(cop.margin(1, 0), [[0.005] * 2]))
    with pytest.raises(ValueError, match=r"plot\.pairs"):
        plot.density(cop)


def test_axes_take_their_names_from_a_joint_or_a_frame():
    data = dict(zip(["loss", "cost"], skewed(50).T, strict=True))
    ax = plot.contours(COPULA, data, levels=[0.01, 0.1])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("loss, normal score", "cost, normal score")
    assert [text.get_text() for text in ax.texts] == ["0.01", "0.1"]
    joint = jc.models.Joint(COPULA, dict.fromkeys(data, stats.norm()))
    assert plot.density(joint).get_ylabel() == "cost, quantile level"
    assert plot.pairs(joint)[1, 1].texts[0].get_text() == "cost"


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"jaxcop\[plot\]"):
        plot.coefficients(COPULA)
