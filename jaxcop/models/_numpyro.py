"""The adapter for NumPyro's distributions, which it recognises without importing NumPyro."""

from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop._data.columns import Series
from jaxcop._util.arrays import Numbers, as_float, divide, is_concrete
from jaxcop._util.solve import solve
from jaxcop.models._foreign import Unimplemented, call
from jaxcop.models._law import Law, Level, Margin, as_numbers
from jaxcop.models._survival import holds, split, support, unexpanded

# Its square is still a float32.
_FARTHEST = 1e18


@final
class NumPyro(Law):
    """A scalar distribution of NumPyro's, whose formulas hold only on its support."""

    def __init__(self, margin: Margin) -> None:
        self.margin, self.has_atoms = margin, bool(margin.is_discrete)

    def fault(self) -> str | None:
        if shape := self.margin.event_shape:
            return f"has events of shape {shape}, but a margin is scalar. Give one for each column."
        law = unexpanded(self.margin)
        if hasattr(law, "transforms") and law.base_dist.is_discrete:
            return (
                "is a transform of a discrete distribution, to which NumPyro gives a density. "
                "Transform the column instead, or use SciPy's, as in stats.poisson(2, loc=1)."
            )
        return None

    def ends(self, x: Series) -> tuple[Level, Level]:
        x = jnp.asarray(as_numbers(x))
        try:
            if not self.has_atoms:
                return (split(self.margin, x),) * 2
            return split(self.margin, jnp.ceil(x) - 1), split(self.margin, jnp.floor(x))
        except NotImplementedError as error:
            raise Unimplemented.of(self.margin, "cdf") from error

    def quantile(self, u: Numbers, complement: Numbers | None = None) -> Numbers:
        law = unexpanded(self.margin)
        x = _quantile(law, as_float(u, *jax.tree.leaves(law)), complement)
        return np.asarray(x) if is_concrete(x) else x

    def log_density(self, x: Series) -> Numbers:
        x = jnp.asarray(as_numbers(x))
        inside = holds(unexpanded(self.margin), x) & jnp.isfinite(x)
        safe = jnp.where(inside, x, support(self.margin, x).inner)
        value = call(self.margin, ("log_prob",), safe)
        return jnp.where(inside, value, jnp.where(jnp.isnan(x), jnp.nan, -jnp.inf))


def _quantile(margin: Margin, u: Array, complement: Numbers | None) -> Array:
    above = 1 - u if complement is None else jnp.asarray(complement, u.dtype)
    if margin.is_discrete:  # Its `icdf`, if any, interpolates.
        return _search(margin, u, above)
    try:
        # A level that rounds to 1 would put an infinity into the gradient.
        rough = jnp.zeros(u.shape, bool) if complement is None else (u > 0.5) & (1 - u != above)
        x = jnp.asarray(call(margin, ("quantile", "icdf"), jnp.where(rough, 0.5, u)))
    except (ImportError, Unimplemented):
        # NumPyro leaves out many quantile functions, or takes them from another package.
        return _search(margin, u, above)
    if complement is None or (is_concrete(rough) and not rough.any()):
        return x
    if is_concrete(rough):
        return jnp.where(rough, _search(margin, u, above).astype(x.dtype), x)
    searched = lax.cond(
        rough.any(), _search, lambda *_: jnp.zeros(x.shape, u.dtype), margin, u, above
    )
    return jnp.where(rough, searched.astype(x.dtype), x)


class _Quantile(NamedTuple):
    """The `Problem` of the least x with `F(x) ≥ u`, given also `above = 1 − u`."""

    margin: Margin
    u: Array
    above: Array

    def search(self) -> tuple[Array, None]:
        """Bisect the integers that order the floats."""
        margin, u, _ = self
        bits, shape = np.dtype(f"int{8 * u.dtype.itemsize}"), jax.eval_shape(self.residual, u).shape
        whole = _Quantile(margin, jnp.broadcast_to(u, shape), jnp.broadcast_to(self.above, shape))

        def number(key: Array) -> Array:
            x = lax.bitcast_convert_type(jnp.abs(key), u.dtype)
            return jnp.where(key < 0, -x, x)

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            short = whole.residual(number(middle)) > 0
            return jnp.where(short, middle, low), jnp.where(short, high, middle)

        far = jnp.full(shape, np.array(_FARTHEST, u.dtype).view(bits))
        x = number(lax.fori_loop(0, 8 * bits.itemsize, halve, (-far, far))[1])
        x = jnp.maximum(x, support(margin, x).low)
        x = jnp.round(x) if margin.is_discrete else x
        return jnp.where(jnp.isnan(whole.u), jnp.nan, x), None

    def residual(self, x: Array) -> Array:
        """`u − F(x)`, from the nearer tail."""
        below, above = (end.astype(self.u.dtype) for end in NumPyro(self.margin).ends(x)[1])
        return jnp.where(self.u > 0.5, above - self.above, self.u - below)

    def correction(self, x: Array, report: None, residual: Array) -> Array:
        density = jnp.exp(NumPyro(self.margin).log_density(x)).astype(x.dtype)
        return residual * divide(jnp.ones_like(x), density)


@jax.jit
def _search(margin: Margin, u: Array, above: Array) -> Array:
    problem = _Quantile(margin, u, above)
    # A count does not move with its level or its parameters.
    return solve(lax.stop_gradient(problem) if margin.is_discrete else problem)[0]
