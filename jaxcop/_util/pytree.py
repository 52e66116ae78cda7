"""Frozen dataclasses that JAX can pass through its transformations."""

import dataclasses
from collections.abc import Mapping
from functools import cache
from typing import Any, TypeVar, dataclass_transform

import jax

from jaxcop._util.checkpoints import register_for_flax
from jaxcop._util.exporting import register_for_export

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the structure: hashable, and a reason to recompile."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields are leaves unless marked `static()`.

    JAX rebuilds instances from batched and placeholder leaves, so validate in factories.
    """
    _announce(jax.tree_util.register_dataclass(frozen(cls)))
    return cls


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def options(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass without leaves, compared and hashed by value."""
    _announce(jax.tree_util.register_static(dataclasses.dataclass(frozen=True)(cls)))
    return cls


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def frozen(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass compared by identity. For a copula, whose base registers it."""
    return dataclasses.dataclass(frozen=True, eq=False)(cls)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def checked_pytree(cls: type[T]) -> type[T]:
    """As `pytree`, for a class whose `__init__` checks its arguments: JAX goes by `assemble`."""
    return register(frozen(cls))


def register(cls: type[T], always_static: tuple[str, ...] = ()) -> type[T]:
    """Make `cls` a pytree. Its fields are read on first use, so a decorator may yet add them."""

    def children(x: T) -> tuple[list[Any], Any]:
        leaves, fixed = _names(x, always_static)
        return [getattr(x, k) for k in leaves], (leaves, *((k, getattr(x, k)) for k in fixed))

    def keyed(x: T) -> tuple[list[Any], Any]:
        values, structure = children(x)
        keys = map(jax.tree_util.GetAttrKey, structure[0])
        return list(zip(keys, values, strict=True)), structure

    def unflatten(structure: Any, values: Any) -> T:
        leaves, *fixed = structure
        return assemble(cls, **dict(zip(leaves, values, strict=True)), **dict(fixed))

    jax.tree_util.register_pytree_with_keys(cls, keyed, unflatten, children)
    _announce(cls)
    return cls


def _announce(cls: type) -> None:
    """Enter a pytree class in the registries that do not read JAX's own."""
    register_for_export(cls)
    register_for_flax(cls)


def parts(x: Any, always_static: tuple[str, ...] = ()) -> list[tuple[Any, Mapping[str, Any]]]:
    """The value and the metadata of each field of a registered object that is not static."""
    fields = getattr(x, "__dataclass_fields__", {})
    names = _names(x, always_static)[0]
    return [(getattr(x, k), fields[k].metadata if k in fields else {}) for k in names]


def _names(x: Any, always_static: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The attributes that hold leaves, and those that are static."""
    if dataclasses.is_dataclass(x):
        return _field_names(type(x), always_static)  # type: ignore[arg-type]
    names = sorted(vars(x))
    return tuple(k for k in names if k not in always_static), tuple(
        k for k in names if k in always_static
    )


@cache
def _field_names(
    cls: type, always_static: tuple[str, ...]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    fields = dataclasses.fields(cls)
    fixed = tuple(f.name for f in fields if f.metadata.get("static") or f.name in always_static)
    return tuple(f.name for f in fields if f.name not in fixed), fixed


def assemble(cls: type[T], **fields: Any) -> T:
    """An instance with these fields, made without its constructor."""
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance


def with_fields(x: T, **fields: Any) -> T:
    """`dataclasses.replace` without the constructor, and so without its checks."""
    kept = {field.name: getattr(x, field.name) for field in dataclasses.fields(x)}  # type: ignore[arg-type]
    return assemble(type(x), **kept | fields)
