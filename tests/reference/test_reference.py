"""One table of copulas through one set of invariants, then peers and bad input."""

import dataclasses
import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import integrate, special, stats

from jaxcop import reference as ref

# Each family with its leaves at: moderate dependence, its two extremes, and independence.
TABLE = {
    ref.Gaussian: [(0.6,), (0.9969,), (-0.9969,), (0.0,)],
    ref.Student: [(0.6, 4.5), (0.9969, 2.0), (-0.9969, 30.0), (0.0, 2.5)],
    ref.Clayton: [(1.5,), (38.0,), (-0.974,), (0.0,)],
    ref.Gumbel: [(1.8,), (20.0,), (1.01,), (1.0,)],
    ref.Frank: [(-4.0,), (78.3,), (-78.3,), (0.0,)],
    ref.Joe: [(2.0,), (38.7,), (1.01,), (1.0,)],
    ref.AliMikhailHaq: [(0.6,), (1.0,), (-1.0,), (0.0,)],
    ref.GumbelBarnett: [(0.6,), (1.0,), (0.01,), (0.0,)],
    ref.CelebiogluCuadras: [(0.6,), (1.0,), (-1.0,), (0.0,)],
    ref.SineExponential: [(0.6,), (1.0,), (-1.0,), (0.0,)],
    ref.Nelsen12: [(1.7,), (13.3,), (1.01,), (1.0,)],
}
MULTIVARIATE = list(TABLE)[:6]
# `SineExponential` stands for this family where the two run the same code.
DISTINCT = [family for family in TABLE if family is not ref.CelebiogluCuadras]
KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 4)
INNER = np.random.default_rng(0).uniform(0.02, 0.98, (40, 2)).astype(np.float32).astype(float)
INNER[:2] = [[0.5, 0.5], [0.25, 0.75]]
LEVELS = np.array([-np.inf, -1, 0, 2.0**-40, 2.0**-20, 0.25, 1 - 2.0**-20, 1, 2, np.nan])
EDGES = np.stack(np.meshgrid(LEVELS, LEVELS), -1).reshape(-1, 2)
STEP = 1e-6


def each(families):
    return pytest.mark.parametrize("family", families, ids=lambda family: family.__name__)


def close(actual, expected, atol=0.0, rtol=0.0):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol)


def stacked(family, rows, dtype, **options):
    return jax.tree.unflatten(
        jax.tree.structure(family(*rows[0], **options)), list(np.array(rows, dtype).T)
    )


@cache
def evaluate(family, dtype=np.float64):
    """Every method at every row of the table, at the inner points, their shifts and the edges."""
    shifts = STEP * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    u = np.concatenate([(INNER + shifts[:, None]).reshape(-1, 2), EDGES]).astype(dtype)

    def run(cop, u):
        return {name: getattr(cop, name)(u) for name in ("logpdf", "cdf", "hfunc1", "hfunc2")}

    values = jax.jit(jax.vmap(run, (0, None)))(stacked(family, TABLE[family], dtype), u)
    assert all(x.dtype == dtype for x in values.values())
    values = {name: np.asarray(x, float) for name, x in values.items()}
    values["pdf"] = np.exp(values["logpdf"])
    inner = {name: x[:, : -len(EDGES)].reshape(4, 5, -1) for name, x in values.items()}
    return inner, {name: x[:, -len(EDGES) :] for name, x in values.items()}


@each(TABLE)
def test_pdf_conditionals_and_cdf_are_derivatives_of_one_another(family):
    inner, _ = evaluate(family)
    for name, shift, slope in [("cdf", 1, "hfunc1"), ("cdf", 3, "hfunc2"), ("hfunc1", 3, "pdf")]:
        difference = (inner[name][:, shift] - inner[name][:, shift + 1]) / (2 * STEP)
        close(difference, inner[slope][:, 0], atol=2e-7, rtol=1e-6)


@each(TABLE)
def test_edges_outside_and_nan(family, dtype):
    _, values = evaluate(family, dtype)
    nan = np.isnan(EDGES).any(1)
    for x in values.values():
        assert (np.isnan(x) == nan).all()
    u = EDGES.clip(0, 1)
    assert (values["pdf"][:, (u != EDGES).any(1) & ~nan] == 0).all()
    assert (values["logpdf"][:, ~nan] < np.inf).all()
    border = np.isin(u, [0, 1])
    assert (values["cdf"] == u.min(1))[:, border.any(1) & ~nan].all()
    assert (values["hfunc1"] == u[:, 1])[:, border[:, 1] & ~nan].all()
    assert (values["hfunc2"] == u[:, 0])[:, border[:, 0] & ~nan].all()


@each(TABLE)
def test_float32_agrees_with_float64(family):
    exact, _ = evaluate(family)
    with jax.enable_x64(False):
        rough, _ = evaluate(family, np.float32)
    close(rough["cdf"][:, 0], exact["cdf"][:, 0], atol=1e-6)
    close(rough["hfunc1"][:, 0], exact["hfunc1"][:, 0], atol=3e-5)
    close(rough["logpdf"][:, 0], exact["logpdf"][:, 0], atol=1e-4, rtol=1e-4)


@each([family for family in TABLE if family not in (ref.Student, ref.Nelsen12)])
def test_independence(family):
    inner, _ = evaluate(family)
    close(inner["cdf"][3, 0], INNER.prod(1), atol=1e-11)
    close(inner["pdf"][3, 0], 1, atol=1e-13)


@each(DISTINCT)
def test_gradients_match_finite_differences(family):
    structure = jax.tree.structure(family(*TABLE[family][0]))

    @jax.jit
    @jax.value_and_grad
    def run(z):
        cop, u = jax.tree.unflatten(structure, list(z[:-2])), z[-2:]
        return np.pi * cop.cdf(u) + cop.pdf(u)

    for leaves in np.array(TABLE[family])[[0, 3]]:
        for z in (np.concatenate([leaves, u]) for u in INNER[:3]):
            # One-sided, of third order, since independence may end the interval.
            values = [[float(run(z + k * h)[0]) for k in range(4)] for h in 1e-4 * np.eye(len(z))]
            close(run(z)[1], np.dot(values, [-11, 18, -9, 2]) / 6e-4, atol=1e-6, rtol=1e-6)
        for u in ([0, 0.3], [1, 0.3], [1, 1], [0, 0], [2, -1]):
            assert np.isfinite(run(np.concatenate([leaves, u]))[1]).all()


def assert_drawn_from(draws, u, cdf):
    """The share of `draws` below each point of `u` is within 4.5 standard errors of `cdf`."""
    n = draws.shape[1]
    assert ((draws > 0) & (draws < 1)).all()
    share = (draws[:, :, None] <= u).all(-1).mean(1)
    assert (np.abs(share - cdf) <= 4.5 * np.sqrt(cdf * (1 - cdf) / n) + 1 / n).all()


@each(DISTINCT)
def test_samples_follow_the_cdf_even_in_float32(family):
    with jax.enable_x64(False):
        draw = jax.jit(jax.vmap(lambda cop, key: cop.sample(key, (2, 5000))))
        u = np.asarray(draw(stacked(family, TABLE[family], np.float32), KEYS))
    assert u.shape == (4, 2, 5000, 2) and u.dtype == np.float32
    assert_drawn_from(u.reshape(4, -1, 2), INNER, evaluate(family)[0]["cdf"][:, 0])


@each(TABLE)
def test_tau_and_its_inverse(family):
    def run(cop):
        others = jax.tree.leaves(cop)[1:]
        invert = lambda tau: jax.tree.leaves(family.from_tau(tau, *others))[0]  # noqa: E731
        tau, slope = jax.jvp(lambda cop: cop.tau, (cop,), (jax.tree.map(jnp.ones_like, cop),))
        return tau, *jax.jvp(invert, (tau,), (slope,))

    rows = np.array(TABLE[family])
    rows[1:3, 0] = 0.999 * rows[1:3, 0] + 0.001 * rows[0, 0]
    tau, back, slope = jax.jit(jax.vmap(run))(stacked(family, rows, np.float64))
    close(back, rows[:, 0], atol=1e-12, rtol=1e-10)
    close(slope, 1, rtol=1e-8)
    # τ = 1 − 4∬ ∂₁C ∂₂C.
    x, w = special.roots_sh_legendre(100)
    x, w = x**2 * (3 - 2 * x), 6 * x * (1 - x) * w
    h = np.asarray(family(*rows[0]).hfunc1(np.stack(np.meshgrid(x, x), -1)))
    close(tau[0], 1 - 4 * w @ (h * h.T) @ w, atol=1e-7)


@each(list(TABLE)[6:10])
def test_the_stated_range_of_tau_is_reached(family):
    ends = stacked(family, [(x,) for x in family._parameters["theta"].valid[:2]], np.float64)
    close(np.sort(ends.tau), family._taus[:2], atol=1e-11)


@each(DISTINCT)
def test_lowers_for_cuda(family):
    def run(tau, u, key):
        cop = family.from_tau(tau, *TABLE[family][0][1:])
        return cop.pdf(u), cop.cdf(u), cop.hfunc1(u), cop.sample(key, 3), cop.tau

    text = jax.export.export(jax.jit(run), platforms=["cuda"])(0.1, INNER, KEY).mlir_module()
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general " in line)
    assert "callback" not in text


@each(MULTIVARIATE)
def test_against_pyvinecopulib(family):
    leaves = TABLE[family][0]
    peer = pv.Bicop(
        family=getattr(pv.BicopFamily, family.__name__.lower()), parameters=np.array([leaves]).T
    )
    inner, _ = evaluate(family)
    # The peer interpolates Student's cdf between whole degrees of freedom.
    for name in ["pdf", "hfunc1", "hfunc2"] + ["cdf"] * (family is not ref.Student):
        close(inner[name][0, 0], getattr(peer, name)(INNER), rtol=1e-9, atol=1e-11)
    close(family(*leaves).tau, peer.tau, atol=1e-7)


@pytest.mark.parametrize(
    ("family", "formula"),
    [
        (ref.AliMikhailHaq, lambda t, u, v: u * v / (1 - t * (1 - u) * (1 - v))),
        (ref.GumbelBarnett, lambda t, u, v: u * v * np.exp(-t * np.log(u) * np.log(v))),
        (ref.CelebiogluCuadras, lambda t, u, v: u * v * np.exp(t * (1 - u) * (1 - v))),
        (ref.SineExponential, lambda t, u, v: u * v * np.exp(np.sin(t * (1 - u) * (1 - v)))),
        (ref.Nelsen12, lambda t, u, v: 1 / (1 + ((1 / u - 1) ** t + (1 / v - 1) ** t) ** (1 / t))),
    ],
)
def test_against_the_printed_formula(family, formula):
    close(evaluate(family)[0]["cdf"][:, 0], formula(np.array(TABLE[family]), *INNER.T), rtol=1e-13)


@pytest.mark.parametrize("df", [None, 1.0, 2.5, 17.0, 1e4])
def test_elliptical_cdf_near_the_diagonals_and_in_the_corners(df):
    law = stats.norm() if df is None else stats.t(df)
    tail = (lambda q: np.exp(-q / 2)) if df is None else lambda q: (1 + q / df) ** (-df / 2)

    def owen(h, a):
        integrand = lambda s: tail((h * np.cosh(s)) ** 2) / np.cosh(s)  # noqa: E731
        return (
            integrate.quad(integrand, 0, np.arcsinh(a), epsabs=1e-14, epsrel=1e-12)[0] / np.pi / 2
        )

    base = np.array([1e-12, 1e-5, 0.03, 0.45, 0.8, 1 - 1e-6])[:, None]
    near = base * (1 - np.array([0, 1e-8, 1e-6, 1e-4, 1e-2, 0.5]))
    u = np.stack(np.broadcast_arrays(base, np.hstack([near, 1 - near])), -1).reshape(-1, 2)
    for rho in (-0.9969, -0.3, 0.0, 0.7, 0.9969):
        root = np.sqrt(1 - rho**2)
        expected = u.mean(1) - [
            owen(x, (y / x - rho) / root) + owen(y, (x / y - rho) / root) + (x * y < 0) / 2
            for x, y in law.ppf(u)
        ]
        close((ref.Gaussian(rho) if df is None else ref.Student(rho, df)).cdf(u), expected, 1e-10)


@each(MULTIVARIATE)
@pytest.mark.slow
def test_four_dimensions(family):
    rows, h = np.abs(TABLE[family])[[0, 1, 3]], 2e-3
    point = np.array([0.55, 0.4, 0.7, 0.6])
    signs = np.stack(np.meshgrid(*[[1, -1]] * 4), -1).reshape(-1, 4)
    u = np.concatenate([np.insert(INNER, [0, 1], 1, axis=1), point + h * signs])
    run = jax.jit(jax.vmap(lambda cop, u: (cop.cdf(u), cop.pdf(point), cop.sample(KEY, 10_000))))
    cdf, pdf, draws = map(np.asarray, run(stacked(family, rows, float, dim=4), np.stack([u] * 3)))
    assert_drawn_from(draws, u, cdf)
    pairs = evaluate(family)[0]["cdf"][[1, 3], 0]
    close(cdf[1:, : len(INNER)], pairs, atol=1e-10)
    mass = cdf[:, len(INNER) :] @ signs.prod(1)
    close(pdf[[0, 2]], mass[[0, 2]] / (2 * h) ** 4, rtol=1e-3)


@pytest.mark.parametrize("rho", [0.0, 0.3, 0.5, 0.9969])
def test_gaussian_cdf_in_six_dimensions(rho):
    u = np.array([[0.5] * 6, [0.9] * 6, [0.01, 0.02, 0.3, 0.5, 0.9, 0.999]])

    def integrand(z):
        factors = special.ndtr((special.ndtri(u) - np.sqrt(rho) * z) / np.sqrt(1 - rho))
        return np.exp(-z * z / 2) / np.sqrt(2 * np.pi) * factors.prod(1)

    close(ref.Gaussian(rho, 6).cdf(u), integrate.quad_vec(integrand, -9, 9, epsrel=1e-12)[0], 1e-10)


def test_correlation_matrix():
    matrix = np.array([[1, 0.7, -0.3], [0.7, 1, 0.1], [-0.3, 0.1, 1]])
    u = np.array([[0.2, 0.9, 0.4], [1e-12, 0.3, 0.999]])
    for cop, joint, margin in [
        (ref.Gaussian(matrix), stats.multivariate_normal(cov=matrix), stats.norm()),
        (ref.Student(matrix, 3.5), stats.multivariate_t(shape=matrix, df=3.5), stats.t(3.5)),
    ]:
        x = margin.ppf(u)
        logpdf, draws = jax.jit(lambda cop: (cop.logpdf(u), cop.sample(KEY, 20_000).T))(cop)
        close(logpdf, joint.logpdf(x) - margin.logpdf(x).sum(1), atol=1e-9)
        draws = np.asarray(draws)
        close([[stats.kendalltau(a, b)[0] for a in draws] for b in draws], cop.tau, atol=0.02)
    close(ref.Gaussian.from_tau(cop.tau).rho, matrix, atol=1e-15)


@each(TABLE)
def test_is_a_frozen_pytree_that_pickles(family):
    cop = family(*TABLE[family][0])
    assert jax.tree.map(lambda _: "placeholder", cop).dim == 2
    close(jax.tree.leaves(pickle.loads(pickle.dumps(cop))), TABLE[family][0])
    with pytest.raises(dataclasses.FrozenInstanceError):
        cop.dim = 3
    # A Python number follows the dtype of the points.
    assert jax.eval_shape(family.pdf, cop, INNER.astype(np.float32)).dtype == np.float32


@each([ref.Gaussian, ref.Clayton])
def test_a_traced_inadmissible_parameter_gives_nan_for_itself_alone(family):
    def run(x):
        cop = family(x)
        return cop.pdf(np.array([2.0, 0.5])), cop.cdf(np.ones(2)), cop.sample(KEY)[0], cop.tau

    values = np.array(jax.jit(jax.vmap(run))(np.array([TABLE[family][0][0], -2.0])))
    assert np.isfinite(values[:, 0]).all() and np.isnan(values[:, 1]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ref.Clayton(-1), r"theta in \(-1, inf\), but got -1"),
        (lambda: ref.Frank(-1.0, dim=3), r"3 dimensions needs theta in \[0, inf\)"),
        (lambda: ref.Joe(np.nan), r"\[1, inf\)"),
        (lambda: jax.jit(lambda: ref.Gumbel(0.5))(), r"\[1, inf\)"),
        (lambda: ref.Gumbel([1, 0.5]), r"got 0.5 at index \[1\]"),
        (lambda: ref.Gumbel("2"), "a real number"),
        (lambda: ref.Gumbel(2.0, dim=1), "at least 2"),
        (lambda: ref.Gaussian(-0.6, dim=3), r"\(-0.5, 1\)"),
        (lambda: ref.Gaussian([[1, 2], [2, 1]]), "positive definite"),
        (lambda: ref.Gaussian(np.eye(3), dim=4), "shape"),
        (lambda: ref.Gaussian([[2, 0.5], [0.5, 1]]), r"2 at index \[0, 0\]. Divide a covariance"),
        (lambda: ref.Gaussian([[1, 0.5], [0.4, 1]]), "transpose"),
        (lambda: ref.Gaussian([[1, np.nan], [0.4, 1]]), "nan at index"),
        (lambda: ref.Gaussian(np.float32(1 - 1e-9)), "but got 1.0"),
        (lambda: ref.Student(np.zeros(3), np.ones(2)), "broadcast"),
        (lambda: ref.Gaussian.from_tau(1.5), r"tau in \(-1, 1\)"),
        (lambda: ref.Student(0.5, 0.5), r"df in \[1, inf\)"),
        (lambda: ref.AliMikhailHaq.from_tau(0.5), r"tau in \[-0.18"),
        (lambda: ref.Nelsen12.from_tau(0.5, dim=3), "bivariate"),
        (lambda: ref.Joe(2.0).pdf(np.ones(3)), r"\(\.\.\., 2\)"),
        (lambda: ref.Joe(2.0, dim=3).hfunc1(np.ones(3)), "bivariate"),
        (lambda: ref.Joe(2.0).sample(KEY, -1), "non-negative"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
