"""What can be checked for a GPU without having one."""

import inspect
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcop as jc
from jaxcop import estimation
from jaxcop._util import batching
from jaxcop._util.blocks import CPU_BLOCK
from jaxcop.admissibility._project import project_within
from tests.support import clayton, density, quick_for, random_copula

KEY = jax.random.key(0)
# Enough rows that a CPU and an accelerator take different branches.
POINTS = jax.ShapeDtypeStruct((2 * CPU_BLOCK, 2), np.float32)


@pytest.fixture
def float32():
    """Products lose precision on a GPU only in float32."""
    with jax.enable_x64(False):
        yield


def lower_for_cuda(fn, *args):
    """The text of `fn`, checked. `jax.export` itself refuses callbacks, whatever their name."""
    text = jax.export.export(jax.jit(fn), platforms=["cuda"])(*args).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(infeed|outfeed)", text)
    for product in re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text):
        assert product.count("HIGHEST") == 2, product
    assert not re.search(r"[<x](bf16|f16|tf32)>", text)
    return text


def with_gradient(fn):
    """`fn` by itself, since a derivative rule may take another route, and its gradient."""

    def total(*args):
        floats = [x for x in jax.tree.leaves(fn(*args)) if x.dtype == np.float32]
        return sum(x.sum() for x in floats)

    return lambda *args: (fn(*args), jax.grad(total, range(len(args)))(*args))


def test_the_check_catches_what_it_should(float32):
    x = np.eye(3, dtype=np.float32)
    with pytest.raises(AssertionError, match="dot_general"):
        lower_for_cuda(lambda x: x @ x, x)
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|platform"):
        lower_for_cuda(lambda x: jax.pure_callback(np.sin, x, x), x)


BASES = {
    "fused": (jc.Trigonometric(3), jc.Legendre(3)),
    "blocked": (jc.Legendre(36), jc.Cosine(34)),
    "local": (jc.Haar(4), jc.Spline([0.3])),
    "three": (jc.Bernstein(3), jc.Checkerboard(2), jc.Spline(4, degree=2)),
}


@pytest.mark.parametrize("name", quick_for(BASES, "local"))
def test_evaluation_and_sampling(name, float32):
    def use(cop, u):
        # Rosenblatt's transform is made of the evaluations that the derivative of a draw makes.
        conditionals = cop.rosenblatt(u) if cop.dim == 2 else None
        return cop.logpdf(u), cop.cdf(u), conditionals, cop.sample(KEY, len(u))

    cop = random_copula(*BASES[name], dtype=np.float32)
    lower_for_cuda(with_gradient(use), cop, POINTS.update(shape=(POINTS.shape[0], cop.dim)))


def test_a_vine(float32):
    def use(logits, u):
        pairs = jc.from_logits(logits, jc.Spline(4))
        vine = jc.models.VineCopula([[(0, 1), (1, 2)], [(0, 2)]], pairs)
        return vine.logpdf(u), vine.rosenblatt(u), vine.sample(KEY, len(u))

    lower_for_cuda(with_gradient(use), jnp.zeros((3, 4, 4)), jnp.zeros((100, 3)))


@pytest.mark.parametrize("basis", [jc.Legendre(4), jc.Checkerboard(33)], ids=["newton", "gradient"])
def test_projection(basis, float32):
    def nearest(A):
        return jc.project(jc.from_matrix(A, basis, check=False))

    assert "dot_general" in lower_for_cuda(with_gradient(nearest), jnp.eye(basis.size))


def test_layers_and_monte_carlo(float32):
    def study(logits):
        cop = jc.from_logits(logits, jc.Checkerboard(3))
        draws = jc.replicate(lambda key: jc.montecarlo.sample(cop, key, 8), KEY, 5, chunk_size=2)
        return draws, jc.kendall_tau(jc.star(cop, cop)), jc.spearman_rho(cop)

    lower_for_cuda(with_gradient(study), jnp.zeros((2, 3, 3)))


def estimators(kind=estimation.Estimator):
    """Every estimator in the library, so that a new one is checked without being listed."""
    for child in kind.__subclasses__():
        public = child.__module__.startswith("jaxcop.") and not child.__name__.startswith("_")
        if public and not inspect.isabstract(child):
            yield child
        yield from estimators(child)


@pytest.mark.parametrize("kind", list(estimators()), ids=lambda kind: kind.__name__)
@pytest.mark.slow
def test_every_fit(kind, float32):
    required = [p for p in inspect.signature(kind).parameters.values() if p.default is p.empty]
    examples = {"basis": jc.Legendre(3), "family": jc.reference.Clayton}
    estimator = kind(*(examples[parameter.name] for parameter in required))
    dim = 3 if kind in (estimation.OneFactor, estimation.TensorSpline) else 2

    def fit(u, weights):
        return jc.fit(u, estimator, weights=weights, margins="uniform")

    lower_for_cuda(with_gradient(fit), jnp.zeros((40, dim)), jnp.ones(40))


@pytest.mark.parametrize("margins", ["interval", "rank/(n+1)"])
def test_ranks(margins, float32):
    series = jc.Series(jc.Legendre(3), order="spearman", valid=False)

    def fit(x, weights):
        return jc.fit(x, series, weights=weights, margins=margins), jc.pseudo_obs(x)

    lower_for_cuda(with_gradient(fit), POINTS, POINTS.update(shape=POINTS.shape[:1]))


@pytest.mark.slow
def test_the_accelerators_blocks_give_the_same_numbers():
    # Code lowered for CUDA can abort the CPU's compiler, so the branch is chosen by hand. No other
    # test has this many rows, so no trace is shared with one.
    cop, u = random_copula(jc.Legendre(3), jc.Spline([0.3])), clayton(0.3, CPU_BLOCK + 26)
    series = jc.Series(cop.bases, order=None, valid=False)

    @jax.jit
    def use(cop, u):
        logpdf = jax.value_and_grad(lambda cop: cop.logpdf(u).mean())(cop)
        return cop.hinv1(u), (logpdf, jc.fit(u, series, margins="uniform").copula)

    inverses, means = zip(*jax.device_get([use(cop, half) for half in np.split(u, 2)]), strict=True)
    with mock.patch("jax.lax.platform_dependent") as choose:
        choose.side_effect = lambda *args, cpu, default: default(*args)
        inverse, mean = jax.device_get(use(cop, u))
    assert choose.called
    assert_allclose(inverse, np.concatenate(inverses), atol=1e-12)
    jax.tree.map(lambda x, a, b: assert_allclose(x, (a + b) / 2, atol=1e-12), mean, *means)
    assert_allclose(mean[0][0], np.log(density(cop, u)).mean())


def test_the_accelerators_batched_projection_gives_the_same_numbers():
    bases, A = (jc.Legendre(3), jc.Cosine(2)), np.random.default_rng(0).normal(size=(3, 3, 2))
    A[0] /= 100
    found = []
    for way in (batching._in_a_loop, batching._all_at_once):
        project = jax.vmap(lambda A: project_within(A, bases, np.ones(A.shape, bool)))
        with mock.patch.object(batching, "_in_a_loop", way):
            found.append(jax.device_get(jax.jit(project)(A)))
    assert found[0].steps[0] == 0 < found[0].steps[1]
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), *found)
