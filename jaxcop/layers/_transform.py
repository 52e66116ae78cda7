"""The class behind `to_transform`. Importing this module imports NumPyro."""

import operator
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform
from numpyro.distributions.util import array_equiv

from jaxcop._copula.batches import at_points
from jaxcop._copula.edges import logpdf_two_sided, off_the_edges
from jaxcop._copula.interface import AbstractCopula
from jaxcop._util.arrays import as_float, is_concrete


class CopulaTransform(Transform):
    """From independent variables to a copula's: the inverse of Rosenblatt's transform.

    Attributes:
        copula: Any copula, or a batch.
        normal: Whether both sides are normal scores, as opposed to uniforms.
    """

    def __init__(self, copula: AbstractCopula, normal: bool) -> None:
        self.copula, self.normal = copula, normal

    @property
    def domain(self) -> constraints.Constraint:
        if self.normal:
            return constraints.real_vector
        return constraints.independent(constraints.unit_interval, 1)

    @property
    def codomain(self) -> constraints.Constraint:
        return self.domain

    def __call__(self, x: Any) -> Array:
        return self._from_cube(self.copula.inverse_rosenblatt(self._to_cube(x)))

    def _inverse(self, y: Any) -> Array:
        return self._from_cube(self.copula.rosenblatt(self._to_cube(y)))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        if not self.normal:
            return -self.copula.logpdf(y)
        x, y = jnp.broadcast_arrays(self._read(x), self._read(y))
        log_density = at_points(logpdf_two_sided, self.copula, self._to_cube(y), self._to_cube(-y))
        return jnp.sum(y**2 - x**2, axis=-1) / 2 - log_density

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        if tuple(shape[-1:]) != (self.copula.dim,):
            raise ValueError(
                f"This transform takes vectors of shape (..., {self.copula.dim}), not {shape}. "
                f"Give the base distribution .expand([{self.copula.dim}]).to_event(1)."
            )
        return jnp.broadcast_shapes(shape, (*self.copula.batch_shape, self.copula.dim))

    inverse_shape = forward_shape

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.copula,), (("copula",), {"normal": self.normal})

    def eq(self, other: object, static: bool = False) -> ArrayLike:
        if not isinstance(other, CopulaTransform) or other.normal != self.normal:
            return False
        both = self.copula, other.copula
        # With `static`, NumPyro takes any two JAX arrays to differ.
        both = jax.device_get(both) if is_concrete(both) else both
        (own, kind), (others, other_kind) = map(jax.tree.flatten, both)
        same = map(partial(array_equiv, static=static), own, others)
        return kind == other_kind and reduce(operator.and_, same, True)  # type: ignore[operator]

    def _read(self, x: Any) -> Array:
        return as_float(x, *jax.tree.leaves(self.copula))

    def _to_cube(self, x: Any) -> Array:
        return off_the_edges(ndtr(self._read(x))) if self.normal else x

    def _from_cube(self, u: Array) -> Array:
        return ndtri(off_the_edges(u)) if self.normal else u
