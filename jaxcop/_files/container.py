"""The bytes of a file: a preamble, a JSON header, raw arrays and a checksum."""

import contextlib
import hashlib
import json
import math
import os
import shutil
import struct
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 1
# As in PNG, a transfer that drops the eighth bit or rewrites line ends spoils the signature.
SIGNATURE = b"\x89JAXCOP\r\n\x1a\n\0"
MAX_HEADER = 2**23
DTYPES = (
    *("bool", "float16", "float32", "float64"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
)

# The signature, the version, and the lengths of the header and of the arrays.
_PREAMBLE = struct.Struct("<12sIQQ")
_DIGEST = hashlib.sha256().digest_size


class FileError(Exception):
    """Why a file cannot be read."""


def write(path: str | os.PathLike[str], model: Any, arrays: list[np.ndarray]) -> None:
    """Write a model's description and its arrays."""
    layout = [{"dtype": array.dtype.name, "shape": array.shape} for array in arrays]
    header = json.dumps({"model": model, "arrays": layout}, allow_nan=False).encode()
    if len(header) > MAX_HEADER:
        raise ValueError(
            f"The model's names, labels and structure take {len(header):,} bytes, and a file "
            f"allows {MAX_HEADER:,}. Save its copula alone, or use pickle."
        )
    data = [np.ascontiguousarray(array, array.dtype.newbyteorder("<")).ravel() for array in arrays]
    preamble = _PREAMBLE.pack(SIGNATURE, VERSION, len(header), sum(x.nbytes for x in data))
    chunks: list[Any] = [preamble, header, *data]
    digest = hashlib.sha256()
    for chunk in chunks:
        digest.update(chunk)
    _replace(path, [*chunks, digest.digest()])


def _replace(path: str | os.PathLike[str], chunks: Iterable[Any]) -> None:
    """Put new contents at `path` all at once, or not at all, even if the power fails."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(target.parent)!r} does not exist. Create it.")
    if target.exists() and not target.is_file():
        raise ValueError(f"{os.fspath(path)!r} is a folder or a device. Give the name of a file.")
    draft = target.with_name(f".jaxcop-{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
    # The new name is durable once the folder is flushed, which not every system can do.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read(path: str | os.PathLike[str], max_bytes: int) -> tuple[Any, list[np.ndarray]]:
    """The description and the arrays. No more is ever read or allocated than the file holds."""
    with open(os.fspath(path), "rb") as file:
        preamble = file.read(_PREAMBLE.size)
        header_size, data_size = _check_preamble(
            preamble, os.fstat(file.fileno()).st_size, max_bytes
        )
        header, data, expected = file.read(header_size), file.read(data_size), file.read(_DIGEST)
    digest = hashlib.sha256(preamble + header)
    digest.update(data)
    if digest.digest() != expected:
        raise FileError("it is damaged: its checksum does not match. Restore it from a copy.")
    try:
        return _parse(data, **json.loads(header.decode()))
    except (TypeError, ValueError, KeyError, RecursionError) as error:
        raise FileError(f"its header is malformed ({error}).") from None


def _check_preamble(preamble: bytes, size: int, max_bytes: int) -> tuple[int, int]:
    if not SIGNATURE.startswith(preamble[: len(SIGNATURE)]):
        if preamble[1:7] == SIGNATURE[1:7]:
            raise FileError("it was damaged by a transfer as text. Copy it again as a binary file.")
        raise FileError("it is not a jaxcop file. Only what jaxcop.save wrote can be loaded.")
    if len(preamble) < _PREAMBLE.size:
        raise FileError(f"it is truncated, with only {len(preamble)} bytes. Copy it again.")
    _, version, header_size, data_size = _PREAMBLE.unpack(preamble)
    if version > VERSION:
        raise FileError(
            f"it has format version {version}, which is newer than this release's {VERSION}. "
            "Upgrade jaxcop."
        )
    declared = _PREAMBLE.size + header_size + data_size + _DIGEST
    if size != declared:
        state = "truncated" if size < declared else "damaged"
        raise FileError(f"it is {state}, with {size:,} bytes of {declared:,}. Copy it again.")
    if header_size > MAX_HEADER:
        raise FileError(
            f"its header is too large: {header_size:,} bytes, of {MAX_HEADER:,} allowed."
        )
    if size > max_bytes:
        raise FileError(
            f"it is too large: {size:,} bytes, of {max_bytes:,} allowed. If you expect that, "
            "raise max_bytes."
        )
    return header_size, data_size


def _parse(
    data: bytes, /, model: Any, arrays: list[dict[str, Any]]
) -> tuple[Any, list[np.ndarray]]:
    views: list[np.ndarray] = []
    offset = 0
    for entry in arrays:
        name, shape = entry["dtype"], entry["shape"]
        if name not in DTYPES or len(shape) > 64 or any(type(n) is not int or n < 0 for n in shape):
            raise ValueError(f"array {len(views)} has an unknown dtype or an impossible shape")
        dtype, count = np.dtype(name).newbyteorder("<"), math.prod(shape)
        if count * dtype.itemsize > len(data) - offset:
            raise ValueError(f"array {len(views)} is too large for the file")
        views.append(np.frombuffer(data, dtype, count, offset).reshape(shape))
        offset += count * dtype.itemsize
    if offset != len(data):
        raise ValueError("some data belong to no array")
    return model, views
