"""A head gives valid vines, starts where it is told to, and keeps its rows apart."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcop as jc
from jaxcop._copula.reflection import Reflection
from jaxcop._copula.vine.crease import Creased
from jaxcop.algebra import survival
from jaxcop.layers import VineHead
from jaxcop.reference import Clayton, Frank, Gaussian, Gumbel, Student
from tests.copula.own import Turned
from tests.support import density, gauss

BASIS = jc.Spline.for_tails(5)
TREES = [[(0, 2), (2, 1)], [(0, 1)]]
RNG = np.random.default_rng(0)
U = RNG.uniform(0.05, 0.95, (4, 3))
LOGITS = RNG.normal(size=(4, 3, 5, 5))


def matrix():
    return jc.from_logits(LOGITS[0, 0], BASIS)


@jax.jit
def likelihoods(numbers):
    """Those of each row's vine at that row of `U`, and the gradient of their sum."""

    def total(numbers):
        values = VineHead(TREES, BASIS)(numbers).logpdf(U)
        return jnp.nansum(values), values

    return jax.grad(total, has_aux=True)(numbers)[::-1]


@pytest.mark.slow
def test_each_row_is_the_vine_of_its_logits():
    numbers, B = LOGITS.reshape(4, -1), [jc.from_logits(LOGITS[2, k], BASIS) for k in range(3)]
    first, second = U[2, [0, 2]], U[2, [2, 1]]
    top = np.array([B[0].hfunc2(first), B[1].hfunc1(second)])
    expected = [density(cop, u[None]) for cop, u in zip(B, (first, second, top), strict=True)]
    assert_allclose(likelihoods(numbers)[0][2], np.log(expected).sum(), rtol=1e-10)
    vines = VineHead(TREES, BASIS)(numbers)
    assert jax.tree.map(lambda x: x[2], vines).trees[1] == ((0, 1, (2,)),)


@pytest.mark.parametrize(
    ("head", "size"),
    [
        (lambda: VineHead(2), 400),
        (lambda: VineHead(5, rank=3), 10 * 9),
        (lambda: VineHead(5, BASIS, rank=9, truncation=2), 7 * 16),
        (lambda: VineHead(TREES, family=Student, truncation=1), 2 * 2),
        (lambda: VineHead(3, BASIS, family=Gumbel, rank=2), 3 * 6),
    ],
)
def test_a_wrong_shape_is_told_the_right_one(head, size):
    head = head()
    assert head.shape == (head.size,) == (size,)
    for shape in [(), (7, size + 1), (size, 1)]:
        with pytest.raises(ValueError, match=rf"shape \(\.\.\., {size}\)"):
            head(np.zeros(shape))


def test_a_low_rank_changes_the_logits_by_that_rank():
    head = VineHead(2, jc.Spline.for_tails(8), rank=2)
    logs = np.log(head(LOGITS[0, 0, 0, :4]).pairs.coefficients[0])
    centred = logs - logs.mean(0) - logs.mean(1)[:, None] + logs.mean()
    assert np.linalg.matrix_rank(centred, tol=1e-8) == 2


@pytest.mark.slow
def test_wild_numbers_give_uniform_margins_and_finite_gradients():
    dtype = np.float32
    head = VineHead(3, BASIS, family=Clayton, rank=2)
    numbers = (RNG.normal(size=(4, head.size)) * [[1], [10], [100], [1e6]]).astype(dtype)
    loglik = jax.jit(jax.value_and_grad(lambda x: head(x).logpdf(U.astype(dtype)).sum()))
    value, gradient = loglik(numbers)
    assert value.dtype == dtype and np.isfinite(value) and np.isfinite(gradient).all()
    # Along the gradient of the first row, which alone is tame enough for a difference in float32.
    step = np.pad(gradient[:1] / np.linalg.norm(gradient[0]) / 50, [(0, 3), (0, 0)])
    change = (loglik(numbers + step)[0] - loglik(numbers - step)[0]) / 2
    assert_allclose(change, np.sum(gradient * step), rtol=0.02)
    pairs = head(numbers).pairs
    family, correction = pairs.components
    assert (family.theta > 0).all() and (pairs.weights > 0).all()
    nodes, weights = gauss(np.array(BASIS.knots), 2)
    grid = np.asarray(correction.pdf_grid(nodes, nodes))
    assert_allclose([grid @ weights, weights @ grid], 1, atol=1e3 * np.finfo(dtype).eps)


def test_a_row_of_nan_spoils_no_other_and_the_gradient_is_right():
    numbers = LOGITS.reshape(4, -1)
    spoilt, step = numbers.copy(), 1e-5 * RNG.normal(size=numbers.shape)
    spoilt[1, 70], spoilt[3, 0] = np.nan, np.inf
    found, gradient = jax.device_get(likelihoods(spoilt))
    clean, ahead, behind = (np.asarray(likelihoods(numbers + k * step)[0]) for k in (0, 1, -1))
    assert np.isnan(found[1::2]).all()
    assert_allclose(found[::2], clean[::2], rtol=1e-12)
    assert_array_equal(gradient[1::2], 0)
    assert_allclose(np.sum(gradient * step, axis=1)[::2], (ahead - behind)[::2] / 2, rtol=1e-5)


STARTS = {
    "matrix": matrix,
    "creased": lambda: Creased(matrix(), -jnp.ones(()), jnp.arange(2.0), -1 - jnp.arange(2.0)),
    "correlations": lambda: Student(np.array([[1, -0.7], [-0.7, 1]]), 3.0),
    "negative": lambda: Clayton(-0.3),
    "rotated": lambda: Reflection(Gumbel(2.0), (), -jnp.ones(()), jnp.ones(())),
    "mixture": lambda: jc.algebra.mixture([Frank(-4.0), survival(Clayton(2.0))], [0.2, 0.8]),
    "mixed vine": lambda: jc.models.VineCopula(TREES, [[matrix(), None], [Gaussian(0.5)]]),
}


@pytest.mark.parametrize("kind", STARTS)
def test_zeros_give_the_start_and_any_numbers_a_copula(kind):
    start = STARTS[kind]()
    head = VineHead.from_copula(start, rank=2)
    vines = head(np.outer([0, 1, 1e4, -1e4], np.ones(head.size)))
    pairs = getattr(start, "pairs", start)
    for found, expected in zip(*map(jax.tree.leaves, (vines.pairs, pairs)), strict=True):
        assert_allclose(np.ravel(found[0]), np.ravel(expected), rtol=1e-9)
        assert np.isfinite(found).all()
    assert jax.jit(jax.vmap(lambda vine: vine._admissible()))(vines).all()


@pytest.mark.slow
def test_every_family_has_a_start_inside_its_range():
    for name in jc.reference.__all__:
        head = VineHead(2, family=getattr(jc.reference, name))
        assert all(np.abs(x).max() < 4 for x in jax.tree.leaves(head._origin.pairs)), name
    edge = VineHead.from_copula(Gumbel(1.0))
    assert_allclose(edge(np.zeros(1)).pairs.theta, 1.001)


def test_heads_are_built_and_used_under_jit_and_vmap():
    @jax.jit
    @jax.vmap
    def thetas(theta):
        built = VineHead(3, family=Clayton)(jnp.zeros(3)).pairs.theta
        return built, VineHead.from_copula(Clayton(theta))(jnp.ones(1)).pairs.theta

    built, moved = thetas(jnp.array([1.0, 2.0]))
    assert_allclose(built, 0.5)
    assert_allclose(moved[:, 0], [np.e, 2 * np.e])


def test_weight_decay_leaves_a_head_valid():
    head = VineHead.from_copula(jc.models.VineCopula(TREES, Gumbel(np.array([1.2, 2, 3]))))
    gradient = jax.grad(lambda head: head(jnp.zeros(3)).pairs.theta.sum())(head)
    assert not any(x.any() for x in jax.tree.leaves(gradient))
    vine = jax.tree.map(lambda x: x / 100, head)(np.zeros(3))
    assert (vine.pairs.theta > 1).all() and vine.trees[1] == ((0, 1, (2,)),)


@pytest.mark.slow
@pytest.mark.parametrize("pairs", [None, Gumbel], ids=["default", "family"])
def test_joint_training_improves_a_fitted_vine(pairs, tmp_path):
    z = np.random.default_rng(1).normal(size=(400, 3))
    u = jc.pseudo_obs(np.c_[z[:, 0], z[:, 0] + z[:, 1] / 50, z[:, 0] + z[:, 2]])
    fit = jc.fit(u, jc.Vine(pairs, level=1))
    head, optimizer = VineHead.from_copula(fit, rank=3), optax.adamw(0.003)

    @jax.jit
    def step(numbers, state):
        loss, gradient = jax.value_and_grad(lambda x: -head(x).logpdf(u).mean())(numbers)
        with jax.numpy_dtype_promotion("standard"):  # Adam relies on it.
            updates, state = optimizer.update(gradient, state, numbers)
        return optax.apply_updates(numbers, updates), state, loss

    numbers = jnp.zeros(head.shape)
    state, losses = optimizer.init(numbers), []
    for _ in range(30):
        numbers, state, loss = step(numbers, state)
        losses.append(loss)
    assert_allclose(losses[0], -fit.copula.logpdf(u).mean(), atol=1e-3)
    assert losses[-1] < losses[0]
    jc.save(tmp_path / "vine.jaxcop", head(numbers))
    draws = np.sort(jc.load(tmp_path / "vine.jaxcop").sample(jax.random.key(0), 4000), axis=0)
    assert np.abs(draws - np.linspace(0, 1, 4000)[:, None]).max() < 0.03


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: VineHead(1), "number of variables"),
        (lambda: VineHead(1000), "smaller truncation"),
        (lambda: VineHead(3, rank=0), "rank must"),
        (lambda: VineHead(3, jc.Legendre(4)), "partition of unity"),
        (lambda: VineHead(3, Clayton), "family="),
        (lambda: VineHead(3, family="clayton"), "class of jaxcop.reference"),
        (lambda: VineHead(3, family=Turned(1.5)), "which parameters of Turned"),
        (lambda: VineHead.from_copula(Clayton(1.0, dim=3)), "vine or a pair"),
        (lambda: VineHead.from_copula(Clayton(np.ones(3))), "one copula"),
    ],
)
def test_bad_arguments_name_the_fix(build, message):
    with pytest.raises(ValueError, match=message):
        build()
