"""The records for real tables must load for ever. Never write these fixtures again."""

import json
import struct
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcop as jc
from jaxcop._files import schema
from jaxcop._files.distributions import NAMES
from jaxcop.models import EmpiricalMargin, Joint, MarkovChain
from tests.files.test_files import assert_refused, by_hand, pair

FOLDER = Path(__file__).parent
KEY = jax.random.key(0)
ADDED = "steps", "pareto-tail", "scipy", "reading", "frame", "constants"
ADDED += "grid", "calendar", "period", "by-state"


def load(name):
    return jc.load(FOLDER / "tables" / f"{name}.jaxcop")


def test_steps():
    assert_allclose(load("steps").pdf([[0.2, 0.2], [0.2, 0.3], [0.9, 0.3]]), [2.5, 0.5, 7 / 6])


def test_pareto_tails():
    margin = load("pareto-tail")
    assert_allclose(margin.sf(13.0), 0.1 * stats.genpareto(0.5, 9, 2).sf(13))
    # Below 1 the tail has ξ = −1/4 for one unit, then the scale 1/4 down to its bound at −2.
    cut = 0.5**4 * np.exp(-8)
    assert_allclose(margin.cdf([-1.0, -2.0]), [0.1 * (0.5**4 * np.exp(-4) - cut) / (1 - cut), 0])


def test_scipy_margins():
    size, count = load("scipy").margins
    assert (size.dist.name, size.mean(), count.dist.name, count.mean()) == (
        "gamma",
        7.5,
        "poisson",
        4,
    )


def test_local_dates():
    found = load("reading").quantile([0.4, 0.6])
    assert_array_equal(found, np.array(["2024-03-30T23", "2024-03-31T22"], "M8[h]"))


def test_a_frame():
    joint = load("frame")
    drawn = joint.sample(KEY, 50, as_frame=True)
    assert drawn.dtypes.tolist() == ["Float64", pd.CategoricalDtype(["pear", "plum", "fig"])]
    assert set(drawn["rooms"]) == {1, 2, 4} and set(drawn["fruit"]) == {"pear", "fig"}
    assert joint.margins[0].units.rounded and not joint.margins[1].units.ordered


def test_constant_columns():
    assert load("constants").conditional_quantile(0.5, {0: 2}).tolist() == [2, 7, 2]


def test_a_grid_of_five_cents():
    drawn = load("grid").quantile(np.linspace(0, 1, 500))
    assert (drawn.min(), drawn.max()) == (0.05, 19.95)
    assert_array_equal(drawn, np.round(20 * drawn) / 20)


def test_a_calendar_of_weekdays():
    drawn = load("calendar").quantile(np.linspace(0, 1, 500))
    assert set(drawn.astype("M8[D]")) == set(pd.bdate_range("2024-01-01", periods=60).values)


def test_quarters():
    drawn = load("period").sample(KEY, 200, as_frame=True)["quarter"]
    assert set(drawn) == set(pd.period_range("2023Q1", periods=4, freq="Q"))


def test_a_chain_that_is_markov_in_its_states():
    """With two states, the correlation at lag k is the k-th power of that at lag 1."""
    assert_allclose(load("by-state").autocorrelation(3), 0.225 ** np.arange(4))


@pytest.mark.parametrize("name", ADDED)
def test_a_release_without_the_added_records_asks_for_an_upgrade(name, monkeypatch):
    monkeypatch.setattr(schema, "RECORDS", {k: x for k, x in schema.RECORDS.items() if k != name})
    with pytest.raises(ValueError, match="Upgrade jaxcop"):
        load(name)


def test_a_model_that_needs_nothing_new_is_written_as_before(tmp_path):
    old = FOLDER / "v1" / "joint.jaxcop"
    jc.save(tmp_path / "again.jaxcop", jc.load(old))
    assert (tmp_path / "again.jaxcop").read_bytes() == old.read_bytes()


def test_every_listed_family_is_one_of_scipys():
    assert all(getattr(stats, name).name == name for name in NAMES)


def test_new_margins_keep_their_draws(tmp_path):
    tailed = EmpiricalMargin.fit(np.random.default_rng(0).normal(size=99), tails="pareto")
    joint = Joint(pair(), [stats.truncnorm(-1, np.inf, loc=0.1), tailed])
    jc.save(path := tmp_path / "model.jaxcop", joint)
    assert_array_equal(jc.load(path).sample(KEY, 50), joint.sample(KEY, 50))
    jc.save(path, MarkovChain(pair(), stats.binom(5, p=0.3)))
    assert jc.load(path).margin.mean() == 1.5


def test_a_subclass_is_not_saved_under_the_name_of_its_parent(tmp_path):
    class Mine(type(stats.norm)):
        pass

    with pytest.raises(ValueError, match="is code"):
        jc.save(tmp_path / "model.jaxcop", Joint(pair(), [Mine(name="norm")(), stats.norm()]))


def test_a_file_can_name_only_listed_families(tmp_path):
    content = (FOLDER / "tables" / "scipy.jaxcop").read_bytes()
    (size,) = struct.unpack_from("<Q", content, 16)
    text, data = content[32 : 32 + size].decode(), content[32 + size : -32]
    changes = [('"gamma"', '"describe"', "does not list"), ('"scale"', '"width"', "malformed")]
    for old, new, message in changes:
        changed = by_hand(json.loads(text.replace(old, new)), data)
        assert_refused(tmp_path / "model.jaxcop", changed, message)
