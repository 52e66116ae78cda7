"""How a class is tied to a record of the file format."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Record(NamedTuple):
    """How one class is stored: `build(**fields(x))` is `x` again."""

    cls: type
    fields: Callable[[Any], dict[str, Any]]
    build: Callable[..., Any]


def plain(cls: type, *names: str, build: Callable[..., Any] | None = None) -> Record:
    """A class whose attributes and arguments have, today, the names that the file uses."""
    return Record(cls, lambda x: {name: getattr(x, name) for name in names}, build or cls)
