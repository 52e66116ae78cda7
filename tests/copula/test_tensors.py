"""Three to six variables, with a different basis on each axis."""

import math
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.admissibility import _grids
from tests.support import density, gauss, orthonormal, tolerance

BASES = [
    jc.Legendre(3),
    jc.Spline([0.3]),
    jc.Cosine(2),
    jc.Checkerboard(2),
    jc.Bernstein(3),
    jc.Legendre(2),
]
BREAKS = np.array([0, 0.3, 0.5, 1])


def mixture(dim, seed=0):
    """A mean of products `1 + gⱼ(uⱼ) gₖ(uₖ) …` over some sets of axes, each g of mean zero."""
    rng, bases = np.random.default_rng(seed), BASES[:dim]

    def wave(basis):
        g = np.arange(basis.size) + rng.normal(size=basis.size) / 2
        g -= basis.unit * (basis.mass @ g)
        return g / np.abs(basis.values(np.linspace(0, 1, 101)) @ g).max()

    sets = [(0, dim - 1), (1, 2), (0, 1, dim - 1), range(dim)]
    terms = [[wave(b) if k in axes else b.unit for k, b in enumerate(bases)] for axes in sets]
    products = [reduce(np.multiply.outer, term) for term in [[b.unit for b in bases], *terms]]
    return jc.Copula(np.tensordot([1, 0.35, -0.3, 0.2, 0.1], products, 1), tuple(bases))


def integrate(copula, rows):
    """The density against one row of quadrature `(nodes, weights)` for each axis."""
    result = np.asarray(copula.coefficients, float)
    for basis, (nodes, weights) in zip(copula.bases, rows, strict=True):
        result = np.tensordot(weights @ basis.values(nodes), result, 1)
    return result


def up_to(u):
    return gauss(np.minimum(BREAKS, u), 12)


def at(u):
    return np.array([u]), np.ones(1)


@pytest.mark.parametrize(("dim", "dtype"), [(3, np.float32), (4, np.float64)])
def test_closed_forms_against_quadrature(dim, dtype):
    copulas = [mixture(dim, seed) for seed in range(2)]
    u = np.random.default_rng(1).random((3, dim)).astype(dtype)

    def forms(B):
        copula = jc.Copula(B, copulas[0].bases)
        w, pair = copula.rosenblatt(u), copula.margin(-1, 1).pdf(u[:, [-1, 1]])
        return copula.pdf(u), copula.cdf(u), w, copula.inverse_rosenblatt(w), pair

    stacked = np.stack([copula.coefficients for copula in copulas]).astype(dtype)
    found = [np.asarray(x)[1] for x in jax.jit(jax.vmap(forms))(stacked)]
    copula, whole, points = copulas[1], up_to(1), u.astype(float)

    def conditional(x, k):
        ends = [[*map(at, x[:k]), last, *[whole] * (dim - k - 1)] for last in (up_to(x[k]), whole)]
        return integrate(copula, ends[0]) / integrate(copula, ends[1])

    expected = [
        density(copula, u),
        [integrate(copula, map(up_to, x)) for x in points],
        [[conditional(x, k) for k in range(dim)] for x in points],
        u,
        [integrate(copula, [whole, at(x[1]), *[whole] * (dim - 3), at(x[-1])]) for x in points],
    ]
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=tolerance(dtype))


@pytest.mark.slow
def test_draws_have_the_closed_forms():
    copula = mixture(5)
    u = np.asarray(copula.sample(jax.random.key(0), 40_000))
    rho = stats.spearmanr(u)[0]
    assert np.abs(rho - np.eye(5)).max() > 0.045
    np.testing.assert_allclose(jc.spearman_rho(copula), rho, atol=0.016)
    # The mean of 1/c is one, which the terms in three and more variables affect too.
    assert np.mean(1 / density(copula, u)) == pytest.approx(1, abs=0.003)


@pytest.mark.parametrize("rule", ["lscv", "lscv_per_axis"])
def test_lscv_against_leaving_each_row_out(rule):
    bases, n = (jc.Legendre(3), jc.Cosine(4), jc.Legendre(2), jc.Haar(2)), 60
    u = stats.norm.cdf(np.random.default_rng(0).normal(size=(n, 4)).cumsum(axis=1))
    series = jc.Series(bases, order=rule, valid=False, uniform_margins=False)
    result = jax.jit(lambda u: jc.fit(u, series, margins="uniform"))(u)
    phi = [orthonormal(basis, column) for basis, column in zip(bases, u.T, strict=True)]

    def score(order):
        K = math.prod(f[:, : k + 1] @ f[:, : k + 1].T for f, k in zip(phi, order, strict=True))
        return K.mean() - 2 * (K.sum() - np.trace(K)) / (n * (n - 1))

    common = [tuple(np.minimum(k, [2, 3, 1, 1])) for k in range(4)]
    orders = common if rule == "lscv" else list(np.ndindex(3, 4, 2, 2))
    scores = [score(order) for order in orders]
    np.testing.assert_allclose(np.ravel(result.diagnostics["scores"]), scores, atol=1e-10)
    assert tuple(result.diagnostics["order"].tolist()) == orders[np.argmin(scores)]


@pytest.mark.parametrize(
    "bases",
    [
        (jc.Legendre(4), jc.Legendre(3), jc.Spline(4, degree=2), jc.Cosine(2)),
        pytest.param((jc.Legendre(4),) * 3 + (jc.Checkerboard(3),) * 3, marks=pytest.mark.slow),
    ],
    ids=["interior-point", "first-order"],
)
@pytest.mark.slow
def test_projection_keeps_the_dependence(bases):
    z = np.random.default_rng(0).normal(size=(1000, len(bases) + 1)).astype(np.float32)
    x = z[:, 1:] + z[:, :1] * np.resize(np.float32([1, -1]), len(bases))
    result = jc.fit(x, jc.Series(bases, order=None))
    assert result.converged and result.diagnostics["independence_share"] < 0.03
    assert np.asarray(result.copula.A)[(1, 1) + (0,) * (len(bases) - 2)] < -0.3
    grid = np.asarray(result.copula.coefficients, float)
    for basis in bases:
        grid = np.tensordot(grid, basis.values(np.linspace(0, 1, 9)), (0, 1))
    assert 0 <= float(jc.density_lower_bound(result.copula)) <= grid.min() < 0.05
    u = np.random.default_rng(1).random((5, len(bases)), np.float32)
    np.testing.assert_allclose(result.copula.pdf(u), density(result.copula, u), atol=5e-5)


def test_the_least_value_is_found_slice_by_slice(monkeypatch):
    monkeypatch.setattr(_grids, "_MAX_HELD", 8)
    rng = np.random.default_rng(0)
    tensor, rows = (
        rng.normal(size=(2, 3, 4, 2)),
        [np.eye(2), *(rng.normal(size=(5, k)) for k in (3, 4, 2))],
    )
    expected = np.einsum("ijkl,ai,bj,ck,dl->abcd", tensor, *rows).min()
    assert jax.jit(lambda t: _grids.minimum(t, rows))(tensor) == pytest.approx(expected)


def test_a_crude_bound_is_the_sum_of_the_terms():
    A = np.zeros((5,) * 6)
    A[0, 0, 0, 0, 0, 0], A[1, 0, 1, 0, 0, 0] = 1, 0.4
    copula = jc.Copula(A, (jc.bases.MultiscaleSine(1),) * 6)
    assert jc.density_lower_bound(copula) == pytest.approx(1 - 0.4 * 2, abs=1e-6)


@pytest.mark.parametrize(
    ("basis", "dim"),
    [
        (jc.Cosine(2), 24),
        (jc.Cosine(3), 15),
        (jc.Legendre(16), 6),
        (jc.bases.MultiscaleSine(1), 10),
    ],
)
def test_grids_stay_bounded_up_to_the_size_limit(basis, dim):
    bases = (basis,) * dim
    assert math.prod(map(len, _grids.constraint_rows(bases))) <= 2**24
    assert math.prod(len(hull.points) for hull in _grids.enclosures(bases)) <= 2**28
    assert math.prod(map(len, _grids.check_points(bases))) <= 2**28
    with pytest.raises(ValueError, match="OneFactor"):
        jc.fit(np.random.default_rng(0).random((30, dim + 1)), jc.Series(basis))


def test_no_array_has_a_tensor_for_each_row():
    bases, n = (jc.Legendre(8),) * 4, 100_000

    def everything(x):
        copula = jc.fit(x, jc.Series(bases, valid=False), margins="uniform").copula
        return copula.cdf(x), copula.inverse_rosenblatt(x)

    compiled = jax.jit(everything).lower(jax.ShapeDtypeStruct((n, 4), jnp.float32)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * n * 8**2
