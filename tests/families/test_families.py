import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcop as jc
from jaxcop import families
from jaxcop.admissibility import admissible_interval
from tests.support import density, gauss

POINTS = np.random.default_rng(0).random((40, 2))
u, v = POINTS.T


def cdf(copula):
    """The plain formula, which needs no compilation."""
    first, second = (b.integrals(x) for b, x in zip(copula.bases, POINTS.T, strict=True))
    return np.einsum("ni,ij,nj->n", first, np.asarray(copula.coefficients, float), second)


def rho_tau(copula):
    (a, b), B = copula.bases, np.asarray(copula.coefficients, float)
    return 12 * a.mu @ B @ b.mu - 3, 4 * np.sum(B * (a.theta @ B @ b.theta.T)) - 1


def bump(x):
    return x * (1 - x)


def test_polynomial_families_have_their_printed_cdf(dtype):
    atol = 1e-14 if dtype is np.float64 else 1e-7
    assert families.fgm(-1.0).coefficients.dtype == dtype
    assert_allclose(cdf(families.fgm(-1.0)), u * v - bump(u) * bump(v), atol=atol)
    theta, exponents = [0.3, -0.5, 0.7, 0.2, -0.9], [(1, 1), (2, 1), (2, 2), (3, 2), (3, 3)]
    terms = [(u * v) ** a * ((1 - u) * (1 - v)) ** b for a, b in exponents]
    iterated = families.iterated_fgm(theta)
    assert_allclose(cdf(iterated), u * v + np.dot(theta, terms), atol=atol)
    expected = np.dot(theta, [1 / 3, 1 / 12, 1 / 75, 1 / 300, 3 / 4900])
    assert_allclose(rho_tau(iterated)[0], expected, atol=atol)
    a1, a2, b1, b2 = -1.5, 0.8, 0.3, -0.4
    inner = a1 * v * (1 - u) + a2 * (1 - v) * (1 - u) + b1 * u * v + b2 * u * (1 - v)
    cubic = families.cubic_sections(a1, a2, b1, b2)
    assert_allclose(cdf(cubic), u * v + bump(u) * bump(v) * inner, atol=atol)


def test_diagonal_families_have_their_kernels():
    t = np.pi * (u - v)
    kernels = [
        (families.dirichlet(0.4, 2), np.sin(5 * t) / np.sin(t)),
        (families.fejer(0.4, 3), (np.sin(3 * t) / np.sin(t)) ** 2 / 3),
        (families.haar(0.4, 4), 4 * (np.floor(4 * u) == np.floor(4 * v))),
        (
            families.cosine(0.4, 2),
            1 + sum(2 * np.cos(j * np.pi * u) * np.cos(j * np.pi * v) for j in (1, 2)),
        ),
    ]
    for copula, kernel in kernels:
        assert_allclose(density(copula, POINTS), 0.6 + 0.4 * kernel, atol=1e-12)
    assert_allclose(rho_tau(families.fejer(1.0, 3)), [0.455945326391, 0.399655779923], atol=1e-11)
    assert_allclose(rho_tau(families.haar(0.7, 4)), [0.65625, 0.49875], atol=1e-13)
    mixed = families.diagonal([0.2, -0.1], (jc.Legendre(4), jc.Cosine(3)), check=False)
    assert_allclose(mixed.A, [[1, 0, 0], [0, 0.2, 0], [0, 0, -0.1], [0, 0, 0]])
    assert_allclose(density(families.independence(basis=jc.Spline([0.3])), POINTS), 1)


@pytest.mark.parametrize(
    ("family", "expected"),
    [
        (families.fgm, [-1, 1]),
        (lambda t: families.dirichlet(t, 3), [-1 / 6, 0.380064794363]),
        (lambda t: families.cosine(t, 2), [-0.25, 4 / 9]),
        (lambda t: families.fejer(t, 3), [-0.5, 1]),
        (lambda t: families.haar(t, 4), [-1 / 3, 1]),
        # Examples 3 and 4 of the 2020 paper; the paper prints 2 for the last end.
        (lambda t: families.trigonometric(t / 2, 0.25), [-(2**0.5), 2**0.5]),
        (lambda t: families.power(0.5, 36 * t, 2), [-0.5, 1 + 33**0.5 / 6]),
    ],
)
def test_intervals_and_their_ends(family, expected):
    assert_allclose(admissible_interval(family), expected, atol=1e-10)
    for end in expected:
        family(end)
        with pytest.raises(ValueError, match="must lie in"):
            family(end * 1.00001)


def test_the_ends_are_admitted_in_float32():
    with jax.enable_x64(False):
        for copula in (families.fgm(1.0), families.fejer(1.0, 3), families.haar(-1 / 3, 4)):
            assert -1e-6 < density(copula, np.r_[POINTS, [[0, 1], [0, 1 / 3]]]).min() < 1e-6


def test_an_error_states_the_interval_of_each_parameter():
    message = r"r1 must lie in \[-0.707107, 0.707107\] with the others fixed.*scaled by a factor"
    with pytest.raises(ValueError, match=message):
        families.trigonometric(0.8, 0.25)
    with pytest.raises(ValueError, match="must lie in"):
        jax.jit(lambda: families.fgm(2.0))()
    with pytest.raises(ValueError, match="must be finite"):
        families.fgm(np.nan)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        families.fgm(np.zeros(3))
    assert density(families.fgm(2.0, check=False), [[0.0, 1.0]]) == pytest.approx(-1)


def test_under_jit_vmap_and_grad_only_the_inadmissible_member_is_nan():
    def rho(theta):
        return jc.spearman_rho(families.iterated_fgm([theta, 0.0]))

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(rho)))(jnp.array([0.0, 1.0, 1.1]))
    assert_allclose(values, [0, 1 / 3, np.nan], atol=1e-14)
    assert_allclose(slopes[:2], 1 / 3)


def test_partition_is_proposition_10():
    M = np.array([[0.5, 0.5, 0], [0.1, 0.2, 0.7], [0.4, 0.3, 0.3]])
    xi = [np.stack([(1 - x) ** 2, 2 * bump(x), x**2], axis=1) for x in (u, v)]
    expected = 3 * np.einsum("ni,ij,nj->n", xi[0], M, xi[1])
    assert_allclose(density(families.partition(M, jc.Bernstein(3)), POINTS), expected)
    hats = jc.Spline([0.2])
    assert_allclose(families.partition(np.diag(hats.mass), hats).A[0], [1, 0, 0], atol=1e-14)
    with pytest.raises(ValueError, match="Along axis 0"):
        families.partition(M, hats)
    with pytest.raises(ValueError, match=r"M\[0, 1\]"):
        families.partition([[2, -1], [-1, 2]], jc.Checkerboard(2))
    assert np.isnan(jax.jit(lambda M: families.partition(M, hats).coefficients)(M)).all()


@pytest.mark.parametrize(
    ("k", "rho"),
    [(1, 0), (2, 0.4258776590022), (4, 0.6646513172782), (8, 0.7292935484115), (np.inf, 0.75)],
)
def test_the_generators_of_2005(k, rho):
    generator = families.norm_generator(k)
    copula = families.from_generator(1.0, generator, check=k == 4)
    assert_allclose(cdf(copula), u * v + generator(u) * generator(v), atol=1e-12)
    assert_allclose(rho_tau(copula), [rho, 2 * rho / 3], atol=1e-11)


def test_a_kink_that_is_not_listed_costs_no_range():
    def tent(x):
        return np.minimum(x, 3 * (1 - x) / 7)

    def family(theta):
        return families.from_generator(theta, tent, bump, check=False)

    assert_allclose(admissible_interval(family), [-1, 1], atol=1e-6)
    assert_allclose(cdf(family(1.0)), u * v + tent(u) * bump(v), atol=1e-8)


def test_example_1_of_2020():
    def family(lam):
        Q = lambda x: x - np.abs(np.sin(np.pi * x)) ** 1.25 / np.pi  # noqa: E731
        return families.rank_one(lam, Q, check=False)

    assert_allclose(admissible_interval(family), [-1.19627902498, 1.19627902498], atol=1e-8)
    assert_allclose(rho_tau(family(1.19627902498))[0], 0.510806115906, atol=1e-9)


def test_a_generator_in_float32_jax():
    with jax.enable_x64(False):
        copula = families.from_generator(1.0, lambda x: jnp.sin(jnp.pi * x) / jnp.pi)
    assert_allclose(rho_tau(copula)[0], 48 / np.pi**4, atol=2e-3)


def test_the_extensions_and_their_conjugates_have_the_exact_rho_and_tau():
    l1, l2, cdfs = 0.3, 0.7, (lambda x: x**3, np.square)
    first = families.first_extension(l1, l2, *cdfs, check=False)
    assert_allclose(rho_tau(first), [l1 / 2, l1 * l2 / 30 + l1 / 3], atol=1e-11)
    extra = (u - u**3) * (1 - 3 * u**2) * bump(v) * (1 - 2 * v)
    assert_allclose(cdf(first), u * v + l1 * (u - u**3) * bump(v) + l2 * extra, atol=1e-12)
    second = families.second_extension(l1, l2, *cdfs, check=False)
    tau = 23 * l1 * l2 / 37800 + l1 / 3
    assert_allclose(rho_tau(second), [l1 / 2, tau], atol=1e-12)
    conjugate = families.second_extension(l1, l2, *cdfs, conjugate=True, check=False)
    assert_allclose(rho_tau(conjugate), [l1 / 2 + l2 / 168, tau + l2 / 252], atol=1e-6)
    conjugate = families.first_extension(l1, l2, np.square, conjugate=True, check=False)
    assert_allclose(rho_tau(conjugate)[0], l1 / 3 + l2 / 75, atol=1e-6)


def test_the_conjugate_has_the_same_perturbation_on_the_other_margins():
    def Q(x):
        return (x + x**2) / 2

    def R(x):
        return np.expm1(x) / np.expm1(1)

    conjugate = families.rank_one(1.5, Q, R, conjugate=True)
    expected = Q(u) * R(v) + 1.5 * (u - Q(u)) * (v - R(v))
    assert_allclose(conjugate.cdf(np.c_[Q(u), R(v)]), expected, atol=1e-12)


@pytest.mark.parametrize("k", [3, 2.5, 7])
def test_the_power_case(k):
    def second(x):
        return x**2 / 2 - (k - 1) * x / (2 * (k + 1)) - x ** (k + 1) / (k + 1)

    expected = u * v + 0.1 * (u - u**k) * (v - v**k) + 2 * second(u) * second(v)
    assert_allclose(cdf(families.power(0.1, 2.0, k, check=False)), expected, atol=1e-12)


def test_the_polynomial_model_is_in_canonical_form():
    x, w = gauss()
    a = np.stack([1.25**0.5 * (3 * x**2 - 1), (105 / 23) ** 0.5 * (4 * x**3 - 4 * x + 1)]) * w
    c = np.asarray(families.polynomial(0.2, -0.05, 3).pdf_grid(x, x))
    assert_allclose(a @ c @ a.T, np.diag([0.2, -0.05]), atol=1e-13)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: families.from_generator(0.1, np.sqrt), "zero at 0 and at 1"),
        (lambda: families.from_generator(0.1, lambda x: x * (x < 0.3)), "jumps near u = 0.3"),
        (lambda: families.from_generator(0.1, lambda x: x * (x < 0.5)), "jumps near"),
        (lambda: families.rank_one(0.1, bump), "must be a cdf"),
        (
            lambda: families.first_extension(0, 0, lambda x: np.minimum(2 * x, 1)),
            "slope of Q jumps",
        ),
        (lambda: families.dirichlet(0.1, 1.5), "static int"),
        (lambda: families.diagonal([0.1], jc.Legendre(3)), "needs 2 entries"),
        (lambda: families.partition(np.eye(2), jc.Legendre(2)), "takes Checkerboard"),
        (lambda: jax.jit(lambda a: families.from_generator(1, lambda x: a * x))(1.0), "traced"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
