"""Save models to files and load them again. docs/files.md defines the format."""

import os

from jaxcop._copula.interface import AbstractCopula
from jaxcop._files import container, schema
from jaxcop.estimation import Fit
from jaxcop.models import EmpiricalMargin, Joint, MarkovChain

__all__ = ["load", "save"]

Model = AbstractCopula | Fit | Joint | MarkovChain | EmpiricalMargin


def save(path: str | os.PathLike[str], model: Model) -> None:
    """Write a model to a versioned file, which holds numbers and no code.

    Arrays are stored bit for bit. The file is replaced in one step, so an interrupted write leaves
    the old one whole. This cannot run under `jit`, `vmap` or `grad`.

    Args:
        path: The file, by convention `*.jaxcop`. No suffix is added.
        model: Any of jaxcop's copulas, a `Fit`, `Joint`, `MarkovChain` or `EmpiricalMargin`, or a
            batch of one of them. Margins may be frozen families of `scipy.stats`.

    Raises:
        ValueError: If the model holds code, such as a `Basis` subclass or a NumPyro margin.
            The message gives the way out, and nothing is written.

    Example:
        >>> import tempfile
        >>> cop = jc.from_matrix(np.diag([1.0, 0.3]), jc.Legendre(2))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jc.save(f"{folder}/fgm.jaxcop", cop)
        ...     print(jc.load(f"{folder}/fgm.jaxcop"))
        Copula(Legendre(size=2) × Legendre(size=2), float64)
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"save takes the path first, then the model, not {type(path).__name__}.")
    container.write(path, *schema.describe(model))


def load(path: str | os.PathLike[str], *, max_bytes: int = 2**30) -> Model:
    """Read a model that `save` wrote, in this or any earlier release. No code in the file runs.

    With x64 off JAX cannot hold a 64-bit array, so it comes back as a NumPy array with all its
    digits. The model then computes in float32, and saving it again loses nothing.

    Args:
        path: The file.
        max_bytes: The largest file to read. Nothing in a file is compressed.

    Returns:
        The model that was saved.

    Raises:
        ValueError: For a file that is foreign, truncated, damaged, too large, or from a newer
            release. Sizes are checked before memory is taken.
    """
    try:
        return schema.build(*container.read(path, max_bytes))
    except container.FileError as error:
        raise ValueError(f"Cannot load {os.fspath(path)!r}: {error}") from None
