"""A vine against its formula, against a Gaussian copula and against pyvinecopulib."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop._copula.vine import passes
from jaxcop._util.pytree import with_fields
from jaxcop.models import VineCopula
from tests.support import assert_derivative, random_copula

KEY = jax.random.key(0)
TREES = [
    [(0, 3), (3, 1), (4, 3), (2, 4)],
    [(0, 1), (4, 1, (3,)), (2, 3)],
    [(4, 0), (1, 2)],
    [(0, 2)],
]
PATH = [[(k, k + t) for k in range(5 - t)] for t in range(1, 5)]
BASES = jc.Spline([0.3, 0.6]), jc.Spline([0.5])
U = np.random.default_rng(0).uniform(0.02, 0.98, (40, 5))


def matrix_vine(trees=TREES, dtype=np.float64):
    seeds = iter(range(100))
    pairs = [[random_copula(*BASES, seed=next(seeds), dtype=dtype) for _ in tree] for tree in trees]
    return VineCopula(trees, pairs)


def gaussian_vine():
    """A vine of partial correlations, and the correlation matrix that it stands for."""
    R = np.corrcoef(np.random.default_rng(1).normal(size=(5, 14)))

    def partial(a, b, given):
        P = np.linalg.inv(R[np.ix_([a, b, *given], [a, b, *given])])
        return jc.reference.Gaussian(float(-P[0, 1] / np.sqrt(P[0, 0] * P[1, 1])))

    return VineCopula(TREES, [[partial(*e) for e in tree] for tree in matrix_vine().trees]), R


def by_recursion(vine, u):
    """The log density and the conditional cdfs, one edge at a time."""
    cdf, total = {(k, ()): u[:, k] for k in range(vine.dim)}, 0
    for a, b, given in (edge for tree in vine.trees for edge in tree):
        pair, points = vine.pair(a, b), np.c_[cdf[a, given], cdf[b, given]]
        total += pair.logpdf(points)
        cdf[a, tuple(sorted((*given, b)))] = pair.hfunc2(points)
        cdf[b, tuple(sorted((*given, a)))] = pair.hfunc1(points)
    return total, cdf


def test_density_and_transforms_follow_the_formula(dtype):
    vine, u = matrix_vine(dtype=dtype), U.astype(dtype)
    atol = 1e-11 if dtype is np.float64 else 1e-4
    log_density, cdf = by_recursion(vine, u)
    np.testing.assert_allclose(vine.logpdf(u), log_density, atol=atol)
    w, order = vine.rosenblatt(u), vine.order.tolist()
    assert w.dtype == dtype
    for position, k in enumerate(order):
        np.testing.assert_allclose(w[:, k], cdf[k, tuple(sorted(order[:position]))], atol=atol)
    np.testing.assert_allclose(vine.inverse_rosenblatt(w), u, atol=atol)


def test_truncated_and_independent_edges_are_skipped():
    full = matrix_vine()
    pairs = [[full.pair(*edge[:2]) for edge in tree] for tree in TREES]
    pairs[0][1] = pairs[2][0] = pairs[2][1] = pairs[3][0] = None
    short, long = VineCopula(TREES[:2], pairs[:2]), VineCopula(TREES, pairs)
    np.testing.assert_allclose(short.logpdf(U), by_recursion(long, U)[0], atol=1e-11)
    np.testing.assert_allclose(long.logpdf(U), short.logpdf(U), atol=1e-11)
    np.testing.assert_allclose(short.inverse_rosenblatt(short.rosenblatt(U)), U, atol=1e-11)


@pytest.mark.parametrize("trees", [2, pytest.param(5, marks=pytest.mark.slow)])
def test_mixed_families_agree_with_pyvinecopulib(trees):
    pv = pytest.importorskip("pyvinecopulib")
    structure = pv.RVineStructure.sample(6, seeds=[trees])
    structure.truncate(trees)
    kinds = [
        (pv.families.clayton, 0, 0.9, jc.reference.Clayton(0.9)),
        (pv.families.clayton, 90, 0.6, jc.algebra.reflect(jc.reference.Clayton(0.6), 0)),
        (pv.families.frank, 0, -2.0, jc.reference.Frank(-2.0)),
    ]
    chosen = [[kinds[(t + k) % 3] for k in range(5 - t)] for t in range(trees)]
    theirs = [[pv.Bicop(f, r, np.array([[x]])) for f, r, x, _ in tree] for tree in chosen]
    peer = pv.Vinecop.from_structure(structure=structure, pair_copulas=theirs)
    vine = VineCopula(peer, [[kind[-1] for kind in tree] for tree in chosen])
    u = np.random.default_rng(0).uniform(0.02, 0.98, (100, 6))
    np.testing.assert_allclose(vine.logpdf(u), np.log(peer.pdf(u)), atol=1e-8)
    np.testing.assert_allclose(vine.rosenblatt(u), peer.rosenblatt(u), atol=1e-8)
    np.testing.assert_array_equal(vine.matrix, peer.matrix)


def test_the_matrix_of_any_structure_is_one_that_pyvinecopulib_takes():
    pv = pytest.importorskip("pyvinecopulib")

    def edges(vine):
        return {(frozenset((a, b)), given) for tree in vine.trees for a, b, given in tree}

    for seed in range(6):
        matrix = pv.RVineStructure.sample(5, seeds=[seed]).matrix
        trees = VineCopula(matrix, [[None] * k for k in (4, 3, 2, 1)]).trees[: 2 + seed % 2 * 2]
        empty = [[None] * len(tree) for tree in trees]
        vine = VineCopula(trees, empty)
        assert edges(VineCopula(pv.RVineStructure.from_matrix(vine.matrix), empty)) == edges(vine)


@pytest.mark.parametrize(
    ("trees", "message"),
    [
        ([[(0, 1), (1, 2), (2, 0)]], r"\(2, 0\) of tree 1 .* cycle"),
        ([[(0, 1), (1, 0), (2, 3)]], r"\(1, 0\) of tree 1 repeats"),
        ([[(0, 1), (1, 7), (2, 3)]], r"\(1, 7\) of tree 1 .* outside 0 to 3"),
        ([[(0, 1), (2, 2), (2, 3)]], r"\(2, 2\) of tree 1 .* twice"),
        ([[(0, 1), (1, 2), (2, 3)], [(0, 2), (0, 3)]], r"\(0, 3\) of tree 2 .* proximity"),
        ([[(0, 1), (1, 2), (2, 3)], [(0, 2), (1, 3, [0])]], r"\(1, 3 \| 0\) .* law of 3 given"),
        ([[(0, 1), (1, 2), (2, 3)], [(0, 2, ())]], r"\(0, 2\) of tree 2 must be given 1"),
        ([[(0, 1), (1, 2), (2, 3)], [(0, 2)]], "Tree 2 .* needs 2 edges"),
        ([[(0, 1)], [(0, 1)]], "at most 1 trees"),
        ([[(0, 1), ("a", "b")]], "by position"),
        ([[2, 3, 3], [1, 2, 0], [1, 0, 0]], r"\(0, 0 \| 1\) of tree 2 .* k \+ 1 in the matrix"),
        ([[2, 3, 3], [3, 3, 0], [1, 0, 0]], "antidiagonal"),
        ("D", "A structure is"),
        ([], "A structure is"),
    ],
)
def test_a_malformed_structure_names_its_edge(trees, message):
    with pytest.raises(ValueError, match=message):
        VineCopula(trees, [])


def test_pairs_must_match_the_edges():
    pair = jc.families.fgm(0.5)
    with pytest.raises(ValueError, match=r"lengths \[2\], but got lists of lengths \[1\]"):
        VineCopula([[(0, 1), (1, 2)]], [[pair]])
    with pytest.raises(ValueError, match=r"edge \(1, 2\) needs a bivariate"):
        VineCopula([[(0, 1), (1, 2)]], [[pair, matrix_vine()]])
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 2\)"):
        VineCopula([[(0, 1), (1, 2)]], pair)


@pytest.mark.slow
def test_structures_share_compiled_code_and_stack():
    vines, traces = [matrix_vine(), matrix_vine(PATH)], []
    density = jax.jit(lambda vine: traces.append(0) or vine.logpdf(U))
    expected = np.stack([density(vine) for vine in vines])
    assert len(traces) == 1
    both = jax.tree.map(lambda *x: jnp.stack(x), *vines)
    assert both.batch_shape == (2,)
    w = both.rosenblatt(U[:, None])
    np.testing.assert_allclose(both.logpdf(U[:, None]).T, expected, atol=1e-12)
    np.testing.assert_allclose(both.inverse_rosenblatt(w)[:, 1], U, atol=1e-11)
    np.testing.assert_array_equal(both.order, [vine.order for vine in vines])


def test_blocks_of_rows_change_nothing(monkeypatch):
    vine = matrix_vine()
    monkeypatch.setattr(passes, "_BLOCK_POINTS", 16)
    np.testing.assert_allclose(jax.jit(vine._logpdf)(U), by_recursion(vine, U)[0], atol=1e-11)


@pytest.mark.parametrize("method", ["logpdf", pytest.param("draw", marks=pytest.mark.slow)])
def test_derivatives_in_the_pairs(method):
    vine = matrix_vine()
    B, other = vine.pairs.coefficients, jnp.roll(vine.pairs.coefficients, 1, axis=0)

    def total(B):
        moved = VineCopula(vine, jc.Copula(B, BASES))
        return jnp.sum(moved.logpdf(U) if method == "logpdf" else moved.sample(KEY, 300) ** 2)

    assert_derivative(total, B, other - B)


@pytest.mark.slow
def test_a_batch_of_structures_has_a_gradient():
    both = jax.tree.map(lambda *x: jnp.stack(x), matrix_vine(), matrix_vine(PATH))
    gradient = jax.jit(jax.grad(lambda vines: vines.logpdf(U[:2]).sum()))(both)

    def total(step):
        pairs = jc.Copula(both.pairs.coefficients * (1 + step), BASES)
        return with_fields(both, pairs=pairs).logpdf(U[:2]).sum()

    slope = jnp.sum(gradient.pairs.coefficients * both.pairs.coefficients)
    np.testing.assert_allclose(slope, (total(-1e-6) - total(1e-6)) / -2e-6, rtol=1e-6)
    assert not gradient.code.any()


def test_weight_decay_trains_the_pairs_and_leaves_the_structure():
    vine = VineCopula(TREES[:2], with_fields(jc.reference.Frank(1.0), theta=jnp.ones(7)))
    z = np.random.default_rng(0).normal(size=(200, 6))
    u = stats.norm.cdf((z[:, 1:] + z[:, :1]) / 2**0.5)
    optimiser = optax.adamw(0.1, weight_decay=0.1)

    def step(carry, _):
        loss, gradient = jax.value_and_grad(lambda vine: -vine.logpdf(u).mean())(carry[0])
        updates, state = optimiser.update(gradient, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), loss

    with jax.numpy_dtype_promotion("standard"):  # optax needs it
        (trained, _), losses = jax.lax.scan(step, (vine, optimiser.init(vine)), length=200)
    assert losses[-1] < losses[0] - 0.2
    assert trained.trees == vine.trees


@pytest.mark.parametrize(("given", "exact"), [({4: 0.9, 3: 0.2}, True), ({0: 0.8, 2: 0.3}, False)])
@pytest.mark.slow
def test_conditional_draws_are_the_gaussian_ones(given, exact):
    vine, R = gaussian_vine()
    known, rest = list(given), [k for k in range(5) if k not in given]
    slopes = np.linalg.solve(R[np.ix_(known, known)], R[np.ix_(known, rest)]).T
    u = np.asarray(vine.conditional_sample(KEY, given, 8000))
    z = stats.norm.ppf(u[:, rest])
    np.testing.assert_array_equal(u[0, known], list(given.values()))
    np.testing.assert_allclose(z.mean(0), slopes @ stats.norm.ppf(u[0, known]), atol=0.04)
    covariance = R[np.ix_(rest, rest)] - slopes @ R[np.ix_(known, rest)]
    np.testing.assert_allclose(np.cov(z.T), covariance, atol=0.05)
    assert (len(np.unique(z[:, 0])) == len(z)) == exact


@pytest.mark.slow
def test_the_cdf_is_the_gaussian_one():
    vine, R = gaussian_vine()
    u = np.array([[0.7, 0.5, 0.9, 0.6, 0.8], [0.3, 1, 0.4, 1, 1]])
    expected = stats.multivariate_normal(cov=R, seed=0).cdf(stats.norm.ppf(u).clip(max=9))
    np.testing.assert_allclose(vine.cdf(u), expected, atol=1e-3)


def test_margins_are_exact_where_the_trees_allow():
    vine, R = gaussian_vine()
    axes = [4, 1, 3]
    z = stats.norm.ppf(U[:, :3])
    expected = stats.multivariate_normal(cov=R[np.ix_(axes, axes)]).logpdf(z)
    np.testing.assert_allclose(
        vine.margin(*axes).logpdf(U[:, :3]), expected - stats.norm.logpdf(z).sum(1), atol=1e-9
    )
    tree = matrix_vine(TREES[:1])
    product = jc.star(jc.star(tree.pair(2, 4), tree.pair(4, 3)), tree.pair(3, 0))
    np.testing.assert_allclose(tree.margin(2, 0).coefficients, product.coefficients, atol=1e-12)
    np.testing.assert_allclose(
        tree.margin(3, 0).coefficients, random_copula(*BASES).coefficients.T, atol=1e-12
    )


def test_a_vine_of_two_variables_is_its_pair():
    pair = random_copula(*BASES)
    vine, u = VineCopula([[2, 2], [1, 0]], [[pair]]), U[:, :2]
    for name in ("hfunc1", "hinv2"):
        np.testing.assert_allclose(getattr(vine, name)(u), getattr(pair, name)(u), atol=1e-12)


def test_summary_lists_the_strongest_edges():
    pairs = [[jc.reference.Gaussian(0.3), jc.reference.Gaussian(-0.8)], [None]]
    vine = VineCopula([[(0, 1), (1, 2)], [(0, 2)]], pairs)
    title, _, tree, _, edge, rest = vine.summary("xyz", edges=1).splitlines()
    assert "2 of 3 edges" in title
    assert tree.startswith("Tree 1: 2 of 2")
    rho, nats, *words = edge.split()
    assert float(rho) == pytest.approx(6 / np.pi * np.arcsin(-0.4), abs=1e-3)
    assert float(nats) == pytest.approx(-np.log(1 - 0.8**2) / 2, abs=1e-3)
    assert (words, rest.strip()) == (["Gaussian", "y,", "z"], "and 1 weaker")


def test_files_and_pickles_keep_a_vine(tmp_path):
    vine = matrix_vine()
    failed = jax.tree.map(lambda x: jnp.stack([x, jnp.nan * x]), vine)
    for model in (vine, failed):
        jc.save(tmp_path / "vine.jaxcop", model)
        for copy in (jc.load(tmp_path / "vine.jaxcop"), pickle.loads(pickle.dumps(model))):
            jax.tree.map(np.testing.assert_array_equal, copy, model)
    assert np.isnan(failed.logpdf(U[:, None])).all(axis=0).tolist() == [False, True]


def test_the_picture_shows_each_edge_by_its_correlation():
    pairs = [[jc.reference.Gaussian(0.3), jc.reference.Gaussian(-0.8)], [None]]
    ax = jc.plot.trees(VineCopula([[(0, 1), (1, 2)], [(0, 2)]], pairs), names="xyz")
    assert {"x", "y", "z", "x\ny", "y\nz"} < {text.get_text() for text in ax.texts}
    assert [len(lines.get_segments()) for lines in ax.collections] == [0, 2, 1, 0]
    expected = 6 / np.pi * np.arcsin([0.15, -0.4])
    np.testing.assert_allclose(ax.collections[1].get_array(), expected, atol=1e-3)
    with pytest.raises(ValueError, match="draws a VineCopula"):
        jc.plot.trees(jc.families.fgm(0.5))
