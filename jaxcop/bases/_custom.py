"""A basis from a user's own functions."""

from collections.abc import Callable, Sequence
from typing import Any, final

import jax
import numpy as np

from jaxcop._util.pytree import options
from jaxcop.bases._basis import Basis, check_size, constant
from jaxcop.bases._tabulated import TERMS, Tabulated, centre, tabulate, with_constant


@final
@options
class Custom(Tabulated):
    """The constant and your own functions, made orthonormal by Lemma 1 of the 2014 paper.

    With ψ = (1, f₁ − ∫f₁, f₂ − ∫f₂, …) and Γ its Gram matrix, the basis is `φ = Γ^(−1/2) ψ`.

    The functions are sampled once and replaced by piecewise polynomials that match them to the
    rounding of their output, so the basis has exact antiderivatives and holds no code. Validity
    is proved for those polynomials. That they match your functions is checked at points, not
    proved: a spike narrower than the sampling would be missed.

    Args:
        functions: Bounded, piecewise smooth functions that map a NumPy vector of points to a
            vector. They may use NumPy, SciPy or JAX.
        breaks: Points where one of them jumps or has a kink. Others are found, at a cost in size.

    Raises:
        ValueError: If a function is not finite, or is a combination of the constant and the others.

    Example:
        >>> basis = jc.bases.Custom([np.exp, lambda u: np.abs(u - 0.5)], breaks=[0.5])
        >>> np.allclose(basis.gram, np.eye(3))
        True
    """

    size: int
    _breaks: bytes
    _functions: bytes

    def __init__(
        self, functions: Sequence[Callable[[Any], Any]], *, breaks: Sequence[float] = ()
    ) -> None:
        if callable(functions) or not all(map(callable, functions)):
            raise ValueError("Custom takes a list of functions, as in Custom([f, g]).")
        check_size(self, len(functions) + 1, least=2)
        if not all(0 <= point <= 1 for point in breaks):
            raise ValueError(f"The breaks must lie in [0, 1], but got {list(breaks)}.")
        noise = np.finfo(_sample(functions, np.array([0.25, 0.75])).dtype).eps
        table = tabulate(lambda u: _sample(functions, u), np.union1d(breaks, [0.0, 0.5, 1.0]))
        _check_independent(*table, tolerance=max(1e-9, 100 * noise))
        self._fill(*table)

    def _fill(self, breaks: np.ndarray, series: np.ndarray) -> None:
        object.__setattr__(self, "size", series.shape[-1] + 1)
        object.__setattr__(self, "_breaks", breaks.astype("<f8").tobytes())
        object.__setattr__(self, "_functions", series.astype("<f8").tobytes())

    @classmethod
    def _from_samples(cls, breaks: np.ndarray, series: np.ndarray) -> "Custom":
        """The inverse of `_samples`."""
        basis = object.__new__(cls)
        basis._fill(breaks, series)
        return basis

    @property
    def _samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The breaks and the series of the functions as they were given."""
        series = np.frombuffer(self._functions, "<f8").reshape(-1, TERMS, self.size - 1)
        return np.frombuffer(self._breaks, "<f8"), series

    @constant
    def _lemma(self) -> tuple[np.ndarray, np.ndarray]:
        centred, columns = centre(*self._samples)
        _, singular, vectors = np.linalg.svd(columns, full_matrices=False)
        root = np.eye(self.size)
        root[1:, 1:] = (vectors.T * singular) @ vectors
        return with_constant(centred @ (vectors.T / singular) @ vectors), root

    @property
    def table(self) -> tuple[np.ndarray, np.ndarray]:
        return self._samples[0], self._lemma[0]

    @property
    def gram_root(self) -> np.ndarray:
        """`Γ^(1/2)`: the density `ψ(u)ᵀ B ψ(v)` has the matrix `A = Γ^(1/2) B Γ^(1/2)`."""
        return self._lemma[1]

    @property
    def orders(self) -> tuple[int, ...]:
        return (self.size - 1,)

    @constant
    def reflected(self) -> tuple[Basis, np.ndarray]:
        breaks, series = self._samples
        mirrored = series[::-1] * (-1.0) ** np.arange(TERMS)[:, None]
        return self._from_samples(1 - breaks[::-1], mirrored), np.eye(self.size)

    def __repr__(self) -> str:
        return f"Custom(<{self.size - 1} function{'s' * (self.size > 2)}>)"


def _sample(functions: Sequence[Callable[[Any], Any]], u: np.ndarray) -> np.ndarray:
    """The functions at `u`, as columns in the least precise of their float dtypes."""
    # A basis may be built inside a traced function; its constants are still needed now.
    with jax.ensure_compile_time_eval():
        columns = [np.broadcast_to(np.asarray(fn(u)), u.shape) for fn in functions]
    for k, column in enumerate(columns):
        if not np.all(np.isfinite(column)):
            raise ValueError(
                f"Function {k} is not finite at u = {u[~np.isfinite(column)][0]:.6g}. "
                "A basis needs functions that are bounded on [0, 1]."
            )
    single = any(column.dtype == np.float32 for column in columns)
    return np.stack(columns, axis=-1).astype(np.float32 if single else np.float64)


def _check_independent(breaks: np.ndarray, series: np.ndarray, tolerance: float) -> None:
    columns = centre(breaks, series)[1]
    sizes = np.hypot(np.linalg.norm(columns, axis=0), np.diff(breaks) @ series[:, 0])
    novelty = np.zeros(len(sizes))
    novelty[: len(columns)] = np.abs(np.diag(np.linalg.qr(columns, mode="r")))
    if np.any(dependent := novelty <= tolerance * sizes):
        raise ValueError(
            f"Function {np.argmax(dependent)} is linearly dependent on the constant and the "
            "functions before it. Leave it out; the constant is always added for you."
        )
