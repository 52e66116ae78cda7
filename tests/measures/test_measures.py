import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcop as jc
from jaxcop import measures
from tests.support import assert_derivative, gauss, random_copula, tolerance

BASES = jc.Spline([0.25], 2), jc.Cosine(4)
x, w = gauss(np.linspace(0, 1, 5), 30)
NAMES = (
    "blomqvist_beta",
    "spearman_footrule",
    "gini_gamma",
    "chatterjee_xi",
    "hoeffding_phi2",
    "pearson_phi2",
    "mutual_information",
    "multivariate_spearman",
)


def table(cop, kinds, u=x, v=x):
    """The density on a grid, integrated along the axes marked "C"."""
    sides = zip(cop.bases, kinds, (u, v), strict=True)
    a, b = (b.integrals(t) if kind == "C" else b.values(t) for b, kind, t in sides)
    return a @ np.asarray(cop.coefficients, float) @ b.T


def everything(cop):
    return jnp.stack([getattr(measures, name)(cop) for name in NAMES])


def test_every_measure_against_its_definition(dtype):
    cop = random_copula(*BASES, dtype=dtype)
    c, C, h = (table(cop, kinds) for kinds in ("cc", "CC", "cC"))
    expected = [
        4 * table(cop, "CC", np.array([0.5]), np.array([0.5])).item() - 1,
        6 * np.diag(C) @ w - 2,
        2 * w @ (c * (np.abs(x[:, None] + x - 1) - np.abs(x[:, None] - x))) @ w,
        6 * w @ h**2 @ w - 2,
        90 * w @ (C - np.outer(x, x)) ** 2 @ w,
        w @ c**2 @ w - 1,
        w @ (c * np.log(c)) @ w,
        12 * w @ C @ w - 3,
    ]
    actual = np.asarray(jax.jit(everything)(cop))
    assert actual.dtype == dtype
    # Gini's own definition has a kink, which the rule here integrates to five digits.
    assert np.all(np.abs(actual - expected) < np.where(np.arange(8) == 2, 5e-5, tolerance(dtype)))


@pytest.mark.slow
def test_derivatives_at_a_copula_and_at_independence():
    other = random_copula(jc.Legendre(3), jc.Checkerboard(2), seed=1)

    def total(B):
        cop = jc.Copula(B, BASES)
        between = measures.affinity, measures.association, measures.chi_square_distance
        tails = measures.tail_concentration(cop, 0.1)[0, 1]
        return everything(cop).sum() + sum(fn(cop, other) for fn in between) + tails

    B = random_copula(*BASES).coefficients
    direction = np.random.default_rng(0).normal(size=B.shape)
    assert_derivative(total, B, direction)
    assert_derivative(total, jc.families.independence(basis=BASES).coefficients, direction)


def test_three_variables_and_batches():
    cop = random_copula(jc.Legendre(3), jc.Checkerboard(2), jc.Legendre(2))
    t, wt = gauss([0, 0.5, 1], 20)
    c = np.einsum("ijk,ai,bj,ck->abc", cop.coefficients, *(b.values(t) for b in cop.bases))
    mean = lambda f, weights=wt: np.einsum("abc,a,b,c", f, *[weights] * 3)  # noqa: E731
    assert_allclose(measures.mutual_information(cop), mean(c * np.log(c)), rtol=1e-9)
    upper = measures.multivariate_spearman(cop, orthant="upper")
    assert_allclose(upper, 8 * mean(c, wt * t) - 1, atol=1e-14)
    pairs = np.asarray(jc.spearman_rho(cop))[np.triu_indices(3, 1)]
    assert_allclose(measures.multivariate_spearman(cop), pairs.mean(), atol=1e-14)
    batch = jax.tree.map(lambda B: jnp.stack([B, B]), cop)
    xi = np.asarray(measures.chatterjee_xi(batch))[1]
    for i, j in [(0, 2), (2, 0)]:
        assert_allclose(xi[i, j], 6 * w @ table(cop.margin(i, j), "cC") ** 2 @ w - 2, atol=1e-13)


def test_mutual_information_of_a_signed_density_is_nan():
    assert np.isnan(measures.mutual_information(jc.families.fgm(2.0, check=False)))


def test_distances_across_bases():
    a, b = random_copula(*BASES), random_copula(jc.Legendre(3), jc.Checkerboard(2), seed=1)
    ca, cb = table(a, "cc"), table(b, "cc")
    assert_allclose(measures.affinity(a, b), w @ (ca * cb) @ w)
    assert_allclose(measures.chi_square_distance(a, b), w @ (ca - cb) ** 2 @ w)
    assert measures.chi_square_distance(a, a) == 0
    expected = (w @ (ca * cb) @ w) ** 2 / (w @ ca**2 @ w) / (w @ cb**2 @ w)
    assert_allclose(measures.association(a, b), expected)
    gap = np.abs(table(a, "CC") - table(b, "CC")).max()
    assert_allclose(jax.jit(measures.sup_distance)(a, b), gap, rtol=0.01)


def test_tails():
    cop, t = random_copula(*BASES), 0.1
    C = table(cop, "CC", np.array([t, 1 - t]), np.array([t, 1 - t]))
    expected = np.array([[t - C[0, 1], 2 * t - 1 + C[1, 1]], [C[0, 0], t - C[1, 0]]]) / t
    near, far = measures.tail_concentration(cop, [t, 1e-7])
    assert_allclose(near, expected)
    assert_allclose(far, measures.tail_matrix(cop), atol=1e-6)
    with pytest.raises(ValueError, match="level"):
        measures.tail_concentration(cop, 0.0)


def test_no_smaller_set_of_cells_holds_the_level():
    cop, edges = random_copula(*BASES), np.linspace(0, 1, 4)
    cells = np.diff(np.diff(table(cop, "CC", edges, edges), axis=0), axis=1)
    subsets = np.array(list(itertools.product([False, True], repeat=9)))
    levels = np.array([0.0, 0.25, 0.6, 1.0])
    regions = np.asarray(measures.high_probability_region(cop, levels, cells=3))
    from_counts = jax.jit(measures.high_probability_region)(500 * cells, levels)
    assert np.array_equal(regions, from_counts)
    for level, region in zip(levels - 1e-12, regions, strict=True):
        assert cells[region].sum() >= level
        assert region.sum() == subsets[subsets @ cells.ravel() >= level].sum(axis=1).min()
    assert measures.high_probability_region(np.ones((10, 10)), 0.07).sum() == 7
    with pytest.raises(ValueError, match="non-negative"):
        measures.high_probability_region([[1, -1], [0, 2]], 0.5)
