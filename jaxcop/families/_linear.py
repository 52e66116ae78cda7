"""What every family is: `A = e₁e₁ᵀ + Σ θₖ Dₖ`, with a check of the θₖ."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.tensor.frames import dependence, from_orthonormal, independent
from jaxcop._util.arrays import eagerly, eps, float_dtype, require, tensordot
from jaxcop._util.derivatives import with_value
from jaxcop.admissibility._range import interval, reach
from jaxcop.bases._basis import Bases


def linear_family(
    parameters: Mapping[str, Any], directions: Any, bases: Bases, check: bool, slack: float = 0.0
) -> Copula:
    """The copula with one orthonormal direction for each named parameter.

    Parameters that overshoot the boundary by rounding, or by the relative `slack` that inexact
    directions need, are moved onto it.
    """
    for name, value in parameters.items():
        if np.ndim(value) != 0:
            raise ValueError(
                f"{name} must be a scalar, but has shape {np.shape(value)}. For a batch of "
                "copulas, use jax.vmap."
            )
    dtype = float_dtype(*parameters.values())
    directions = np.asarray(directions, dtype)
    with eagerly(parameters):
        theta = jnp.array([jnp.asarray(value, dtype) for value in parameters.values()])
        copula = _member(theta, directions, bases)
        if not check:
            return copula
        copula, ok = _checked(copula, max(slack, eps(theta) ** 0.75))
        return require(ok, lambda: _fault(list(parameters), theta, directions, bases), copula)


def named(name: str, values: Any) -> dict[str, Any]:
    """The entries of a vector of parameters, as `name[0]`, `name[1]`, …"""
    if not np.iterable(values) or not list(values):
        raise ValueError(f"{name} must be a vector of one or more numbers, but got {values!r}.")
    return {f"{name}[{k}]": value for k, value in enumerate(values)}


def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The directions `aₖbₖᵀ`, from the orthonormal coefficients of functions, one in each row."""
    left, right = (np.where(np.arange(rows.shape[1]) > 0, rows, 0) for rows in (left, right))
    return left[:, :, None] * right[:, None, :]


@partial(jax.jit, static_argnums=2)
def _member(theta: Array, directions: Array, bases: Bases) -> Copula:
    return from_orthonormal(tensordot(theta, directions, 1).at[0, 0].set(1), bases)


@jax.jit
def _checked(copula: Copula, slack: float) -> tuple[Copula, Array]:
    B = copula.coefficients
    one, D = independent(copula.bases).astype(B.dtype), lax.stop_gradient(dependence(copula))
    room = reach(Copula(jnp.asarray(one), copula.bases), D)
    inside = with_value(B, jnp.where(room < 1, one + jnp.minimum(room, 1) * D, B))
    return Copula(inside, copula.bases), (room >= 1 - slack) & jnp.isfinite(B).all()


def _fault(names: list[str], theta: Array, directions: np.ndarray, bases: Bases) -> str:
    values = np.asarray(lax.stop_gradient(theta))
    given = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))
    if not np.isfinite(values).all():
        return f"The parameters must be finite, but got {given}."

    def ends(start: np.ndarray, step: np.ndarray) -> np.ndarray:
        origin, direction = (_member(x, directions, bases) for x in (start, step))
        return np.asarray(interval(origin, dependence(direction)))

    fixes = []
    for name, step in zip(names[:4], np.eye(len(names), dtype=values.dtype), strict=False):
        low, high = ends(values * (1 - step), step).round(12) + 0
        if low <= high:
            others = " with the others fixed" if len(names) > 1 else ""
            fixes.append(f"{name} must lie in [{low:.6g}, {high:.6g}]{others}")
    if len(names) > 1:
        low, high = ends(0 * values, values)
        fixes.append(f"all may be scaled by a factor in [{low:.6g}, {high:.6g}]")
    return f"The density is negative for {given}: {'; or '.join(fixes)}."
