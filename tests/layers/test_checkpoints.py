"""Every kind of copula, and a head, comes back from the checkpoints of Flax and Equinox."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization
from numpy.testing import assert_allclose, assert_array_equal

import jaxcop as jc
from jaxcop.reference import Clayton, Student
from tests.copula.kinds import KINDS


@pytest.fixture(scope="module")
def things():
    head = jc.layers.VineHead(3, jc.Spline.for_tails(4), family=Clayton, rank=2)
    others = {"head": head, "batch": head(np.ones((2, head.size))), "numbers": Student(0.5, 4.0)}
    return {name: make() for name, make in KINDS.items()} | others


def blank(tree):
    return jax.tree.map(lambda x: 0.0 if isinstance(x, float) else x * 0, tree)


def through_flax(tree, folder):
    return serialization.from_bytes(blank(tree), serialization.to_bytes(tree))


def through_equinox(tree, folder):
    eqx.tree_serialise_leaves(folder / "model.eqx", tree)
    return eqx.tree_deserialise_leaves(folder / "model.eqx", blank(tree))


def through_orbax(tree, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "model", tree)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "model", blank(tree))


class Holder(nnx.Module):
    def __init__(self, tree):
        self.trained, self.kept = nnx.Param(tree), nnx.data(tree)


def through_nnx(tree, folder):
    # NNX counts a Python number outside a variable as part of the structure.
    tree = jax.tree.map(jnp.asarray, tree)
    graph, state = nnx.split(Holder(blank(tree)))
    model = nnx.merge(graph, through_orbax(nnx.state(Holder(tree)), folder))
    assert jax.tree.structure(state) == jax.tree.structure(nnx.state(model))
    jax.tree.map(assert_array_equal, model.kept, tree)
    return model.trained.get_value()


@pytest.mark.parametrize("through", [through_flax, through_equinox, through_orbax, through_nnx])
def test_everything_comes_back(through, things, tmp_path):
    restored = through(things, tmp_path)
    assert jax.tree.structure(restored) == jax.tree.structure(things)
    jax.tree.map(assert_array_equal, restored, things)
    vine, u = restored["vine"], [0.2, 0.5, 0.7]
    assert vine.trees == things["vine"].trees
    assert_allclose(vine.logpdf(u), things["vine"].logpdf(u))
    numbers = np.ones((2, things["head"].size))
    jax.tree.map(assert_allclose, restored["head"](numbers), things["batch"])


def test_flax_refuses_a_target_of_another_size():
    saved, target = (jc.Copula(np.ones((p, p)), (jc.Spline(p),) * 2) for p in (3, 4))
    with pytest.raises(ValueError, match=r"\(3, 3\).*\(4, 4\)"):
        serialization.from_bytes(target, serialization.to_bytes(saved))


@pytest.mark.slow
@pytest.mark.parametrize("imports", ["flax, jaxcop", "jaxcop; assert 'flax' not in sys.modules"])
def test_flax_may_be_imported_first_or_last(imports):
    code = (
        f"import sys, {imports}; cop = jaxcop.reference.Clayton(2.0); import flax; "
        "assert flax.serialization.to_state_dict(cop) == {'theta': 2.0}"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
