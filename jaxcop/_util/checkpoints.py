"""Let `flax.serialization` store our pytrees, whichever package is imported first.

Flax keeps a registry of its own, by exact class, and importing it here would slow every user's
start. So classes wait in a list until somebody else imports it.
"""

import sys
from collections.abc import Sequence
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

import jax
import numpy as np

_MODULE = "flax.serialization"
_waiting: list[type] = []


def register_for_flax(cls: type) -> None:
    """Register a pytree class with Flax: now if that is imported, and otherwise when it is."""
    _waiting.append(cls)
    if hasattr(module := sys.modules.get(_MODULE), "register_serialization_state"):
        _register_waiting(module)
    elif _WATCHER not in sys.meta_path:
        sys.meta_path.insert(0, _WATCHER)


def _register_waiting(serialization: Any) -> None:
    while _waiting:
        serialization.register_serialization_state(_waiting.pop(), _state, _restore, override=True)


class _Watcher(MetaPathFinder):
    """Finds Flax's module as Python would, and registers the classes once it has run."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target) if name == _MODULE else None
        # An archive's loader serves other modules too, so the name is checked again below.
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == _MODULE:
                    _register_waiting(module)

            spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec


_WATCHER = _Watcher()


def _state(tree: Any) -> dict[str, Any]:
    """The leaves by their paths, such as `pairs.coefficients`."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _restore(target: Any, state: dict[str, Any]) -> Any:
    wanted, found = ({k: np.shape(x) for k, x in d.items()} for d in (_state(target), state))
    if wanted != found:
        raise ValueError(
            f"The checkpoint holds arrays of shapes {found}, but this {type(target).__name__} has "
            f"{wanted}. Restore into one of the same kind and size, or use jaxcop.save and "
            "jaxcop.load, which need no target."
        )
    return jax.tree.unflatten(jax.tree.structure(target), [state[name] for name in wanted])
