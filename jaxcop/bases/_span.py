"""A basis that holds the functions of several."""

from functools import lru_cache, reduce

import numpy as np

from jaxcop._util.quadrature import gauss
from jaxcop.bases._basis import Basis, overlap
from jaxcop.bases._custom import Custom
from jaxcop.bases._tabulated import centre, tabulate


@lru_cache(maxsize=64)
def common_span(*bases: Basis) -> Basis:
    """One of `bases` if it spans the others, and otherwise the tabulated union of them all."""
    for basis in bases:
        if all(_spans(basis, other) for other in bases):
            return basis
    breaks, series = tabulate(
        lambda u: np.hstack([basis.values(u) for basis in bases]),
        reduce(np.union1d, [basis.breaks for basis in bases]),
    )
    centred, columns = centre(breaks, series)
    _, singular, vectors = np.linalg.svd(columns, full_matrices=False)
    new = singular > 1e-11 * singular[0]
    return Custom._from_samples(breaks, centred @ (vectors[new].T / singular[new]))


def _spans(basis: Basis, other: Basis) -> bool:
    breaks = np.union1d(basis.breaks, other.breaks)
    u = gauss(breaks, max(basis.resolution, other.resolution)).nodes
    coefficients, frame = overlap(basis, other), basis.from_orthonormal
    nearest = basis.stable.values(u) @ (coefficients if frame is None else frame @ coefficients)
    return np.allclose(nearest, other.values(u), rtol=0, atol=1e-10)
