"""Arguments that name variables take the names of a frame's columns."""

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.models import Joint
from tests.vine.test_vine_estimator import chain, neighbours, quick

TABLE = pd.DataFrame(chain(), columns=list("abcd"))


@pytest.mark.parametrize("fit", [jc.fit, Joint.fit])
def test_first_takes_names_or_positions(fit):
    orders = [fit(TABLE, quick(first=first)).copula.order for first in (["a", "d"], [0, 3])]
    assert orders[0].tolist() == orders[1].tolist() and set(orders[0].tolist()[:2]) == {0, 3}


def test_integers_that_are_all_names_count_as_names():
    assert jc.fit(TABLE.set_axis([3, 2, 1, 0], axis=1), quick(first=0)).copula.order[0] == 3


def test_names_allow_for_constant_columns():
    table = TABLE.assign(k=1.0)[list("kabcd")]
    assert Joint.fit(table, quick(first=["k", "b"])).copula.order[0] == 1


def test_a_structure_takes_names():
    star = [[("c", "a"), ("c", "b"), ("c", "d")], [("a", "b"), ("b", "d")], [("a", "d")]]
    vine = jc.fit(TABLE, quick(structure=star)).copula
    assert neighbours(vine) == {frozenset((2, k)) for k in (0, 1, 3)}
    assert neighbours(vine, 1) == {frozenset((0, 1)), frozenset((1, 3))}


@pytest.mark.parametrize(
    ("table", "message"),
    [(TABLE, r"names 'e', which is no column. Use the names \['a'"), (np.array(TABLE), "'e'")],
)
def test_an_unknown_name_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        jc.fit(table, quick(first="e"))
