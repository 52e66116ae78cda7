"""Let the pairs of a vine's first tree jump between categories, as `_cells` does for a tensor.

Those pairs are the vine's own margins, so a cell that is empty in one of them is empty in the vine.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxcop._copula.tensor.copula import Copula
from jaxcop._copula.vine.copula import VineCopula
from jaxcop._data.sample import Sample
from jaxcop.admissibility._balance import balance
from jaxcop.bases import Basis, Spline
from jaxcop.bases._steps import Steps
from jaxcop.models._cells import half_ramp, sharpen
from jaxcop.models._empirical import EmpiricalMargin

# A vine stacks its pairs, so the new ones share a basis, and every edge pays for its size.
_MOST_COEFFICIENTS, _MOST_HATS = 2**24, 512


def sharpen_vine(
    vine: VineCopula, sample: Sample, margins: Sequence[EmpiricalMargin]
) -> VineCopula:
    """The vine with jumps added to suit its sample, or the same object if it needs none."""
    trees, lower, upper = vine.trees, np.asarray(sample.lower), np.asarray(sample.upper)
    most = min(_MOST_HATS, (_MOST_COEFFICIENTS / sum(map(len, trees))) ** 0.5)
    ramp = half_ramp(float(sample.nobs))
    atoms = [float(np.sum(margin.levels[1::2] - margin.levels[::2])) for margin in margins]
    knots, sharp = np.array([0.0, 1.0]), {}
    for a, b, _ in trees[0]:
        if not (atoms[a] or atoms[b]):
            continue
        pair = vine.pair(a, b)
        # Jumps can replace a crease only where both columns are wholly discrete.
        smooth = getattr(pair, "smooth", pair) if np.allclose([atoms[a], atoms[b]], 1) else pair
        if not isinstance(smooth, Copula) or not isinstance(smooth.bases[0], Spline):
            continue
        rows = Sample(lower[:, [a, b]], upper[:, [a, b]], sample.weights)  # type: ignore[arg-type]
        found = sharpen(smooth, rows, [margins[a], margins[b]])
        more = np.unique(np.concatenate([knots, *(_knots(basis, ramp) for basis in found.bases)]))
        more = more[np.diff(more, prepend=-1) > ramp / 2]
        if found is not smooth and len(more) <= most:
            knots, sharp[a, b] = more, found
    if not sharp:
        return vine
    basis = Spline(knots)

    def pair_at(a: int, b: int) -> object:
        if (a, b) in sharp:
            return _on_hats(sharp[a, b], basis)
        pair = vine.pair(a, b)
        return None if isinstance(pair, Copula) and pair.coefficients.size == 1 else pair

    return VineCopula(vine, [[pair_at(a, b) for a, b, _ in tree] for tree in trees])


def _knots(basis: Basis, ramp: float) -> np.ndarray:
    """The knots of hats that can stand for a basis."""
    steps = basis.breaks[1:-1]
    return np.r_[steps - ramp, steps + ramp].clip(0, 1) if isinstance(basis, Steps) else steps


def _on_hats(pair: Copula, basis: Spline) -> Copula:
    first, second = (own.values(basis.breaks) for own in pair.bases)
    heights = first @ np.asarray(pair.coefficients, float) @ second.T
    logits = np.log(np.maximum(heights, np.finfo(np.float32).tiny))
    return balance(jnp.asarray(logits, pair.coefficients.dtype), (basis, basis))
