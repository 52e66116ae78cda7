"""Frozen dataclasses that JAX can pass through its transformations."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the structure: hashable, and a reason to recompile."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields are leaves unless marked `static()`.

    JAX rebuilds instances from batched and placeholder leaves, so validate in factories.
    """
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def options(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass without leaves, compared and hashed by value."""
    return jax.tree_util.register_static(dataclasses.dataclass(frozen=True)(cls))


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def checked_pytree(cls: type[T]) -> type[T]:
    """As `pytree`, for a class whose `__init__` checks its arguments: JAX goes by `assemble`."""
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    def flatten(x: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(x, name)) for name in leaves]
        return children, tuple(getattr(x, name) for name in fixed)

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        return assemble(cls, **dict(zip(fixed + leaves, (*structure, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def assemble(cls: type[T], **fields: Any) -> T:
    """An instance with these fields, made without its constructor."""
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance
