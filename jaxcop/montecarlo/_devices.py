"""Where replications run: which devices, in how much memory, and how arrays get there and back."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxcop._util.arrays import is_concrete

# Bytes for one chunk. A CPU wants it in its cache.
CPU_MEMORY = 2**22
# For an accelerator whose free memory is not known.
ACCELERATOR_MEMORY = 2**30


def read_devices(devices: Sequence[jax.Device]) -> list[jax.Device]:
    """The caller's devices as a flat list."""
    pool = list(np.ravel(devices))  # type: ignore[arg-type]
    if not pool or not all(isinstance(device, jax.Device) for device in pool):
        raise ValueError(f"devices must list one or more of jax.devices(), not {devices!r}.")
    return pool


def default_devices(local: bool) -> list[jax.Device]:
    """Those of `jax.set_mesh`, or else `unmeshed`. With `local`, only the ones of this process."""
    with jax.core.eval_context():
        mesh = jax.sharding.get_mesh()
    pool = [] if mesh.empty else list(mesh.devices.flat)
    return [device for device in pool if not local or _is_local(device)] or unmeshed(local)


def unmeshed(local: bool) -> list[jax.Device]:
    """The device of `jax.default_device`, those of the platform that it names, or else all."""
    if isinstance(chosen := jax.default_device.value, jax.Device):
        return [chosen]
    return jax.local_devices(backend=chosen) if local else jax.devices(chosen)


def default_memory(pool: Sequence[jax.Device]) -> int:
    """The bytes that one chunk may take: on an accelerator, at most half of what is free."""
    if pool[0].platform == "cpu":
        return CPU_MEMORY
    # Processes must agree on the size of a chunk, and cannot read each other's devices.
    reports = [device.memory_stats() if _is_local(device) else None for device in pool]
    if not all(report and report.get("bytes_limit") for report in reports):
        return ACCELERATOR_MEMORY
    free = min(report["bytes_limit"] - report["bytes_in_use"] for report in reports)  # type: ignore[index]
    # A power of two, so that a few bytes more in use do not change the chunks and compile again.
    return 1 << max(free.bit_length() - 2, 0)


def outside_any_mesh() -> AbstractContextManager[None]:
    """A block in which the mesh of `jax.set_mesh` is not in force."""
    if jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    with jax.core.eval_context():
        return jax.set_mesh(None)


def on_a_mesh(x: Any) -> bool:
    """Whether the type of `x` names a mesh, and so ties to it whatever is computed from `x`."""
    return isinstance(x, Array) and not jax.typeof(x).sharding.mesh.empty


def off_the_mesh(x: Any) -> Any:
    """`x`, or if it is concrete and on a mesh, a copy that is on none."""
    return join(x) if on_a_mesh(x) and is_concrete(x) else x


def join(*parts: Array, rows: int | None = None) -> Array:
    """One array, or the first `rows` of several, as an array that is tied to no device.

    They are joined on the host, since XLA takes seconds to compile for thousands of parts.
    """
    if jnp.issubdtype(parts[0].dtype, jax.dtypes.prng_key):
        data = join(*map(jax.random.key_data, parts), rows=rows)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(parts[0]))
    arrays = jax.device_get(parts)
    return jax.device_put(arrays[0] if rows is None else np.concatenate(arrays)[:rows])


def everywhere(mesh: Mesh | None, x: Any) -> Array:
    """A copy on each device, those of other hosts included, where `device_put` refuses a key."""
    if mesh is None:
        return jax.device_put(x) if isinstance(x, np.ndarray) else x
    x = x if isinstance(x, np.ndarray) else jnp.asarray(x)
    return jax.make_array_from_callback(x.shape, NamedSharding(mesh, P()), lambda _: x)


def _is_local(device: jax.Device) -> bool:
    return device.process_index == jax.process_index()
