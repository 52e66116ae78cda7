import dataclasses
import hashlib
import json
import os
import pickle
import struct
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop._files.schema import RECORDS
from jaxcop.models import EmpiricalMargin, Joint, MarkovChain
from tests.support import density, factor_copula, random_copula


def pair(dtype=np.float64):
    return random_copula(jc.Legendre(3), jc.Spline([0.1, 1 / 3], degree=2), dtype=dtype)


def margins():
    rng = np.random.default_rng(0)
    grade = pd.Series(pd.Categorical.from_codes([0, 1, 1], ["é", ("a", 2)], ordered=True))
    columns = {
        "grade": grade,
        7: 1e9 + rng.random(50),
        ("a", "b"): np.int64([2**62 + 1, 2**62]).view("M8[ns]"),
    }
    return {name: EmpiricalMargin.fit(column) for name, column in columns.items()}


MODELS = {
    "pair": pair,
    "float32": lambda: pair(np.float32),
    "tensor": lambda: random_copula(jc.Haar(2), jc.bases.Custom([np.exp]), jc.Bernstein(3)),
    "batch": lambda: jax.tree.map(
        lambda B: jnp.asarray(np.stack([B, B * np.nan, B * -0.0])), pair()
    ),
    "factor": lambda: factor_copula(4),
    "joint": lambda: Joint(factor_copula(3), margins()),
    "unnamed": lambda: Joint(jc.reference.Clayton(2.0, dim=3), list(margins().values())),
    "margin": lambda: margins()[7],
    "chain": lambda: MarkovChain(pair()),
    "series": lambda: MarkovChain(pair(), margins()[7]),
    "fit": lambda: jc.fit(
        np.random.default_rng(0).random((30, 2)), jc.Series(jc.Legendre(3), valid=False)
    ),
    "gaussian": lambda: jc.reference.Gaussian(np.eye(3) * 0.9 + 0.1),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.jaxcop"


def assert_identical(found, expected):
    def bits(model):
        leaves, structure = jax.tree.flatten(model)
        return structure, [(x.dtype, x.shape, x.tobytes()) for x in map(np.asarray, leaves)]

    assert bits(found) == bits(expected)


@pytest.mark.parametrize("name", MODELS)
def test_files_and_pickles_keep_every_bit_with_x64_on_or_off(name, path):
    model = MODELS[name]()
    assert_identical(pickle.loads(pickle.dumps(model)), model)
    jc.save(path, model)
    assert_identical(jc.load(path), model)
    with jax.enable_x64(False):
        jc.save(path, jc.load(path))
    assert_identical(jc.load(path), model)


def test_a_float64_file_computes_in_float32_with_x64_off(path):
    jc.save(path, pair())
    with jax.enable_x64(False):
        value = jc.load(path).pdf([0.2, 0.7])
    assert value.dtype == np.float32
    np.testing.assert_allclose(value, density(pair(), [[0.2, 0.7]])[0], rtol=1e-5)


def test_every_public_basis_and_model_has_a_tag():
    stored = {record.cls for record in RECORDS.values()}
    public = {getattr(m, name) for m in (jc.bases, jc.models, jc.reference) for name in m.__all__}
    assert public - stored == {jc.bases.Basis, jc.bases.Enclosure, jc.bases.Stencil}


def test_code_is_refused_with_the_way_out_and_nothing_is_written(path):
    @dataclasses.dataclass(frozen=True)
    class Mine(jc.Legendre):
        pass

    binned = EmpiricalMargin.fit(pd.cut(pd.Series([1, 2, 3, 4]), 2))
    faults = {
        r"bases\.Custom": jc.Copula(jnp.eye(2), (Mine(2),) * 2),
        "attach the margins": Joint(pair(), [stats.rv_histogram(np.histogram([1, 2]))()] * 2),
        "labels with str": binned,
        "one copula, fit or model": [pair()],
        "valid reference": jax.tree.map(lambda x: -np.ones(3), jc.reference.Clayton(2.0)),
    }
    for message, model in faults.items():
        with pytest.raises(ValueError, match=message):
            jc.save(path, model)
    with pytest.raises(ValueError, match="under jit"):
        jax.eval_shape(lambda model: jc.save(path, model), pair())
    with pytest.raises(ValueError, match="path first"):
        jc.save(pair(), path)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_an_interrupted_write_leaves_the_old_file_whole(step, path, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    jc.save(path, pair())
    monkeypatch.setattr(os, step, interrupt)
    with pytest.raises(KeyboardInterrupt):
        jc.save(path, factor_copula(3))
    assert_identical(jc.load(path), pair())
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and modes")
def test_saving_again_keeps_links_and_permissions(path):
    jc.save(path, pair())
    path.chmod(0o600)
    link = path.with_name("latest")
    link.symlink_to(path)
    jc.save(link, pair(np.float32))
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert_identical(jc.load(path), pair(np.float32))


def assert_refused(path, content, message, **options):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=f"Cannot load .*model.jaxcop.*({message})"):
        jc.load(path, **options)


def test_every_truncation_and_every_changed_byte_is_noticed(path):
    jc.save(path, pair())
    good = path.read_bytes()
    for k in range(len(good)):
        assert_refused(path, good[:k], "truncated")
        changed = good[:k] + bytes([good[k] ^ 1]) + good[k + 1 :]
        assert_refused(
            path, changed, "damaged" if k >= 32 else "damaged|not a jaxcop|truncated|newer"
        )
    assert_refused(path, good + b"\n", "damaged")
    assert_refused(path, good.replace(b"\r\n", b"\n"), "as text")
    assert_refused(path, good, "raise max_bytes", max_bytes=100)
    for foreign in pickle.dumps(pair()), b"PK\x03\x04", b"a,b\n1,2\n":
        assert_refused(path, foreign, "not a jaxcop file")


def by_hand(header, data=b"", version=1, declared=None):
    """A file written from docs/files.md alone."""
    text = header if isinstance(header, bytes) else json.dumps(header).encode()
    sizes = struct.pack("<IQQ", version, len(text), declared or len(data))
    body = b"\x89JAXCOP\r\n\x1a\n\0" + sizes + text + data
    return body + hashlib.sha256(body).digest()


def header(shape=(2, 2), dtype="float64", basis=None, **fields):
    bases = [basis or {"type": "legendre", "size": 2}] * 2
    model = {"type": "copula", "coefficients": {"type": "array", "index": 0}, "bases": bases}
    return {"model": model | fields, "arrays": [{"dtype": dtype, "shape": shape}]}


DATA = struct.pack("<4d", 1, 0, 0, 0.25)


def test_the_documented_layout_loads(path):
    path.write_bytes(by_hand(header(), DATA))
    assert_identical(jc.load(path), jc.Copula(np.diag([1, 0.25]), (jc.Legendre(2),) * 2))


def test_files_with_a_good_checksum_and_bad_contents_take_no_memory(path):
    reused = {"type": "spline", "knots": {"type": "array", "index": 0}, "degree": 1}
    cases = [
        ("version 2.*Upgrade", by_hand(header(), DATA, version=2)),
        ("newer release", by_hand(header(type="hologram"), DATA)),
        ("truncated", by_hand(header(), DATA, declared=2**60)),
        ("too large for the file", by_hand(header((2**14, 2**14)), DATA)),
        ("impossible shape", by_hand(header((-2, -2)), DATA)),
        ("unknown dtype", by_hand(header(dtype="object"), DATA)),
        ("belong to no array", by_hand(header(), 2 * DATA)),
        ("should hold floats", by_hand(header(dtype="int64"), DATA)),
        ("do not fit", by_hand(header((4, 1)), DATA)),
        ("from 1 to 4096", by_hand(header(basis={"type": "haar", "size": 2**40}), DATA)),
        ("malformed.*rotation", by_hand(header(rotation=90), DATA)),
        ("malformed", by_hand(header(basis=reused), DATA)),
        ("malformed", by_hand(b"[" * 100_000)),
        ("malformed", by_hand({"model": 3, "arrays": []})),
    ]
    long_header = by_hand(b" " * (2**23 + 1))
    tracemalloc.start()
    try:
        for message, content in [*cases, ("header is too large", long_header)]:
            assert_refused(path, content, message)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()
