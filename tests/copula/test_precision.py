"""Half precision, the x64 flag, and second derivatives through searches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcop as jc
from tests.support import factor_copula, random_copula

KEY = jax.random.key(0)
U = np.array([[0.25, 0.75], [0.875, 0.125]])
KINDS = {
    "hats": lambda: random_copula(jc.Spline(3), jc.Spline(4)),
    "polynomials": lambda: random_copula(jc.Legendre(3), jc.Bernstein(3)),
    "factor": lambda: factor_copula(2),
    "gumbel": lambda: jc.reference.Gumbel(2.0),
}


def cast(tree, dtype):
    return jax.tree.map(lambda x: np.asarray(x).astype(dtype), tree)


@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
@pytest.mark.parametrize("kind", KINDS)
def test_half_precision_gives_float32_everywhere(kind, half):
    def use(cop, u):
        points = cop.logpdf(u), cop.cdf(u), cop.hinv2(u), cop.pdf_grid(*u.T)
        draws = cop.sample(KEY, 2), cop.conditional_sample(KEY, {1: u[:, 0]})
        return points, draws, jc.kendall_tau(cop), jc.models.MarkovChain(cop).sample(KEY, 2)

    results = jax.eval_shape(use, *cast((KINDS[kind](), U), half))
    assert {x.dtype for x in jax.tree.leaves(results)} == {np.dtype(np.float32)}


def test_half_precision_is_widened_before_any_arithmetic():
    @jax.jit
    def use(cop, u):
        return cop.cdf(u), cop.sample(KEY, 2), cop.A, cop.bases[0].values(u)

    narrow = cast((KINDS["hats"](), U), jnp.bfloat16)
    jax.tree.map(assert_array_equal, use(*narrow), use(*cast(narrow, np.float32)))
    gradient = jax.jit(jax.grad(lambda cop: cop.pdf(narrow[1]).sum()))(narrow[0]).coefficients
    assert gradient.dtype == jnp.bfloat16
    first, second = (basis.values(x) for basis, x in zip(narrow[0].bases, U.T, strict=True))
    assert_allclose(np.asarray(gradient, float), first.T @ second, rtol=2**-8)


def test_a_call_with_x64_off_leaves_no_trace():
    cop = jc.from_matrix(np.diag([1.0, 0.3, 0.0]), jc.Legendre(3))
    with jax.enable_x64(False):
        assert cop.pdf([0.0, 0.0]).dtype == np.float32
    assert_allclose(cop.pdf([0.0, 0.0]), 1.9, rtol=1e-14)


@pytest.mark.parametrize(
    ("kind", "quantile"),
    [
        ("polynomials", lambda cop, u: cop.hinv1(u)),
        pytest.param("hats", lambda cop, u: cop.hinv2(u), marks=pytest.mark.slow),
        *(
            pytest.param(
                kind,
                lambda cop, u: cop.conditional_quantile(u[0], {0: slice(0, u[1])})[1],
                marks=pytest.mark.slow,
            )
            for kind in ("polynomials", "factor")
        ),
    ],
)
def test_second_derivatives_of_a_searched_quantile(kind, quantile):
    cop = KINDS[kind]()

    @jax.jit
    def derivatives(t):
        def along_a_line(t):
            moved = jax.tree.map(lambda B: B + t * jnp.sin(7 * B), cop)
            return quantile(moved, U[0] + t * np.array([1.0, -2.0]))

        return jax.jvp(jax.grad(along_a_line), (t,), (1.0,))

    difference = (derivatives(1e-6)[0] - derivatives(-1e-6)[0]) / 2e-6
    assert_allclose(derivatives(0.0)[1], difference, rtol=1e-6)
