"""Match the trailing axes of a parameter with bases."""

from collections.abc import Sequence

from jaxcop._copula.tensor.frames import per_axis
from jaxcop.bases import Basis
from jaxcop.bases._basis import Bases


def read_bases(basis: Basis | Sequence[Basis]) -> Bases:
    """One basis for each variable. A lone basis means two, since leading axes may be a batch."""
    return per_axis(basis, max(len(basis), 2) if isinstance(basis, list | tuple) else 2)


def check_shape(name: str, shape: tuple[int, ...], bases: Bases, hint: str) -> None:
    """Refuse a shape that does not end in the sizes of the bases."""
    sizes = tuple(basis.size for basis in bases)
    if shape[-len(sizes) :] != sizes:
        raise ValueError(
            f"{name} must have shape (..., {', '.join(map(str, sizes))}), the sizes of the bases, "
            f"but got {shape}. {hint}"
        )
