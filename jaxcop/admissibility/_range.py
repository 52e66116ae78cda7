"""The parameters for which a linear family is a copula."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.arguments import as_matrix
from jaxcop._copula.tensor.copula import Copula
from jaxcop._util.arrays import as_float, eps, matmul, require, transform
from jaxcop._util.checks import whole
from jaxcop._util.pytree import pytree
from jaxcop.admissibility._grids import check_points
from jaxcop.bases._basis import Bases

_MAX_POINTS = 2**22
_ZOOMS = 10


@pytree
class Region:
    """A convex polygon inscribed in the admissible parameters of a family.

    Attributes:
        vertices: Points of the boundary, anticlockwise, as `(n, 2)`.
    """

    vertices: Array

    @property
    def area(self) -> Array:
        """The polygon's area."""
        return _cross(self.vertices, jnp.roll(self.vertices, -1, axis=-2)).sum(axis=-1) / 2

    def contains(self, parameters: Any) -> Array:
        """Whether each pair `(..., 2)` lies in the polygon."""
        points = as_float(parameters, self.vertices)[..., None, :]
        points, start = jnp.broadcast_arrays(points, self.vertices.astype(points.dtype))
        return (_cross(jnp.roll(start, -1, axis=-2) - start, points - start) >= 0).all(axis=-1)


def admissible_interval(family: Callable[[Array], Copula]) -> Array:
    """The least and the greatest t for which `family(t)` is a copula, as `(2,)`.

    The density must be linear in t, as it is along any line `A + tD` and in each parameter of
    `jaxcop.families`. The family is called at 0; if that is not admissible, give it `check=False`.
    The ends are found on a fine grid and then refined, so they are accurate but not proved. They
    are infinite for a family that does not move, and NaN if no t is admissible. They are
    differentiable where the density touches zero at a single point.

    Args:
        family: A function from a scalar to a `Copula`.

    Returns:
        The lower end and the upper.

    Example:
        >>> family = lambda t: jc.families.dirichlet(t, 2)
        >>> print(jc.admissibility.admissible_interval(family).round(4))
        [-0.25    0.4444]
    """
    origin, (direction,) = _linearised(family, jnp.zeros(1), "admissible_interval")
    return interval(origin, direction)


def admissible_region(
    family: Callable[[Array, Array], Copula], *, inside: Any = (0.0, 0.0), vertices: int = 720
) -> Region:
    """The pairs `(s, t)` for which `family(s, t)` is a copula: a convex region.

    Args:
        family: Its density must be linear in the two parameters, and move with both.
        inside: A pair at which the density is positive everywhere.
        vertices: The number of boundary points, found along rays from `inside`.

    Returns:
        A `Region`, with the boundary's `vertices`.

    Example:
        >>> region = jc.admissibility.admissible_region(jc.families.trigonometric)
        >>> print(f"{region.area / 4:.1%}", region.contains([0.5, 0.2]))
        20.9% True
    """
    centre = as_float(inside)
    if centre.shape != (2,):
        raise ValueError(f"inside must be a pair of parameters, but has shape {centre.shape}.")
    origin, directions = _linearised(family, centre, "admissible_region")
    rays = _boundary(origin, directions, whole(vertices, "vertices", least=3))
    return require(
        jnp.isfinite(rays).all(),
        lambda: (
            f"The density must be positive at inside={inside}, and the two parameters must move "
            "it in different directions."
        ),
        Region(centre.astype(rays.dtype)[None] + rays),
    )


@jax.jit
def interval(origin: Copula, direction: Array) -> Array:
    """The t for which the natural coefficients `B + t direction` give a non-negative density."""
    lower, upper = jax.vmap(partial(reach, origin))(jnp.stack([-direction, direction]))
    return jnp.where(-lower <= upper, jnp.stack([-lower, upper]), jnp.nan)


def reach(origin: Copula, direction: Array) -> Array:
    """The least `c / −d` over the points where the direction d is negative."""
    bases, both = origin.bases, jnp.stack([origin.coefficients, direction])
    noise = 64 * eps(both) * jnp.abs(both).reshape(2, -1).max(axis=1)

    def ratios(both: Array, rows: list[Any]) -> Array:
        c, d = transform(both, rows)
        falling = d < -noise[1]
        # Where the family stands still, a negative density rules out every t.
        stuck = jnp.where((d <= noise[1]) & (c < -noise[0]), -jnp.inf, jnp.inf)
        return jnp.where(falling, c / jnp.where(falling, -d, 1), stuck)

    def best(grids: list[Array], rows: list[Any]) -> Array:
        """On each axis, the point where the ratio is least and its two neighbours."""
        values = ratios(lax.stop_gradient(both), rows)
        index = jnp.unravel_index(values.argmin(), values.shape)
        near = np.arange(-1, 2)
        pairs = zip(grids, index, strict=True)
        return jnp.stack([u[jnp.clip(i + near, 0, len(u) - 1)] for u, i in pairs])

    def rows_at(grids: Array) -> list[Array]:
        return [basis.values(u) for basis, u in zip(bases, grids, strict=True)]

    def zoom(bracket: Array, _: None) -> tuple[Array, None]:
        # The best point stays on the grid, so a round can only improve on the last.
        halves = np.array([[2, 1, 0, 0, 0], [0, 1, 2, 1, 0], [0, 0, 0, 1, 2]], both.dtype) / 2
        grids = matmul(bracket, halves)
        return best(list(grids), rows_at(grids)), None

    grids = _grids(bases)
    start = best(
        [jnp.asarray(u, both.dtype) for u in grids],
        [basis.values(u) for basis, u in zip(bases, grids, strict=True)],
    )
    bracket = lax.scan(zoom, start, length=_ZOOMS)[0]
    return ratios(both, rows_at(bracket[:, 1:2])).reshape(())


def _grids(bases: Bases) -> list[np.ndarray]:
    most = int(_MAX_POINTS ** (1 / len(bases)))
    pairs = zip(bases, check_points(bases), strict=True)
    return [u if len(u) <= most else basis.check_grid(most - 1 | 1) for basis, u in pairs]


@partial(jax.jit, static_argnums=2)
def _boundary(origin: Copula, directions: Array, count: int) -> Array:
    # Even angles suit a round region, so measure each parameter by how far it moves the density.
    flat = directions.reshape(2, -1)
    whiten = jnp.linalg.inv(jnp.linalg.cholesky(matmul(flat, flat.T)))
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    rays = matmul(np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(flat.dtype), whiten)

    def length(ray: Array) -> Array:
        return reach(origin, matmul(ray, flat).reshape(directions.shape[1:]))

    lengths = lax.map(jax.checkpoint(length), rays)[:, None]
    return jnp.where(lengths > 0, rays * lengths, jnp.nan)


def _linearised(family: Callable[..., Copula], at: Array, name: str) -> tuple[Copula, Array]:
    """The family at some parameters, and the derivative of its coefficients in each."""

    def coefficients(parameters: Array) -> tuple[Array, Copula]:
        copula = as_matrix(family(*parameters), f"The family of {name}")
        return copula.coefficients, copula

    slopes, origin = jax.jacfwd(coefficients, has_aux=True)(at)
    return origin, jnp.moveaxis(slopes, -1, 0)


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
