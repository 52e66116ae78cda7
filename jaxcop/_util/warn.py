"""Warnings that point at the user's own line."""

import inspect
import warnings

_LIBRARIES = ("jaxcop", "jax", "contextlib", "functools")


def warn(message: str) -> None:
    """Raise a `UserWarning` from the first caller outside jaxcop and JAX."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
