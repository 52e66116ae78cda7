"""Let the pairs of a vine's first tree jump between categories.

Those pairs are the vine's own margins, so a cell that is empty in one of them is empty in the vine.
All pairs are then written on one set of hats, with the old knots and the new. That changes none of
the others, and the vine stays one stack of one kind of pair, which its quickest kernel needs.
"""

from collections.abc import Sequence

import jax
import numpy as np

from jaxcop._copula.interface import AbstractCopula
from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.vine.copula import VineCopula
from jaxcop._copula.vine.crease import Creased
from jaxcop._data.sample import Sample
from jaxcop._util.pytree import with_fields
from jaxcop.bases import Basis, Spline
from jaxcop.bases._steps import Steps
from jaxcop.estimation._jumps.knots import Staircase, half_ramp
from jaxcop.estimation._jumps.tensor import sharpen, with_uniform_margins

# Every edge pays for the size of the common basis.
_MOST_COEFFICIENTS, _MOST_HATS = 2**24, 512


def sharpen_vine(vine: VineCopula, sample: Sample, stairs: Sequence[Staircase]) -> VineCopula:
    """A fitted vine on hats with jumps added, or the same object if its sample needs none."""
    pairs, (lower, upper, weights) = jax.device_get((vine.pairs, jax.tree.leaves(sample)))
    smooth, structure = pairs.smooth if isinstance(pairs, Creased) else pairs, vine._on_host("fit")
    creased = np.broadcast_to(getattr(pairs, "direction", 0) != 0, len(structure.ends))
    most = min(_MOST_HATS, (_MOST_COEFFICIENTS / len(structure.ends)) ** 0.5)
    hats, ramp = smooth.bases[0], half_ramp(float(weights.sum()))

    knots, sharp = hats.breaks, {}
    for edge in np.flatnonzero(structure.dependent[: vine.dim - 1]):
        ends = structure.ends[edge]
        own = [stairs[k] for k in ends]
        # Jumps can replace a crease only where both columns are wholly discrete.
        if not (all(s.discrete for s in own) if creased[edge] else any(s.has_atoms for s in own)):
            continue
        pair = Copula(smooth.coefficients[edge], smooth.bases)
        found = sharpen(pair, Sample(lower[:, ends], upper[:, ends], weights), own)
        if found is not pair and len(more := _with_knots(knots, found.bases, ramp)) <= most:
            knots, sharp[edge] = more, found
    if not sharp:
        return vine

    bases, dtype = (Spline(knots),) * 2, smooth.coefficients.dtype
    coefficients = _heights(smooth, knots, dtype)
    for edge, found in sharp.items():
        coefficients[edge] = with_uniform_margins(_heights(found, knots, np.dtype(float)), bases)
    refined: AbstractCopula = Copula(jax.device_put(coefficients), bases)
    if isinstance(pairs, Creased):
        replaced = np.isin(np.arange(len(creased)), list(sharp))
        refined = with_fields(
            pairs, smooth=refined, direction=np.where(replaced, 0, pairs.direction)
        )
    return with_fields(vine, pairs=jax.device_put(refined))


def _with_knots(knots: np.ndarray, bases: Sequence[Basis], ramp: float) -> np.ndarray:
    """`knots`, and those that hats need besides to stand for each of the `bases`."""
    for basis in bases:
        new = basis.breaks[1:-1]
        if isinstance(basis, Steps):
            new = np.sort(np.r_[new - ramp, new + ramp]).clip(0, 1)
        new = new[np.diff(new, prepend=-1) > ramp / 2]
        knots = np.union1d(knots, new[np.abs(new[:, None] - knots).min(axis=1) > ramp / 2])
    return knots


def _heights(pairs: Copula, knots: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The densities at the knots, which are their coefficients on those hats."""
    first, second = (basis.values(knots).astype(dtype) for basis in pairs.bases)
    return first @ np.asarray(pairs.coefficients, dtype) @ second.T
