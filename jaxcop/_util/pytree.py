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
