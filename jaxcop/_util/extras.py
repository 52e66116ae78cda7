"""Import the packages that only some features need."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str, feature: str) -> ModuleType:
    """Import `module`, or say which extra `feature` needs and how to install it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        # A package that is installed but broken should show its own error.
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ImportError(
            f'{feature} needs {package}, from the extra "jaxcop[{extra}]". Install it with: '
            f"pip install {package}"
        ) from error
