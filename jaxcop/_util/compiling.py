"""Shorten the first call of a solver that is made of many small kernels."""

import os
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import jax
import jaxlib

from jaxcop._util.arrays import is_concrete

F = TypeVar("F", bound=Callable[..., Any])


def quick_jit(*static_argnums: int) -> Callable[[F], F]:
    """`jax.jit`, with lighter code generation when it is called on concrete arrays on a CPU.

    On arrays of a few thousand numbers that compiles in half the time and runs as fast. JAX takes
    such options only for a whole program, so inside a trace some argument must be a tracer.
    """

    def decorate(fn: F) -> F:
        plain = jax.jit(fn, static_argnums=static_argnums)

        @cache
        def light() -> Callable[..., Any]:
            return jax.jit(fn, static_argnums=static_argnums, compiler_options=_light_options())

        @wraps(fn)
        def call(*args: Any) -> Any:
            alone = is_concrete(args) and jax.default_backend() == "cpu"
            return (light() if alone else plain)(*args)

        return cast(F, call)

    return decorate


def _light_options() -> dict[str, int | bool]:
    options: dict[str, int | bool] = {"xla_backend_optimization_level": 1}
    if jaxlib.__version__.startswith("0.10."):  # Later versions have only the one emitter.
        options["xla_cpu_use_fusion_emitters"] = False
    # What the user has asked of XLA stands.
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}
