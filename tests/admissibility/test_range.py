import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcop as jc
from jaxcop.admissibility import admissible_interval, admissible_region
from tests.support import random_copula


@pytest.mark.parametrize(
    ("family", "percent"),
    [
        (jc.families.trigonometric, 20.94),
        (jc.families.polynomial, 11.05),
        (lambda s, t: jc.families.polynomial(s, t, 3), 8.927),
    ],
)
@pytest.mark.slow
def test_the_areas_of_the_2020_paper(family, percent):
    region = admissible_region(family)
    assert_allclose(25 * region.area, percent, atol=0.006)
    vertex = np.asarray(region.vertices)[100]
    assert region.contains([0.999 * vertex, 1.001 * vertex]).tolist() == [True, False]


def test_any_direction_against_a_fine_grid(dtype):
    bases = jc.Legendre(4), jc.Spline([0.3], 2)
    start, other = (random_copula(*bases, seed=k, dtype=dtype).coefficients for k in (0, 1))

    def ends(other):
        return admissible_interval(lambda t: jc.Copula(start + t * (other - start), bases))

    u, v = (basis.values(np.linspace(0, 1, 2001)) for basis in bases)
    ratio = (u @ np.asarray(other - start) @ v.T) / (u @ np.asarray(start) @ v.T)
    expected = -1 / np.array([ratio.max(), ratio.min()])
    assert_allclose(jax.jit(jax.vmap(ends))(other[None])[0], expected, rtol=2e-5)


def test_the_ends_move_with_the_other_parameter():
    def upper(r2):
        return admissible_interval(lambda t: jc.families.trigonometric(t, r2, check=False))[1]

    # For a small r₂ the density first vanishes in a corner, where it is 1 − 2r₁ + 2r₂.
    assert_allclose(jax.jit(jax.value_and_grad(upper))(0.05), [0.55, 1], atol=1e-9)


@pytest.mark.slow
def test_a_start_outside_and_no_interval_at_all():
    def ends(r2):
        return admissible_interval(lambda t: jc.families.trigonometric(t + 1, r2, check=False))

    both = jax.jit(jax.vmap(ends))(jnp.array([0.0, 0.6]))
    assert_allclose(both, [[-1.5, -0.5], [np.nan, np.nan]], atol=1e-12)
    with pytest.raises(ValueError, match="must be positive at inside"):
        admissible_region(lambda *r: jc.families.trigonometric(*r, check=False), inside=(0.9, 0))
