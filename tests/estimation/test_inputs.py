"""The same data give the same fit in every form."""

import datetime
import decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxcop as jc
from tests.support import skewed

SERIES = jc.Series(jc.Legendre(4), valid=False)
A, B = np.round(2 * skewed(50) + 8).astype(int).T
GAP = 7
LABELS = [f"level {k}" for k in range(30, 0, -1)]
START = datetime.datetime(2020, 1, 1)


def holed(values):
    return [None if row == GAP else value for row, value in enumerate(values)]


def moments(**options):
    return [START.replace(**options) + datetime.timedelta(hours=int(a)) for a in A]


def in_pandas(values, dtype=None):
    return pd.DataFrame({"first": pd.Series(values, dtype=dtype), "second": B})


def in_polars(values, dtype=None):
    return pl.DataFrame({"first": pl.Series(values, dtype=dtype), "second": B})


def labels():
    return [LABELS[a] for a in A]


FORMS = {
    "jax": lambda _: jnp.asarray(np.c_[A, B]),
    "uint8": lambda _: np.c_[A, B].astype(np.uint8),
    "float16": lambda _: np.c_[A, B].astype(np.float16),
    "bfloat16": lambda _: jnp.asarray(np.c_[A, B], jnp.bfloat16),
    "big-endian": lambda _: np.asfortranarray(np.c_[A, B].astype(">f8")),
    "uint64": lambda _: np.c_[A, B].astype(np.uint64) + np.uint64(2**63),
    "datetime64": lambda _: np.c_[A, B].astype("datetime64[ns]"),
    "records": lambda _: np.rec.fromarrays([A, B / 2], names="a,b"),
}
FORMS_WITH_GAPS = {
    "rows": lambda f: list(zip(f(A.tolist()), B.tolist(), strict=True)),
    "mixed rows": lambda f: list(zip(f((2**60 + A).tolist()), B / 2, strict=True)),
    "huge ints": lambda f: {"first": f([10**30 + int(a) for a in A]), "second": B},
    "dates": lambda f: {"first": f(moments()), "second": B},
    "decimals": lambda f: {"first": f([decimal.Decimal(int(a)) / 8 for a in A]), "second": B},
    "masked": lambda f: np.ma.array(np.c_[A, B], mask=[[a is None, False] for a in f(A)]),
    "pandas float": lambda f: in_pandas(f(A / 3), float),
    "pandas Int64": lambda f: in_pandas(f((2**60 + A).tolist()), "Int64"),
    "pandas Float32": lambda f: in_pandas(f(A / 3), "Float32"),
    "pandas object": lambda f: in_pandas(f(A.tolist()), object),
    "pandas ordered": lambda f: in_pandas(f(labels()), pd.CategoricalDtype(LABELS, ordered=True)),
    "pandas time zone": lambda f: in_pandas(f(moments(tzinfo=datetime.UTC))),
    "pandas timedelta": lambda f: in_pandas(f([moment - START for moment in moments()])),
    "pandas period": lambda f: in_pandas(f([pd.Period(m, "h") for m in moments()]), "period[h]"),
    "polars Int64": lambda f: in_polars(f((2**60 + A).tolist())),
    "polars float": lambda f: in_polars(f((A / 3).tolist())),
    "polars Enum": lambda f: in_polars(f(labels()), pl.Enum(LABELS)),
    "polars Datetime": lambda f: in_polars(f(moments())),
    "polars Decimal": lambda f: in_polars(f([decimal.Decimal(int(a)) for a in A])),
}


def assert_same_fit(x, rows, **options):
    expected = jc.fit(rows.astype(float), SERIES).copula.A
    assert_allclose(jc.fit(x, SERIES, **options).copula.A, expected, atol=2e-6)


@pytest.mark.parametrize("form", FORMS | FORMS_WITH_GAPS)
def test_every_form(form, dtype):
    assert_same_fit((FORMS | FORMS_WITH_GAPS)[form](list), np.c_[A, B])


@pytest.mark.parametrize("form", FORMS_WITH_GAPS)
def test_every_form_with_a_missing_value(form):
    x = FORMS_WITH_GAPS[form](holed)
    with pytest.raises(ValueError, match=f"Column (0|'first') has 1 missing.*row {GAP}"):
        jc.fit(x, SERIES)
    assert_same_fit(x, np.delete(np.c_[A, B], GAP, axis=0), nan_policy="omit")


def test_booleans():
    flags = (A > 8).tolist()
    for x in (in_pandas(flags), in_pandas(flags, "boolean"), in_polars(flags)):
        assert_same_fit(x, np.c_[flags, B])


@pytest.mark.parametrize(
    "x",
    [
        in_pandas(labels()),
        in_pandas(labels(), "category"),
        in_pandas([str(a) for a in A], object),
        in_polars(labels()),
        in_polars(labels(), pl.Categorical),
        in_polars([[int(a)] for a in A]),
    ],
)
def test_a_column_without_an_order_is_named(x):
    with pytest.raises(ValueError, match="Column 'first' is not numeric"):
        jc.fit(x, SERIES)


def test_weights_and_points_as_frames():
    counts = np.arange(50) % 3
    for weights in (pd.Series(counts, dtype="Int64"), pl.Series(counts), counts.tolist()):
        assert_same_fit(np.c_[A, B], np.repeat(np.c_[A, B], counts, axis=0), weights=weights)
    cop, u = jc.fit(np.c_[A, B], SERIES).copula, np.array([[0.2, 0.9], [np.nan, 0.5], [0.4, 0.1]])
    for points in (pd.DataFrame(u).astype("Float64"), pl.DataFrame(u), u.tolist()):
        assert_allclose(cop.cdf(points), cop.cdf(u))
