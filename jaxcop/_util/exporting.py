"""Let `jax.export` serialise a function whose arguments or results are our pytrees.

It stores the leaves' shapes itself, and asks us for the static parts as bytes. They are JSON, and
reading them builds only plain values and the classes that were named here.
"""

import base64
import dataclasses
import datetime
import decimal
import json
from collections.abc import Callable
from importlib import import_module
from typing import Any

import jax
import numpy as np

_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}
_COLLECTIONS = {kind.__name__: kind for kind in (tuple, list, frozenset)}
# Labels of columns and of categories that are written as text, with their readers.
_TEXTS: dict[type, Callable[[str], object]] = {
    datetime.datetime: datetime.datetime.fromisoformat,
    datetime.date: datetime.date.fromisoformat,
    datetime.time: datetime.time.fromisoformat,
    decimal.Decimal: decimal.Decimal,
    np.datetime64: np.datetime64,
}


def name_class(cls: type) -> str:
    """The name under which `cls` is written. It outlasts a move to another module."""
    if cls not in _NAMES:
        name = f"jaxcop:{cls.__module__.partition('.')[0]}.{cls.__qualname__}"
        while name in _CLASSES:  # A notebook defines its classes again and again.
            name += "'"
        _NAMES[cls], _CLASSES[name] = name, cls
    return _NAMES[cls]


def register_for_export(cls: type) -> None:
    """Register a class that is already a pytree."""
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=name_class(cls),
        serialize_auxdata=lambda static: json.dumps(_encode(static)).encode(),
        deserialize_auxdata=lambda text: _decode(json.loads(text)),
    )


def _encode(x: Any) -> Any:
    """A JSON scalar, or a list of a kind and its contents."""
    if isinstance(x, np.number | np.bool_):
        return x.item()
    if x is None or isinstance(x, bool | int | float | str):
        return x
    if isinstance(x, bytes):
        return ["bytes", base64.b64encode(x).decode()]
    if type(x) in _COLLECTIONS.values():
        return [type(x).__name__, list(map(_encode, x))]
    for text in _TEXTS:
        if isinstance(x, text):
            return [text.__name__, str(x)]
    if isinstance(x, datetime.timedelta):
        return ["timedelta", [x.days, x.seconds, x.microseconds]]
    if (type(x).__module__.partition(".")[0], type(x).__name__) == ("pandas", "Interval"):
        return ["Interval", [_encode(x.left), _encode(x.right), x.closed]]
    if isinstance(x, type) and x in _NAMES:
        return ["class", _NAMES[x]]
    if isinstance(x, tuple) and type(x) in _NAMES:
        return [_NAMES[type(x)], list(map(_encode, x))]
    if type(x) in _NAMES:
        names = [f.name for f in dataclasses.fields(x)] if dataclasses.is_dataclass(x) else vars(x)
        return [_NAMES[type(x)], {name: _encode(getattr(x, name)) for name in names}]
    raise ValueError(
        f"jax.export cannot serialise {x!r}, a static part of an argument or a result. Close over "
        "the object that holds it, or pass its leaves: jax.tree.leaves(model)."
    )


def _decode(x: Any) -> Any:
    if not isinstance(x, list):
        return x
    kind, contents = x
    if kind == "bytes":
        return base64.b64decode(contents)
    if kind in _COLLECTIONS:
        return _COLLECTIONS[kind](map(_decode, contents))
    if kind == "class":
        return _find(contents)
    for text, read in _TEXTS.items():
        if kind == text.__name__:
            return read(contents)
    if kind == "timedelta":
        return datetime.timedelta(*contents)
    if kind == "Interval":  # A category of `pandas.cut`, whose times must be pandas' own.
        pandas = import_module("pandas")
        return pandas.Interval(*pandas.Index(map(_decode, contents[:2])), contents[2])
    if isinstance(contents, list):
        return _find(kind)(*map(_decode, contents))
    instance: Any = object.__new__(_find(kind))
    vars(instance).update({name: _decode(value) for name, value in contents.items()})
    return instance


def _find(name: str) -> type:
    if name not in _CLASSES:
        raise ValueError(f"This export uses {name.partition(':')[2]}. Define or import it first.")
    return _CLASSES[name]
