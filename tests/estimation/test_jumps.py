"""A smooth fit gains jumps where the counts ask for them, and only there."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcop as jc
from jaxcop._data.margins import to_sample
from jaxcop._data.reading import read
from jaxcop.bases._steps import Steps
from jaxcop.estimation import TensorSpline
from jaxcop.estimation._jumps.tensor import _transfer, sharpen
from jaxcop.estimation._jumps.vine import sharpen_vine
from jaxcop.models import EmpiricalMargin, Joint, VineCopula
from jaxcop.models._fitting import staircase_of

KEY = jax.random.key(0)
HATS = jc.Spline.for_tails(6)


def flat(dim):
    return jc.Copula(np.ones((HATS.size,) * dim), (HATS,) * dim)


def sharpened(start, columns, how=sharpen, **options):
    data = read(np.column_stack(columns), options.get("weights"), "keep", boxes=True)
    margins = [EmpiricalMargin.fit(x, nan_policy="omit", **options) for x in columns]
    return Joint(how(start, to_sample(data)[0], list(map(staircase_of, margins))), margins)


def test_the_default_fit_keeps_groups_apart_and_unseen_cells_rare():
    rng = np.random.default_rng(0)
    group = rng.integers(0, 3, 500)
    names, centres = np.array(["a", "b", "c"]), np.array([0.0, 20, 10])
    rows = Joint.fit({"group": names[group], "y": centres[group] + rng.normal(size=500)}).sample(
        KEY, 10_000
    )
    assert np.mean(abs(rows["y"] - centres[np.searchsorted(names, rows["group"])]) > 5) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [jc.Vine(), TensorSpline()], ids=["vine", "tensor"])
def test_an_estimator_that_is_named_jumps_too(estimator):
    rng = np.random.default_rng(0)
    a = rng.integers(0, 3, 600)
    table = {"a": a, "shifted": (a + 1) % 3, "y": a + rng.normal(size=600)}
    rows = Joint.fit(table, estimator).sample(KEY, 10_000)
    assert np.mean(rows["shifted"] != (rows["a"] + 1) % 3) < 0.01


def test_a_rule_among_three_columns_and_the_zero_of_an_amount():
    rng = np.random.default_rng(0)
    a, b = rng.integers(0, 2, (2, 1000))
    joint = sharpened(flat(4), [a, b, a ^ b, a * rng.lognormal(size=1000)])
    a, b, c, amount = joint.sample(KEY, 10_000).T
    assert np.mean((a != b) != c) < 0.005 and np.mean((amount > 0) != a) < 0.005
    grid = np.linspace(0, 1, 41)
    for axis in range(4):
        corners = np.where(np.arange(4) == axis, grid[:, None], 1)
        assert_allclose(joint.copula.cdf(corners), grid, atol=1e-12)


def test_a_tensor_too_large_for_all_steps_keeps_the_heaviest_heap(monkeypatch):
    monkeypatch.setattr("jaxcop.estimation._jumps.tensor._MOST_COEFFICIENTS", 20)
    rng = np.random.default_rng(0)
    car = rng.random(800) < 0.25
    joint = sharpened(flat(2), [car * 1, np.where(car, 0, rng.integers(1, 26, 800))])
    car, wait = joint.sample(KEY, 10_000).T
    assert joint.copula.coefficients.size <= 20 and np.mean(car != (wait == 0)) < 0.01


def test_a_heap_keeps_the_mass_that_the_smooth_fit_gave_it():
    old, new = jc.Spline.for_tails(12), jc.Spline([0.7499, 0.7501, 0.9])
    density = np.exp(-30 * old.breaks) + 1
    moved = _transfer(old, new) @ density
    edge = np.array(0.7499)
    assert_allclose(new.integrals(edge) @ moved, old.integrals(edge) @ density, rtol=1e-3)


def test_one_empty_cell_among_many_is_found_and_the_rest_left_smooth():
    first, second = np.indices((10, 10)).reshape(2, -1)
    counts = np.random.default_rng(0).poisson(30, 100) * (np.arange(100) != 47)
    joint = sharpened(flat(2), [first, second], weights=counts)
    fitted = counts.sum() * np.asarray(joint.pdf(np.c_[first, second]))
    assert fitted[47] < 1
    assert np.delete(fitted, 47).std() < 0.7 * np.delete(counts, 47).std()


@pytest.mark.slow
def test_gaps_do_not_fill_empty_cells():
    rng = np.random.default_rng(0)
    a = rng.integers(0, 3, 1000)
    holed = [np.where(rng.random(1000) < 0.3, np.nan, x) for x in (a, (a + 1) % 3)]
    assert sharpened(flat(2), holed).pdf([[0, 1], [1, 2], [2, 0]]).sum() > 0.98


def test_a_fit_that_suits_the_counts_is_left_alone():
    start, changed = flat(3), 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        columns = [*rng.integers(0, 4, (2, 300)), np.maximum(rng.normal(size=300), 0)]
        sample = to_sample(read(np.column_stack(columns), None, "raise"))[0]
        changed += (
            sharpen(start, sample, [staircase_of(EmpiricalMargin.fit(x)) for x in columns])
            is not start
        )
    assert changed <= 1


@pytest.mark.slow
def test_the_first_tree_of_a_vine_gains_jumps():
    rng = np.random.default_rng(0)
    a = rng.integers(0, 3, 1000)
    columns = [(a + 1) % 3, a, (a == 1) * rng.lognormal(size=1000)]
    vine = VineCopula([[(0, 1), (1, 2)], [(0, 2)]], [[flat(2), flat(2)], [None]])
    shifted, a, amount = sharpened(vine, columns, sharpen_vine).sample(KEY, 10_000).T
    assert np.mean(shifted != (a + 1) % 3) < 0.005 and np.mean((amount > 0) != (a == 1)) < 0.005


def test_step_functions_on_unequal_cells():
    basis = Steps([0, 0.1, 0.6, 1])
    assert_allclose(basis.integrals(np.array(0.3)), [0.1, 0.2, 0])
    assert_allclose(basis.reflected[0].mass, [0.4, 0.5, 0.1])
    with pytest.raises(ValueError, match="rise from 0 to 1"):
        Steps([0, 0.6, 0.1, 1])
